"""Dispatch the owner's units to deliver, as nearly as they can, what it has sold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from pybilevel.case import Case
from pybilevel.clearing.relaxation import solve_each_alone
from pybilevel.clearing.solver import Cleared, solve_parts
from pybilevel.errors import CaseError
from pybilevel.model.arrays import ABSENT, Arrays
from pybilevel.model.extension import Terms, coords_of, with_rows, with_variable
from pybilevel.model.formulation import by_scenario, durations
from pybilevel.model.partition import partition
from pybilevel.program import Floats

#: The duties of a capacity sale that a new scenario may put out of reach.
_DUTIES = ("capacity_backing", "min_score")


def deliver(
    case: Case,
    owner: Arrays,
    sold: Mapping[str, xr.DataArray],
    prices: Floats,
    *,
    spare_reserve: bool = False,
) -> dict[str, xr.DataArray]:
    """The dispatch that misses `sold` by the fewest MWh, and of those the most profitable.

    The order matters: an owner that could default by choice would profit from hindsight. With
    `spare_reserve` the units may hold more reserve than was sold, as a first stage can make them.
    """
    model, width = owner, len(owner.cost)
    terms: Terms
    for name, mw in sold.items():
        at = owner.columns[name]
        coords = coords_of(at)
        model = with_variable(model, f"short {name}", coords)
        model = with_variable(
            model, f"long {name}", coords, upper=np.inf if spare_reserve or "bus" in at.dims else 0
        )
        terms = [(1, at), (1, model.columns[f"short {name}"]), (-1, model.columns[f"long {name}"])]
        model = with_rows(model, f"delivery of {name}", coords, terms, mw.data, mw.data)
    hours, missing = durations(model, case), np.arange(len(model.cost)) >= width
    least = by_scenario(_each_scenario(model, hours * missing) * missing, model, case)
    scenarios = case.probability.indexes["scenario"]
    order = np.argsort(model.position_along("scenario")[width:], kind="stable")
    slack = width + order.reshape(len(scenarios), -1)
    terms = [(hours[slack], slack)]
    model = with_rows(
        model, "least_imbalance", [scenarios], terms, upper=least * (1 + 1e-9) + 1e-6 * model.unit
    )
    cost = np.pad(owner.cost - prices, (0, missing.sum())) * hours
    return owner.column_values(_each_scenario(model, cost)[:width])


def within_reach(owner: Arrays) -> Arrays:
    """The model with its capacity duties eased by the least that lets each scenario meet them."""
    model, duties = owner, {name: owner.rows[name] for name in _DUTIES if name in owner.rows}
    for name, rows in duties.items():
        model = model.with_columns(
            f"eased {name}",
            rows.clip(min=0),
            0.0 * rows,
            xr.where(rows == ABSENT, 0.0, np.inf),
            0.0 * rows,
        )
    if not duties:
        return owner
    values = _each_scenario(model, (np.arange(len(model.cost)) >= len(owner.cost)).astype(float))
    eased = model.matrix[:, len(owner.cost) :] @ values[len(owner.cost) :]
    return replace(
        owner, row_lower=owner.row_lower - np.where(eased > 0, eased + 1e-7 * model.unit, 0)
    )


def idle_point(model: Arrays) -> Floats | None:
    """The least cost of selling and buying nothing, or None if the owner must trade."""
    nothing = np.full(len(model.cost), np.nan)
    for name, at in model.columns.items():
        if name.startswith(("sold_", "offered_")):
            nothing[at.to_numpy()] = 0.0
    if ((model.lower > nothing) | (model.upper < nothing)).any():
        return None
    # Idle units seldom need their binaries, and a MILP takes far longer to see that than an LP.
    return least_cost_point(model.holding(nothing), solve_each_alone)


def safe_start(model: Arrays) -> Floats | None:
    """Doing nothing where that is allowed, so that no answer is worse; else any feasible point."""
    idle = idle_point(model)
    return least_cost_point(model) if idle is None else idle


def least_cost_point(model: Arrays, solve: Callable[..., Cleared] = solve_parts) -> Floats | None:
    """A feasible point that ignores revenue, so that a solve has an answer from the start."""
    slots, priced = np.zeros(len(model.cost), dtype=np.intp), np.zeros(len(model.row_lower), bool)
    try:
        return solve(model, partition(model, slots, priced), gap=0.5).values
    except CaseError:
        return None  # The engine will find that too, and name the limits at fault.


def _each_scenario(model: Arrays, cost: Floats) -> Floats:
    """The values of least cost, in a model whose first stage is held."""
    model, slots = replace(model, cost=cost), model.position_along("scenario") + 1
    parts = partition(model, slots, np.zeros(len(model.row_lower), dtype=bool))
    return solve_each_alone(model, parts, gap=1e-7).values
