"""Table 2: cost, welfare and reliability as renewables grow.

The paper does not say what becomes of the thermal units. They are either kept, or shrunk by the
mean output of the renewables beyond the first row's. Reliability is the share of demand that is
served when units fail at their outage rates and no demand gives way.
"""

import xarray as xr
from matplotlib.figure import Figure
from system import RENEWABLES, expected, forecast, percent, uncertain, with_hydrogen, with_share

import pybilevel as pb


def outcome(case: pb.Case, renewable_percent: float, thermal: str) -> dict[str, xr.DataArray]:
    case, demand = with_share(case, renewable_percent), case.values("demand").sum("load")
    if renewable_percent == 60:
        battery = case.storage.reset_index().assign(name="second battery")
        case = case.with_rows(storage=battery)
    if renewable_percent == 100:
        case = with_hydrogen(case, 200)
    if thermal == "retired":
        units = case.generators
        old = units.index.difference(RENEWABLES)
        gone = (renewable_percent - 20) / 100 * float(demand.mean())
        units.loc[old, "capacity_mw"] *= 1 - gone / units.loc[old, "capacity_mw"].sum()
        case = case.with_tables(generators=units)
    result, risk = pb.solve_market(uncertain(case)), pb.adequacy(uncertain(case), samples=20_000)
    return {
        "cost": expected(result, "production_cost"),
        "welfare": expected(result, "welfare"),
        "reliability": percent(1 - risk["eue"] / demand.sum()),
        "reliability_se": percent(risk["eue_se"] / demand.sum()),
    }


def run(quick: bool) -> xr.Dataset:
    shares, fates = ([20, 100], ["retired"]) if quick else (range(20, 101, 20), ["kept", "retired"])
    return pb.sweep(outcome, forecast(), {"renewable_percent": shares, "thermal": fates})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "reliability")
