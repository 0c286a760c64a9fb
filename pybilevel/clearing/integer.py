"""Solve the MILP of a unit commitment, or of any other part of a model that has binaries."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np

from pybilevel.clearing import long_runs, warm_start
from pybilevel.clearing.linear import LpSolver
from pybilevel.errors import SolverError
from pybilevel.model.partition import Part
from pybilevel.program import Floats
from pybilevel.scale import in_units, is_switch, row_units

#: Ties between commitments are broken only in a MILP with no more binaries than this.
_MOST_TIED_SWITCHES = 100
_CUT_SHORT = (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit)


class NoCommitmentInTimeError(SolverError):
    """The search was cut short before it had any whole answer."""


@dataclass(frozen=True)
class ShortSearch:
    """Stop each MILP after about `work` nodes times rows."""

    work: int


def solve_integer(
    solver: LpSolver,
    part: Part,
    gap: float,
    time_limit: float,
    short: ShortSearch | None,
    start: Floats | None,
) -> tuple[Floats, float]:
    """The values of a MILP, and the gap that it left."""
    lp, highs, scale = solver.lp_of(part), solver.highs, solver.scale
    # What can be built has a limit far above any answer, so the relaxation stands in for it.
    accepted = solver.solve(lp)[0] if "built" in solver.arrays.columns else _finite(lp.upper)
    whole = np.flatnonzero(solver.arrays.integer[part.columns]).astype(np.int32)
    quantity = ~is_switch(lp.lower, lp.upper)
    quantity[whole] = False
    unit = np.where(quantity, scale.quantity, 1.0)
    row_unit = row_units(part.matrix, quantity, scale.quantity)
    cost = lp.cost * unit / scale.money
    limits = part.row_lower / row_unit, part.row_upper / row_unit
    matrix = in_units(part.matrix, row_unit, unit)
    warm_start.load(highs, matrix, cost, lp.lower / unit, lp.upper / unit, *limits)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    # Bids that are always accepted would swell the objective and so loosen a relative gap.
    highs.changeObjectiveOffset(-float(cost.clip(max=0) @ (accepted / unit)))
    reluctance = np.zeros(len(cost))
    if solver.ties and len(whole) <= _MOST_TIED_SWITCHES:
        reluctance[whole] = solver.ties.reluctance[part.columns[whole]]
    # Only an exact commitment can be told from those that tie with it.
    highs.setOptionValue("mip_rel_gap", min(gap, 1e-9) if reluctance.any() else gap)
    highs.setOptionValue("time_limit", time_limit)
    if start is not None:
        highs.setSolution(len(whole), whole, start[part.columns[whole]])
    if short:
        highs.setOptionValue("mip_max_nodes", max(short.work // len(part.rows), 1))
        if start is not None:
            # These solve smaller MILPs, outside the count of nodes, for what `start` gives.
            for heuristic in ("rins", "rens", "root_reduced_cost"):
                highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
    long_runs.run(highs, is_milp=True)
    if highs.getModelStatus() not in _CUT_SHORT:
        solver.check(part)
    elif highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        raise NoCommitmentInTimeError(
            "no commitment of the generators was found within the time limit"
        )
    values, info = np.array(highs.getSolution().col_value), highs.getInfo()
    least = info.objective_function_value
    left = (least - info.mip_dual_bound) / max(abs(least), 1)
    if reluctance.any() and highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        values = _preferred_commitment(highs, cost, values, reluctance)
    highs.setOptionValue("time_limit", np.inf)
    values[whole] = values[whole].round()
    return values * unit, left


def _preferred_commitment(
    highs: highspy.Highs, cost: Floats, values: Floats, reluctance: Floats
) -> Floats:
    """Solve the loaded MILP again for `reluctance`, at no more than the cost of `values`."""
    every = np.arange(len(cost), dtype=np.int32)
    most = cost @ values + 1e-9 * (np.abs(cost) @ np.abs(values) + 1)
    highs.addRow(-np.inf, most, len(every), every, cost)
    highs.changeColsCost(len(every), every, reluctance)
    highs.changeObjectiveOffset(0.0)
    highs.setSolution(len(every), every, values)
    long_runs.run(highs, is_milp=True)
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return values
    return np.array(highs.getSolution().col_value)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
