"""When each row of a price file begins, however its market writes that."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybilevel.case.timeline import to_case_clock
from pybilevel.errors import CaseError
from pybilevel.io.dates import DateError, Times, join_date_and_time, read_times
from pybilevel.io.foreign import Columns
from pybilevel.io.sheets import fold, text_of
from pybilevel.io.text import option

#: Patterns for folded headings. The first that fits a heading gives its role.
_ROLES = {
    "repeated": "dstflag|repeatedhour(flag)?",
    "zone": "timezone|tz",
    "quarter": "deliveryinterval",
    "hour": "(delivery|opr|operating)?(hour|hr|stunde)(ending|ended|end|beginning|starting)?|he|hb",
    "end": "datumbis|end(e|date|time)?|(interval|datetime|period|time)(ending|end)(utc|ept|local)?",
    "stamp": "(mtu|timestamp|datetime|(delivery|interval|period)(start|beginning))[a-z]*|datumvon|"
    "startdate|easterndatehour|snapshot|zeitstempel",
    "date": "(delivery|opr|operating|trade|market)?(date|day|datum)",
    "clock": "time(ofday|utc|gmt|local|cetcest)?|start(time)?|anfang|uhrzeit|zeit",
}
#: The roles that can give a row its date, the best first.
_DATED = ("stamp", "date", "clock", "end")
#: Words in a time heading that name its clock.
_CLOCKS = {
    "utc|gmt": "UTC",
    "cet": "Europe/Berlin",
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "ept|eastern": "America/New_York",
}
#: The folded headings that mark a market's own download, its clock, and its order of dates.
_MARKETS = (
    (["mtu.*"], "", "dmy"),
    (["datumvon|.*mwh(original|berechnete|calculated).*"], "Europe/Berlin", None),
    (["datum", "anfang|uhrzeit", ".*mwh"], "Europe/Berlin", None),
    (["timestamp|easterndatehour", ".*lbmp.*"], "America/New_York", "mdy"),
    (["datetimebeginningept|pnode(id|name)", "datetimebeginning.*"], "America/New_York", "mdy"),
    (["deliverydate", "dstflag|repeatedhourflag|settlementpoint.*"], "America/Chicago", "mdy"),
)
#: Tried in turn on offsets that change with the seasons.
_COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("America/Chicago", "America/Denver", "America/Los_Angeles", "Australia/Sydney"),
)
_HOUR = re.compile(r"(?:he|hb|h|hour)? ?(\d\d?)(?:[:.]00){0,2} ?(\*|x|b|r|dst)?a?", re.IGNORECASE)


def role(heading: str) -> str | None:
    return next((name for name, form in _ROLES.items() if re.fullmatch(form, fold(heading))), None)


def is_hour(heading: str) -> bool:
    return bool(_HOUR.fullmatch(heading))


@dataclass
class Clock:
    """Reads the times of one sheet. `zone` is the market's own, where the file shows it."""

    table: Columns
    timezone: str | None
    date_order: str | None
    stamps: str | None

    def __post_init__(self) -> None:
        headings = self.table.sheet.headings
        self.roles: dict[str, str] = {}
        # A column in UTC has no repeated hour, so it is taken before a local one.
        for heading in sorted(headings, key=lambda text: _clock_of(text) != "UTC"):
            if name := role(heading):
                self.roles.setdefault(name, heading)
        if not self.roles.keys() & _DATED:
            self.roles["stamp"] = headings[0]
        lines = "\n".join(map(fold, headings))
        markets = (
            (zone, order)
            for marks, zone, order in _MARKETS
            if all(re.search(f"(?m)^({mark})$", lines) for mark in marks)
        )
        self.zone, order = next(markets, ("", None))
        self.date_order = self.date_order or order

    def starts(self, rows: np.ndarray) -> pd.DataFrame:
        """For these rows: the start of each on the clock, its offset, and if it is a repeat."""
        dated = next(self.roles[name] for name in _DATED if name in self.roles)
        self.written_in = _clock_of(dated) or _clock_of(self.roles.get("clock", "")) or self.zone
        self.zone = self.zone or self.written_in
        cells = self._cells(dated, rows)
        repeated = np.zeros(len(rows), dtype=bool)
        if "repeated" in self.roles:
            flags = self._cells(self.roles["repeated"], rows)
            repeated = np.array(
                [text_of(flag).lower() in ("y", "yes", "true", "1") for flag in flags]
            )
        if dated == self.roles.get("date") and "clock" in self.roles:
            cells = join_date_and_time(cells, self._cells(self.roles["clock"], rows))
        cells = [_first_of_interval(cell) for cell in cells]
        if "zone" in self.roles and self.written_in != "UTC":
            zones = [text_of(cell) for cell in self._cells(self.roles["zone"], rows)]
            if all(re.fullmatch("[ECMP][SD]T|CES?T|UTC", zone) for zone in set(zones)):
                cells = [f"{text_of(cell)} {zone}" for cell, zone in zip(cells, zones, strict=True)]
        try:
            times = read_times(cells, self.date_order)
        except DateError as error:
            sheet = self.table.sheet
            raise CaseError(
                sheet.fault(rows[at], dated, why) for at, why in error.problems
            ) from None
        clock = times.clock
        if "hour" in self.roles and (clock == clock.normalize()).all():
            clock, again = self._with_hours(clock, rows)
            repeated |= again
        elif self.stamps == "end" or (self.stamps is None and self._marks_ends(dated, cells)):
            times = self._as_instants(times)
            clock = clock - _step(clock)
        if not self.zone and not self.timezone:
            self.zone = _zone_fitting(times)
        return pd.DataFrame({"clock": clock, "offset_h": times.offset_h, "repeated": repeated})

    def _cells(self, heading: str, rows: np.ndarray) -> list[Any]:
        cells = self.table.cells(heading)
        return [cells[row] for row in rows]

    def _as_instants(self, ends: Times) -> Times:
        """At a clock change, ends are either real instants, or the start's reading plus a step."""
        zone = self.written_in or self.timezone
        with suppress(ValueError):
            if zone and np.isnan(ends.offset_h).all():
                utc = to_case_clock(ends.clock, zone)
                if utc.is_unique:
                    return Times(
                        ends.clock, ((ends.clock - utc) / pd.Timedelta(hours=1)).to_numpy()
                    )
        return ends

    def _marks_ends(self, heading: str, cells: list[Any]) -> bool:
        midnight = (isinstance(cell, str) and re.search(r"[ T]24:00", cell) for cell in cells)
        return heading == self.roles.get("end") or any(midnight)

    def _with_hours(self, days: pd.DatetimeIndex, rows: np.ndarray) -> tuple[Any, np.ndarray]:
        heading, sheet = self.roles["hour"], self.table.sheet
        texts = [_hour_text(cell) for cell in self._cells(heading, rows)]
        matches = [_HOUR.fullmatch(text) for text in texts]
        for row, text, match in zip(rows, texts, matches, strict=True):
            if match is None or int(match[1]) > 25:
                raise CaseError(sheet.fault(row, heading, f"{text!r} is not an hour of the day"))
        hours = np.array([int(match[1]) for match in matches if match])
        hours -= self._hours_end(heading, hours)
        again = np.array([bool(match[2]) for match in matches if match])
        clock = (days + pd.to_timedelta(hours, unit="h")).to_numpy(copy=True)
        zone = self.written_in or self.timezone
        for day, at in pd.Series(hours).groupby(days).indices.items():
            # Some markets number the hours of an odd day straight through, to 23 or 25.
            count = hours[at].max() + 1
            if zone and count != 24 and count == len(real := _hours_of(day, zone)):
                clock[at], again[at] = real[hours[at]], real.duplicated()[hours[at]]
            elif count > 24 or hours[at].min() < 0:
                cause = f"{day:%Y-%m-%d} has no such hour" + "; give timezone" * (not zone)
                raise CaseError(sheet.fault(rows[at[hours[at].argmax()]], heading, cause))
        if "quarter" in self.roles:
            quarters = self.table.numbers(self.roles["quarter"])[rows]
            clock = clock + pd.to_timedelta(15 * (quarters - 1), unit="min")
        return pd.DatetimeIndex(clock), again

    def _hours_end(self, heading: str, hours: np.ndarray) -> bool:
        if self.stamps:
            return self.stamps == "end"
        if re.search("end|^he$", fold(heading)) or "quarter" in self.roles:
            return True
        if re.search("begin|start|^hb$", fold(heading)) or hours.min() == 0:
            return False
        if hours.max() >= 24:
            return True
        cause = f"hours may count from 0 or 1; give {option('stamps', 'start')} or 'end'"
        raise CaseError(self.table.sheet.fault(None, heading, cause))


def _hour_text(cell: Any) -> str:
    """A spreadsheet holds 24:00 as a duration, and 01:00 as a time of day."""
    return f"{cell.total_seconds() / 3600:g}" if hasattr(cell, "total_seconds") else text_of(cell)


def _hours_of(day: pd.Timestamp, zone: str) -> pd.DatetimeIndex:
    around = pd.date_range(day - pd.Timedelta(days=1), periods=96, freq="h", tz="UTC")
    local = around.tz_convert(zone).tz_localize(None)
    return local[local.normalize() == day]


def _clock_of(heading: str) -> str:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return next((zone for form, zone in _CLOCKS.items() if set(form.split("|")) & set(words)), "")


def _first_of_interval(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return re.split(r"\s[-\u2013]\s", cell, maxsplit=1)[0]


def _step(clock: pd.DatetimeIndex) -> pd.Timedelta:
    gaps = clock.unique().sort_values().to_series().diff().dropna()
    return gaps.mode().iloc[0] if len(gaps) else pd.Timedelta(hours=1)


def _zone_fitting(times: Times) -> str:
    """A zone whose days are those of the writer's clock, if every row gives its offset."""
    offsets = np.unique(times.offset_h)
    if np.isnan(offsets).any():
        return ""
    if len(offsets) == 1 and offsets[0] % 1 == 0:
        return f"Etc/GMT{-offsets[0]:+.0f}" if offsets[0] else "UTC"
    utc = times.utc.tz_localize("UTC")
    fits = (
        zone for zone in _COMMON_ZONES if utc.tz_convert(zone).tz_localize(None).equals(times.clock)
    )
    return next(fits, "")
