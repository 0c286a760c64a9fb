"""The paper's 12-unit system, as the experiments vary it, and the figures that they read off."""

from functools import cache

import xarray as xr

import pybilevel as pb

RENEWABLES = ["wind", "solar"]


@cache
def forecast() -> pb.Case:
    """The example's expected day, without its auction, so that costs are those of operation."""
    case = pb.example("pjm", scenarios=100)
    means = {
        name: series.mean("scenario")
        for name, series in case.series.items()
        if "scenario" in series.dims
    }
    return case.select(scenario="s001").with_series(**means).with_settings(capacity=None)


def with_share(case: pb.Case, percent: float) -> pb.Case:
    """Wind and solar, in their present mix, that could supply this share of the day's demand."""
    units = case.generators
    available = case.values("availability").sel(unit=RENEWABLES).sum(["scenario", "time"])
    energy = available.to_series() @ units.loc[RENEWABLES, "capacity_mw"]
    units.loc[RENEWABLES, "capacity_mw"] *= (
        percent / 100 * float(case.values("demand").sum()) / energy
    )
    return case.with_tables(generators=units)


def with_hydrogen(case: pb.Case, power_mw: float) -> pb.Case:
    """A store of 24 hours, half full, that returns 39% of what it takes."""
    store = {"name": "hydrogen", "technology": "hydrogen", "power_mw": power_mw, "cycle_cost": 1}
    store |= {"energy_mwh": 24 * power_mw, "initial_mwh": 12 * power_mw}
    return case.with_rows(storage=store | {"charge_efficiency": 0.7, "discharge_efficiency": 0.55})


def uncertain(
    case: pb.Case, error: float = 0.15, demand_error: float = 0.05, count: int = 10
) -> pb.Case:
    """Scenarios from the same draws at every point. The paper has ten."""
    return pb.sample_scenarios(case, count, availability_error=error, demand_error=demand_error)


def expected(result: xr.Dataset, name: str) -> xr.DataArray:
    """The expected total of a variable; MW become MWh."""
    values, units = result[name], result[name].units
    if "time" in values.dims:
        values, units = values * result["hours"], "MWh"
    return (values * result["probability"]).sum().assign_attrs(units=units)


def percent(share: xr.DataArray) -> xr.DataArray:
    return (100 * share).assign_attrs(units="%")
