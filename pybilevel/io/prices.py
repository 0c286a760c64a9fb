"""Price downloads as scenarios of one day, or as one series."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pybilevel.case.consistency import timezone_problem
from pybilevel.case.series import labels
from pybilevel.case.timeline import Timeline
from pybilevel.errors import CaseError, Fault
from pybilevel.io.price_sheets import Choice, is_known, read_sheet
from pybilevel.io.sheets import Sheet
from pybilevel.io.text import Dialect, some, warn
from pybilevel.io.workbook import read_tables

_File = str | os.PathLike[str]
_DAY = pd.Timedelta(days=1)


def read_prices(
    path: _File | Iterable[_File],
    *,
    location: str | None = None,
    column: str | None = None,
    timezone: str | None = None,
    daily: bool = True,
    clock_change: str = "drop",
    skip_gaps: bool = False,
    step_minutes: int | None = None,
    stamps: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> xr.DataArray:
    """Read prices of ENTSO-E, SMARD, NYISO, PJM or ERCOT, or a table of times and values.

    The result is over (scenario, time): a scenario for each whole local day, named by its date,
    on the steps of the first such day. With `daily=False` it is the unbroken series over time.
    Times mark the start of a step, in UTC if `attrs["timezone"]` names a zone.

    `path` is a file or several. `location` picks a node or zone, and `column` one of several
    prices for it. `timezone` is that of the days, and of times that do not show their own.
    Beside 24-hour days, one of 23 or 25 hours is dropped with a warning; `clock_change="fit"`
    interpolates its skipped hour or averages its repeated one instead. A gap is an error, unless
    `skip_gaps` drops the days that have one. `step_minutes` averages to longer steps. `stamps`
    says whether times mark the "start" or the "end" of a step, where the file does not.
    """
    _check_options(timezone, clock_change, stamps, step_minutes)
    if skip_gaps and not daily:
        raise CaseError("skip_gaps drops whole days, so it needs daily=True")
    choice = Choice(location, column, timezone, stamps, Dialect(encoding, decimal, date_order))
    parts = [read_sheet(sheet, choice) for sheet in _sheets(path, encoding)]
    if not parts:
        raise CaseError("there are no prices: no file was given, or the workbook is empty")
    kinds = {(part.location, part.timezone, part.units) for part in parts}
    if len(kinds) > 1:
        raise CaseError(f"the files differ in location, zone or currency: {some(sorted(kinds))}")
    zone = parts[0].timezone
    table = pd.concat([part.table for part in parts]).sort_values("time", kind="stable")
    _refuse_duplicates(table, zone)
    if step_minutes:
        table = _averaged(table, zone, pd.Timedelta(minutes=step_minutes))
    timeline = _timeline(table, zone)
    _refuse_gaps(table, timeline, skip_gaps)
    prices = xr.DataArray(table["price"].to_numpy(), coords=[timeline.time], name="price")
    if daily:
        prices = _by_day(prices, timeline, clock_change, table["file"].iloc[0])
    return prices.assign_attrs(units=parts[0].units, location=parts[0].location, timezone=zone)


def _check_options(
    timezone: str | None, clock_change: str, stamps: str | None, step_minutes: int | None
) -> None:
    if timezone and (problem := timezone_problem(timezone)):
        raise CaseError(problem)
    if clock_change not in ("drop", "fit"):
        raise CaseError(f"clock_change must be 'drop' or 'fit', not {clock_change!r}")
    if stamps not in (None, "start", "end"):
        raise CaseError(f"stamps must be 'start' or 'end', not {stamps!r}")
    if step_minutes not in (None, 5, 10, 15, 20, 30, 60):
        raise CaseError(f"step_minutes must be 5, 10, 15, 20, 30 or 60, not {step_minutes!r}")


def _sheets(path: _File | Iterable[_File], encoding: str | None) -> Iterator[Sheet]:
    for file in [path] if isinstance(path, str | os.PathLike) else path:
        yield from read_tables(Path(file).expanduser(), str(file), encoding, is_known)


def _timeline(table: pd.DataFrame, zone: str) -> Timeline:
    return Timeline(pd.DatetimeIndex(table["time"]).as_unit("ns"), zone, pd.DataFrame())


def _faults(table: pd.DataFrame, causes: dict[int, str]) -> list[Fault]:
    files, rows = table["file"].to_numpy(), table["row"].to_numpy()
    return [Fault(cause, files[at], int(rows[at])) for at, cause in causes.items()]


def _refuse_duplicates(table: pd.DataFrame, zone: str) -> None:
    local = _timeline(table, zone).local
    hint = "" if zone else ". If the clocks went back then, give timezone"
    if len(repeats := np.flatnonzero(local.duplicated())[:20]):
        raise CaseError(_faults(table, {at: f"{local[at]} appears twice{hint}" for at in repeats}))


def _averaged(table: pd.DataFrame, zone: str, step: pd.Timedelta) -> pd.DataFrame:
    """Means over longer steps. One that lacks some of its parts is left out, and so is a gap."""
    timeline = _timeline(table, zone)
    clock = timeline.local.tz_localize(None)
    start = timeline.time - (clock - clock.floor(step))
    means = table.assign(time=start, date=timeline.date).groupby("time", as_index=False)
    table = means.agg({"price": "mean", "file": "first", "row": "first", "date": "first"})
    # A market changes the length of its steps at midnight, so each day has its own count.
    parts = means.size()["size"]
    return table[parts == parts.groupby(table["date"]).transform("max")]


def _refuse_gaps(table: pd.DataFrame, timeline: Timeline, skip_gaps: bool) -> None:
    steps = timeline.spacing_h / timeline.step_h
    uneven = np.abs(steps - np.round(steps)) > 1e-6
    causes = {}
    for at in np.flatnonzero(uneven | ((steps > 1.5) & (not skip_gaps)))[:20]:
        span = f"between {timeline.local[at - 1]} and {timeline.local[at]}"
        causes[int(at)] = (
            f"{'an uneven step' if uneven[at] else 'no price'} {span}; other steps are "
            f"{timeline.step_h * 60:g} minutes apart. skip_gaps drops days with gaps, and "
            "step_minutes evens out steps"
        ) + ". If the clocks changed then, give timezone" * (not timeline.timezone)
    if causes:
        raise CaseError(_faults(table, causes))


def _by_day(prices: xr.DataArray, timeline: Timeline, clock_change: str, file: str) -> xr.DataArray:
    clock = timeline.local.tz_localize(None)
    hour = ((clock - clock.normalize()) / pd.Timedelta(hours=1)).to_numpy()
    days = pd.Series(hour).groupby(timeline.date).indices
    whole = {
        date: at
        for date, at in days.items()
        if np.isclose(len(at) * timeline.step_h, _day_length_h(date, timeline.timezone))
    }
    if not whole:
        cause = f"it has no whole day of {timeline.step_h * 60:g}-minute steps; try daily=False"
        raise CaseError(Fault(cause, file))
    if partial := [date for date in days if date not in whole]:
        warn(f"left out, as some of their prices are missing: {some(partial)}", file)
    model = min(whole.values(), key=lambda at: abs(len(at) * timeline.step_h - 24))
    values = prices.to_numpy()
    rows = {date: values[at] for date, at in whole.items() if len(at) == len(model)}
    if odd := [date for date in whole if date not in rows]:
        done = "fitted to 24 hours" if clock_change == "fit" else "left out"
        hint = "" if clock_change == "fit" else '; clock_change="fit" keeps such days'
        warn(f"{done}, as the clocks change on {some(odd)}{hint}", file)
    for date in odd if clock_change == "fit" else ():
        means = pd.Series(values[whole[date]]).groupby(hour[whole[date]]).mean()
        rows[date] = np.interp(hour[model], means.index, means)
    dates = sorted(rows)
    coords = [labels(dates, "scenario"), timeline.time[model]]
    return xr.DataArray([rows[date] for date in dates], coords=coords, name="price")


def _day_length_h(date: str, zone: str) -> float:
    ends = pd.DatetimeIndex([date, pd.Timestamp(date) + _DAY])
    ends = ends.tz_localize(zone or None, ambiguous=True, nonexistent="shift_forward")
    return (ends[1] - ends[0]) / pd.Timedelta(hours=1)
