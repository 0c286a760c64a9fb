"""Turn a solution into offers, and clear the market again to see that they pay as promised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pybilevel.case import Case
from pybilevel.clearing.offers import Offer, Offers, accepted, clear_offers, undercutting
from pybilevel.model.arrays import Arrays
from pybilevel.model.formulation import Formulation, by_scenario
from pybilevel.model.market import TRADES, Outcome
from pybilevel.program import Floats, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column

#: How far the second clearing may differ in MW, and the owner's dispatch break a limit.
_ACCEPTANCE_TOLERANCE = 1e-3
_LIMIT_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Verdict:
    """`promised` is the market at the solution's prices, and `realized` under the `offers`.

    `shortfall` is how much less each scenario paid than was promised; it is the ticks' cost.
    `faults` says what did not agree, and is empty if all did.
    """

    offers: Offers
    promised: Outcome
    realized: Outcome
    shortfall: Floats
    faults: list[str]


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


def _pinning(owner: Arrays, values: Floats, prices: Floats) -> Offers:
    """Offers of a little more or less, which set the prices if these can clear the quantities.

    A curve's own step may set a price below the best that its quantity could fetch.
    """
    quantity, price = owner.column_values(values), owner.column_values(prices)
    return {
        trade: Offer(quantity[sold] - 0.01, quantity[sold] + 0.01, price[sold])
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
    owner, values, tick = form.owner, solution.values, case.market["tick"]
    prices = promised_prices(form, solution)
    exact = offers_for(case, owner, values, prices, 0.0)
    exact = _pinning(owner, values, prices) if offers else exact
    offers = offers or offers_for(case, owner, values, prices, tick)
    realized = clear_offers(case, form.market, offers)
    taken = accepted_quantities(owner, realized)
    selling = ~np.isnan(taken)
    taken = np.where(selling, taken, 0.0)
    shortfall = by_scenario(
        prices * values - prices_by_column(owner, realized) * taken, owner, case
    )

    # With no tick the offers are exactly marginal, which gives the promised prices everywhere.
    marginal = clear_offers(case, form.market, exact)
    excess = by_scenario((prices - prices_by_column(owner, marginal)) * values, owner, case)
    volume = by_scenario(np.abs(values) * selling, owner, case)
    noise = 1e-6 * (by_scenario(np.abs(prices * values), owner, case) + volume + 1)
    noise += by_scenario(np.abs(prices * (values - taken)), owner, case)
    missed = np.abs(values - taken)[selling].max()
    checks = {
        f"the owner's dispatch breaks a limit by {owner.violation(values):.3g}": owner.violation(
            values
        )
        > _LIMIT_TOLERANCE,
        f"the market took up to {missed:.3g} MW more or less than promised": missed
        > _ACCEPTANCE_TOLERANCE,
        "the market paid less than promised, by more than the ticks": (
            shortfall > tick * volume + noise
        ).any(),
        "the market's prices differ from those promised": (np.abs(excess) > noise).any(),
    }
    faults = [fault for fault, found in checks.items() if found]
    return Verdict(offers, Outcome(realized.values, marginal.duals), realized, shortfall, faults)
