"""Turn a solution into offers, and clear the market again to see that they pay as promised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pybilevel.case import Case
from pybilevel.case.scale import tick_of, usual_price
from pybilevel.clearing.offers import Offer, Offers, accepted, clear_offers, pricing, undercutting
from pybilevel.model.arrays import Arrays
from pybilevel.model.formulation import Formulation, by_scenario
from pybilevel.model.market import TRADES, Outcome
from pybilevel.program import Floats, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column

#: How far the second clearing may differ, and the owner's dispatch break a limit, in their units.
_ACCEPTANCE_TOLERANCE = 1e-3
_LIMIT_TOLERANCE = 1e-5
#: Sums of money agree to this share of all that changes hands.
MONEY_TOLERANCE = 1e-6
#: A tick that is more than this share of the prices may not cost more than this share of profit.
_COARSE_TICK = 0.01


@dataclass(frozen=True)
class Verdict:
    """`promised` is the market at the solution's prices, and `realized` under the `offers`.

    `shortfall` is how much less each scenario paid than was promised; it is the ticks' cost.
    `noise` is how far each scenario's sums of money may differ by rounding alone.
    `faults` says what did not agree, and is empty if all did.
    """

    offers: Offers
    promised: Outcome
    realized: Outcome
    shortfall: Floats
    faults: list[str]
    noise: Floats


def quantity_unit(form: Formulation) -> float:
    """The owner's unit of MW, unless that is too fine for a clearing of its market to see."""
    return max(form.owner.unit, form.market.unit / 256)


def promised_prices(form: Formulation, solution: Solution) -> Floats:
    prices = np.zeros(len(solution.values))
    for block, price in zip(form.program.blocks, solution.prices, strict=True):
        prices[block.columns] = price
    return prices


def offers_for(case: Case, owner: Arrays, values: Floats, prices: Floats, tick: float) -> Offers:
    quantity, price = owner.column_values(values), owner.column_values(prices)
    return {
        trade: undercutting(case, trade, quantity[sold], price[sold], tick)
        for trade, (_, sold) in TRADES.items()
        if sold in quantity
    }


def _pinning(owner: Arrays, values: Floats, prices: Floats, mw: float) -> Offers:
    """Offers of `mw` more or less, which set the prices if these can clear the quantities.

    A curve's own step may set a price below the best that its quantity could fetch.
    """
    quantity, price = owner.column_values(values), owner.column_values(prices)
    return {
        trade: Offer(quantity[sold] - mw, quantity[sold] + mw, price[sold])
        for trade, (_, sold) in TRADES.items()
        if sold in quantity
    }


def accepted_quantities(owner: Arrays, cleared: Outcome) -> Floats:
    """What a clearing took from the owner, in the owner's columns for selling; NaN in the rest."""
    taken: dict[str, xr.DataArray] = {}
    for trade, (_, sold) in TRADES.items():
        if (steps := cleared.values.get(accepted(trade))) is not None:
            taken[sold] = steps.sum("step") if "step" in steps.dims else steps
    return owner.scatter(taken)


def verify(
    case: Case, form: Formulation, solution: Solution, offers: Offers | None = None
) -> Verdict:
    """Without `offers`, each scenario's own quantities are offered a tick inside their prices."""
    owner, values, tick = form.owner, solution.values, tick_of(case)
    prices, unit = promised_prices(form, solution), quantity_unit(form)
    # With no tick the offers are exactly marginal, which gives the promised prices everywhere.
    if offers:
        exact = _pinning(owner, values, prices, 0.01 * unit)
    else:
        exact = offers_for(case, owner, values, prices, 0.0)
        offers = offers_for(case, owner, values, prices, tick)
    with pricing(case, form.market, exact) as priced:
        realized = clear_offers(case, form.market, offers)
        marginal = priced()
    taken = accepted_quantities(owner, realized)
    selling = ~np.isnan(taken)
    taken = np.where(selling, taken, 0.0)
    shortfall = by_scenario(
        prices * values - prices_by_column(owner, realized) * taken, owner, case
    )
    excess = by_scenario((prices - prices_by_column(owner, marginal)) * values, owner, case)
    volume = by_scenario(np.abs(values) * selling, owner, case)
    turnover = by_scenario((np.abs(prices) + np.abs(owner.cost)) * np.abs(values), owner, case)
    noise = MONEY_TOLERANCE * (turnover + (volume + unit) * solution.scale.price)
    # A standing offer backs off from a rival's step by a hair, which the market then does not take.
    untaken = by_scenario(np.abs(prices * (values - taken)), owner, case)
    missed = np.abs(values - taken)[selling].max()
    ticks_cost = form.program.probability @ np.minimum(shortfall, tick * volume)
    checks = {
        "the owner's dispatch breaks a limit": owner.violation(values) > _LIMIT_TOLERANCE,
        f"the market took up to {missed:.3g} MW more or less than promised": missed
        > _ACCEPTANCE_TOLERANCE * unit,
        "the market paid less than promised, by more than the ticks": (
            shortfall > tick * volume + noise + untaken
        ).any(),
        "the market paid more than promised": (-shortfall > tick * volume + noise + untaken).any(),
        "the market's prices differ from those promised": (np.abs(excess) > noise + untaken).any(),
        f"the tick of {tick:g} costs {ticks_cost:,.6g} of the profit: set a finer one": (
            tick > _COARSE_TICK * usual_price(case)
            and ticks_cost > _COARSE_TICK * abs(solution.objective) + noise.max()
        ),
    }
    faults = [fault for fault, found in checks.items() if found]
    promised = Outcome(realized.values, marginal.duals)
    return Verdict(offers, promised, realized, shortfall, faults, noise)
