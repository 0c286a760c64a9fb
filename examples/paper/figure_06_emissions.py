"""Figure 6: emissions by renewable share and hydrogen storage.

The paper varies how much hydrogen is used. That is the market's choice here, so its size is varied.
"""

import xarray as xr
from matplotlib.figure import Figure
from system import expected, forecast, uncertain, with_hydrogen, with_share

import pybilevel as pb


def emissions(
    case: pb.Case, renewable_percent: float, hydrogen_mw: float
) -> dict[str, xr.DataArray]:
    case = with_hydrogen(with_share(case, renewable_percent), hydrogen_mw)
    return {"emissions": expected(pb.solve_market(uncertain(case)), "emissions")}


def run(quick: bool) -> xr.Dataset:
    shares, sizes = ([100], [0, 200]) if quick else (range(0, 101, 20), [0, 100, 200])
    return pb.sweep(emissions, forecast(), {"renewable_percent": shares, "hydrogen_mw": sizes})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "emissions")
