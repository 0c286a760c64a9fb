"""One location's prices out of a sheet that may hold many, in rows or in columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybilevel.case.timeline import to_case_clock
from pybilevel.errors import CaseError, suggestion
from pybilevel.io.foreign import Columns
from pybilevel.io.price_times import Clock, is_hour, role
from pybilevel.io.sheets import Sheet, fold, text_of
from pybilevel.io.text import Dialect, option, some, warn

#: Folded headings of a column of locations, the most telling first.
_PLACES = (
    *("pnodename", "settlementpointname", "settlementpoint", "busname", "zonename", "name"),
    *("location", "node", "mapcode", "area", "biddingzone", "zone", "hub", "region", "pnodeid"),
)
#: Columns that tell apart several prices at one location.
_QUALIFIERS = ("settlementpointtype", "sequence", "pnodeid")
_PRICE = re.compile("price|preis|prix|lb?mp|spp|mwh")
_NOT_THE_PRICE = re.compile("congestion|loss|systemenergy|ptid|currency|^pnodeid|versionnbr")
_NO_PRICE = ("", "-", "n/e", "n/a", "na", "nan", "null")


def is_known(heading: str) -> int:
    """Titles mention prices too, so a heading of times counts for more."""
    key = fold(heading)
    return 3 if role(heading) else key in (*_PLACES, "value") or bool(_PRICE.search(key))


@dataclass(frozen=True)
class Choice:
    """The options of `read_prices` that bear on one sheet."""

    location: str | None
    column: str | None
    timezone: str | None
    stamps: str | None
    dialect: Dialect


@dataclass(frozen=True)
class Prices:
    """Columns `time` (UTC if there is a `timezone`), `price` (NaN for none), `file` and `row`."""

    table: pd.DataFrame
    timezone: str
    location: str
    units: str


def read_sheet(sheet: Sheet, choice: Choice) -> Prices:
    if not sheet.rows or len(sheet.headings) < 2 or re.match(r"\d+[-/.]\d", sheet.headings[0]):
        raise CaseError(
            sheet.fault(None, None, "expected a header, and rows with a time and a price")
        )
    table = Columns(_hours_as_rows(sheet), choice.dialect)
    clock = Clock(table, choice.timezone, choice.dialect.date_order, choice.stamps)
    rows, place = _rows_of_location(table, choice.location)
    heading, label = _price_column(
        table, clock, choice.column or (None if place else choice.location)
    )
    cells: list[Any] = [""] * len(table.sheet.rows)
    given = table.cells(heading)
    for row in rows:
        cells[row] = "" if text_of(given[row]).lower() in _NO_PRICE else given[row]
    prices = table.numbers(heading, np.nan, cells)[rows]
    if np.isinf(prices).any():
        raise CaseError(
            table.sheet.fault(rows[np.isinf(prices).argmax()], heading, "it is infinite")
        )
    # Rows without a price are left out. ENTSO-E has one for the hour that the clocks skip; any
    # other shows as a gap, unless it is at an end.
    priced = ~np.isnan(prices)
    if not priced.any():
        raise CaseError(sheet.fault(None, heading, "no row has a price"))
    if table.sheet is sheet and not (priced[0] and priced[-1]):
        row = sheet.rows[rows[-1 if priced[0] else 0]]
        warn("rows without a price at the start or end are left out", sheet.file, row)
    rows, prices = rows[priced], prices[priced]
    starts = clock.starts(rows)
    zone = choice.timezone or clock.zone
    time = _instants(starts, clock.written_in or zone, table.sheet, rows)
    numbers = np.array(table.sheet.rows)[rows]
    frame = pd.DataFrame({"time": time, "price": prices, "file": sheet.file, "row": numbers})
    return Prices(frame, zone, place or label, _units(table, heading))


def _hours_as_rows(sheet: Sheet) -> Sheet:
    """A sheet with a row for each day and a column for each hour, laid out long."""
    hours = [at for at, heading in enumerate(sheet.headings) if is_hour(heading)]
    roles = set(map(role, sheet.headings))
    if not 23 <= len(hours) <= 26 or "date" not in roles or roles & {"hour", "clock", "stamp"}:
        return sheet
    others = [at for at in range(len(sheet.headings)) if at not in hours]
    days = range(len(sheet.rows))
    columns: list[Sequence[Any]] = [
        *([cell for cell in sheet.columns[at] for _ in hours] for at in others),
        [sheet.headings[at] for _ in days for at in hours],
        [sheet.columns[at][day] for day in days for at in hours],
    ]
    headings = [*(sheet.headings[at] for at in others), "hour", "price"]
    rows = [row for row in sheet.rows for _ in hours]
    return Sheet(sheet.file, headings, columns, rows, sheet.delimiter)


def _rows_of_location(table: Columns, wanted: str | None) -> tuple[np.ndarray, str]:
    rows = np.arange(len(table.sheet.rows))
    if "row_is_current" in table:
        rows = rows[[text.lower() != "false" for text in table.text("row_is_current")]]
    heading = next((heading for heading in _PLACES if heading in table), None)
    if heading is None or not len(rows):
        # ENTSO-E's older files name their zone in the heading of an empty column.
        zones = [text for text in table.sheet.headings if text.startswith("BZN|")]
        is_older = len(zones) == 1 and not any(table.text(zones[0]))
        return rows, _choose(zones, wanted, "location", table.sheet) if is_older else ""
    names = pd.Series(table.text(heading)[rows])
    for qualifier in (table.text(other)[rows] for other in _QUALIFIERS if other in table):
        several = pd.Series(qualifier).groupby(names).transform("nunique") > 1
        names = names.mask(several, names + " " + qualifier)
    name = _choose(list(names.unique()), wanted, "location", table.sheet)
    return rows[names == name], name


def _price_column(table: Columns, clock: Clock, wanted: str | None) -> tuple[str, str]:
    """The heading of the prices, and the location that it names."""
    used = (*_PLACES, *_QUALIFIERS)
    headings = [
        heading
        for heading in table.sheet.headings
        if heading and not role(heading) and heading not in clock.roles.values()
        if fold(heading) not in used
    ]
    if wanted is None:
        filled = [heading for heading in headings if _has_numbers(table.cells(heading))]
        likely = [heading for heading in filled if not _NOT_THE_PRICE.search(fold(heading))]
        headings = [heading for heading in likely if _PRICE.search(fold(heading))] or likely
    if not headings:
        raise CaseError(table.sheet.fault(None, None, "it has no column of prices"))
    short = [re.sub(r"\s*\[.*", "", heading) for heading in headings]
    labels = dict(zip(short if len(set(short)) == len(short) else headings, headings, strict=True))
    if wanted in headings:
        return wanted, short[headings.index(wanted)]
    is_long = any(place in table for place in _PLACES)
    label = _choose(list(labels), wanted, "column" if is_long else "location", table.sheet)
    return labels[label], label


def _has_numbers(cells: Sequence[Any]) -> bool:
    return any(re.fullmatch(r"[^\w:]*\d[^:/a-df-z]*", text_of(cell).lower()) for cell in cells)


def _choose(names: list[str], wanted: str | None, what: str, sheet: Sheet) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None:
        cause = f"it has prices for {some(names, 30)}; choose one, as in {option(what, names[0])}"
        raise CaseError(sheet.fault(None, None, cause))
    wanted = text_of(wanted)
    for same in (str, fold, lambda name: fold(name.removeprefix("BZN|"))):
        if len(found := [name for name in names if same(name) == same(wanted)]) == 1:
            return found[0]
    raise CaseError(
        sheet.fault(None, None, f"it has no {what} {wanted!r}{suggestion(wanted, names)}")
    )


def _instants(starts: pd.DataFrame, zone: str, sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """UTC where there is a zone. Offsets tell a repeated hour apart, then flags, then order."""
    clock = pd.DatetimeIndex(starts["clock"])
    time = (clock - pd.to_timedelta(starts["offset_h"].to_numpy() * 60, unit="min")).to_numpy(
        copy=True
    )
    plain = starts["offset_h"].isna().to_numpy()
    if not zone and not plain.all():
        cause = (
            f"its times have offsets; name the zone of its days, as in {option('timezone', 'UTC')}"
        )
        raise CaseError(sheet.fault(None, None, cause))
    if (
        zone
        and (
            skipped := clock.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna() & plain
        ).any()
    ):
        cause = f"{clock[skipped][0]} does not exist in {zone}: the clocks skip it"
        raise CaseError(sheet.fault(rows[skipped.argmax()], None, cause))
    if zone and (repeated := starts["repeated"].to_numpy()[plain]).any():
        time[plain] = clock[plain].tz_localize(zone, ambiguous=~repeated).tz_convert(None)
        return time
    try:
        time[plain] = to_case_clock(clock[plain], zone)
    except ValueError as error:
        raise CaseError(sheet.fault(None, None, str(error))) from error
    return time


def _units(table: Columns, heading: str) -> str:
    """No currency is converted; this only labels the prices."""
    if "kwh" in fold(heading):
        raise CaseError(table.sheet.fault(None, heading, "prices must be per MWh, not per kWh"))
    found = re.search(r"\b([A-Z]{3})\s*/\s*MWh", heading.replace("€", "EUR").replace("£", "GBP"))
    return f"{found[1]}/MWh" if found and found[1] != "USD" else "$/MWh"
