"""Figure 5: load served by storage size and the probability of a line's outage.

The paper gives no network for this. Here one retailer's loads are firm and lie behind two lines,
each for 60% of their peak. Each line may be out from 14:00 to 20:00, independently of the other.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from system import expected, forecast, percent

import pybilevel as pb

RUNNING = {"both": (1, 1), "north": (1, 0), "south": (0, 1), "neither": (0, 0)}


def reliability(
    case: pb.Case, storage_mwh: float, outage_percent: float
) -> dict[str, xr.DataArray]:
    loads, out = case.loads, outage_percent / 100
    remote = loads["retailer"] == "r1"
    loads.loc[remote, ["elasticity", "value"]] = 0, np.nan
    demand = case.series["demand"].sel(load=loads.index[remote].to_numpy()).sum("load")
    line = {"from_bus": "grid", "to_bus": "town", "capacity_mw": 0.6 * float(demand.max())}
    store = {
        "name": "backup",
        "bus": "town",
        "power_mw": storage_mwh / 4,
        "energy_mwh": storage_mwh,
    }
    running = xr.DataArray(
        list(RUNNING.values()), {"scenario": list(RUNNING), "line": ["north", "south"]}
    )
    exposed = demand["time"].dt.hour.isin(range(14, 20))
    case = (
        case.with_tables(
            buses={"name": ["grid", "town"]},
            lines=[{"name": name, **line} for name in ("north", "south")],
            generators=case.generators.assign(bus="grid"),
            storage=case.storage.assign(bus="grid"),
            loads=loads.assign(bus=np.where(remote, "town", "grid")),
        )
        .with_rows(storage=store | {"charge_efficiency": 0.93, "discharge_efficiency": 0.93})
        .with_series(line_availability=xr.where(exposed, running, 1))
    )
    chance = np.where(running, 1 - out, out).prod(axis=1)
    result = pb.solve_market(
        case.with_tables(scenarios={"name": list(RUNNING), "probability": chance})
    )
    return {"served": percent(1 - expected(result.sel(bus="town"), "shortage") / demand.sum())}


def run(quick: bool) -> xr.Dataset:
    sizes, risks = ([0, 100], [30]) if quick else ([0, 20, 40, 70, 100], [0, 5, 10, 20, 30])
    return pb.sweep(reliability, forecast(), {"storage_mwh": sizes, "outage_percent": risks})


def draw(result: xr.Dataset) -> Figure:
    return pb.plot.sweep(result, "served")
