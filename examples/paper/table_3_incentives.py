"""Table 3: welfare by incentive and forecast error, when one firm owns 40% renewables and bids.

An incentive is a transfer, so it changes welfare only through what the firm does. The second figure
also counts a loss of 20 cents on each public dollar. Bids are slower, so there are three scenarios.
"""

import xarray as xr
from matplotlib.figure import Figure
from system import expected, forecast, uncertain, with_share

import pybilevel as pb

#: The paper's rows, and the first again without support: $/MWh, and percent.
ROWS = [(0, 5), (50, 5), (100, 10), (150, 10), (150, 20), (200, 25)]


def welfare(case: pb.Case, row: tuple[float, float]) -> dict[str, xr.DataArray]:
    case = uncertain(case, row[1] / 100, count=3).with_settings(
        policy={"renewable_incentive": row[0]}
    )
    result = pb.solve_bidding(case, "vpp", gap=0.005)
    total, support = expected(result, "welfare"), -expected(result, "public_revenue")
    return {
        "welfare": total,
        "after_cost_of_funds": (total - 0.2 * support).assign_attrs(units="$"),
        "curtailment": expected(result, "curtailment"),
        "gap": xr.DataArray(result.attrs["gap"]),
        "verified": xr.DataArray(result.attrs["verified"]),
    }


def run(quick: bool) -> xr.Dataset:
    case = with_share(forecast(), 40).with_settings(market={"deviation_charge": 0})
    case = case.select(time=case.time[:2]) if quick else case
    rows = {f"{row[0]} $, {row[1]}%": row for row in (ROWS[:2] if quick else ROWS)}
    return pb.sweep(welfare, case, {"row": rows})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "welfare")
