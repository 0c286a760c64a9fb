"""A battery that takes prices as given: what hindsight, a schedule and curves are worth.

    python examples/battery.py [PRICE_FILE [LOCATION]]

Offers are made from the first half of the days and settled on the second. Without a file of at
least two days, such as a download from ENTSO-E or PJM, the prices are made up.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import pybilevel as pb


def made_up_prices(days: int = 60) -> xr.DataArray:
    random, hour = np.random.default_rng(0), np.arange(24)
    evening, noon = np.exp(-((hour - 19) ** 2) / 6), np.exp(-((hour - 13) ** 2) / 10)
    price = 60 + random.gamma(4, 12, (days, 1)) * evening - random.uniform(0, 70, (days, 1)) * noon
    coords = {"scenario": range(days), "time": pd.date_range("2026-06-01", periods=24, freq="h")}
    return xr.DataArray(price + random.normal(0, 6, price.shape), coords=coords)


def main() -> None:
    file, location = [*sys.argv[1:], None, None][:2]
    prices = pb.read_prices(file, location=location) if file else made_up_prices()
    half = prices.sizes["scenario"] // 2
    past, future = prices[:half], prices[half:]
    battery = {"name": "battery", "owner": "me", "power_mw": 10, "energy_mwh": 40, "cycle_cost": 2}
    case = pb.Case(storage=battery | {"charge_efficiency": 0.93, "discharge_efficiency": 0.93})
    for label, offers in [
        ("each day known in advance", "quantity"),
        ("one schedule", "schedule"),
        ("one curve an hour", "curve"),
    ]:
        bid = pb.solve_bidding(case, "me", prices=past, offers=offers)
        earned = pb.evaluate(bid, case, prices=future, imbalance_charge=20)
        print(
            f"{label:>25}: expected {bid.objective:7,.0f} $ a day, earned "
            f"{earned.expected_profit:7,.0f} $, {earned.expected_imbalance_mwh:.1f} MWh imbalance"
        )


if __name__ == "__main__":
    main()
