"""Figure 11: welfare by the renewables installed and the share that a mandate demands.

A mandate that the installed renewables cannot meet is a failed point, and is crossed out.
"""

import warnings

import xarray as xr
from matplotlib.figure import Figure
from system import expected, forecast, uncertain, with_share

import pybilevel as pb


def welfare(
    case: pb.Case, renewable_percent: float, mandate_percent: float
) -> dict[str, xr.DataArray]:
    # With a floor of 0, dumped energy would meet the mandate for nothing.
    case = with_share(case, renewable_percent).with_settings(
        market={"price_floor": -500}, policy={"renewable_share": mandate_percent / 100}
    )
    result = pb.solve_market(uncertain(case))
    price = result.get("certificate_price", xr.DataArray(0.0, attrs={"units": "$/MWh"}))
    return {"welfare": expected(result, "welfare"), "certificate_price": price}


def run(quick: bool) -> xr.Dataset:
    shares, mandates = ([40], [0, 30]) if quick else (range(20, 101, 20), [0, 30, 50, 70, 90])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*cannot be met", pb.CaseWarning)
        return pb.sweep(
            welfare, forecast(), {"renewable_percent": shares, "mandate_percent": mandates}
        )


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "welfare")
