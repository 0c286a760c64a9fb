"""The case study of Wang et al., Energies 19(5), 1285, section 4.

The paper gives ranges and totals but no data, so what it gives is kept and the rest is drawn.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pybilevel.case import Case
from pybilevel.case.sampling import sample_scenarios
from pybilevel.examples.profiles import DAY, demand_shape, solar_shape, wind_shape

PEAK_MW, DAILY_MWH = 780.0, 13_200.0
CAPACITY_TIERS = (85.0, 100.0, 115.0, 130.0, 150.0)
#: Each class's share of demand, elasticity and value of lost load.
_CLASSES = {
    "residential": (0.40, -0.18, 150.0),
    "commercial": (0.35, -0.08, 350.0),
    "industrial": (0.25, -0.30, 150.0),
}
#: With the virtual power plant, a little more accredited capacity than the auction wants.
_THERMAL_ACCREDITED_MW = 860.0


def pjm(seed: int, scenarios: int) -> Case:
    random = np.random.default_rng(seed)
    thermal, loads = _thermal(random), _loads(random)
    demand = np.outer(PEAK_MW * demand_shape(DAILY_MWH / 24 / PEAK_MW), loads.pop("share"))
    renewables = pd.DataFrame(
        {"name": ["wind", "solar"], "technology": ["wind", "solar"], "capacity_mw": [120.0, 60.0]}
    )
    case = Case(
        generators=pd.concat([thermal, renewables.assign(owner="vpp")]),
        storage={
            "name": "battery",
            "owner": "vpp",
            "power_mw": 60,
            "energy_mwh": 240,
            "initial_mwh": 120,
            "charge_efficiency": 0.93,
            "discharge_efficiency": 0.93,
            "cycle_cost": 1,
        },
        loads=loads,
        reserves={"name": "spin", "shortage_price": 120},
        reserve_offers={
            "unit": [*thermal["name"], "battery"],
            "product": ["spin"] * 13,
            "max_mw": [*(0.25 * thermal["capacity_mw"]).round(1), 60],
            "cost": [*random.uniform(2, 10, 12).round(2), 0.5],
        },
        series={
            "demand": pd.DataFrame(demand, DAY, loads["name"]),
            "requirement": pd.DataFrame({"spin": (0.1 * demand.sum(axis=1)).round(1)}, DAY),
            "availability": pd.DataFrame({"wind": wind_shape(), "solar": solar_shape()}, DAY),
        },
        market={"price_cap": 350, "price_floor": 0, "deviation_charge": 3},
        capacity={
            "reserve_margin": 0.15,
            "peak_mw": PEAK_MW,
            "shortage_price": 300,
            "demand_curve": [(0.97, 200), (1.0, 140), (1.03, 70), (1.06, 0)],
            "scarcity_times": [str(DAY[hour]) for hour in (16, 17, 18, 19)],
            "penalty": 200,
        },
    )
    drawn = sample_scenarios(
        case, scenarios, seed=seed, cross_correlation={("demand", "wind"): -0.3}
    )
    # A few draws stray from their mean, and the paper's totals should hold exactly.
    sampled = drawn.values("demand")
    return drawn.with_series(demand=sampled * (demand / (sampled @ drawn.probability).to_numpy()))


def _thermal(random: np.random.Generator) -> pd.DataFrame:
    cost = np.sort(random.uniform(20, 70, 12)).round(2)
    availability, size = random.uniform(0.72, 0.98, 12).round(2), random.uniform(0.6, 1.4, 12)
    size *= _THERMAL_ACCREDITED_MW / (size @ availability)
    coal = np.arange(12) < 4
    return pd.DataFrame(
        {
            "name": [f"g{number:02}" for number in range(1, 13)],
            "owner": [f"firm_{'abcd'[number % 4]}" for number in range(12)],
            "technology": np.where(coal, "coal", "gas"),
            "capacity_mw": size.round(1),
            "marginal_cost": cost,
            "emission_rate": np.where(coal, 0.95, (0.2 + cost / 160).round(2)),
            "forced_outage_rate": (1 - availability).round(2),
            "capacity_offer": random.permutation(np.resize(CAPACITY_TIERS, 12)),
        }
    )


def _loads(random: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "name": f"r{number}_{name}",
            "retailer": f"r{number}",
            "class": name,
            "share": size * share,
            "elasticity": elasticity,
            "reference_price": 50.0,
            "value": value,
        }
        for number, size in enumerate(random.dirichlet(np.full(8, 12.0)), start=1)
        for name, (share, elasticity, value) in _CLASSES.items()
    )
