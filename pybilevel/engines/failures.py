"""The errors with which an engine says why a bid has no answer.

They speak of rows and blocks. The studies restate them with the names of units and hours.
"""

from __future__ import annotations

from collections.abc import Sequence

from pybilevel.errors import CaseError, SolverError


class InfeasibleLeaderError(CaseError):
    """The leader has no feasible point. `rows` are rows of the leader in conflict, if known."""

    def __init__(
        self, cause: str = "the leader has no feasible point", rows: Sequence[int] = ()
    ) -> None:
        super().__init__(cause)
        self.rows = tuple(rows)


class UnpricedFollowerError(CaseError):
    """A block has no finite prices. `block` is its position in the program, if known."""

    def __init__(self, cause: str, block: int | None = None) -> None:
        super().__init__(cause)
        self.block = block


class StoppedWithoutAnswerError(SolverError):
    """Time ran out, or the solve was `interrupted`, before there was any feasible answer."""

    def __init__(self, cause: str, interrupted: bool = False) -> None:
        super().__init__(cause)
        self.interrupted = interrupted


class MethodUnsuitedError(CaseError):
    """The method cannot solve this program, though another may."""
