"""Reserve offers, and their sums by unit and by product."""

from __future__ import annotations

import numpy as np
import pandas as pd
from linopy import LinearExpression

from pybilevel.case import Case
from pybilevel.model.curves import output_range
from pybilevel.model.sheet import Sheet, scaled, total
from pybilevel.program import Floats


def offer_names(offers: pd.DataFrame) -> list[str]:
    # repr keeps the pairs apart whatever characters the names hold.
    return [repr(pair) for pair in zip(offers["unit"], offers["product"], strict=True)]


def charging_power(storage: pd.DataFrame) -> Floats:
    return storage["charge_mw"].fillna(storage["power_mw"]).to_numpy()


def offer_limits(
    case: Case, offers: pd.DataFrame, generators: pd.DataFrame, storage: pd.DataFrame
) -> Floats:
    """[6]: the most of each offer, over (scenario, time, offer); finite, as no unit has more."""
    least, most = output_range(case, generators)
    swing = storage["power_mw"].to_numpy() + charging_power(storage)
    span = np.dstack([most - least, np.broadcast_to(swing, (*most.shape[:2], len(swing)))])
    unit = generators.index.append(storage.index).get_indexer(offers["unit"])
    return np.minimum(offers["max_mw"].to_numpy(), span[..., unit])


class ReserveOffers:
    """The reserve that a fleet's units hold."""

    def __init__(
        self, sheet: Sheet, offers: pd.DataFrame, generators: pd.DataFrame, storage: pd.DataFrame
    ) -> None:
        self._sheet, self._offers = sheet, offers
        self._products = sheet.case.reserves.loc[offers["product"]]
        if len(offers):
            limit = offer_limits(sheet.case, offers, generators, storage)
            coords = sheet.over(offer_names(offers), "offer")
            self._held = sheet.variable("reserve", coords, upper=limit, cost=offers["cost"])

    def offered(self, units: pd.Index, direction: str) -> np.ndarray:
        """Whether each unit has an offer in this direction."""
        return units.isin(self._offers["unit"][self._pointing(direction)])

    def by_unit(self, units: pd.Index, direction: str, times: str = "") -> LinearExpression:
        """Each unit's reserve in one direction, weighted by the products' column `times`."""
        weight = self._pointing(direction) * (self._products[times].to_numpy() if times else 1.0)
        return total(scaled(self._held, weight), self._offers["unit"], units)

    def by_product(self, products: pd.Index) -> list[LinearExpression]:
        return [total(self._held, self._offers["product"], products)] if len(self._offers) else []

    def limit_stacking(self, name: str, units: pd.Index, share: Floats, power: Floats) -> None:
        """[8]: up-reserve, weighted by how badly each product stacks, fits a share of the power."""
        limited = np.isfinite(share) & self.offered(units, "up")
        if limited.any():
            stacked = self.by_unit(units, "up", "stacking")
            self._sheet.constrain(name, stacked, "<=", np.where(limited, share, 0) * power, limited)

    def _pointing(self, direction: str) -> np.ndarray:
        return (self._products["direction"] == direction).to_numpy(dtype=bool)
