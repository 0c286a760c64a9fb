"""Programs with curves: a bound from free quantities, and answers that are built curve by curve.

The model of all curves at once is exact, but its relaxation is weak. So it is solved whole only
when it is small, and otherwise the gap that remains is reported.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pybilevel.engines.failures import InfeasibleLeaderError, MethodUnsuitedError
from pybilevel.engines.highs.best import Best
from pybilevel.engines.highs.chain import Chained
from pybilevel.engines.highs.clock import Clock, OutOfTimeError
from pybilevel.engines.highs.disjunction import FEW_GROUPS, Disjunction, Mapped
from pybilevel.engines.highs.dive import round_freely
from pybilevel.engines.highs.linear import Assembly, Linear
from pybilevel.engines.highs.lp import Answer, Lp, branch_and_bound, require_optimal
from pybilevel.engines.highs.objective import with_objective
from pybilevel.engines.highs.outcomes import NO_CURVE, Outcomes, map_for_curves
from pybilevel.engines.highs.proposal import Point, Proposer
from pybilevel.engines.staircase import staircase
from pybilevel.program import FIRST_STAGE, Flags, Floats, Indices, Options, Program, Risk, Solution

#: With up to this many outcomes the exact model is solved to the end.
_SMALL = 400
#: With up to this many it is given a short search, for its bound.
_MODERATE = 2500
_MODERATE_NODES = 200
#: How many curves are fixed at once while the first answer is built.
_BATCH = 3
#: The cautions of the proposals that are tried for a curve, boldest first.
_CAUTIONS = (0.002, 0.03, 0.3)
_MOST_SWEEPS = 6
_FEW_NODES = 50
_QUICK: dict[str, Any] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
}


def solve_with_curves(program: Program, options: Options, clock: Clock) -> Solution:
    if options.method not in ("auto", "regions"):
        raise MethodUnsuitedError(f'curves need the method "regions", not "{options.method}"')
    if any(block.leader_profit is not None for block in program.blocks):
        raise MethodUnsuitedError("curves need a leader that is paid only at prices")
    best = Best(program, options.gap, clock)
    try:
        search = _Search(map_for_curves(program, clock), best)
    except OutOfTimeError:
        return best.solution("regions", finished=False)
    try:
        search.run()
    except OutOfTimeError:
        finished = False
    else:
        finished = True
    return replace(best.solution("regions", finished=finished), curves=search.staircases())


class _Search:
    def __init__(self, mapped: Mapped, best: Best) -> None:
        self._mapped, self._best, self._program = mapped, best, mapped.program
        self._outcomes = outcomes = Outcomes(mapped, best.clock)
        self._count = len(outcomes.block)
        self._width = len(self._program.leader.lower)
        self._none_loose = np.zeros(len(self._program.blocks), dtype=bool)
        self._proposer = Proposer(mapped, outcomes)
        #: The outcomes of the best answer.
        self._chosen = np.zeros(0, dtype=np.intp)
        #: That answer with its duals, and its value under the objective in force.
        self._at: Point | None = None
        self._reached = -np.inf
        #: Once set, no scenario may earn less than this, and their plain mean is sought.
        self._floors: Floats | None = None

    def run(self) -> None:
        best, program = self._best, self._program
        self._start_flat()
        self._build()
        self._bound_by_free_quantities()
        self._improve()
        if not best.proven and (self._count <= _MODERATE or best.values is None):
            self._solve_whole()
        if best.values is not None and not (program.risk.is_neutral and program.probability.all()):
            # A scenario with no weight in the objective must still get its best part of the curve.
            self._floors = program.scenario_profit(best.values, best.prices)
            self._reached = -np.inf
            try:
                self._settle(self._chosen, best.values)
                self._solve_whole() if self._count <= _SMALL else self._sweep()
            except OutOfTimeError:
                best.cut_short = True

    def staircases(self) -> tuple[Floats, ...]:
        outcomes, values = self._outcomes, self._best.values
        assert values is not None
        found = []
        for number, curve in enumerate(self._program.curves):
            chosen, first = self._chosen[curve.blocks], outcomes.first_link[number]
            low, high = outcomes.low[chosen] - first, outcomes.high[chosen] - first
            found.append(staircase(curve, outcomes.levels[number], low, high, values))
        return tuple(found)

    def _start_flat(self) -> None:
        """One quantity whatever the price is a curve too, and is found at once."""
        program = self._program
        model = Assembly(program.leader)
        for curve in program.curves:
            ones = np.ones(len(curve.columns) - 1)
            model.rows([(ones, curve.columns[1:]), (-ones, curve.columns[:-1])], 0, 0)
            if curve.least_end is not None:
                ends = np.r_[curve.columns[0], curve.least_end]
                model.rows([(np.array([[1.0, -1.0]]), ends)], lower=0)
        values = branch_and_bound(model.finish(), self._best.clock, 0.05).values
        if values is not None:
            blocks = zip(program.blocks, self._mapped.regions, strict=True)
            within = [regions.containing(values[block.columns])[0] for block, regions in blocks]
            self._settle(self._outcomes.first[:-1] + within, values)
            self._best.report("flat curves")

    def _bound_by_free_quantities(self) -> None:
        model = with_objective(Disjunction(self._mapped, FEW_GROUPS).model, self._program)
        lp = Lp(model, self._best.clock, presolve="off")
        require_optimal(lp.solve())
        self._best.tighten(lp.objective)
        self._best.report("relaxation")

    def _build(self) -> None:
        """Fix the curves in turn, for the mean profit, while those to come have free quantities."""
        outcomes, curves = self._outcomes, self._program.curves
        chosen = np.full(len(self._none_loose), -1)
        if (at := self._relaxed(chosen)) is None:
            raise InfeasibleLeaderError
        done = 0
        while done < len(curves):
            for size, caution in [(_BATCH, _CAUTIONS[0]), *((1, it) for it in (*_CAUTIONS, 10))]:
                batch = range(done, min(done + size, len(curves)))
                trial = self._proposed(chosen, batch, at, caution, hold=False)
                if trial is not None and (found := self._relaxed(trial)):
                    chosen, at, done = trial, found, batch.stop
                    break
            else:
                return
            self._best.report(f"building curve {done} of {len(curves)}")
        for block in np.flatnonzero(chosen < 0).tolist():
            sold = at.values[self._program.blocks[block].columns]
            chosen[block] = outcomes.first[block] + self._mapped.regions[block].containing(sold)[0]
        self._settle(chosen)

    def _relaxed(self, chosen: Indices) -> Point | None:
        """The LP's best mean profit, with the blocks that have no outcome yet left loose."""
        outcomes, program = self._outcomes, self._program
        allowed = (outcomes.low == outcomes.high) & (chosen < 0)[outcomes.block]
        allowed[chosen[chosen >= 0]] = True
        weight = np.maximum(program.probability, 0.01 / len(program.probability))
        mean = replace(program, risk=Risk(), probability=weight)
        lp = Lp(
            with_objective(Chained(outcomes, allowed, chosen < 0).model, mean), self._best.clock
        )
        if lp.solve() != "optimal":
            return None
        return Point(lp.values[: self._width], lp.duals[: len(program.leader.row_lower)], weight)

    def _proposed(
        self, chosen: Indices, numbers: range, at: Point, caution: float, *, hold: bool
    ) -> Indices | None:
        chosen = chosen.copy()
        for number in numbers:
            self._best.clock.check()
            if (found := self._proposer.propose(number, at, caution, hold)) is None:
                return None
            chosen[self._program.curves[number].blocks] = found
        return chosen

    def _improve(self) -> None:
        best = self._best
        for _ in range(_MOST_SWEEPS):
            if best.proven or best.values is None:
                return
            before = best.objective
            self._sweep()
            if best.objective - before <= max(best.gap / 5, 1e-4) * abs(best.objective):
                return

    def _sweep(self) -> None:
        """Propose each curve anew, while the others keep their outcomes but may still move."""
        best, outcomes, count = self._best, self._outcomes, len(self._program.curves)
        if (on_none := outcomes.curve == NO_CURVE).any():
            on_none[self._chosen] = True
            self._branch(Chained(outcomes, on_none, self._none_loose), _FEW_NODES)
        tries = [(caution, False) for caution in _CAUTIONS]
        if self._program.leader.integer.any():
            tries.append((_CAUTIONS[0], True))
        for number in range(count):
            tried = {self._chosen.tobytes()}
            for caution, hold in tries:
                if self._at is None or (best.proven and self._floors is None):
                    return
                one = range(number, number + 1)
                trial = self._proposed(self._chosen, one, self._at, caution, hold=hold)
                if trial is not None and trial.tobytes() not in tried:
                    tried.add(trial.tobytes())
                    if self._settle(trial):
                        break
            best.report(f"improving curve {number + 1} of {count}")

    def _solve_whole(self) -> None:
        best, exact = self._best, self._floors is None
        form = Chained(self._outcomes, np.ones(self._count, dtype=bool), self._none_loose)
        brief = best.values is not None and (self._count > _SMALL or not exact)
        found = self._branch(form, _MODERATE_NODES if brief else None, watched=exact)
        if found.infeasible and best.values is None:
            raise InfeasibleLeaderError
        if exact:
            best.tighten(found.bound)
            best.report("branching")
        if not best.proven:
            best.clock.check()

    def _branch(self, form: Chained, nodes: int | None, *, watched: bool = False) -> Answer:
        best, model, start = self._best, self._with_objective(form.model), None
        if best.values is not None:
            start = np.full(len(model.lower), np.nan)
            start[: self._width] = np.where(self._program.leader.integer, best.values, np.nan)
            start[form.binaries] = np.isin(form.choices, self._chosen)
        found = branch_and_bound(
            model,
            best.clock,
            best.gap if watched else best.gap / 10,
            start=start,
            watch=best.watch if watched else None,
            **({} if nodes is None else {"mip_max_nodes": nodes, **_QUICK}),
        )
        if found.values is not None:
            self._settle(form.chosen(found.values), found.values)
        return found

    def _with_objective(self, model: Linear) -> Linear:
        program, floors = self._program, self._floors
        if floors is None:
            return with_objective(model, program)
        count, columns = len(floors), np.arange(len(model.lower))
        counted = (model.scenario == FIRST_STAGE) | (model.scenario == np.arange(count)[:, None])
        floored = Assembly(model)
        least = floors - program.constant - 1e-11 * np.abs(floors)
        floored.rows([(sparse.csr_array(counted * model.profit), columns)], lower=least)
        evenly = replace(program, risk=Risk(), probability=np.full(count, 1 / count))
        return with_objective(floored.finish(), evenly)

    def _settle(self, chosen: Indices, whole: Floats | None = None) -> bool:
        """Optimise within these outcomes, with the integers of `whole` if given, and offer that.

        This also takes out the slack that a MILP's tolerances leave, which could cross a step.
        Returns whether the answer is clearly better.
        """
        best, program, leader = self._best, self._program, self._program.leader
        allowed = np.zeros(self._count, dtype=bool)
        allowed[chosen] = True
        form = Chained(self._outcomes, allowed, self._none_loose)
        model = self._with_objective(form.model)
        lp = Lp(model if whole is None else _holding(model, leader.integer, whole))
        if lp.solve() != "optimal" or lp.objective < self._reached - 1e-9 * abs(self._reached):
            return False
        values, stubborn = round_freely(leader, lp.values[: self._width])
        if len(stubborn):
            if best.clock.remaining <= 0:
                return False
            limits = {"mip_max_nodes": _FEW_NODES, **_QUICK}
            found = branch_and_bound(model, best.clock, max(best.gap / 10, 1e-6), **limits).values
            return found is not None and self._settle(chosen, found)
        better = lp.objective > self._reached + 1e-7 * abs(lp.objective)
        best.offer(values, self._outcomes.prices(chosen))
        if best.values is not values:
            return False
        # The rows that add up each scenario's profit, if any, come right after the form's own.
        duals, count = lp.duals, len(program.probability)
        weight = duals[len(form.model.row_lower) :][:count]
        if self._floors is not None:
            weight = 1 / count - weight
        elif program.risk.is_neutral:
            weight = program.probability
        self._chosen, self._reached = chosen, lp.objective
        self._at = Point(values, duals[: len(leader.row_lower)], weight)
        return better


def _holding(model: Linear, held: Flags, values: Floats) -> Linear:
    """The model with some of its first integer columns fixed."""
    at = np.flatnonzero(held)
    lower, upper, integer = model.lower.copy(), model.upper.copy(), model.integer.copy()
    lower[at] = upper[at] = values[at].round()
    integer[at] = False
    return replace(model, lower=lower, upper=upper, integer=integer)
