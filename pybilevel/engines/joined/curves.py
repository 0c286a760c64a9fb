"""Find offer curves against rivals with storage or ramp limits, starting from the best schedule.

The upper bound lets each scenario choose its own quantities. With the prices held, a curve asks
only that quantities rise with price, which is linear. Each step of the curve lies strictly between
two scenarios' prices, so no outcome rests on a tie.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pybilevel.engines.failures import InfeasibleLeaderError, MethodUnsuitedError
from pybilevel.engines.highs.clock import Clock, OutOfTimeError
from pybilevel.engines.highs.follower import update_optimistically
from pybilevel.engines.highs.incumbent import Incumbent
from pybilevel.engines.highs.modelling import Assembly
from pybilevel.engines.joined.answers import JUST_UNDER, Answers
from pybilevel.engines.joined.delegate import Delegate, Engine
from pybilevel.engines.joined.screening import screen
from pybilevel.engines.joined.search import Search, feasible_point
from pybilevel.engines.joined.steps import (
    by_step,
    joining_rows,
    prices_by_block,
    prices_by_column,
    shared_out,
)
from pybilevel.errors import SolverError
from pybilevel.program import Block, Curve, Floats, Indices, Leader, Options, Program, Solution

#: How far from the best curve towards the free quantities new prices are sought, in turn.
_REACHES = (0.0, 1.0, 0.5, 0.25, 0.5, 0.25, 0.1, 0.0)
_FLAT = 1e-7
_MOST_ROUNDS, _LEAST_GAIN = 4, 2e-3
#: The schedule is only a start, and the free quantities a loose bound: neither needs a tight gap.
_ROUGH_GAP = 0.05
#: A curve's quantities stay this far from every step in the price.
_MARGIN = 2e-3


@dataclass(frozen=True)
class _Shape:
    """Where a curve may rise, the `level` of each scenario, and whether a last step is to spare."""

    prices: Floats
    level: Indices
    spare: bool


def solve_with_curves(program: Program, options: Options, engine: Engine) -> Solution:
    if options.method not in ("auto", "regions"):
        raise MethodUnsuitedError(f'curves need the method "regions", not "{options.method}"')
    clock = Clock(options)
    with suppress(OutOfTimeError):
        if (found := _by_step(program, options, engine, clock)) is not None:
            return found
    if any(curve.lot for curve in program.curves):
        raise MethodUnsuitedError(
            "offers in whole lots need hours that clear one by one, and the ramps, storage or "
            "shifting loads of others join them"
        )
    best = Incumbent(program, options.gap, clock)
    rough = replace(options, gap=max(options.gap, _ROUGH_GAP))
    free = _started(replace(program, curves=()), rough, clock)
    flat = _started(_as_schedule(program), rough, clock)
    delegate, finished = Delegate(engine, "auto", free), False
    _offer_schedule(best, flat)
    with suppress(OutOfTimeError):
        try:
            Search(flat, Delegate(engine, "auto", flat)).run(closing=False)
        finally:
            _offer_schedule(best, flat)
        Search(free, delegate).run(closing=False)
        assert free.values is not None
        clock.run(partial(_grow, best, free.values))
        _grow_by_step(best, engine, rough.gap)
        finished = True
    best.tighten(free.bound)
    solution = delegate.signed(best.solution("regions", finished=finished))
    prices = prices_by_column(program, solution.prices)
    return replace(
        solution,
        curves=tuple(_staircase(curve, prices, solution.values) for curve in program.curves),
    )


def _by_step(program: Program, options: Options, engine: Engine, clock: Clock) -> Solution | None:
    """If no joining row can bind, the steps are ordinary blocks."""
    if any((joining_rows(block) & block.equality).any() for block in program.blocks):
        return None
    screened = clock.run(lambda: screen(program, clock))
    if screened is None or screened.lifted.rivals:
        return None
    steps = _with_steps(program, screened.lifted.program.blocks)
    found = engine(steps, replace(options, time_limit=clock.remaining))
    return replace(found, prices=prices_by_block(program, steps, found.prices))


def _with_steps(program: Program, steps: tuple[Block, ...]) -> Program:
    """The same curves, on a block for each step."""
    block = np.zeros(len(program.leader.lower), dtype=np.intp)
    for index, step in enumerate(steps):
        block[step.columns] = index
    curves = tuple(replace(curve, blocks=block[curve.columns]) for curve in program.curves)
    return replace(program, blocks=steps, curves=curves)


def _grow_by_step(best: Incumbent, engine: Engine, gap: float) -> None:
    """Grow towards the curves that would be best if the rivals' storage did not respond."""
    clock = best.clock
    for _ in range(_MOST_ROUNDS):
        if (values := best.values) is None or best.proven:
            return
        before, steps = best.objective, list[Block]()
        cleared = Answers(best).clear(values, timed=True)
        for block, outcome in zip(best.program.blocks, cleared, strict=True):
            steps += by_step(shared_out(block, outcome.dispatch) if block.steps else block)
        options = Options("auto", gap, clock.remaining / 2)
        try:
            found = engine(_with_steps(best.program, tuple(steps)), options)
        except (MethodUnsuitedError, SolverError):
            return  # It is only a guide, and the curves so far stand without it.
        if found.status == "interrupted":
            clock.interrupt()
        clock.run(partial(_grow, best, found.values))
        if best.objective - before <= _LEAST_GAIN * abs(before):
            return


def _started(program: Program, options: Options, clock: Clock) -> Incumbent:
    best = Incumbent(program, options.gap, clock, quiet=True)
    if (start := feasible_point(program)) is None:
        raise InfeasibleLeaderError
    update_optimistically(best, start)
    return best


def _as_schedule(program: Program) -> Program:
    """Each curve's quantity is one new column of the first stage."""
    model, start = Assembly(program.leader), program.start
    for curve in program.curves:
        quantity, ones = model.columns(1, -np.inf), np.ones(len(curve.columns))
        model.rows([(ones, curve.columns), (-ones[:, None], quantity)], 0, 0)
        if curve.least_end is not None and curve.steps == 0:
            model.rows([(np.array([[1.0, -1.0]]), np.r_[quantity, curve.least_end])], lower=0)
        start = None if start is None else np.r_[start, start[curve.columns[0]]]
    return replace(program, leader=model.finish(), start=start, curves=())


def _offer_schedule(best: Incumbent, flat: Incumbent) -> None:
    assert flat.values is not None
    program, values = best.program, flat.values[: len(best.program.leader.lower)]
    prices = prices_by_column(program, flat.prices)
    if all(
        curve.least_end is None
        or _shape(curve, prices).spare
        or values[curve.least_end] <= values[curve.columns].max() + _FLAT
        for curve in program.curves
    ):
        best.update(values, flat.prices)


def _grow(best: Incumbent, towards: Floats) -> None:
    answers = Answers(best)
    for reach in _REACHES:
        values = towards if best.values is None else best.values
        cleared = answers.clear(
            (values + reach * (towards - values)) * (1 - JUST_UNDER), timed=True
        )
        prices = answers.prices(cleared)
        leader = _rising(best.program, prices_by_column(best.program, prices))
        if (found := answers.best_at(cleared, values, leader, _MARGIN)) is not None:
            best.update(found, prices)
    best.report("growing curves")


def _shape(curve: Curve, prices: Floats) -> _Shape:
    """A step midway between each two prices, or in the widest gaps if steps are few."""
    paid = prices[curve.columns]
    levels = np.unique(paid)
    under, over = levels[:-1], levels[1:]
    asked = np.clip((under + over) / 2, curve.floor, curve.cap)
    if curve.prices is not None and len(curve.prices):
        asked = curve.prices[np.abs(curve.prices - asked[:, None]).argmin(axis=1)]
    if curve.price_tick:
        asked = np.floor(asked / curve.price_tick + 1e-6) * curve.price_tick
    margin = np.minimum(asked - under, over - asked)
    margin[(asked > curve.cap) | (asked < curve.floor)] = 0
    spare = curve.least_end is not None and curve.steps != 0
    spare = spare and bool(_last_price(curve) > levels[-1] + curve.tick / 2)
    most = None if curve.steps is None else curve.steps - spare
    widest = np.argsort(-margin, kind="stable")[:most]
    asked = np.sort(asked[widest[margin[widest] > curve.tick / 2]])
    return _Shape(asked, np.searchsorted(asked, paid), spare)


def _last_price(curve: Curve) -> float:
    price = curve.cap
    if curve.prices is not None:
        price = curve.prices[curve.prices <= price].max(initial=-np.inf)
    return (
        np.floor(price / curve.price_tick + 1e-6) * curve.price_tick if curve.price_tick else price
    )


def _rising(program: Program, prices: Floats) -> Leader:
    model = Assembly(program.leader)
    for curve in program.curves:
        shape = _shape(curve, prices)
        order = np.argsort(shape.level, kind="stable")
        columns, ones = curve.columns[order], np.ones(len(order) - 1)
        rise = np.where(np.diff(shape.level[order]) > 0, np.inf, 0.0)
        model.rows([(ones, columns[1:]), (-ones, columns[:-1])], 0, rise)
        if curve.least_end is not None and not shape.spare:
            model.rows([(np.array([[1.0, -1.0]]), np.r_[columns[-1], curve.least_end])], lower=0)
    return model.finish()


def _staircase(curve: Curve, prices: Floats, values: Floats) -> Floats:
    shape, sold = _shape(curve, prices), values[curve.columns]
    rows = [
        (price, sold[shape.level == at][0]) for at, price in enumerate([-np.inf, *shape.prices])
    ]
    if shape.spare and curve.least_end is not None:
        rows.append((_last_price(curve), values[curve.least_end]))
    found = np.array(rows)
    return found[np.r_[True, found[1:, 1] > np.maximum.accumulate(found[:-1, 1]) + _FLAT]]
