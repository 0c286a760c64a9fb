"""Collect the faults of a case, each with its place in the user's files."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from pybilevel.errors import CaseError, CaseWarning, Fault


class Findings:
    """Faults so far. A reader tells where a table came from in `attrs["file"]` and `attrs["rows"]`.

    Without those, a fault names the table, and counts its rows from 1.
    """

    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self._origins: dict[str, tuple[str, Sequence[int] | None]] = {}

    def note_origin(self, table: str, data: Any) -> None:
        attrs = getattr(data, "attrs", {})
        self._origins[table] = (attrs.get("file", table), attrs.get("rows"))

    def add(self, table: str, position: int | None, column: str | None, cause: str) -> None:
        self.faults.append(self._place(table, position, column, cause))

    def add_unless_reported(self, table: str, position: int, column: str, cause: str) -> None:
        """For a cell that counts as blank, which it also does when it could not be read."""
        fault = self._place(table, position, column, cause)
        place = (fault.file, fault.row, fault.column)
        if all((known.file, known.row, known.column) != place for known in self.faults[:1000]):
            self.faults.append(fault)

    def warn(self, table: str, column: str | None, cause: str) -> None:
        warnings.warn(str(self._place(table, None, column, cause)), CaseWarning, stacklevel=4)

    def raise_any(self) -> None:
        if self.faults:
            raise CaseError(self.faults)

    def _place(self, table: str, position: int | None, column: str | None, cause: str) -> Fault:
        file, rows = self._origins.get(table, (table, None))
        if position is None:
            return Fault(cause, file, None, column)
        row = position + 1 if rows is None or position >= len(rows) else int(rows[position])
        return Fault(cause, file, row, column)
