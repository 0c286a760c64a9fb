"""The `benders` method: the first stage in a master, and a warm subproblem for each scenario.

Cuts come from each scenario's relaxation, so the master's value is a bound whatever the recourse.
Answers come from the scenarios' own integer problems, so the gap between the two is a true one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pybilevel.engines.failures import InfeasibleLeaderError, MethodUnsuitedError
from pybilevel.engines.highs.best import Best
from pybilevel.engines.highs.clock import Clock, OutOfTimeError
from pybilevel.engines.highs.disjunction import FEW_GROUPS, Disjunction, Mapped
from pybilevel.engines.highs.linear import Assembly
from pybilevel.engines.highs.lp import Lp, branch_and_bound, require_optimal
from pybilevel.engines.highs.master import Cut, Master
from pybilevel.engines.highs.objective import with_objective
from pybilevel.engines.highs.search import (
    IMPROVING_NODES,
    branch,
    dive_from,
    improve_scenarios,
    offer,
    solve_by_regions,
)
from pybilevel.engines.highs.spread import Each, spread
from pybilevel.engines.highs.stages import Stage, split_stages
from pybilevel.program import Floats, relative_gap

_MOST_ITERATIONS = 2000
_MOST_STRENGTHENINGS = 3
#: Up to this many scenarios keep a solver each. More share one per thread, and keep only a basis.
_MOST_KEPT_WHOLE = 200


def solve_by_benders(mapped: Mapped, best: Best) -> None:
    stages = split_stages(mapped.program)
    if stages is None:
        raise MethodUnsuitedError("benders needs scenarios that share only the first stage")
    first, scenarios = stages
    master = Master(mapped.program, first.mapped(mapped), best.clock)
    keep = len(scenarios) <= _MOST_KEPT_WHOLE
    builders = [partial(_Subproblem, it.mapped(mapped), it.shared, keep) for it in scenarios]
    with spread(builders, best.clock) as each:
        _iterate(mapped, stages, master, each, best)


def _iterate(
    mapped: Mapped, stages: tuple[Stage, list[Stage]], master: Master, each: Each, best: Best
) -> None:
    (first, scenarios), gap = stages, best.gap / 10
    if best.values is None:
        # Nothing is known yet: let each scenario choose its own first stage, for a first cut.
        master.add(each(_Subproblem.cut_at, [None] * len(scenarios)))
        centre = master.solve()[1]
    else:
        centre = best.values[first.columns]

    def take(answers: list[Floats | None], phase: str) -> None:
        values = np.zeros(len(mapped.program.leader.lower))
        for stage, answer in zip(scenarios, answers, strict=True):
            if answer is None:
                return
            values[stage.columns] = answer
        offer(mapped, best, values)
        best.report(phase)

    answer, count = partial(_Subproblem.answer, gap=best.gap), len(scenarios)
    centre = _converge(
        master, lambda point: each(_Subproblem.cut_at, [point] * count), best, centre
    )
    take(each(answer, [centre] * count), "scenario dives")
    if best.values is not None and not best.proven:
        own = [best.values[stage.columns] for stage in scenarios]
        take(each(partial(_Subproblem.improve, gap=best.gap / 4), own), "improving scenarios")
    for _ in range(_MOST_STRENGTHENINGS):
        if best.proven:
            return
        master.add(each(partial(_Subproblem.integer_cut, gap=gap), [centre] * count))
        bound, centre = master.solve()
        best.tighten(bound)
        best.report("integer cuts")
        if not best.proven:
            take(each(answer, [centre] * count), "scenario dives")


def _converge(
    master: Master, cuts_at: Callable[[Floats], list[Cut]], best: Best, centre: Floats
) -> Floats:
    """Maximise the relaxation. A box around the best point so far keeps the steps from swinging."""
    point, reached, radius = centre, -math.inf, 0.1
    for iteration in range(1, _MOST_ITERATIONS):
        value = master.add(cuts_at(point), point)
        if value > reached:
            centre, reached, radius = point, value, min(radius * 1.3, 1.0)
        elif math.isfinite(reached):
            radius = max(radius / 2, 1e-3)
        bound, free_point = master.solve()
        best.tighten(bound)
        best.report(f"benders iteration {iteration}")
        if relative_gap(reached, bound) <= max(best.gap / 10, 1e-9):
            break
        point = free_point
        if math.isfinite(reached):
            promised, boxed = master.solve(centre, radius)
            # Near the end the box holds no gain, and only the distant points are left to rule out.
            point = boxed if promised - reached > 0.05 * (bound - reached) else free_point
    return centre


class _Subproblem:
    """One scenario's relaxation, in which the first stage is a set of fixed columns."""

    def __init__(self, own: Mapped, shared: int, keep: bool, clock: Clock) -> None:
        clock.check()
        columns, blocks = np.arange(len(own.program.leader.lower)), np.arange(len(own.regions))
        self.stage = Stage(own.program, columns, blocks, shared)
        self._own, self._clock, self._keep = own, clock, keep
        self._form = Disjunction(own, FEW_GROUPS)
        self._model = with_objective(self._form.model, own.program)
        self._shared = np.arange(shared)
        self._lp: Lp | None = None
        self._basis: object = None

    def _solved_at(self, first: Floats | None, *, to_keep: bool = True) -> tuple[Lp, bool]:
        lp = self._lp if to_keep else None
        if lp is None:
            lp = Lp(self._model, self._clock, presolve="off")
            lp.start_from(self._basis)
        if first is not None:
            lp.bound(self._shared, first, first)
        outcome = lp.solve()
        if first is None or outcome != "infeasible":
            require_optimal(outcome)
        if to_keep:
            self._lp, self._basis = lp if self._keep else None, lp.basis
        return lp, outcome == "optimal"

    def cut_at(self, first: Floats | None) -> Cut:
        lp, feasible = self._solved_at(first)
        if first is None:
            return Cut(lp.objective, np.zeros(len(self._shared)))
        if not feasible:
            return self._feasibility_cut(first)
        slope = lp.reduced_profit[self._shared]
        return Cut(lp.objective - float(slope @ first), slope)

    def _feasibility_cut(self, first: Floats) -> Cut:
        """Minus the distance to the nearest first stage that this scenario can follow."""
        model = Assembly(replace(self._model, profit=np.zeros(len(self._model.profit))))
        over, under = (model.columns(len(first), profit=-1.0) for _ in range(2))
        ones = np.ones(len(first))
        rows = model.rows([(ones, self._shared), (ones, over), (-ones, under)], first, first)
        lp = Lp(model.finish(), self._clock)
        require_optimal(lp.solve())
        slope = lp.duals[rows]
        return Cut(lp.objective - float(slope @ first), slope, feasibility=True)

    def integer_cut(self, first: Floats, gap: float) -> Cut:
        """The relaxation's slope, at the height of the Lagrangian of the integer problem."""
        cut = self.cut_at(first)
        if cut.feasibility:
            return cut
        model = with_objective(self._form.with_binaries()[0], self.stage.program)
        profit = model.profit.copy()
        profit[self._shared] -= cut.slope
        # With this offset the objective is near the scenario's profit, which the gap refers to.
        level = float(cut.slope @ first)
        model = replace(model, profit=profit, offset=model.offset + level)
        found = branch_and_bound(model, self._clock, gap, mip_max_nodes=IMPROVING_NODES)
        if found.infeasible:
            raise InfeasibleLeaderError
        return Cut(min(cut.height, found.bound - level), cut.slope)

    def answer(self, first: Floats, gap: float) -> Floats | None:
        """The leader's values in this scenario, if any can be found for this first stage."""
        lp, feasible = self._solved_at(first, to_keep=False)
        if not feasible:
            return None
        own = self.stage.given(first).mapped(self._own)
        local = Best(own.program, gap, self._clock, quiet=True)
        with suppress(InfeasibleLeaderError, OutOfTimeError):
            shortlist = dive_from(lp, self._form, local)
            if local.values is None:
                solve_by_regions(own, local, nodes=IMPROVING_NODES)
            elif not local.proven:
                branch(Disjunction(own), local, IMPROVING_NODES, shortlist)
        return local.values

    def improve(self, values: Floats, gap: float) -> Floats:
        """Values at least as good as these, with the same first stage."""
        local = Best(self._own.program, gap, self._clock, quiet=True)
        improve_scenarios(self._own, [self.stage], local, values, gap)
        return values if local.values is None else local.values
