"""An owner facing given prices: its own part of a case, on the prices' scenarios and steps."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pybilevel.case import Case
from pybilevel.case.schema import SERIES, SINGLE_BUS
from pybilevel.case.series import labels, zone_of
from pybilevel.case.timeline import to_case_clock
from pybilevel.errors import CaseError, CaseWarning
from pybilevel.io.text import some
from pybilevel.model.fleet import Fleet
from pybilevel.model.market import Outcome
from pybilevel.program import Floats
from pybilevel.studies.uncertainty.risk import case_features

_STEPS = ("scenario", "time")


@dataclass(frozen=True)
class GivenPrices:
    """`case` holds only the owner's units, and `market` the prices as its duals.

    `varies` says whether anything but the prices differs between scenarios.
    """

    case: Case
    market: Outcome
    varies: bool

    @property
    def energy(self) -> Floats:
        return self.market.duals["energy_balance"].to_numpy()

    @property
    def floor(self) -> float:
        """The market's floor, or the lowest price if that is lower."""
        return min(self.case.market["price_floor"], float(self.energy.min()))

    @property
    def cap(self) -> float:
        return max(self.case.market["price_cap"], float(self.energy.max()))

    @property
    def features(self) -> list[Floats]:
        """What the default distance between scenarios measures."""
        return [*(it.to_numpy() for it in self.market.duals.values()), *case_features(self.case)]

    def fingerprint(self) -> str:
        prices = b"".join(it.to_numpy().tobytes() for it in self.market.duals.values())
        return hashlib.sha256(self.case._fingerprint().encode() + prices).hexdigest()

    def select(self, scenarios: Any) -> GivenPrices:
        case = self.case.select(scenario=scenarios)
        duals = {name: it.sel(scenario=scenarios) for name, it in self.market.duals.items()}
        return replace(self, case=case, market=Outcome({}, duals))


def price_arrays(prices: Any) -> dict[str, xr.DataArray]:
    """`price`, and perhaps `reserve_price`, over (scenario, time, ...), from what a user gave."""
    given = prices if isinstance(prices, Mapping) else {"price": prices}
    if not isinstance(given.get("price"), xr.DataArray):
        raise CaseError(
            "prices must be a DataArray over (scenario, time), as read_prices gives, or a Dataset "
            f"with one named price; not {type(prices).__name__}"
        )
    zone = str(getattr(prices, "attrs", {}).get("timezone", "")) or zone_of(given["price"])
    arrays = {
        name: _checked(name, given[name], item).assign_attrs(timezone=zone)
        for name, item in (("price", "bus"), ("reserve_price", "product"))
        if name in given and (name == "price" or np.size(given[name]))
    }
    weight = given.get("probability", given["price"].coords.get("probability"))
    if weight is not None and np.ndim(weight):
        weight = xr.DataArray(weight, dims="scenario") if np.ndim(weight) == 1 else weight
        if weight.shape != arrays["price"].shape[:1]:
            raise CaseError("the prices' probability must have one value for each scenario")
        if "scenario" in weight.indexes:
            weight = weight.reindex(scenario=given["price"].indexes["scenario"])
        arrays["price"] = arrays["price"].assign_coords(probability=("scenario", weight.data))
    return arrays


def _checked(name: str, array: Any, item: str) -> xr.DataArray:
    dims = set(getattr(array, "dims", ()))
    if "time" not in dims or not dims <= {*_STEPS, item} or array.size == 0:
        raise CaseError(f"{name} must be over ([scenario,] time[, {item}]), and not be empty")
    if "time" not in array.indexes or not isinstance(array.indexes["time"], pd.DatetimeIndex):
        raise CaseError(f"the times of {name} must be dates with times")
    if item in dims and item not in array.indexes:
        raise CaseError(f"{name} has no labels along {item} to match by")
    if "scenario" not in dims:
        array = array.drop_vars("scenario", errors="ignore").expand_dims(scenario=["base"])
    array = array.transpose(*_STEPS, ...)
    coords = [labels(array[dim].to_numpy(), str(dim)) for dim in array.dims if dim != "time"]
    coords.insert(1, to_case_clock(array.indexes["time"], ""))
    for index in coords:
        if index.has_duplicates:
            raise CaseError(f"{name} has the {index.name} {index[index.duplicated()][0]} twice")
    values = pd.to_numeric(array.to_numpy().ravel(), errors="coerce").reshape(array.shape)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values) | (values.dtype.kind not in "iuf"))[0]
        where = ", ".join(f"{it.name} {it[at]}" for it, at in zip(coords, place, strict=True))
        raise CaseError(f"{name} is not a number at {where}")
    return xr.DataArray(values.astype(float), coords=coords).sortby("time")


def facing(case: Case, owner: str, prices: Any) -> GivenPrices:
    """Prices with no bus are the same everywhere, so then the owner's units all share one bus."""
    arrays, fleet = price_arrays(prices), Fleet.of(case, [owner])
    price, buses = arrays["price"], fleet.buses(case)
    tables = {name: getattr(fleet, name) for name in ("generators", "storage", "loads")}
    if "bus" in price.dims and (price.sizes["bus"] > 1 or price.indexes["bus"][0] in buses):
        energy = _matched(price, "bus", buses, "price")
    else:
        buses = buses if len(buses) == 1 else labels([SINGLE_BUS], "bus")
        tables = {name: table.assign(bus=buses[0]) for name, table in tables.items()}
        energy = price.squeeze("bus", drop=True) if "bus" in price.dims else price
        energy = energy.expand_dims(bus=buses, axis=2)
    duals, products = {"energy_balance": energy}, fleet.products(case)
    if "reserve_price" in arrays and len(products):
        duals["reserve_balance"] = _reserve_prices(arrays["reserve_price"], price, products)
    elif len(products):
        cause = f"{owner!r} sells no reserve, as the prices have no reserve_price"
        warnings.warn(cause, CaseWarning, stacklevel=3)
        products = products[:0]

    series = _own_series(case, tables, price)
    varies = any("scenario" in array.dims for array in series.values())
    scenarios = price.indexes["scenario"]
    probability = price.coords.get("probability", np.nan)
    if "probability" not in price.coords and set(scenarios) == set(case.scenarios.index):
        probability = case.probability.sel(scenario=scenarios)
    # A case takes its steps from its series, so an idle load that nobody owns carries them.
    idle = max(tables["loads"].index, key=len, default="") + "_"
    nothing = xr.DataArray(np.zeros((price.sizes["time"], 1)), [energy["time"], ("load", [idle])])
    if "demand" in series:
        nothing = xr.concat(xr.broadcast(series["demand"], nothing, exclude=["load"]), "load")
    tables["loads"] = pd.concat([tables["loads"], pd.DataFrame({"bus": buses[0]}, index=[idle])])
    own = Case(
        **{name: table.rename_axis("name").reset_index() for name, table in tables.items()},
        buses={"name": list(buses)},
        cost_steps=case.cost_steps[case.cost_steps["unit"].isin(fleet.generators.index)],
        reserves=case.reserves.loc[products].assign(zone="", requirement_mw=0.0),
        reserve_offers=fleet.offers[fleet.offers["product"].isin(products)],
        scenarios={"name": list(scenarios), "probability": np.full(len(scenarios), probability)},
        days=case.days,
        market={**case.market, "timezone": price.attrs["timezone"] or case.market["timezone"]},
        policy=dict(case.policy),
        series={**series, "demand": nothing},
    )
    duals = {name: it.reset_coords(drop=True) for name, it in duals.items()}
    return GivenPrices(own, Outcome({}, duals), varies)


def _reserve_prices(given: xr.DataArray, price: xr.DataArray, products: pd.Index) -> xr.DataArray:
    if "product" not in given.dims:
        if len(products) > 1:
            raise CaseError(f"reserve_price needs a product dimension, for {some(list(products))}")
        given = given.expand_dims(product=products, axis=2)
    if given.sizes["scenario"] == 1:
        given = given.isel(scenario=0, drop=True).expand_dims(scenario=price.indexes["scenario"])
    for dim in _STEPS:
        given = _matched(given, dim, price.indexes[dim], "reserve_price")
    return _matched(given, "product", products, "reserve_price")


def _matched(array: xr.DataArray, dim: str, wanted: pd.Index, name: str) -> xr.DataArray:
    if len(missing := wanted.difference(array.indexes[dim])):
        raise CaseError(f"{name} has no {dim} {some(list(map(str, missing)))}")
    return array.sel({dim: wanted})


def _own_series(
    case: Case, tables: Mapping[str, pd.DataFrame], price: xr.DataArray
) -> dict[str, xr.DataArray]:
    """The columns of the case's series that are the owner's, on the prices' labels."""
    found = {}
    for name, array in case.series.items():
        if (table := tables.get(SERIES[name].table)) is None:
            continue
        item = SERIES[name].dimension
        array = array.isel({item: array.indexes[item].isin(table.index)})
        if array.size == 0:
            continue
        if "scenario" in array.dims and (array == array.isel(scenario=0)).all():
            array = array.isel(scenario=0, drop=True)
        for dim in filter(array.dims.__contains__, _STEPS):
            array = _matched(
                array, dim, price.indexes[dim], f"beside the prices, the {name} series"
            )
        found[name] = array
    return found
