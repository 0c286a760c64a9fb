"""Capacity credit without a risk model: the weighted peak [3] and the duration rule [4]."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from pybilevel.case import Case
from pybilevel.case.schema import SETTINGS
from pybilevel.case.series import labels

#: The peak of a long case is this share of its time; that of a short one lasts `duration_h`.
_LEAST_PEAK_SHARE = 0.01


def unit_credit(case: Case) -> xr.DataArray:
    """The MW over (period, unit) with which each generator and storage enters the auction."""
    return Peaks(case).credit()


def portfolio_limits(case: Case, owner: str) -> xr.Dataset:
    """Over period: the owner's credit by the weighted peak, and what it sustains for the rule."""
    peaks = Peaks(case)
    elcc = peaks.credit().sel(unit=units_of(case, owner)).sum("unit")
    sustained = elcc.copy(data=peaks.sustained(owner, [rule_duration_h(case)])[:, 0])
    limits = {"elcc": elcc, "sustained": sustained}
    return xr.Dataset({name: mw.assign_attrs(units="MW") for name, mw in limits.items()})


def units_of(case: Case, owner: str) -> pd.Index:
    """The owner's generators and then its storage."""
    owners = pd.concat([case.generators["owner"], case.storage["owner"]])
    return labels(owners.index[owners == owner], "unit")


def rule_duration_h(case: Case) -> float:
    """`[capacity] duration_h`, or its default in a case that holds no auction."""
    default = next(field.default for field in SETTINGS["capacity"] if field.name == "duration_h")
    return case.capacity.get("duration_h", default)


def deliverable_mwh(storage: pd.DataFrame) -> pd.Series:
    """What each store gives to the grid between full and empty."""
    return (storage["energy_mwh"] - storage["min_mwh"]) * storage["discharge_efficiency"]


def partial_loss(generators: pd.DataFrame) -> pd.Series:
    """The share of its power that each generator loses in a partial outage."""
    return 1 - (generators["derated_mw"] / generators["capacity_mw"]).fillna(1.0)


class Peaks:
    """The steps of each period in which demand comes nearest to the expected supply."""

    def __init__(self, case: Case) -> None:
        self._case, self._timeline = case, case._timeline
        units = case.generators
        self.periods = labels(self._timeline.period_days.index, "period")
        #: Over (scenario, time, generator), before outages.
        self._power = case.values("availability").to_numpy() * units["capacity_mw"].to_numpy()
        lost = units["forced_outage_rate"] + units["derated_rate"] * partial_loss(units)
        self._in_service = 1 - lost.to_numpy()
        net_demand = case.values("demand").to_numpy().sum(axis=2) - self._power @ self._in_service
        # Rounded, so that steps which tie on paper tie here.
        self._net_demand = net_demand.round(6)
        #: Over (period, scenario, time); each period's weights sum to 1.
        self.weight = np.stack([self._weigh(period) for period in self.periods])

    def _weigh(self, period: str) -> np.ndarray:
        inside = self._timeline.period == period
        span_h = inside.sum() * self._timeline.step_h
        share = np.clip(rule_duration_h(self._case) / span_h, _LEAST_PEAK_SHARE, 1)
        mass = np.outer(self._case.probability, self._timeline.hours * inside).ravel()
        mass /= mass.sum()
        _, rank = np.unique(-self._net_demand.ravel(), return_inverse=True)
        tied = np.bincount(rank, mass)
        taken = np.clip(share - (np.cumsum(tied) - tied), 0, tied)
        weight = mass * np.divide(taken, tied, out=np.zeros_like(tied), where=taken > 1e-14)[rank]
        return (weight / weight.sum()).reshape(self._net_demand.shape)

    def credit(self) -> xr.DataArray:
        """[3]: mean available power over the peak, less outages; or `capacity_credit`."""
        units, stores = self._case.generators, self._case.storage
        generated = np.tensordot(self.weight, self._power, 2) * self._in_service
        lasting = stores["power_mw"].clip(
            upper=deliverable_mwh(stores) / rule_duration_h(self._case)
        )
        stored = (lasting * (1 - stores["forced_outage_rate"])).to_numpy()
        computed = np.hstack([generated, np.tile(stored, (len(self.periods), 1))])
        given = np.r_[
            units["capacity_credit"] * units["capacity_mw"],
            stores["capacity_credit"] * stores["power_mw"],
        ]
        return xr.DataArray(
            np.where(np.isnan(given), computed.round(9), given),
            coords=[self.periods, labels([*units.index, *stores.index], "unit")],
            attrs={"units": "MW"},
        )

    def sustained(self, owner: str, durations_h: Iterable[float]) -> np.ndarray:
        """[4], over (period, duration): the mean over the peak of the steady MW held around it."""
        stores = self._case.storage.loc[lambda table: table["owner"] == owner]
        output = self._power @ (self._case.generators["owner"] == owner).to_numpy(dtype=float)
        scenario, step = np.nonzero(self.weight.any(axis=0))
        steps = np.array(list(durations_h)) / self._timeline.step_h
        window, inside = self._windows(scenario, step, np.ceil(steps.max()))
        output = output[scenario[:, None], window]
        steady = []
        for length in steps:
            share = np.clip(length - np.arange(window.shape[1]), 0, 1) * inside
            # A run that is shorter than the duration is stretched over it.
            hours = share * (length * self._timeline.step_h / share.sum(axis=1, keepdims=True))
            steady.append(_steady_power(output, hours, stores))
        return (self.weight[:, scenario, step] @ np.transpose(steady)).round(9)

    def _windows(
        self, scenario: np.ndarray, step: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps in the order in which they join each window, and whether its run still had one.

        A window grows towards its tighter neighbour, so a longer one holds every shorter one.
        """
        first, last = self._timeline.first, self._timeline.last
        left, right = step, step
        window, inside = [step], [np.ones(len(step), dtype=bool)]
        for _ in range(int(min(length, len(first))) - 1):
            before = np.where(first[left], -np.inf, self._net_demand[scenario, left - 1])
            after = self._net_demand[scenario, (right + 1) % len(last)]
            inside.append(~(first[left] & last[right]))
            backwards = before > np.where(last[right], -np.inf, after)
            left, right = left - backwards, right + (inside[-1] & ~backwards)
            window.append(np.where(backwards, left, right))
        return np.transpose(window), np.transpose(inside)


def _steady_power(output: np.ndarray, hours: np.ndarray, stores: pd.DataFrame) -> np.ndarray:
    """The most constant MW in each row of steps, with stores that start full and do not charge.

    By max-flow min-cut it is the least, over the k steps of lowest output, of their mean output
    plus what the stores can give in that time.
    """
    order = np.argsort(np.where(hours > 0, output, np.inf), axis=1)
    output, hours = (np.take_along_axis(array, order, axis=1) for array in (output, hours))
    elapsed, energy = np.cumsum(hours, axis=1), np.cumsum(output * hours, axis=1)
    for power_mw, energy_mwh in zip(stores["power_mw"], deliverable_mwh(stores), strict=True):
        energy += np.minimum(energy_mwh, power_mw * elapsed)
    return (energy / elapsed).min(axis=1)
