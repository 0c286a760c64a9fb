import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import pybilevel as pb
from pybilevel.reliability.credit import Peaks, portfolio_limits, unit_credit

GAS = {"name": "gas", "capacity_mw": 1000}
PV = {"name": "pv", "owner": "vpp", "capacity_mw": 100}
BATTERY = {"name": "bess", "owner": "vpp", "power_mw": 50, "energy_mwh": 100}


def day(demand, generators=(), storage=(), sun=None, time=None, duration_h=4, **parts):
    time = pd.date_range("2026-07-01", periods=len(demand), freq="h") if time is None else time
    return pb.Case(
        generators=[GAS, *generators],
        storage=list(storage),
        loads={"name": "town"},
        series={
            "demand": pd.DataFrame({"town": demand}, time),
            "availability": sun and pd.DataFrame({"pv": sun}, time),
        },
        capacity={"shortage_price": 300, "duration_h": duration_h},
        **parts,
    )


def limits(case):
    return portfolio_limits(case, "vpp").to_dataarray().to_numpy().squeeze()


@pytest.mark.parametrize("steps", [1, 3, 24])
def test_a_two_hour_battery_gets_half_its_power_under_a_four_hour_rule(steps):
    assert limits(day([500] * steps, storage=[BATTERY])) == pytest.approx([25, 25])


def test_outages_losses_and_given_credits():
    coal = {"name": "coal", "capacity_mw": 200, "forced_outage_rate": 0.1}
    case = day(
        [500],
        [
            coal | {"derated_mw": 50, "derated_rate": 0.2},
            coal | {"name": "set", "capacity_credit": 0.3},
        ],
        [
            BATTERY | {"min_mwh": 20, "discharge_efficiency": 0.9, "forced_outage_rate": 0.5},
            BATTERY | {"name": "long", "energy_mwh": 900},
        ],
    )
    credit = unit_credit(case).sel(period="all").to_series().to_dict()
    assert credit == pytest.approx({"gas": 1000, "coal": 150, "set": 60, "bess": 9, "long": 50})


def test_solar_is_credited_at_the_net_peak_and_sustains_its_lowest_hour():
    # Net demand is 400, 410, 640, 680, 500, so the third and fourth hours are the peak.
    parts = {"demand": [500, 500, 700, 700, 500], "sun": [1, 0.9, 0.6, 0.2, 0], "duration_h": 2}
    assert limits(day(generators=[PV], **parts)) == pytest.approx([40, 20])
    # 30 MWh lift the weaker hour alone, though the duration rule credits them with 15 MW.
    hybrid = day(generators=[PV], storage=[BATTERY | {"energy_mwh": 30}], **parts)
    assert limits(hybrid) == pytest.approx([55, 50])


def test_each_period_has_its_own_peak_and_days_count_by_weight():
    time = pd.to_datetime(["2026-01-01", "2026-07-01", "2026-07-02"])
    days = {"name": time.strftime("%F"), "weight": [9, 1, 3], "period": ["winter", *["summer"] * 2]}
    case = day([900, 500, 500], [PV], sun=[0.1, 0.2, 0.6], time=time, days=days)
    assert unit_credit(case).sel(unit="pv").to_series().to_dict() == {"winter": 10, "summer": 50}


def test_scenarios_count_by_probability():
    case = day([500], [PV], scenarios={"name": ["dull", "fine"], "probability": [0.25, 0.75]})
    sun = pd.DataFrame({"scenario": ["fine", "dull"], "time": case.time[0], "pv": [0.8, 0.4]})
    assert limits(case.with_series(availability=sun)) == pytest.approx([70, 70])


def test_an_owner_of_loads_alone_has_no_credit():
    assert limits(day([500, 600]).with_owner("vpp", "town")) == pytest.approx([0, 0])


@pytest.mark.parametrize("seed", range(6))
def test_sustained_power_is_that_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    sun, power, energy = rng.random(5), rng.uniform(5, 40, 3), rng.uniform(5, 90, 3)
    stores = [
        BATTERY | {"name": f"b{n}", "power_mw": power[n], "energy_mwh": energy[n]} for n in range(3)
    ]
    time = pd.date_range("2026-07-01", periods=5, freq="30min")
    case = day([500] * 5, [PV], stores, list(sun), time, duration_h=2.5)
    covered = np.c_[np.ones(5), -np.tile(np.eye(5), 3)]
    drawn = np.c_[np.zeros(3), np.kron(np.eye(3), np.full(5, 0.5))]
    bounds = [(0, None), *((0, most) for most in power.repeat(5))]
    best = linprog(-np.eye(16)[0], np.r_[covered, drawn], np.r_[100 * sun, energy], bounds=bounds)
    assert limits(case)[1] == pytest.approx(-best.fun)
    assert (np.diff(Peaks(case).sustained("vpp", np.arange(0.25, 6, 0.25))) <= 1e-9).all()
