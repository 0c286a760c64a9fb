"""Figure 8: the share of installed power that may be sold, by the duration that is asked for."""

import xarray as xr
from matplotlib.figure import Figure
from system import forecast, percent

import pybilevel as pb


def battery(hours: float) -> dict[str, object]:
    return {
        "name": "new battery",
        "power_mw": 20,
        "energy_mwh": 20 * hours,
        "discharge_efficiency": 0.93,
    }


SOLAR = {"name": "new solar", "technology": "solar", "capacity_mw": 20}
RESOURCES = {
    "gas turbine": {
        "generators": {"name": "new gas", "capacity_mw": 20, "forced_outage_rate": 0.05}
    },
    "12 h battery": {"storage": battery(12)},
    "solar + 4 h battery": {"generators": SOLAR, "storage": battery(4)},
    "2 h battery": {"storage": battery(2)},
    "solar": {"generators": SOLAR},
}


def accredited(case: pb.Case, hours: float, resource: dict) -> dict[str, xr.DataArray]:
    sun = case.series["availability"].sel(unit=["solar"]).assign_coords(unit=[SOLAR["name"]])
    case = case.with_rows(**{table: row | {"owner": "new"} for table, row in resource.items()})
    case = case.with_series(availability=sun) if SOLAR in resource.values() else case
    case = case.with_settings(capacity={"shortage_price": 300, "duration_h": hours})
    result = pb.accredit(case, "new", method="weighted_peak")
    return {"accredited": percent(result["accredited"] / result["unit_power"].sum())}


def run(quick: bool) -> xr.Dataset:
    resources = {name: RESOURCES[name] for name in (["2 h battery"] if quick else RESOURCES)}
    hours = [1, 12] if quick else [1, 2, 4, 6, 8, 12]
    return pb.sweep(accredited, forecast(), {"hours": hours, "resource": resources})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "accredited")
