"""Solve a model's independent parts one after another, as plain LPs, MILPs or QPs."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from pybilevel.errors import CaseError, SolverError
from pybilevel.model.arrays import Arrays
from pybilevel.model.partition import Part
from pybilevel.program import Floats

#: Quadratic costs are solved until each unit's marginal cost is this near its price, in $/MWh.
_PRICE_TOLERANCE = 2e-6
#: Breakpoints around the current output, in units of the finest spacing.
_OFFSETS = np.r_[-np.inf, -(4.0 ** np.arange(5, -1, -1)), 0, 4.0 ** np.arange(6), np.inf]
_MOST_REFINEMENTS = 200


@dataclass(frozen=True)
class Cleared:
    """Values of all columns, and duals of all rows; `gap` is the widest that a MILP left."""

    values: Floats
    duals: Floats
    gap: float = 0.0


def solve_parts(
    arrays: Arrays, parts: list[Part], *, gap: float = 0.0, time_limit: float = np.inf
) -> Cleared:
    """`time_limit` is shared by the parts that have integer columns, whose duals are left 0."""
    values, duals = arrays.lower.copy(), np.zeros(len(arrays.row_lower))
    solver = _Solver(arrays)
    integer_parts = sum(bool(arrays.integer[part.columns].any()) for part in parts)
    widest = 0.0
    for part in parts:
        if arrays.integer[part.columns].any():
            values[part.columns], cost, bound = solver.commit(part, gap, time_limit / integer_parts)
            widest = max(widest, (cost - bound) / max(abs(cost), 1))
        elif arrays.quadratic[part.columns].any():
            values[part.columns], duals[part.rows] = solver.quadratic(part)
        else:
            values[part.columns], duals[part.rows] = solver.linear(part)
    return Cleared(np.clip(values, arrays.lower, arrays.upper), duals, widest)


class _Solver:
    """Hours are alike, so each LP starts from the basis of the one before if the shapes agree."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._bases: dict[tuple[int, int], highspy.HighsBasis] = {}

    def linear(self, part: Part) -> tuple[Floats, Floats]:
        arrays, at = self._arrays, part.columns
        return self._solve(part, part.matrix, arrays.cost[at], arrays.lower[at], arrays.upper[at])

    def quadratic(self, part: Part) -> tuple[Floats, Floats]:
        """Chords, drawn ever closer around the answer, until it meets the QP's own conditions."""
        arrays, at = self._arrays, part.columns
        curved = np.flatnonzero(arrays.quadratic[at])
        bend, base = arrays.quadratic[at][curved, None], arrays.cost[at][curved, None]
        low, high = arrays.lower[at][curved, None], arrays.upper[at][curved, None]
        matrix = sparse.hstack([part.matrix, part.matrix[:, np.repeat(curved, len(_OFFSETS) - 1)]])
        upper = arrays.upper[at].copy()
        upper[curved] = low[:, 0]
        lower = np.pad(arrays.lower[at], (0, matrix.shape[1] - len(at)))
        centre, spacing = (low + high) / 2, (high - low) / 2048
        for _ in range(_MOST_REFINEMENTS):
            points = np.clip(centre + spacing * _OFFSETS, low, high)
            slopes = base + bend * (points[:, 1:] + points[:, :-1])
            values, duals = self._solve(
                part,
                sparse.csr_array(matrix),
                np.r_[arrays.cost[at], slopes.ravel()],
                lower,
                np.r_[upper, np.diff(points).ravel()],
            )
            found = low + values[len(at) :].reshape(slopes.shape).sum(axis=1, keepdims=True)
            price = (part.matrix.T @ duals)[curved, None]
            wanted = np.clip((price - base) / (2 * bend), low, high)
            if (2 * bend * np.abs(wanted - found) <= _PRICE_TOLERANCE).all():
                values[curved] = found[:, 0]
                return values[: len(at)], duals
            miss = np.maximum(np.abs(wanted - found), np.abs(found - centre))
            spacing = np.maximum(np.maximum(miss / 64, spacing / 16), _PRICE_TOLERANCE / bend / 8)
            centre = found
        raise SolverError("the prices of a market with quadratic costs did not converge")

    def commit(self, part: Part, gap: float, time_limit: float) -> tuple[Floats, float, float]:
        arrays, at, highs = self._arrays, part.columns, self._highs
        self._load(part, part.matrix, arrays.cost[at], arrays.lower[at], arrays.upper[at])
        whole = np.flatnonzero(arrays.integer[at]).astype(np.int32)
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        # Bids that are always accepted would swell the objective and so loosen a relative gap.
        highs.changeObjectiveOffset(-float(arrays.cost[at].clip(max=0) @ _finite(arrays.upper[at])))
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("time_limit", time_limit)
        highs.run()
        highs.setOptionValue("time_limit", np.inf)
        if highs.getModelStatus() != highspy.HighsModelStatus.kTimeLimit:
            self._check(part)
        elif highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise SolverError("no commitment of the generators was found within the time limit")
        values = np.array(highs.getSolution().col_value)
        values[whole] = values[whole].round()
        info = highs.getInfo()
        return values, info.objective_function_value, info.mip_dual_bound

    def _solve(
        self, part: Part, matrix: sparse.csr_array, cost: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats]:
        highs = self._highs
        self._load(part, matrix, cost, lower, upper)
        if matrix.shape in self._bases:
            highs.setBasis(self._bases[matrix.shape])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
        self._check(part)
        self._bases[matrix.shape] = highs.getBasis()
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def _load(
        self, part: Part, matrix: sparse.csr_array, cost: Floats, lower: Floats, upper: Floats
    ) -> None:
        if not np.isfinite(cost).all():
            # HiGHS would accept it, and never return.
            raise SolverError("a cost in the market's model is not a finite number")
        status = self._highs.passModel(
            len(cost),
            len(part.rows),
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            cost,
            lower,
            upper,
            part.row_lower,
            part.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            np.zeros(len(cost), dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the market's model")

    def _check(self, part: Part) -> None:
        status, kinds = self._highs.getModelStatus(), highspy.HighsModelStatus
        if status in (kinds.kInfeasible, kinds.kUnboundedOrInfeasible, kinds.kModelEmpty):
            self._highs.setOptionValue(
                "iis_strategy", int(highspy.IisStrategy.kIisStrategyIrreducible)
            )
            self._highs.setOptionValue("iis_time_limit", 10.0)
            rows = part.rows[list(self._highs.getIis()[1].row_index_)]
            raise CaseError(conflict("the market cannot clear", self._arrays, list(rows)))
        if status != kinds.kOptimal:
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(status)}")


def conflict(problem: str, arrays: Arrays, rows: list[int]) -> str:
    """A message that names the limits that cannot all be met."""
    limits = arrays.describe_rows(rows)
    if not limits:
        return (
            f"{problem}: its units' limits on output, ramps, up and down times or levels conflict"
        )
    more = f"; and {len(limits) - 6} more" if len(limits) > 6 else ""
    return f"{problem}, as these limits cannot be met: {'; '.join(limits[:6])}{more}"


def is_optimal(arrays: Arrays, cleared: Cleared) -> bool:
    """Check the optimality conditions with plain arithmetic, taking no solver's word for them."""
    values, duals, activity = cleared.values, cleared.duals, arrays.matrix @ cleared.values
    reduced = arrays.cost + 2 * arrays.quadratic * values - arrays.matrix.T @ duals
    noise = 1e-5 + 1e-9 * np.abs(arrays.cost).max()
    slack = np.r_[
        (values - arrays.lower)[reduced > noise],
        (arrays.upper - values)[reduced < -noise],
        (activity - arrays.row_lower)[duals > noise],
        (arrays.row_upper - activity)[duals < -noise],
    ]
    return max(arrays.violation(values), slack.max(initial=0)) <= 1e-4


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
