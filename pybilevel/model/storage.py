"""Storage: its level, and the reserve that its power and energy can back."""

from __future__ import annotations

import numpy as np
import pandas as pd
from linopy import LinearExpression

from pybilevel.model.reserves import ReserveOffers, charging_power
from pybilevel.model.sheet import Sheet, scaled


def is_lossy(units: pd.DataFrame) -> np.ndarray:
    """Only storage with losses can burn energy by charging and discharging at once."""
    return (units["charge_efficiency"] * units["discharge_efficiency"] < 1).to_numpy(dtype=bool)


def add_storage(
    sheet: Sheet, units: pd.DataFrame, offers: ReserveOffers, *, one_way: bool
) -> LinearExpression:
    """[10]-[12]: each store's net output in MW. `level` is at the end of a step."""
    coords, timeline = sheet.over(units.index, "store"), sheet.timeline
    power, charge_power = units["power_mw"].to_numpy(), charging_power(units)
    initial = units["initial_mwh"].fillna(units["min_mwh"]).to_numpy()
    charge = sheet.variable("charge", coords, upper=charge_power, cost=units["cycle_cost"])
    discharge = sheet.variable("discharge", coords, upper=power, cost=units["cycle_cost"])
    lowest = np.where(timeline.last[:, None], initial, units["min_mwh"])
    level = sheet.variable("level", coords, lowest, units["energy_mwh"])

    stored = scaled(charge, units["charge_efficiency"] * timeline.step_h)
    drawn = scaled(discharge, timeline.step_h / units["discharge_efficiency"])
    change = level - sheet.earlier(level) - stored + drawn
    sheet.constrain("storage_level", change, "=", np.outer(timeline.first, initial))

    if one_way and (lossy := is_lossy(units)).any():
        charging = sheet.variable("charging", coords, upper=1, where=lossy, integer=True)
        sheet.constrain("only_charging", charge - scaled(charging, charge_power), "<=", 0, lossy)
        sheet.constrain("only_discharging", discharge + scaled(charging, power), "<=", power, lossy)
    back_reserve(sheet, units, discharge - charge, level, offers)
    return discharge - charge


def back_reserve(
    sheet: Sheet,
    units: pd.DataFrame,
    output: LinearExpression,
    level: LinearExpression,
    offers: ReserveOffers,
) -> None:
    """[7], [9], [26]: reserve fits the spare power, and lasts its duration from the level."""
    names, power = level.indexes["store"].rename("store"), units["power_mw"].to_numpy()
    if (up := offers.offered(names, "up")).any():
        sheet.constrain("storage_headroom", output + offers.by_unit(names, "up"), "<=", power, up)
        drawn = scaled(offers.by_unit(names, "up", "duration_h"), 1 / units["discharge_efficiency"])
        floor = units["min_mwh"] + units["guard_mwh"]
        sheet.constrain("energy_behind_reserve_and_guard_band", level - drawn, ">=", floor, up)
    if (down := offers.offered(names, "down")).any():
        intake = offers.by_unit(names, "down") - output
        sheet.constrain("storage_footroom", intake, "<=", charging_power(units), down)
        stored = scaled(offers.by_unit(names, "down", "duration_h"), units["charge_efficiency"])
        sheet.constrain("room_behind_reserve", level + stored, "<=", units["energy_mwh"], down)
    offers.limit_stacking("storage_stacking", names, units["stacking_limit"].to_numpy(), power)
