"""The case's steps: their length, weight, local clock, and where runs of them begin and end."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pybilevel.case.findings import Findings
from pybilevel.errors import CaseWarning

#: The label of the one hour of a case that has no series.
UNDATED = pd.Timestamp("2000-01-01")
ONLY_PERIOD = "all"
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Timeline:
    """Regular steps. `time` is UTC if there is a `timezone`, and as the user wrote it if not.

    With a `days` table each representative day is a run of its own: storage, ramps and commitment
    begin afresh at its first step. Without one, all steps form one run.
    """

    time: pd.DatetimeIndex
    timezone: str
    days: pd.DataFrame

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        """The steps on the local clock; zone-aware if the case has a zone."""
        return (
            self.time.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else self.time
        )

    @cached_property
    def date(self) -> np.ndarray:
        """Each step's local date, as YYYY-MM-DD."""
        return self.local.tz_localize(None).to_numpy().astype("datetime64[D]").astype(str)

    @cached_property
    def first(self) -> np.ndarray:
        """Whether each step begins a run."""
        if self.days.empty:
            return np.arange(len(self.time)) == 0
        return np.r_[True, self.date[1:] != self.date[:-1]]

    @cached_property
    def last(self) -> np.ndarray:
        """Whether each step ends a run."""
        return np.r_[self.first[1:], True]

    @cached_property
    def spacing_h(self) -> np.ndarray:
        """Hours since the step before; NaN at the first step of a run."""
        spacing = np.r_[np.nan, (self.time[1:] - self.time[:-1]) / _HOUR]
        return np.where(self.first, np.nan, spacing)

    @cached_property
    def step_h(self) -> float:
        """The length of a step in hours: the commonest spacing, or 1 if there is none."""
        lengths, counts = np.unique(self.spacing_h[~self.first], return_counts=True)
        return float(lengths[counts.argmax()]) if len(lengths) else 1.0

    @cached_property
    def weight(self) -> np.ndarray:
        """How many times each step counts."""
        if self.days.empty:
            return np.ones(len(self.time))
        return self.days["weight"].reindex(self.date).to_numpy()

    @cached_property
    def hours(self) -> np.ndarray:
        """The hours that each step stands for. Every total is a sum weighted by these."""
        return self.weight * self.step_h

    @cached_property
    def period(self) -> np.ndarray:
        """The capacity obligation period of each step."""
        if self.days.empty:
            return np.full(len(self.time), ONLY_PERIOD, dtype=object)
        period = self.days["period"].reindex(self.date).to_numpy(dtype=object)
        return np.where(period == "", ONLY_PERIOD, period)

    @cached_property
    def period_days(self) -> pd.Series:
        """The days that each obligation period spans."""
        periods = pd.Index(self.period, name="period", dtype=object)
        return pd.Series(self.hours / 24).groupby(periods, sort=False).sum()


def to_case_clock(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """Local or zone-aware times as the case labels them.

    A repeated hour is told apart by order. Raises ValueError if the order does not tell, and for a
    local time that the clocks skip.
    """
    if times.tz is None and timezone:
        times = _localised(times, timezone)
    if times.tz is not None:
        times = times.tz_convert("UTC").tz_localize(None)
    return times.as_unit("ns").rename("time")


def _localised(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    forward = times.tz_localize(timezone, ambiguous=~times.duplicated(), nonexistent="NaT")
    if (skipped := forward.isna() & times.notna()).any():
        raise ValueError(f"{times[skipped][0]} does not exist in {timezone}: the clocks skip it")
    backward = times.tz_localize(timezone, ambiguous=~times.duplicated("last"))
    if not (unsure := forward != backward).any():
        return forward
    day = times.normalize().isin(times[unsure].normalize())
    if forward[day].is_monotonic_increasing or times[day].is_monotonic_increasing:
        return forward
    repeated = f"{times[unsure][0]} occurs twice in {timezone}"
    if backward[day].is_monotonic_decreasing:
        cause = f"{repeated}; as the rows run backwards, its first row is taken as the later one"
        warnings.warn(cause, CaseWarning, stacklevel=2)
        return backward
    raise ValueError(
        f"{repeated}, and the rows are not in order of time, so which is which is ambiguous; "
        f"put that day in order, or add offsets as in {forward[unsure][0].isoformat(' ')}"
    )


def check_timeline(timeline: Timeline, source: str, findings: Findings) -> None:
    """Gaps and uneven steps are faults of the series `source`; nothing is filled in."""
    uneven = ~timeline.first & (timeline.spacing_h != timeline.step_h)
    for step in np.flatnonzero(uneven):
        gap = timeline.spacing_h[step] > timeline.step_h
        cause = (
            f"{'a gap' if gap else 'an uneven step'} between {timeline.local[step - 1]} and "
            f"{timeline.local[step]}; other steps are {timeline.step_h * 60:g} minutes apart"
        )
        if not timeline.timezone and timeline.spacing_h[step] == timeline.step_h + 1:
            cause += ". If the clocks changed then, set [market] timezone"
        findings.add(source, None, "time", cause)
    if timeline.days.empty:
        return
    for row in np.flatnonzero(~timeline.days.index.isin(timeline.date)):
        cause = f"the series have no step on {timeline.days.index[row]!r} (write YYYY-MM-DD)"
        findings.add("days", int(row), "name", cause)
    for date in sorted(set(timeline.date) - set(timeline.days.index)):
        findings.add("days", None, "name", f"{date} is in the series, so it needs a row")
