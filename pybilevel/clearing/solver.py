"""Solve a model's independent parts, such as a market's hours, each as an LP, a MILP or a QP."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pybilevel.clearing.integer import ShortSearch, solve_integer
from pybilevel.clearing.linear import LpSolver, scale_for
from pybilevel.clearing.quadratic import ConvexSolver, clear_quadratic
from pybilevel.clearing.ties import Ties
from pybilevel.clearing.weights import solve_weighted
from pybilevel.model.arrays import Arrays
from pybilevel.model.partition import Part
from pybilevel.program import Floats


@dataclass(frozen=True)
class Cleared:
    """Values of all columns, and duals of all rows; `gap` is the widest that a MILP left.

    `worth` is what a unit of each column earns, where steps differ in weight and so it is not
    simply the sum of its rows' duals.
    """

    values: Floats
    duals: Floats
    gap: float = 0.0
    worth: Floats | None = None


def solve_parts(
    arrays: Arrays,
    parts: list[Part],
    *,
    gap: float = 0.0,
    time_limit: float = np.inf,
    break_ties: bool = False,
    prices_only: bool = False,
    convex: ConvexSolver | None = None,
    short: ShortSearch | None = None,
    start: Floats | None = None,
) -> Cleared:
    """`time_limit` is shared by the parts that have integer columns, whose duals are left 0.
    Their MILPs begin from the integers of `start`, if it is given.

    With `break_ties`, a market with several optimal clearings gets the one that `Ties` prefers.
    With `prices_only` as well, that holds only for the duals, which saves time.
    `convex` solves the other parts in place of HiGHS.
    """
    if parts and (weights := parts[0].weights):
        plainly = partial(
            solve_parts,
            gap=gap,
            time_limit=time_limit,
            break_ties=break_ties,
            prices_only=prices_only,
            convex=convex,
            short=short,
            start=start,
        )
        return solve_weighted(arrays, parts, weights, plainly)
    values, duals = arrays.lower.copy(), np.zeros(len(arrays.row_lower))
    ties = Ties.of(arrays) if break_ties else None
    solver = LpSolver(arrays, scale_for(arrays, parts), ties, prices_only=prices_only)
    integer_parts = sum(bool(arrays.integer[part.columns].any()) for part in parts)
    widest = 0.0
    for part in parts:
        if arrays.integer[part.columns].any():
            seconds = time_limit / integer_parts
            values[part.columns], left = solve_integer(solver, part, gap, seconds, short, start)
            widest = max(widest, left)
        elif convex or arrays.quadratic[part.columns].any():
            values[part.columns], duals[part.rows] = clear_quadratic(solver, part, convex)
        else:
            values[part.columns], duals[part.rows] = solver.clear(part)
    return Cleared(np.clip(values, arrays.lower, arrays.upper), duals, widest)
