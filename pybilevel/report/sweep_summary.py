"""A sweep as a table with a row for each point."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from pybilevel.report.summary import printable
from pybilevel.studies.sweep.result import parameters_of

_MOST_ROWS = 60
_MOST_FIGURES = 4
#: The figures to show first, by the study that was swept.
_LEADING = {
    "bidding": ("objective", "gain", "gap", "verified"),
    "market": ("welfare", "production_cost", "emissions", "mean_price"),
    "adequacy": ("lole_hours", "lole_days", "eue"),
    "accreditation": ("accredited", "elcc", "sustained"),
    "evaluation": ("expected_profit", "worst_profit", "expected_imbalance_mwh"),
    "policy": ("objective", "emissions", "mean_price"),
    "equilibrium": ("welfare", "mean_price", "production_cost", "emissions"),
}
_OF_THE_SOLVE = ("failed", "seconds", "probability", "hours", "tick", "seed", "samples")


def point_figures(result: xr.Dataset) -> xr.Dataset:
    """Every figure that has one number for each point, as its mean over scenarios if need be."""
    parameters, figures = set(parameters_of(result)), {}
    arrays = dict(result.data_vars)
    if {"price", "hours"} <= arrays.keys() and "time" in arrays["price"].dims:
        timed = arrays["price"].weighted(arrays["hours"].fillna(0))
        price = timed.mean([dim for dim in ("time", "bus") if dim in arrays["price"].dims])
        arrays["mean_price"] = price.assign_attrs(units="$/MWh", long_name="mean price")
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or name in _OF_THE_SOLVE:
            continue
        if set(array.dims) - parameters == {"scenario"} and "probability" in result:
            weighted = array.weighted(result["probability"].fillna(0))
            array = weighted.mean("scenario").assign_attrs(array.attrs)
        if set(array.dims) == parameters:
            figures[name] = array.reset_coords(drop=True)
    leading = [name for name in _LEADING.get(result.attrs.get("swept", ""), ()) if name in figures]
    return xr.Dataset({name: figures[name] for name in dict.fromkeys([*leading, *figures])})


def leading_figures(result: xr.Dataset) -> xr.Dataset:
    figures = point_figures(result)
    leading = [name for name in _LEADING.get(result.attrs.get("swept", ""), ()) if name in figures]
    return figures[leading or list(figures)[:_MOST_FIGURES]]


def point_table(result: xr.Dataset, figures: xr.Dataset) -> pd.DataFrame:
    ends = result[["status", "message"]].reset_coords(drop=True)
    table = figures.assign(ends.data_vars)
    if not (parameters := parameters_of(result)):
        return pd.DataFrame([{name: array.item() for name, array in table.items()}])
    return table.to_dataframe(parameters).reset_index()


def sweep_figures(result: xr.Dataset) -> dict[str, Any]:
    rows = point_table(result, point_figures(result)).to_dict("index")
    return {**result.attrs, "results": rows}


def heading(name: object, figures: xr.Dataset) -> str:
    units = figures[name].attrs.get("units", "1") if name in figures.data_vars else "1"
    return str(name).replace("_", " ") + ("" if units in ("", "1") else f" ({units})")


def shown(value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value)
    return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def label(value: Any) -> str:
    """A parameter's value, with all the digits that tell it from its neighbours."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def labelled(frame: pd.DataFrame, parameters: list[str]) -> pd.DataFrame:
    return frame.assign(**{name: frame[name].map(label) for name in parameters})


def print_sweep(result: xr.Dataset) -> None:
    figures, console = leading_figures(result), Console(highlight=False)
    parameters = parameters_of(result)
    frame = labelled(point_table(result, figures), parameters)
    messages = frame.pop("message")
    notes = [f"{len(frame)} points, {result.attrs['failed_points']} failed."]
    if len(frame) > _MOST_ROWS:
        notes.append(f"These are the first {_MOST_ROWS}; --out saves them all.")
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
    for name in frame:
        title = (
            name.replace(".", " ").replace("_", " ")
            if name in parameters
            else heading(name, figures)
        )
        table.add_column(printable(title), justify="right", overflow="fold")
    for row in frame.head(_MOST_ROWS).itertuples(index=False):
        table.add_row(*(printable(shown(value)) for value in row))
    console.print(table, " ".join(notes))
    for at in frame.index[frame["status"] == "failed"][:5]:
        place = ", ".join(f"{name}={shown(frame.at[at, name])}" for name in parameters)
        console.print(printable(f"{place}: {' '.join(messages[at].split())}"))
