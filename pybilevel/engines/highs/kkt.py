"""The `kkt` method: each block's optimality conditions, with revenue made linear by duality."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pybilevel.engines.highs.best import Best
from pybilevel.engines.highs.derived_bounds import dual_range, primal_range, product_range
from pybilevel.engines.highs.follower import offer_with_favourites
from pybilevel.engines.highs.linear import Assembly, Linear
from pybilevel.engines.highs.lp import Lp, branch_and_bound, require_optimal
from pybilevel.engines.highs.objective import with_objective
from pybilevel.engines.highs.sos import solve_with_sos1
from pybilevel.program import Block, Flags, Floats, Indices, Leader, Program


@dataclass(frozen=True)
class _Pairs:
    """Columns of which one must be 0: a constraint's slack, and its multiplier."""

    slack: Indices
    multiplier: Indices


class _Conditions:
    """The leader, and the conditions of all blocks but for complementarity."""

    def __init__(self, program: Program) -> None:
        self._model = Assembly(program.leader)
        self._pairs = [_Pairs(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))]
        self.primal = [self._add_block(program.leader, block) for block in program.blocks]
        self.slack = np.concatenate([pairs.slack for pairs in self._pairs])
        self.multiplier = np.concatenate([pairs.multiplier for pairs in self._pairs])
        self.model = with_objective(self._model.finish(), program)

    def _add_block(self, leader: Leader, block: Block) -> Indices:
        model, weight, scenario = self._model, block.weight, block.scenario
        sold = leader.lower[block.columns], leader.upper[block.columns]
        lower, upper = primal_range(block, sold)
        dual_bounds = dual_range(block)
        # Strong duality: dual' E y = dual' rhs + the bounds' multipliers' share - the block's cost.
        gain = (0.0 if block.leader_profit is None else block.leader_profit) - weight * block.cost
        primal = model.columns(len(lower), lower, upper, profit=gain, scenario=scenario)
        dual = model.columns(
            len(block.rhs), *dual_bounds, profit=weight * block.rhs, scenario=scenario
        )

        most = (
            product_range(block.matrix, lower, upper)[1] + product_range(block.coupling, *sold)[1]
        )
        loose = ~block.equality
        slack = model.columns(len(loose), upper=np.where(loose, np.maximum(most - block.rhs, 0), 0))
        terms = [
            (block.matrix, primal),
            (block.coupling, block.columns),
            (-np.ones(len(loose)), slack),
        ]
        model.rows(terms, block.rhs, block.rhs)
        self._pairs.append(_Pairs(slack[loose], dual[loose]))

        least_worth, most_worth = product_range(block.matrix.T, *dual_bounds)
        stationarity = [(block.matrix.T, dual)]
        for sign, bound, farthest, largest in (
            (1.0, block.lower, upper, block.cost - least_worth),
            (-1.0, block.upper, lower, most_worth - block.cost),
        ):
            held = np.isfinite(bound)
            bound = np.where(held, bound, 0.0)
            multiplier = model.columns(
                len(held),
                upper=np.where(held, np.maximum(largest, 0), 0),
                profit=weight * sign * bound,
                scenario=scenario,
            )
            stationarity.append((np.full(len(held), sign), multiplier))
            gap = model.columns(held.sum(), upper=np.maximum(sign * (farthest - bound), 0)[held])
            ones = np.ones(held.sum())
            model.rows([(ones, primal[held]), (-sign * ones, gap)], bound[held], bound[held])
            self._pairs.append(_Pairs(gap, multiplier[held]))
        model.rows(stationarity, block.cost, block.cost)
        return primal

    def solve_pattern(self, tight: Flags, leader_values: Floats) -> Floats | None:
        """The best point with these integers, these slacks at 0 and the others' multipliers too."""
        lower, upper = self.model.lower.copy(), self.model.upper.copy()
        upper[np.where(tight, self.slack, self.multiplier)] = 0.0
        whole = np.flatnonzero(self.model.integer)
        lower[whole] = upper[whole] = leader_values[whole].round()
        lp = Lp(replace(self.model, lower=lower, upper=upper))
        return lp.values if lp.solve() == "optimal" else None

    def extend(self, best: Best) -> Floats | None:
        """A point of the whole model that is at least as good as the best answer so far."""
        if best.values is None or best.followers is None:
            return None
        lower, upper = self.model.lower.copy(), self.model.upper.copy()
        known = np.concatenate([np.arange(len(best.values)), *self.primal])
        lower[known] = upper[known] = np.concatenate([best.values, *best.followers])
        lp = Lp(replace(self.model, lower=lower, upper=upper, profit=np.zeros(len(lower))))
        if lp.solve() != "optimal":
            return None
        return self.solve_pattern(lp.values[self.slack] <= 1e-6, best.values)


def solve_by_kkt(best: Best) -> None:
    program = best.program
    conditions = _Conditions(program)
    count, slack, multiplier = len(program.leader.lower), conditions.slack, conditions.multiplier
    start = conditions.extend(best)
    if start is not None:
        offer_with_favourites(best, start[:count])
    model, switched, open_pairs = _with_switches(conditions)
    if start is not None:
        start = np.r_[start, start[slack[switched]] < start[multiplier[switched]]]
    best.report("optimality conditions")
    if open_pairs.any():
        sets = np.column_stack([slack[open_pairs], multiplier[open_pairs]])
        found = solve_with_sos1(model, sets, best.clock, best.gap, start, best.watch)
    else:
        found = branch_and_bound(model, best.clock, best.gap, start=start, watch=best.watch)
    if found.unbounded or (found.infeasible and best.values is None):
        require_optimal("unbounded" if found.unbounded else "infeasible")
    if found.values is not None:
        tight = found.values[slack] < found.values[multiplier]
        tight[switched] = found.values[len(conditions.model.lower) :] > 0.5
        tight = np.where(model.upper[multiplier] == 0, False, tight | (model.upper[slack] == 0))
        exact = conditions.solve_pattern(tight, found.values)
        offer_with_favourites(best, (found.values if exact is None else exact)[:count])
    if not found.infeasible:
        best.tighten(found.bound)
    best.report("branching")
    if not best.proven:
        best.clock.check()


def _with_switches(conditions: _Conditions) -> tuple[Linear, Flags, Flags]:
    """The model with a binary for each pair that has both bounds; those pairs; and the rest."""
    upper = conditions.model.upper
    slack_bound, multiplier_bound = upper[conditions.slack], upper[conditions.multiplier]
    needed = (slack_bound > 0) & (multiplier_bound > 0)
    switched = needed & np.isfinite(slack_bound + multiplier_bound)
    model, ones = Assembly(conditions.model), np.ones(switched.sum())
    tight = model.columns(len(ones), upper=1, integer=True)
    model.rows(
        [(ones, conditions.slack[switched]), (slack_bound[switched], tight)],
        upper=slack_bound[switched],
    )
    model.rows(
        [(ones, conditions.multiplier[switched]), (-multiplier_bound[switched], tight)], upper=0
    )
    return replace(model.finish(), offset=conditions.model.offset), switched, needed & ~switched
