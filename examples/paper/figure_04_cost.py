"""Figure 4: a day's cost by renewable share and load."""

import xarray as xr
from matplotlib.figure import Figure
from system import expected, forecast, percent, uncertain, with_share

import pybilevel as pb


def cost(case: pb.Case, load: float, renewable_percent: float) -> dict[str, xr.DataArray]:
    case = case.with_series(demand=load * case.series["demand"])
    result = pb.solve_market(uncertain(with_share(case, renewable_percent)))
    return {
        "cost": expected(result, "production_cost"),
        "shortage": expected(result, "shortage"),
        "curtailed": percent(expected(result, "curtailment") / expected(result, "served")),
    }


def run(quick: bool) -> xr.Dataset:
    shares, loads = ([0, 100], [1.0]) if quick else (range(0, 101, 20), [0.7, 1.0, 1.3, 1.5])
    return pb.sweep(cost, forecast(), {"renewable_percent": shares, "load": loads})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "cost")
