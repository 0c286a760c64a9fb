"""Clear a market as an LP on HiGHS: the economic dispatch, with its prices as the duals."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from pybilevel.clearing import long_runs, warm_start
from pybilevel.clearing.infeasibility import conflict
from pybilevel.clearing.ties import Lp, Optimum, Ties
from pybilevel.errors import CaseError, SolverError
from pybilevel.model.arrays import Arrays
from pybilevel.model.partition import Part
from pybilevel.program import Floats
from pybilevel.scale import PRICES, Scale, is_switch, largest_finite, unit_for

#: High prices are scaled down less than for an engine, as one tick must still tell offers apart.
_PRICES = (PRICES[0], 8192.0)
#: HiGHS's own tolerance: quantities or prices that are this near, in their unit, are equal.
_EQUAL = 1e-7


def scale_for(arrays: Arrays, parts: list[Part] | None = None) -> Scale:
    """Offers set the unit of price. A cap or floor does so only where there is nothing else."""
    at = np.concatenate([part.columns for part in parts]) if parts else slice(None)
    cost, lower, upper = arrays.cost[at], arrays.lower[at], arrays.upper[at]
    offered = cost[np.isfinite(upper - lower) & (lower < upper) & ~is_switch(lower, upper)]
    prices = offered if offered.any() else cost
    return Scale(arrays.unit, unit_for(prices, _PRICES, largest_finite(cost)))


class LpSolver:
    """Hours are alike, so each LP starts from the basis of the one before if the shapes agree.

    HiGHS sees every model in the units of `scale`. With `prices_only`, any best dispatch will do.
    """

    def __init__(
        self, arrays: Arrays, scale: Scale, ties: Ties | None, *, prices_only: bool = False
    ) -> None:
        self.arrays, self.scale, self.ties, self._prices_only = arrays, scale, ties, prices_only
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self._bases: dict[tuple[int, int], highspy.HighsBasis] = {}

    def lp_of(self, part: Part) -> Lp:
        arrays, at = self.arrays, part.columns
        return Lp(part, arrays.cost[at], arrays.lower[at], arrays.upper[at])

    def clear(self, part: Part) -> tuple[Floats, Floats]:
        """The values and duals of a part with linear costs and no integers."""
        lp = self.lp_of(part)
        values, duals = self.solve(lp)
        if self.ties is None:
            return values, duals
        solution, basic = self.highs.getSolution(), np.zeros(len(values) + len(duals), dtype=bool)
        activity = _floats(solution.row_value, self.scale.quantity)
        reduced = _floats(solution.col_dual, self.scale.price)
        found = Optimum(lp, values, duals, activity, reduced, *self.equal_within())
        highs: Any = self.highs  # Its stubs lack this method.
        status, numbers = highs.getBasicVariables() if part.matrix.nnz else (None, None)
        if status != highspy.HighsStatus.kOk or numbers is None:
            return self.preferred_dispatch(found), self.preferred_duals(found)
        # HiGHS numbers the basic rows from -1 down.
        basic[np.where(numbers < 0, len(values) - 1 - numbers, numbers)] = True
        # Only a degenerate basis leaves a choice, so most hours need no second LP.
        if (found.free_to_move() & ~basic).any():
            values = self.preferred_dispatch(found)
        if (np.logical_or(*found.at_limits()) & basic).any():
            duals = self.preferred_duals(found)
        return values, duals

    def equal_within(self) -> tuple[float, float]:
        return _EQUAL * self.scale.quantity, _EQUAL * self.scale.price

    def preferred_dispatch(self, found: Optimum) -> Floats:
        assert self.ties
        if self._prices_only:
            # The next LPs then pivot as after a second one, so prices agree to the last digit.
            warm_start.expect_few_pivots(self.highs)
            return found.values
        reluctance = self.ties.reluctance[found.lp.part.columns] * self.scale.price
        # Should rounding defeat a second LP, the first answer is optimal all the same.
        return self._values() if self._run(found.among_dispatches(reluctance)) else found.values

    def preferred_duals(self, found: Optimum) -> Floats:
        assert self.ties
        pull = self.ties.pull[found.lp.part.rows] * self.scale.quantity
        return self._duals() if self._run(found.among_prices(pull)) else found.duals

    def solve(self, lp: Lp) -> tuple[Floats, Floats]:
        if not self._run(lp):
            self.check(lp.part)
        self._bases[lp.part.matrix.shape] = self.highs.getBasis()
        return self._values(), self._duals()

    def _run(self, lp: Lp) -> bool:
        """Whether HiGHS found the optimum."""
        highs, part, unit = self.highs, lp.part, self.scale.quantity
        limits = [limit / unit for limit in (lp.lower, lp.upper, part.row_lower, part.row_upper)]
        cost, basis = lp.cost / self.scale.price, self._bases.get(part.matrix.shape)
        if basis is None and len(part.rows) > warm_start.STEPWISE_ROWS:
            step = self.arrays.position_along("time")
            # Columns that were added without labels belong to no known step.
            if len(step) == len(self.arrays.cost) and len(cost) == len(part.columns):
                basis = warm_start.basis_by_step(part.matrix, step[part.columns], cost, *limits)
        warm_start.load(highs, part.matrix, cost, *limits)
        warm_start.start_from(highs, basis)
        long_runs.run(highs)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            long_runs.run(highs)
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    def _values(self) -> Floats:
        return _floats(self.highs.getSolution().col_value, self.scale.quantity)

    def _duals(self) -> Floats:
        return _floats(self.highs.getSolution().row_dual, self.scale.price)

    def check(self, part: Part) -> None:
        status, kinds = self.highs.getModelStatus(), highspy.HighsModelStatus
        if status in (kinds.kInfeasible, kinds.kUnboundedOrInfeasible, kinds.kModelEmpty):
            self.highs.setOptionValue(
                "iis_strategy", int(highspy.IisStrategy.kIisStrategyIrreducible)
            )
            self.highs.setOptionValue("iis_time_limit", 10.0)
            rows = part.rows[list(self.highs.getIis()[1].row_index_)]
            raise CaseError(conflict("the market cannot clear", self.arrays, list(rows)))
        if status != kinds.kOptimal:
            raise SolverError(f"HiGHS ended with: {self.highs.modelStatusToString(status)}")


def _floats(figures: list[float], unit: float) -> Floats:
    return np.fromiter(figures, float, len(figures)) * unit
