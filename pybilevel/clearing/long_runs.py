"""Run HiGHS so that Ctrl-C ends a long clearing, such as a unit commitment."""

from __future__ import annotations

import threading
from typing import Any

import highspy

from pybilevel.interruption import UNWANTED, run_interruptibly

#: An LP with fewer entries ends within a second, and is not worth a thread.
_LARGE_LP = 50_000
#: Presolve and some heuristics never ask whether to stop. They are then left to end alone.
_GRACE_SECONDS = 1.0
_KINDS = highspy.cb.HighsCallbackType
_ASKING = (
    _KINDS.kCallbackMipInterrupt,
    _KINDS.kCallbackSimplexInterrupt,
    _KINDS.kCallbackIpmInterrupt,
)


def run(highs: highspy.Highs, *, is_milp: bool = False) -> None:
    """Raises KeyboardInterrupt at Ctrl-C: a clearing that is cut short has no valid prices."""
    stop = UNWANTED.get()
    if stop and stop.is_set():
        raise KeyboardInterrupt
    if not is_milp and highs.getNumNz() < _LARGE_LP:
        highs.run()
        return
    stop = stop or threading.Event()

    def answer(_kind: Any, _text: str, _out: Any, into: Any, _data: Any) -> None:
        into.user_interrupt = stop.is_set()

    highs.setCallback(answer, None)
    for kind in _ASKING:
        highs.startCallback(kind)
    run_interruptibly(highs.run, stop, _GRACE_SECONDS)
    if stop.is_set():
        raise KeyboardInterrupt
    for kind in _ASKING:
        highs.stopCallback(kind)
