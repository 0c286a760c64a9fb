"""Figure 12: price volatility by forecast error and demand elasticity, at 40% renewables.

Volatility is the standard deviation of an hour's price over the scenarios, averaged over the day.
"""

import xarray as xr
from matplotlib.figure import Figure
from system import forecast, uncertain, with_share

import pybilevel as pb


def volatility(case: pb.Case, error_percent: float, elasticity: float) -> dict[str, xr.DataArray]:
    case = case.with_tables(loads=case.loads.assign(elasticity=-elasticity))
    result = pb.solve_market(uncertain(case, error_percent / 100, demand_error=0))
    spread = result["price"].weighted(result["probability"]).std("scenario").mean()
    return {"volatility": spread.assign_attrs(units="$/MWh")}


def run(quick: bool) -> xr.Dataset:
    # Coarse steps in the demand curve would themselves make prices jump.
    case = with_share(forecast(), 40).with_settings(market={"demand_steps": 40})
    errors, slopes = ([25], [0, 1]) if quick else ([5, 10, 15, 20, 25], [0, 0.1, 0.3, 0.6, 1])
    return pb.sweep(volatility, case, {"error_percent": errors, "elasticity": slopes})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "volatility")
