"""A model as sparse arrays, with the labels that lead back to scenarios, steps and units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import sparse

from pybilevel.case.labels import ABSENT, values_at, with_values
from pybilevel.program import Flags, Floats, Indices
from pybilevel.scale import QUANTITIES, is_switch, row_units, unit_for


@dataclass(frozen=True)
class Arrays:
    """`min cost @ x + quadratic @ x**2` with `row_lower <= matrix @ x <= row_upper`, within bounds.

    Each column also costs its `offset`. Costs are rates: $/h for a step, $/day for a period.
    `columns` and `rows` give, by name, each entry's position or ABSENT. `parent` is the position
    of the named column that a column adds to; it differs from its own only for cost segments.
    `unit` is the MW in which its quantities are of ordinary size, and tolerances are measured.
    `expected_most` is what the first columns stay under, if their bounds were rightly cut.
    """

    cost: Floats
    offset: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    parent: Indices
    columns: Mapping[str, xr.DataArray]
    rows: Mapping[str, xr.DataArray]
    unit: float = 1.0
    expected_most: Floats | None = None

    def measured(self) -> Arrays:
        """The same model with the `unit` that suits its limits."""
        quantity = ~is_switch(self.lower, self.upper)
        sizes = np.maximum(np.abs(self.lower), np.abs(self.upper))[quantity]
        return replace(self, unit=unit_for(sizes, QUANTITIES))

    def column_values(self, values: Floats) -> dict[str, xr.DataArray]:
        """A solution by variable name; absent entries are 0."""
        totals = np.bincount(self.parent, values, minlength=len(self.cost)).astype(float)
        return _by_name(totals, self.columns)

    def row_values(self, values: Floats) -> dict[str, xr.DataArray]:
        """Duals by constraint name; absent entries are 0."""
        return _by_name(values, self.rows)

    def scatter(self, values: Mapping[str, xr.DataArray], fill: float = np.nan) -> Floats:
        """The reverse of `column_values`, matched by label, with `fill` for other columns."""
        vector = np.full(len(self.cost) + 1, fill)
        for name in values.keys() & self.columns.keys():
            at = self.columns[name]
            vector[at.to_numpy()] = values_at(values[name], at)
        return vector[:-1]

    def fill_segments(self, totals: Floats) -> Floats:
        """Spread each named column's value over its cost segments, cheapest first."""
        extra = np.flatnonzero(self.parent != np.arange(len(self.parent)))
        parent, width = self.parent[extra], self.upper[extra]
        before = np.cumsum(width) - width
        start = self.upper[parent] + before - before[np.searchsorted(parent, parent)]
        values = np.minimum(totals, self.upper)
        values[extra] = np.clip(totals[parent] - start, 0, width)
        return values

    def violation(self, values: Floats) -> float:
        """The worst breach of a row, bound or integer rule; for quantities, in the `unit`."""
        activity, quantity = self.matrix @ values, ~is_switch(self.lower, self.upper)
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper)
        rows /= row_units(self.matrix, quantity, self.unit)
        bounds = np.maximum(self.lower - values, values - self.upper)
        bounds /= np.where(quantity, self.unit, 1.0)
        if (most := self.expected_most) is not None:
            bounds = np.r_[
                bounds, (np.bincount(self.parent, values)[: len(most)] - most) / self.unit
            ]
        return float(np.r_[0, rows, bounds, np.abs(values - values.round())[self.integer]].max())

    def with_columns(
        self,
        name: str,
        rows: xr.DataArray,
        lower: xr.DataArray,
        upper: xr.DataArray,
        cost: xr.DataArray,
    ) -> Arrays:
        """The model with a new variable, labelled as `lower`, whose entries add to `rows`."""
        row, *given = (
            np.broadcast_to(values_at(array, lower), lower.shape).ravel()
            for array in (rows, lower, upper, cost)
        )
        count, first = lower.size, len(self.cost)
        added = (np.ones(count), (row, np.arange(count)))
        new = np.arange(first, first + count)
        return replace(
            self,
            lower=np.r_[self.lower, given[0]],
            upper=np.r_[self.upper, given[1]],
            cost=np.r_[self.cost, given[2]],
            offset=np.pad(self.offset, (0, count)),
            quadratic=np.pad(self.quadratic, (0, count)),
            integer=np.pad(self.integer, (0, count)),
            matrix=sparse.hstack(
                [self.matrix, sparse.csr_array(added, (len(self.row_lower), count))], format="csr"
            ),
            parent=np.r_[self.parent, new],
            columns={**self.columns, name: with_values(lower, new.reshape(lower.shape))},
        )

    def position_along(self, dimension: str) -> Indices:
        """Each column's position along a dimension, or ABSENT if it has no such dimension."""
        position = np.full(len(self.cost) + 1, ABSENT, dtype=np.intp)
        for at in self.columns.values():
            if dimension in at.dims:
                columns = at.to_numpy().swapaxes(at.dims.index(dimension), -1)
                position[columns] = np.arange(columns.shape[-1])
        return position[self.parent]

    def holding(self, values: Floats) -> Arrays:
        """The same model with every column fixed whose entry in `values` is not NaN."""
        held = ~np.isnan(values)
        return replace(
            self,
            lower=np.where(held, values, self.lower),
            upper=np.where(held, values, self.upper),
            integer=self.integer & ~held,
        )

    def segmented(self, count: int) -> Arrays:
        """A linear model in which each quadratic cost is `count` chords of equal width."""
        curved = np.flatnonzero((self.quadratic > 0) & (self.upper > self.lower))
        points = np.linspace(self.lower[curved], self.upper[curved], count + 1, axis=1)
        slopes = self.cost[curved, None] + self.quadratic[curved, None] * (
            points[:, :-1] + points[:, 1:]
        )
        cost = self.cost + self.quadratic * np.where(self.quadratic > 0, self.lower, 0.0)
        upper = self.upper.copy()
        cost[curved], upper[curved] = slopes[:, 0], points[:, 1]
        parent = np.concatenate([self.parent, np.repeat(curved, count - 1)])
        offset = np.pad(self.offset, (0, len(parent) - len(cost)))
        offset[curved] -= self.quadratic[curved] * points[:, 0] * points[:, 1]
        return replace(
            self,
            cost=np.concatenate([cost, slopes[:, 1:].ravel()]),
            offset=offset,
            quadratic=np.zeros(len(parent)),
            lower=np.concatenate([self.lower, np.zeros(len(parent) - len(cost))]),
            upper=np.concatenate([upper, np.diff(points)[:, 1:].ravel()]),
            integer=self.integer[parent],
            matrix=self.matrix[:, parent] if len(curved) else self.matrix,
            parent=parent,
        )

    def describe_rows(self, rows: Iterable[int]) -> list[str]:
        """Rows in words, such as "ramp down (unit coal, time 2026-07-01 00:00:00)"."""
        found = []
        wanted = list(rows)
        for name, at in self.rows.items():
            for place in np.argwhere(np.isin(at.to_numpy(), wanted)):
                labels = zip(at.dims, place, strict=True)
                where = ", ".join(f"{dim} {at.indexes[dim][index]}" for dim, index in labels)
                found.append(f"{name.replace('_', ' ')} ({where})")
        return found


def activity_range(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and most that each row can be within the columns' bounds."""
    rising, falling = _only(matrix, matrix.data > 0), _only(matrix, matrix.data < 0)
    return rising @ lower + falling @ upper, rising @ upper + falling @ lower


def _only(matrix: sparse.csr_array, kept: Flags) -> sparse.csr_array:
    """The `kept` entries alone: zeros in place of the others would make NaN of infinite bounds."""
    before, at = np.zeros(len(kept) + 1, dtype=matrix.indptr.dtype), np.flatnonzero(kept)
    kept.cumsum(dtype=before.dtype, out=before[1:])
    content = matrix.data.take(at), matrix.indices.take(at), before.take(matrix.indptr)
    return sparse.csr_array(content, matrix.shape)


def _by_name(values: Floats, named: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    padded = np.append(values, 0.0)
    return {name: with_values(at, padded[at.to_numpy()]) for name, at in named.items()}
