"""The `regions` method: relax, dive, improve each scenario, and branch only if the gap needs it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pybilevel.engines.failures import InfeasibleLeaderError
from pybilevel.engines.highs.best import Best
from pybilevel.engines.highs.clock import OutOfTimeError
from pybilevel.engines.highs.disjunction import EVERY_REGION, FEW_GROUPS, Disjunction, Mapped
from pybilevel.engines.highs.dive import dive
from pybilevel.engines.highs.lp import Lp, branch_and_bound, require_optimal
from pybilevel.engines.highs.objective import with_objective
from pybilevel.engines.highs.stages import Stage, in_parallel, split_stages
from pybilevel.program import Floats, Indices, relative_gap

#: With a start from the dive, HiGHS's own heuristics cost more time than they save.
_LEAN = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}
#: Improving a scenario is a heuristic, so it is not worth a long search.
IMPROVING_NODES = 300
_MOST_IMPROVEMENTS = 5


def solve_by_regions(mapped: Mapped, best: Best, *, nodes: int | None = None) -> None:
    """Work on `best` until its gap is proven. With `nodes`, branch on no more than that many."""
    form = Disjunction(mapped, FEW_GROUPS)
    relax_and_dive(form, best)
    several = len(mapped.program.probability) > 1
    if several and not best.proven and (stages := split_stages(mapped.program)):
        for _ in range(_MOST_IMPROVEMENTS):
            if best.values is None or not improve_scenarios(
                mapped, stages[1], best, best.values, best.gap / 10
            ):
                break
            refit(mapped, best, best.values)
            best.report("improving scenarios")
            if best.proven:
                return
        relax_and_dive(Disjunction(mapped, EVERY_REGION), best)
    if not best.proven:
        branch(form, best, nodes)


def offer(mapped: Mapped, best: Best, values: Floats) -> bool:
    values = values[: len(mapped.program.leader.lower)]
    return best.offer(values, mapped.prices_at(values))


def relax_and_dive(form: Disjunction, best: Best) -> None:
    lp = Lp(with_objective(form.model, form.mapped.program), best.clock, presolve="off")
    require_optimal(lp.solve())
    best.tighten(lp.objective)
    best.report("relaxation")
    if (values := dive(lp, form)) is not None:
        offer(form.mapped, best, values)
    best.report("dive")


def refit(mapped: Mapped, best: Best, values: Floats, regions: Indices | None = None) -> None:
    """Keep the integers of `values`, and its regions or the given ones, and optimise the rest.

    This also takes out the slack that a MILP's tolerances leave, which could cross a price step.
    """
    form, leader = Disjunction(mapped), mapped.program.leader
    model = with_objective(form.model, mapped.program)
    lower, upper = model.lower.copy(), model.upper.copy()
    whole = np.flatnonzero(leader.integer)
    lower[whole] = upper[whole] = values[whole].round()
    chosen = form.regions_at(values) if regions is None else regions
    upper[form.weights] = form.allowing(np.isin(np.arange(form.first[-1]), chosen))
    lp = Lp(replace(model, lower=lower, upper=upper))
    if lp.solve() == "optimal":
        offer(mapped, best, lp.values)


def branch(form: Disjunction, best: Best, nodes: int | None = None) -> None:
    mapped = form.mapped
    model, chosen = form.with_binaries()
    options: dict[str, int] = {} if nodes is None else {"mip_max_nodes": nodes}
    model = with_objective(model, mapped.program)
    start = None
    if best.values is not None:
        start = np.full(len(model.lower), np.nan)
        start[: len(best.values)] = np.where(mapped.program.leader.integer, best.values, np.nan)
        start[chosen] = np.isin(np.arange(len(chosen)), form.regions_at(best.values))
        options |= _LEAN if relative_gap(best.objective, best.bound) < 0.02 else {}
    found = branch_and_bound(model, best.clock, best.gap, start=start, watch=best.watch, **options)
    if found.infeasible and best.values is None:
        raise InfeasibleLeaderError
    if found.values is not None:
        refit(mapped, best, found.values, np.flatnonzero(found.values[chosen] > 0.5))
    best.tighten(found.bound)
    best.report("branching")
    if not best.proven:
        best.clock.check()


def improve_scenarios(
    mapped: Mapped, scenarios: list[Stage], best: Best, values: Floats, gap: float
) -> bool:
    """Hold the first stage of the feasible `values`, and seek each scenario's own best answer."""
    values = values.copy()

    def improve(stage: Stage) -> None:
        own = stage.given(values[stage.columns[: stage.shared]]).mapped(mapped)
        local = Best(own.program, gap, best.clock, quiet=True)
        offer(own, local, values[stage.columns])
        with suppress(OutOfTimeError):
            best.clock.check()
            solve_by_regions(own, local, nodes=IMPROVING_NODES)
        assert local.values is not None
        values[stage.columns[stage.shared :]] = local.values[stage.shared :]

    in_parallel(improve, scenarios)
    return offer(mapped, best, values)
