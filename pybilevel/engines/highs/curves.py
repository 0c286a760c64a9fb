"""Programs with curves: a bound from free quantities, and answers that are built curve by curve.

The model of all curves at once is exact, but its relaxation is weak. So it is solved whole only
when it is small, and otherwise the gap that remains is reported.
"""

from __future__ import annotations

from dataclasses import replace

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
from pybilevel.engines.staircase import staircase
from pybilevel.program import FIRST_STAGE, Flags, Floats, Indices, Options, Program, Risk, Solution

#: With up to this many outcomes the exact model is solved to the end.
_SMALL = 400
#: With up to this many it is given a short search, for its bound.
_MODERATE = 2500
_MODERATE_NODES = 200
#: About how many outcomes are open when one curve is chosen, and the nodes spent on it.
_OPEN_OUTCOMES = 250
_CURVE_NODES = 10
_MOST_SWEEPS = 4
_QUICK = {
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
        #: Blocks that are chosen together: each curve's, and then those on none.
        self._groups = [curve.blocks for curve in self._program.curves]
        if len(others := np.flatnonzero(outcomes.curve_of_block == NO_CURVE)):
            self._groups.append(others)
        #: The outcomes of the best answer.
        self._chosen = np.zeros(0, dtype=np.intp)
        #: Once set, no scenario may earn less than this, and their plain mean is sought.
        self._floors: Floats | None = None

    def run(self) -> None:
        best, program = self._best, self._program
        self._start_flat()
        relaxed = self._bound_by_free_quantities()
        if self._count > _SMALL and not best.proven:
            self._build(relaxed)
            for _ in range(_MOST_SWEEPS):
                before = best.objective
                self._sweep()
                if best.objective - before <= max(best.gap, 1e-3) * abs(best.objective):
                    break
        if not best.proven and (self._count <= _MODERATE or best.values is None):
            self._solve_whole()
        if best.values is not None and not (program.risk.is_neutral and program.probability.all()):
            # A scenario with no weight in the objective must still get a sensible part of the curve.
            self._floors = program.scenario_profit(best.values, best.prices)
            try:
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

    def _bound_by_free_quantities(self) -> Floats:
        model = with_objective(Disjunction(self._mapped, FEW_GROUPS).model, self._program)
        lp = Lp(model, self._best.clock, presolve="off")
        require_optimal(lp.solve())
        self._best.tighten(lp.objective)
        self._best.report("relaxation")
        return lp.values

    def _build(self, values: Floats) -> None:
        """Choose the curves in turn, while those still to come are relaxed to free quantities."""
        outcomes, leader = self._outcomes, self._program.leader
        allowed, loose = outcomes.low == outcomes.high, ~self._none_loose
        whole = leader.integer & (leader.scenario == FIRST_STAGE)
        for number, group in enumerate(self._groups):
            loose[group] = False
            whole[self._local_columns(group)] = True
            inside = np.isin(outcomes.block, group)
            for opened in (self._near(group, values), inside):
                form = Chained(outcomes, np.where(inside, opened, allowed), loose)
                model = self._with_objective(form.model)
                integer = model.integer & np.r_[whole, [True] * (len(model.lower) - self._width)]
                found = self._branch(replace(model, integer=integer), _CURVE_NODES)
                if found.values is not None:
                    break
            else:
                return
            values, chosen = found.values, form.chosen(found.values)
            allowed[inside] = False
            allowed[chosen[group]] = True
            self._best.report(f"building curve {number + 1} of {len(self._groups)}")
        self._settle(chosen, values)

    def _sweep(self) -> None:
        """Choose each curve anew, while the others keep their outcomes but may still move."""
        best, leader = self._best, self._program.leader
        for number, group in enumerate(self._groups):
            if best.values is None or (best.proven and self._floors is None):
                return
            allowed = self._near(group, best.values)
            allowed[self._chosen] = True
            form = Chained(self._outcomes, allowed, self._none_loose)
            held = leader.integer.copy()
            held[self._local_columns(group)] = False
            model = _holding(self._with_objective(form.model), held, best.values)
            found = self._branch(model, _CURVE_NODES, self._start_of(form, model))
            if found.values is not None:
                self._settle(form.chosen(found.values), found.values)
            best.report(f"improving curve {number + 1} of {len(self._groups)}")

    def _solve_whole(self) -> None:
        best, exact = self._best, self._floors is None
        form = Chained(self._outcomes, np.ones(self._count, dtype=bool), self._none_loose)
        model = self._with_objective(form.model)
        brief = best.values is not None and (self._count > _SMALL or not exact)
        found = branch_and_bound(
            model,
            best.clock,
            best.gap,
            start=self._start_of(form, model),
            watch=best.watch if exact else None,
            **({"mip_max_nodes": _MODERATE_NODES, **_QUICK} if brief else {}),
        )
        if found.infeasible and best.values is None:
            raise InfeasibleLeaderError
        if found.values is not None:
            self._settle(form.chosen(found.values), found.values)
        if exact:
            best.tighten(found.bound)
            best.report("branching")
        if not best.proven:
            best.clock.check()

    def _near(self, group: Indices, values: Floats) -> Flags:
        """The group's outcomes, thinned to those nearest the leader's values if they are many."""
        outcomes = self._outcomes
        near = np.zeros(self._count, dtype=bool)
        share = max(_OPEN_OUTCOMES // len(group), 12)
        for block in group:
            own = slice(*outcomes.first[block : block + 2])
            along, across = outcomes.distance(block, values)
            order = np.lexsort((along, across.round(6)))
            on_step = (outcomes.low[own] != outcomes.high[own])[order]
            kept = np.r_[order[~on_step][: share // 2], order[on_step][: share // 2]]
            near[own][kept if len(order) > share else order] = True
        return near

    def _local_columns(self, group: Indices) -> Indices:
        return np.concatenate([self._mapped.locals[block].columns for block in group])

    def _branch(self, model: Linear, nodes: int, start: Floats | None = None) -> Answer:
        gap = max(self._best.gap, 1e-3) / len(self._groups)
        return branch_and_bound(
            model, self._best.clock, gap, start=start, mip_max_nodes=nodes, **_QUICK
        )

    def _start_of(self, form: Chained, model: Linear) -> Floats | None:
        if self._best.values is None:
            return None
        start = np.full(len(model.lower), np.nan)
        start[: self._width] = np.where(self._program.leader.integer, self._best.values, np.nan)
        start[form.binaries] = np.isin(form.choices, self._chosen)
        return start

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

    def _settle(self, chosen: Indices, values: Floats) -> None:
        """Keep these outcomes and integers, optimise the rest, and offer it.

        This also takes out the slack that a MILP's tolerances leave, which could cross a step.
        """
        best, leader = self._best, self._program.leader
        allowed = np.zeros(self._count, dtype=bool)
        allowed[chosen] = True
        model = self._with_objective(Chained(self._outcomes, allowed, self._none_loose).model)
        values, stubborn = round_freely(leader, values[: self._width])
        held = leader.integer.copy()
        held[stubborn] = False
        model = _holding(model, held, values)
        if model.integer.any():
            if (found := branch_and_bound(model, None, 1e-6, mip_max_nodes=200).values) is None:
                return
            model = _holding(model, model.integer, found)
        lp = Lp(model)
        if lp.solve() == "optimal":
            values = lp.values[: self._width]
            best.offer(values, self._outcomes.prices(chosen))
            if best.values is values:
                self._chosen = chosen


def _holding(model: Linear, held: Flags, values: Floats) -> Linear:
    """The model with some of its first integer columns fixed."""
    at = np.flatnonzero(held)
    lower, upper, integer = model.lower.copy(), model.upper.copy(), model.integer.copy()
    lower[at] = upper[at] = values[at].round()
    integer[at] = False
    return replace(model, lower=lower, upper=upper, integer=integer)
