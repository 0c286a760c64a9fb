"""Figure 9: each generator's marginal cost against its utilisation."""

import xarray as xr
from matplotlib.figure import Figure
from system import forecast, percent, uncertain

import pybilevel as pb


def run(quick: bool) -> xr.Dataset:
    case = uncertain(forecast())
    result = pb.solve_market(case)
    units = case.generators.rename_axis("unit")[["marginal_cost", "capacity_mw"]].to_xarray()
    output = (result["dispatch"].mean("time") @ result["probability"]).sel(unit=units["unit"])
    return xr.Dataset(
        {
            "marginal_cost": units["marginal_cost"].assign_attrs(units="$/MWh"),
            "utilisation": percent(output / units["capacity_mw"]),
        }
    ).drop_vars(["unit_owner", "unit_bus"])


def draw(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for technology, units in result.groupby("technology"):
        axes.plot(units["utilisation"], units["marginal_cost"], "o", label=technology)
    axes.set(xlabel="output as a share of capacity (%)", ylabel="marginal cost ($/MWh)")
    axes.legend()
    return figure
