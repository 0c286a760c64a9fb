"""Split a model into the parts that share no row, such as the hours of a market."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pybilevel.case import Case
from pybilevel.model.arrays import ABSENT, Arrays, activity_range
from pybilevel.model.market import TRADES
from pybilevel.program import Flags, Floats, Indices
from pybilevel.scale import is_switch, row_units

_TOLERANCE = 1e-7
#: Columns held at a solver's answer meet their rows only as well as it did.
_HELD_TOLERANCE = 1e-5
#: Calling a solver costs more than solving a part with fewer rows and columns than this.
_SMALL_SIZE = 300
#: The rows and columns in a bundle of such parts. In a larger one, each pivot takes longer.
_BUNDLE_SIZE = 3000


@dataclass(frozen=True)
class Weights:
    """How much each of a model's columns and rows counts in an expected total, a step about 1."""

    columns: Floats
    rows: Floats


@dataclass(frozen=True)
class Part:
    """The free `columns` and needed `rows` of one part, with fixed columns moved into the limits.

    `slots` are the scenario-steps or periods that it covers, as `slots_of` numbers them.
    Only a market that invests has `weights`: other parts do not trade one step against another.
    """

    columns: Indices
    rows: Indices
    slots: Indices
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    weights: Weights | None = None

    def supplied_with(self, amounts: Floats) -> Part:
        """What is left to clear once `amounts`, over all the model's rows, come from outside."""
        own = amounts[self.rows]
        return replace(self, row_lower=self.row_lower - own, row_upper=self.row_upper - own)


def slots_of(arrays: Arrays, case: Case) -> Indices:
    """A number for each column's scenario and step, or first-stage period; else ABSENT."""
    steps, periods = len(case.time), len(case._timeline.period_days)
    scenario, time = arrays.position_along("scenario"), arrays.position_along("time")
    period = np.where(scenario == ABSENT, arrays.position_along("period"), ABSENT)
    return np.where((scenario >= 0) & (time >= 0), periods + scenario * steps + time, period)


def split_market(arrays: Arrays, case: Case, *, bundled: bool = False) -> list[Part]:
    """A market's hours, joined where ramps or storage tie them, and its capacity auctions."""
    priced = np.zeros(len(arrays.row_lower), dtype=bool)
    for row, _ in TRADES.values():
        if row in arrays.rows:
            priced[arrays.rows[row].to_numpy()] = True
    parts = partition(arrays, slots_of(arrays, case).clip(min=0), priced, bundled=bundled)
    built = arrays.columns.get("built")
    if built is None or (arrays.lower[built] == arrays.upper[built]).all():
        return parts
    weights = weights_of(arrays, case)
    return [replace(part, weights=weights) for part in parts]


def weights_of(arrays: Arrays, case: Case) -> Weights:
    """Probability times hours or days. What is built counts on all the days."""
    timeline, probability = case._timeline, case.probability.to_numpy()
    factors = {"scenario": probability, "time": timeline.hours, "period": timeline.period_days}
    found = []
    for named, count in ((arrays.columns, len(arrays.cost)), (arrays.rows, len(arrays.row_lower))):
        weight = np.ones(count + 1)
        for at in named.values():
            own = np.full(at.shape, 1.0 if {*at.dims} & {*factors} else timeline.period_days.sum())
            for dim, index in zip(at.dims, np.indices(at.shape, sparse=True), strict=True):
                own = own * np.asarray(factors[dim])[index] if dim in factors else own
            weight[at.to_numpy()] = own
        found.append(weight[:-1] / (probability.mean() * timeline.hours.mean()))
    return Weights(found[0][arrays.parent], found[1])


def partition(
    arrays: Arrays, slots: Indices, priced: Flags, *, bundled: bool = False
) -> list[Part]:
    """Parts in order of their first slot. Rows flagged `priced` are kept even if they are idle.

    If `bundled`, small parts of a plain LP come several in one, as a solver is then faster.
    """
    free = arrays.lower < arrays.upper
    fixed_part = arrays.matrix @ np.where(free, 0.0, arrays.lower)
    row_lower, row_upper = arrays.row_lower - fixed_part, arrays.row_upper - fixed_part
    matrix = arrays.matrix[:, np.flatnonzero(free)]
    least, most = activity_range(matrix, arrays.lower[free], arrays.upper[free])
    allowed = np.where(np.diff(matrix.indptr) > 0, _TOLERANCE, _HELD_TOLERANCE)
    if arrays.unit != 1:
        allowed *= row_units(arrays.matrix, ~is_switch(arrays.lower, arrays.upper), arrays.unit)
    idle = (least >= row_lower - allowed) & (most <= row_upper + allowed)
    rows = np.flatnonzero(priced | ~idle)
    matrix, columns = matrix[rows], np.flatnonzero(free)

    count = slots.max() + 1
    slot_of_entry = slots[columns][matrix.indices]
    home, occupied = np.zeros(len(rows), dtype=np.intp), np.diff(matrix.indptr) > 0
    if not occupied.all():
        # A row with no free column cannot hold; any slot of its own columns brings that to light.
        whole = arrays.matrix[rows]
        home = slots[np.append(whole.indices, 0)[whole.indptr[:-1]]]
    home[occupied] = slot_of_entry[matrix.indptr[:-1][occupied]]
    home_of_entry = np.repeat(home, np.diff(matrix.indptr))
    joins = home_of_entry != slot_of_entry
    ties = (np.ones(joins.sum(), dtype=bool), (home_of_entry[joins], slot_of_entry[joins]))
    parts, part_of = connected_components(sparse.coo_array(ties, (count, count)), directed=False)
    if bundled and not (arrays.integer[free].any() or arrays.quadratic[free].any()):
        size = np.bincount(part_of[np.r_[home, slots[columns]]], minlength=parts)
        parts, part_of = _in_bundles(part_of, size)

    row_order, row_cuts = _grouped(part_of[home], parts)
    column_order, column_cuts = _grouped(part_of[slots[columns]], parts)
    slot_order, slot_cuts = _grouped(part_of, parts)
    rows, columns = rows[row_order], columns[column_order]
    return [
        part
        for part in map(
            Part,
            cut_at(columns, column_cuts),
            cut_at(rows, row_cuts),
            cut_at(slot_order, slot_cuts),
            _diagonal_blocks(matrix[row_order], row_cuts, column_order, column_cuts),
            cut_at(row_lower[rows], row_cuts),
            cut_at(row_upper[rows], row_cuts),
        )
        if len(part.rows) or len(part.columns)
    ]


def cut_at(values: np.ndarray, cuts: Indices) -> list[np.ndarray]:
    """The stretches from each cut to the next. `np.split` takes several times as long."""
    return [values[start:end] for start, end in pairwise(cuts.tolist())]


def _diagonal_blocks(
    matrix: sparse.csr_array, row_cuts: Indices, column_order: Indices, column_cuts: Indices
) -> Iterator[sparse.csr_array]:
    """Each part's own matrix, from one whose rows are already in the order of the parts."""
    widths, place = np.diff(column_cuts), np.empty(len(column_order), dtype=matrix.indices.dtype)
    place[column_order] = np.arange(len(place)) - np.repeat(column_cuts[:-1], widths)
    entry_cuts, made = matrix.indptr[row_cuts], {}
    for width, data, indices, lengths in zip(
        widths.tolist(),
        cut_at(matrix.data, entry_cuts),
        cut_at(place[matrix.indices], entry_cuts),
        cut_at(np.diff(matrix.indptr), row_cuts),
        strict=True,
    ):
        # Most hours have the same matrix, and making one is slow.
        if (key := (width, data.tobytes(), indices.tobytes(), lengths.tobytes())) not in made:
            pointers = np.zeros(len(lengths) + 1, dtype=lengths.dtype)
            lengths.cumsum(out=pointers[1:])
            made[key] = sparse.csr_array((data, indices, pointers), shape=(len(lengths), width))
            made[key].sort_indices()
        yield made[key]


def _in_bundles(part_of: Indices, size: Indices) -> tuple[int, Indices]:
    """The number of bundles and each slot's, given each part's count of rows and columns."""
    large = size > _SMALL_SIZE
    begins = large | np.r_[True, large[:-1] | (np.diff(size.cumsum() // _BUNDLE_SIZE) > 0)]
    return begins.sum(), (begins.cumsum() - 1)[part_of]


def _grouped(group: Indices, count: int) -> tuple[Indices, Indices]:
    order = np.argsort(group, kind="stable")
    return order, np.searchsorted(group[order], np.arange(count + 1))
