"""Offers as an exchange takes them, and the market cleared with them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from pybilevel.case import Case
from pybilevel.case.labels import values_at, with_values
from pybilevel.clearing.market import labelled
from pybilevel.clearing.solver import Cleared, solve_parts
from pybilevel.interruption import meanwhile
from pybilevel.model.arrays import Arrays
from pybilevel.model.market import TRADES, Outcome
from pybilevel.model.partition import split_market
from pybilevel.program import Floats
from pybilevel.scale import QUANTITIES, largest_finite, unit_for

#: Smaller quantities are a solver's noise, beside others of ordinary size.
NEGLIGIBLE_MW = 1e-7
#: Where nothing is sold, the largest quantity is itself noise.
_SMALLEST_UNIT = 2.0**-13


@dataclass(frozen=True)
class Offer:
    """Sell `least` MW whatever the price, and up to `most` if the price reaches `price`.

    Negative MW are bought. The arrays are over (scenario, time, bus or product), or over
    (period, whole) for capacity; a curve has a `step` dimension too, whose entries add up.
    """

    least: xr.DataArray
    most: xr.DataArray
    price: xr.DataArray


#: One seller's offers, by what is traded: the keys of TRADES.
Offers = Mapping[str, Offer]


def without_noise(mw: Floats) -> Floats:
    """The quantities, with 0 for those that are negligible beside the largest."""
    unit = max(unit_for(largest_finite(mw), QUANTITIES), _SMALLEST_UNIT)
    return np.where(np.abs(mw) > NEGLIGIBLE_MW * unit, mw, 0.0)


def price_limits(case: Case, trade: str) -> tuple[float, float]:
    return (
        (case.market["price_floor"], case.market["price_cap"]) if trade == "energy" else (0, np.inf)
    )


def undercutting(
    case: Case, trade: str, quantity: xr.DataArray, price: xr.DataArray, tick: float
) -> Offer:
    """Sell a tick under `price`, or buy a tick over it, so that all is taken and the price holds.

    At the floor or cap there is no room for a tick, and the quantity is offered at any price.
    """
    floor, cap = price_limits(case, trade)
    mw = without_noise(quantity.to_numpy())
    asked = values_at(price, quantity) - tick * np.sign(mw)
    cornered = np.where(mw > 0, asked <= floor + tick / 2, asked >= cap - tick / 2)
    firm = np.where(cornered & (tick > 0), mw, 0.0)
    asked = np.where(firm == 0, asked.clip(floor, cap), np.where(mw > 0, floor, cap))
    least, most = np.where(mw < 0, mw, firm), np.where(mw > 0, mw, firm)
    return Offer(*(with_values(quantity, values) for values in (least, most, asked)))


def with_offers(market: Arrays, offers: Offers, seller: str = "") -> Arrays:
    """The market with these offers as its variables `accepted(trade, seller)`."""
    for trade, offer in offers.items():
        rows = market.rows[TRADES[trade][0]]
        market = market.with_columns(
            accepted(trade, seller), rows, offer.least, offer.most, offer.price
        )
    return market


def accepted(trade: str, seller: str = "") -> str:
    return f"accepted {trade} of {seller!r}"


def clear_offers(case: Case, market: Arrays, offers: Offers) -> Outcome:
    """A plain LP clearing of `market`, whose commitment is held, with one more seller's offers."""
    market = with_offers(market, offers)
    return labelled(market, _cleared(case, market, prices_only=False))


@contextmanager
def pricing(case: Case, market: Arrays, offers: Offers) -> Iterator[Callable[[], Outcome]]:
    """The duals of `clear_offers`, found on another core during the block.

    The block gets a function that waits for them. Labels are handled on the caller's thread, as
    pandas is not safe on two.
    """
    market = with_offers(market, offers)
    with meanwhile(partial(_cleared, case, market, prices_only=True)) as cleared:
        yield lambda: Outcome({}, market.row_values(cleared().duals))


def _cleared(case: Case, market: Arrays, *, prices_only: bool) -> Cleared:
    parts = split_market(market, case, bundled=True)
    return solve_parts(market, parts, break_ties=True, prices_only=prices_only)
