"""A PyPSA network as a case that clears at the same prices. PyPSA itself is never imported."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pybilevel.case import Case
from pybilevel.errors import CaseError, Fault
from pybilevel.io import pypsa_source
from pybilevel.io.foreign import ample_limits
from pybilevel.io.pypsa_source import Component, Source
from pybilevel.io.text import report_dropped, some

_NAN, _INF = np.nan, np.inf
_STORAGE = {"sign": 1, "p_set": _NAN, "standing_loss": 0, "marginal_cost_storage": 0}
_STORAGE |= {"marginal_cost_quadratic": 0}
#: Attributes that a case cannot hold, with the value at which they have no effect.
_NEUTRAL: dict[str, dict[str, float]] = {
    "generators": {"sign": 1, "p_set": _NAN, "e_sum_min": -_INF, "e_sum_max": _INF},
    "loads": {"sign": -1},
    "links": {"efficiency": 1, "p_set": _NAN, "marginal_cost": 0, "marginal_cost_quadratic": 0}
    | {"ramp_limit_up": _NAN, "ramp_limit_down": _NAN, "delay": 0},
    "transformers": {"phase_shift_min": 0, "phase_shift_max": 0},
    "storage_units": _STORAGE
    | {"inflow": 0, "state_of_charge_initial": 0, "state_of_charge_set": _NAN}
    | {"p_dispatch_set": _NAN, "p_store_set": _NAN},
    "stores": _STORAGE | {"marginal_cost": 0, "e_min_pu": 0, "e_initial": 0, "e_set": _NAN},
}
_FLAGS = ("maintainable", "cyclic_state_of_charge", "e_cyclic")


def from_pypsa(network: Any, *, approximate: bool = False) -> Case:
    """Convert a `pypsa.Network`, or the folder that its `export_to_csv_folder` wrote.

    What a case cannot hold and would change prices, such as a lossy link, is refused by name. With
    `approximate` it is left out instead, and listed in the one `CaseWarning` of the import.
    A column `owner` in PyPSA's tables is kept.
    """
    is_path = isinstance(network, str | os.PathLike)
    work = _Import(pypsa_source.load(Path(network).expanduser() if is_path else network))
    work.check_attributes()
    tables = {
        "buses": {"name": work.parts["buses"].names},
        "generators": work.generators(),
        "loads": work.loads(),
        "lines": _join({kind: work.branches(kind) for kind in ("lines", "transformers", "links")}),
    }
    stores = {"storage_units": work.storage_units(), "stores": work.stores()}
    tables["storage"] = _join(stores, taken=work.parts["generators"].names)
    if work.unsupported and not approximate:
        hint = "not supported; from_pypsa(..., approximate=True) goes on without it"
        raise CaseError(Fault(f"{what}: {hint}", "PyPSA") for what in work.unsupported)
    case = Case(**tables, series=work.series(tables["lines"]), market=ample_limits(work.dearest))
    report_dropped("PyPSA", work.unsupported + work.notes)
    return case


def _join(tables: dict[str, pd.DataFrame], taken: Any = ()) -> pd.DataFrame:
    """One table from several of PyPSA's. A name that is taken gets its component as a prefix."""
    used, named = set(taken), []
    for kind, table in tables.items():
        names = [f"{kind} {name}" if name in used else name for name in table.index]
        named.append(table.assign(name=names).astype(object))
        used |= set(names)
    return pd.concat(named, ignore_index=True)


class _Import:
    def __init__(self, source: Source) -> None:
        self.source, self.parts = source, source.components
        self.unsupported: list[str] = []
        self.notes: list[str] = []
        self._series: dict[str, pd.DataFrame] = {}
        self._line_shares: list[pd.DataFrame] = []
        self.dearest = 0.0

    def _refuse(self, part: Component, what: str, rows: pd.Series) -> None:
        if rows.any():
            self.unsupported.append(f"{what} of {part.kind} {some(rows.index[rows])}")

    def _steady(self, part: Component, attribute: str, default: float = 0.0) -> pd.Series:
        """An attribute that a case holds only as one value; the mean where it varies."""
        values, series = part.number(attribute, default), part.series(attribute, default)
        self._refuse(part, f"time-varying {attribute}", series.nunique(dropna=False) > 1)
        values[series.columns] = series.mean()
        return values

    def _size(self, part: Component, nominal: str) -> pd.Series:
        extendable, built = part.flag(f"{nominal}_extendable"), part.number(f"{nominal}_opt")
        self._refuse(part, f"{nominal}_extendable", extendable)
        return part.number(nominal).mask(extendable & (built > 0), built)

    def check_attributes(self) -> None:
        for kind, part in self.parts.items():
            for attribute, neutral in _NEUTRAL.get(kind, {}).items():
                static, series = part.number(attribute, neutral), part.series(attribute, neutral)
                differs = static.notna() & (static != neutral)
                differs[series.columns] = (series.notna() & (series != neutral)).any()
                self._refuse(part, attribute, differs)
            for attribute in _FLAGS:
                self._refuse(part, attribute, part.flag(attribute))
            curves = set(part.piecewise) - {"capital_cost"}
            self.unsupported += [f"piecewise {attribute} of {kind}" for attribute in sorted(curves)]
            if len(idle := part.every_name.difference(part.names)):
                self.notes.append(f"{kind} that are not active: {some(idle)}")
            if part.number("capital_cost").any() or part.number("overnight_cost").any():
                self.notes.append(f"investment costs of {kind}")
            if kind in ("global_constraints", "processes", "shunt_impedances") and len(part.names):
                listed = self.notes if kind == "shunt_impedances" else self.unsupported
                listed.append(f"{kind} {some(part.names)}")
        weights, step_h = self.source.weights, self.source.step_h
        stores = len(self.parts["storage_units"].names) + len(self.parts["stores"].names)
        starts = self.parts["generators"].number("start_up_cost").any()
        even = np.allclose(weights["objective"], step_h if starts else weights["objective"][0])
        if not even or (stores and not np.allclose(weights["stores"], step_h)):
            self.unsupported.append("snapshot weightings other than the length of a step")
        elif not np.allclose(weights["objective"], step_h):
            self.notes.append(f"snapshot weightings: totals count each step as {step_h:g} h")

    def generators(self) -> pd.DataFrame:
        part, carriers = self.parts["generators"], self.parts["carriers"]
        size, committable = self._size(part, "p_nom"), part.flag("committable")
        most, shares = part.number("p_max_pu", 1), part.series("p_max_pu", 1)
        self._refuse(
            part,
            "negative p_max_pu",
            (most < 0) | most.index.isin(shares.columns[(shares < 0).any()]),
        )
        most[shares.columns] = shares.max().clip(lower=1)
        self._series["availability"] = (shares / most[shares.columns]).clip(lower=0)
        costs = self._series["marginal_cost"] = part.series("marginal_cost")
        least = self._steady(part, "p_min_pu") * size
        self._refuse(part, "negative p_min_pu with commitment", committable & (least < 0))
        carbon = part.text("carrier").map(carriers.number("co2_emissions")).astype(float).fillna(0)
        efficiency = part.number("efficiency", 1)
        if carbon.any():
            efficiency = self._steady(part, "efficiency", 1)
        table = _placed(part).assign(
            technology=part.text("carrier"),
            capacity_mw=size * most.clip(lower=0),
            marginal_cost=part.number("marginal_cost"),
            quadratic_cost=self._steady(part, "marginal_cost_quadratic"),
            min_mw=least,
            must_run=(least < 0) | (~committable & (least > 0)),
            emission_rate=(carbon / efficiency).where(carbon != 0, 0),
        )
        at_full = table["marginal_cost"] + 2 * table["quadratic_cost"] * table["capacity_mw"]
        self.dearest = np.abs(np.r_[0, at_full, costs.to_numpy().ravel()]).max()
        return table.assign(**self._joining_hours(part, size, table["capacity_mw"]))

    def _joining_hours(self, part: Component, size: pd.Series, most: pd.Series) -> dict[str, Any]:
        committable, step_h = part.flag("committable"), self.source.step_h
        up, down = (self._steady(part, f"ramp_limit_{way}", _INF) for way in ("up", "down"))
        self._refuse(
            part, "unequal ramp limits up and down", up.clip(upper=1) != down.clip(upper=1)
        )
        jumps = [part.number(f"ramp_limit_{way}", 1) < 1 for way in ("start_up", "shut_down")]
        ramp = np.minimum(up, down)
        self._refuse(
            part, "ramp limits with commitment", committable & ((ramp < 1) | jumps[0] | jumps[1])
        )
        self._refuse(
            part, "shut_down_cost", committable & (self._steady(part, "shut_down_cost") != 0)
        )
        was_up, was_down = part.number("up_time_before", 1), part.number("down_time_before")
        least_up, least_down = part.number("min_up_time"), part.number("min_down_time")
        owed = ((was_up > 0) & (was_up < least_up)) | ((was_down > 0) & (was_down < least_down))
        self._refuse(part, "up or down time owed at the first snapshot", committable & owed)
        return {
            "ramp_mw": (ramp * size / step_h).where(np.isfinite(ramp) & ~committable),
            "initial_mw": part.number("p_init", _NAN).mask(committable, most.where(was_up > 0)),
            "startup_cost": self._steady(part, "start_up_cost").where(committable),
            "no_load_cost": self._steady(part, "stand_by_cost").where(committable),
            "min_up_h": (least_up * step_h).where(committable),
            "min_down_h": (least_down * step_h).where(committable),
        }

    def loads(self) -> pd.DataFrame:
        part = self.parts["loads"]
        self._series["demand"] = part.series("p_set")
        return _placed(part).assign(demand_mw=part.number("p_set"))

    def branches(self, kind: str) -> pd.DataFrame:
        part = self.parts[kind]
        ends = pd.DataFrame({"from_bus": part.text("bus0"), "to_bus": part.text("bus1")})
        if kind == "links":
            return ends.assign(**self._link_limits(part))
        if not self.source.has_types and (typed := part.text("type") != "").any():
            cause = f"{some(typed.index[typed])} have a standard type, whose data are in PyPSA"
            raise CaseError(Fault(f"{cause}; use from_pypsa(pypsa.Network(folder))", f"{kind}.csv"))
        size, buses = self._size(part, "s_nom"), self.parts["buses"]
        if kind == "lines":
            is_direct = ends["from_bus"].map(buses.text("carrier")) == "DC"
            voltage = ends["from_bus"].map(buses.number("v_nom", 1)).astype(float)
            reactance = part.number("x").mask(is_direct, part.number("r")) / voltage**2
        else:
            reactance = part.number("x") / part.number("s_nom") * part.number("tap_ratio", 1)
        shares, most = part.series("s_max_pu", 1), part.number("s_max_pu", 1)
        most[shares.columns] = shares.max().clip(lower=1)
        # A share of 0 takes a line out here, while in PyPSA it still ties the angles.
        self._refuse(part, "s_max_pu of 0", (shares <= 0).any())
        angle = np.radians(part.number("v_ang_max", _INF)) / reactance.abs()
        self._refuse(part, "v_ang_max with varying s_max_pu", np.isfinite(angle[shares.columns]))
        shift = (-np.radians(self._steady(part, "phase_shift")) / reactance).fillna(0)
        offset = 0 if kind == "lines" else len(self.parts["lines"].names)
        rows = offset + part.names.get_indexer(shares.columns)
        self._line_shares.append((shares / most[shares.columns]).set_axis(rows, axis=1))
        return ends.assign(
            reactance=reactance,
            capacity_mw=np.minimum(size * most, angle + shift),
            reverse_capacity_mw=np.minimum(size * most, angle - shift).where(shift != 0),
            shift_mw=shift,
        )

    def _link_limits(self, part: Component) -> dict[str, Any]:
        size = self._size(part, "p_nom")
        least, most = self._steady(part, "p_min_pu"), self._steady(part, "p_max_pu", 1)
        self._refuse(part, "a forced flow", (least > 0) | (most < 0))
        self._refuse(part, "committable", part.flag("committable"))
        for port in range(2, 10):
            self._refuse(part, f"bus{port}", part.text(f"bus{port}") != "")
        return {
            "controllable": True,
            "capacity_mw": (size * most).where(most > 0, 0),
            "reverse_capacity_mw": (-size * least).where(least < 0, 0),
        }

    def storage_units(self) -> pd.DataFrame:
        part = self.parts["storage_units"]
        size, cost = self._size(part, "p_nom"), self._steady(part, "marginal_cost")
        stored, given = (
            self._steady(part, f"efficiency_{way}", 1) for way in ("store", "dispatch")
        )
        self._refuse(part, "a negative marginal_cost", cost < 0)
        # A reservoir that cannot be charged has an efficiency of 0.
        charges, stored = stored > 0, stored.where(stored > 0, 1)
        if cost.any():
            self.notes.append(
                "the marginal_cost of storage_units is split over charge and discharge"
            )
        return _placed(part).assign(
            technology=part.text("carrier"),
            power_mw=size * self._steady(part, "p_max_pu", 1),
            charge_mw=(-size * self._steady(part, "p_min_pu", -1)).where(charges, 0),
            energy_mwh=size * part.number("max_hours", 1),
            charge_efficiency=stored,
            discharge_efficiency=given,
            initial_mwh=part.number("state_of_charge_initial"),
            cycle_cost=cost.clip(lower=0) * stored * given / (1 + stored * given),
        )

    def stores(self) -> pd.DataFrame:
        part = self.parts["stores"]
        energy = self._size(part, "e_nom") * self._steady(part, "e_max_pu", 1)
        return _placed(part).assign(
            technology=part.text("carrier"),
            power_mw=2 * energy / self.source.step_h,  # A store has no limit; this never binds.
            energy_mwh=energy,
            initial_mwh=part.number("e_initial"),
        )

    def series(self, lines: pd.DataFrame) -> dict[str, pd.DataFrame]:
        shares = pd.concat(self._line_shares, axis=1).rename(columns=lines["name"])
        series = {**self._series, "line_availability": shares}
        if not any(frame.size for frame in series.values()):
            # Only a series gives a case its steps.
            first = self.parts["generators"].names[:1]
            series["availability"] = pd.DataFrame(1.0, range(len(self.source.time)), first)
        return {name: data.set_axis(self.source.time) for name, data in series.items() if data.size}


def _placed(part: Component) -> pd.DataFrame:
    return pd.DataFrame({"owner": part.text("owner"), "bus": part.text("bus")})
