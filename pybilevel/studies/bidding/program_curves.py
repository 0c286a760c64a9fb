"""Tell the engine which markets clear on the same offer curve: all scenarios of a time step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pybilevel import program
from pybilevel.case import Case
from pybilevel.case.scale import tick_of
from pybilevel.errors import CaseError
from pybilevel.model.arrays import ABSENT, Arrays
from pybilevel.program import Program
from pybilevel.studies.bidding.offers.allowed_prices import AllowedPrices
from pybilevel.studies.bidding.request import Request


def takes_curves(model: Arrays, request: Request) -> bool:
    """Whether the engine is given curves, in a market whose hours clear one by one.

    A schedule is a curve that never rises. The engine would round called reserve with the energy.
    """
    rounds_calls = bool(request.rules.lot_mw) and "called_energy" in model.columns
    if request.mode == "curve" and rounds_calls:
        raise CaseError(
            "curves that move the price cannot have lot_mw beside reserve with a deployed_share; "
            "offer a Schedule, or leave out one of the two"
        )
    if request.mode != "schedule":
        return request.mode == "curve"
    one_bus = model.columns["sold_energy"].sizes["bus"] == 1
    return one_bus and request.options.method == "auto" and not rounds_calls


def with_curves(
    posed: Program, model: Arrays, case: Case, request: Request, allowed: AllowedPrices
) -> Program:
    """A curve for each step, where the offers can be posed so."""
    if not takes_curves(model, request):
        return posed
    sold, rules = model.columns["sold_energy"].to_numpy(), request.rules
    block = np.full(len(model.cost), ABSENT)
    for index, own in enumerate(posed.blocks):
        block[own.columns] = index
    # Where rivals join the hours, the owner's own rows are enough to hold a schedule.
    if request.mode == "schedule" and len(np.unique(block[sold])) < sold.size:
        return posed
    ends, rises, tick = model.columns.get("least_end"), request.mode == "curve", tick_of(case)
    curves = tuple(
        program.Curve(
            blocks=block[columns],
            columns=columns,
            cap=allowed.cap,
            tick=tick,
            steps=rules.max_steps if rises else 0,
            least_end=None if ends is None else int(ends[step]),
            floor=allowed.lowest,
            price_tick=allowed.tick if rises else 0.0,
            prices=None if allowed.levels is None else allowed.levels[step],
            lot=rules.lot_mw or 0.0,
            firm=True,
        )
        for step, columns in enumerate(sold[..., 0].T)
    )
    return replace(posed, curves=curves)
