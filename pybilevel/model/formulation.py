"""Join the owner's model and its rivals' market into the bilevel `Program` that engines solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pybilevel.case import Case
from pybilevel.model.arrays import ABSENT, Arrays
from pybilevel.model.market import TRADES
from pybilevel.model.partition import Part, cut_at, slots_of, split_market
from pybilevel.program import Block, Flags, Floats, Indices, Leader, Program, Steps


@dataclass(frozen=True)
class Formulation:
    """The leader's columns and rows are `owner`'s; block `i` is `parts[i]` of `market`.

    `paying_row` is the market's row into which each of the leader's columns sells, or ABSENT.
    `duration` is the hours or days for which each of the leader's columns holds.
    """

    program: Program
    owner: Arrays
    market: Arrays
    parts: list[Part]
    paying_row: Indices
    duration: Floats


def durations(arrays: Arrays, case: Case) -> Floats:
    """What turns each column's rate into a total: its step's hours, or its period's days.

    What is built has neither, and is paid for on all the days.
    """
    time, period = arrays.position_along("time"), arrays.position_along("period")
    timeline = case._timeline
    days = np.append(timeline.period_days, timeline.period_days.sum())
    return np.where(time == ABSENT, days[period], timeline.hours[time])


def as_leader(owner: Arrays, case: Case) -> Leader:
    """The owner with its costs as losses, and no revenue yet. Its model must be linear."""
    return Leader(
        profit=-owner.cost * durations(owner, case),
        lower=owner.lower,
        upper=owner.upper,
        integer=owner.integer,
        scenario=owner.position_along("scenario"),
        matrix=owner.matrix,
        row_lower=owner.row_lower,
        row_upper=owner.row_upper,
    )


def fixed_profit(owner: Arrays, case: Case) -> Floats:
    """What each scenario's profit has besides the columns' own."""
    return by_scenario(-owner.offset, owner, case)


def by_scenario(rates: Floats, owner: Arrays, case: Case) -> Floats:
    """Each scenario's total of the columns' rates, with the first stage's counted in all."""
    totals = np.zeros(len(case.probability) + 1)
    np.add.at(totals, owner.position_along("scenario"), rates * durations(owner, case))
    return totals[:-1] + totals[-1]


def paying_rows(owner: Arrays, market: Arrays) -> Indices:
    rows = {sold: market.rows[row] for row, sold in TRADES.values() if sold in owner.columns}
    return owner.scatter(rows, ABSENT).astype(np.intp)


def traded_rows(market: Arrays) -> Flags:
    traded = np.zeros(len(market.row_lower), dtype=bool)
    for row, _ in TRADES.values():
        if row in market.rows:
            traded[market.rows[row].to_numpy()] = True
    return traded


def formulate(
    case: Case, owner: Arrays, market: Arrays, parts: list[Part] | None = None
) -> Formulation:
    """Both models must be linear, and the market's commitment held.

    `parts` are those of an earlier formulation, in which the owner sold into the same rows.
    """
    leader, duration = as_leader(owner, case), durations(owner, case)
    paying_row = paying_rows(owner, market)
    seller = np.full(len(market.row_lower) + 1, ABSENT)
    seller[paying_row] = np.arange(len(paying_row))
    parts = split_market(market, case) if parts is None else parts
    # There are thousands of blocks, so each field is worked out for all of them, and then cut up.
    rows, row_cuts = _end_to_end([part.rows for part in parts])
    own, own_cuts = _end_to_end([part.columns for part in parts])
    row_lower = np.concatenate([part.row_lower for part in parts])
    row_upper = np.concatenate([part.row_upper for part in parts])
    # Engines take rows as "at least", so those with only an upper limit change sign.
    signs, is_sale = np.where(np.isinf(row_lower), -1.0, 1.0), seller[rows] != ABSENT
    sale_cuts = np.searchsorted(np.flatnonzero(is_sale), row_cuts)
    fields = zip(
        parts,
        cut_at(seller[rows[is_sale]], sale_cuts),
        cut_at(signs, row_cuts),
        cut_at(is_sale, row_cuts),
        cut_at(np.where(signs > 0, row_lower, -row_upper), row_cuts),
        cut_at(row_lower == row_upper, row_cuts),
        *(cut_at(figures[own], own_cuts) for figures in (market.cost, market.lower, market.upper)),
        strict=True,
    )
    slots = slots_of(owner, case)
    by_slot, last = np.argsort(slots, kind="stable"), max(part.slots[-1] for part in parts)
    in_slot = cut_at(by_slot, np.searchsorted(slots[by_slot], np.arange(last + 2)))
    market_slots, traded = slots_of(market, case), traded_rows(market)
    blocks, used, matrices = [], [], {}
    for part, columns, sign, sales, rhs, equality, cost, lower, upper in fields:
        if not len(columns):
            continue
        if (key := (id(part.matrix), sign.tobytes(), sales.tobytes())) not in matrices:
            matrices[key] = _matrices(part, sign, np.flatnonzero(sales))
        matrix, coupling = matrices[key]
        local, steps, first = in_slot[part.slots[0]], None, columns[0]
        if len(part.slots) > 1:
            local = np.concatenate([in_slot[slot] for slot in part.slots])
            steps = Steps(market_slots[part.columns], slots[local], traded[part.rows])
        used.append(part)
        blocks.append(
            Block(
                cost=cost,
                lower=lower,
                upper=upper,
                matrix=matrix,
                coupling=coupling,
                rhs=rhs,
                equality=equality,
                columns=columns,
                scenario=int(leader.scenario[first]),
                weight=float(duration[first]),
                local=local,
                steps=steps,
            )
        )
    program = Program(leader, tuple(blocks), case.probability.to_numpy(), fixed_profit(owner, case))
    return Formulation(program, owner, market, used, paying_row, duration)


def _end_to_end(pieces: list[Indices]) -> tuple[Indices, Indices]:
    """The pieces as one array, and the cuts that give them back."""
    return np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])


def _matrices(part: Part, sign: Floats, rows: Indices) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A block's own matrix, and the one by which the leader's sales enter its `rows`."""
    matrix = part.matrix.copy()
    matrix.data *= np.repeat(sign, np.diff(matrix.indptr))
    starts = np.searchsorted(rows, np.arange(len(sign) + 1))
    coupling = (sign[rows], np.arange(len(rows)), starts)
    return matrix, sparse.csr_array(coupling, shape=(len(sign), len(rows)))
