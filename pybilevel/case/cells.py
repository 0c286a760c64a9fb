"""Turn the cells of one column into values of its field's kind, and say which are wrong."""

from __future__ import annotations

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pybilevel.case.schema import REQUIRED, Field
from pybilevel.errors import suggestion

#: Larger figures are far outside any market, and solvers lose their accuracy on them.
LARGEST_NUMBER = 1e12

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}

Problems = list[tuple[int, str]]


def convert(cells: pd.Series, field: Field) -> tuple[np.ndarray, Problems]:
    """The values, with defaults in blank cells, and the position and cause of each fault."""
    if field.kind in ("number", "whole"):
        values, blank, problems = _numbers(cells, field)
    else:
        values = np.array([as_text(cell) for cell in cells], dtype=object)
        blank = values == ""
        problems = _flags(values) if field.kind == "flag" else _choices(values, field)
    if field.default is REQUIRED:
        problems += [(int(row), "a value is needed") for row in np.flatnonzero(blank)]
    else:
        values[blank] = field.default
    return (values.astype(bool) if field.kind == "flag" else values), sorted(problems)


def as_text(cell: Any) -> str:
    """A name as text. Bus 7 stays "7" when pandas has made a float of it."""
    if isinstance(cell, str):
        # Names that look the same are the same, however their accents and spaces are encoded.
        plain = cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")
        return plain.strip()
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, pd.Timestamp) and cell == cell.normalize():
        return cell.strftime("%Y-%m-%d")
    return str(cell)


def _numbers(cells: pd.Series, field: Field) -> tuple[np.ndarray, np.ndarray, Problems]:
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        blank = np.isnan(values)
    else:
        texts = [as_text(cell) for cell in cells]
        values = np.array([_float(text) for text in texts], dtype=float)
        blank = np.array([text == "" for text in texts], dtype=bool)
    infinite = np.isinf(values)
    rules = [
        (np.isnan(values) & ~blank, "is not a number"),
        (infinite & (not field.unlimited), "must be finite"),
        (~infinite & (np.abs(values) > LARGEST_NUMBER), f"is beyond {LARGEST_NUMBER:g}"),
        (values < field.least, f"must be at least {field.least:g}"),
        (values > field.most, f"must be at most {field.most:g}"),
        (~infinite & (values <= field.above), f"must be above {field.above:g}"),
        ((field.kind == "whole") & (values != np.floor(values)) & ~blank, "must be a whole number"),
    ]
    causes: dict[int, str] = {}
    for broken, cause in rules:
        for row in np.flatnonzero(broken):
            causes.setdefault(int(row), f"{as_text(cells.iloc[row])!r} {cause}")
    # Later checks skip NaN, so one bad cell is reported once.
    values[list(causes)] = np.nan
    return values, blank, list(causes.items())


def _float(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def _flags(values: np.ndarray) -> Problems:
    problems = []
    for row, text in enumerate(values):
        if text and text.lower() not in _FLAGS:
            problems.append((row, f"{text!r} must be true or false"))
        values[row] = _FLAGS.get(text.lower(), False)
    return problems


def _choices(values: np.ndarray, field: Field) -> Problems:
    problems = []
    for row, text in enumerate(values if field.choices else ()):
        values[row] = text.lower()
        if text and text.lower() not in field.choices:
            problems.append((row, f"{text!r} is not allowed{suggestion(text, field.choices)}"))
    return problems
