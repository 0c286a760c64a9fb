"""The bridge to the Julia package `PriceMakers`. Importing it starts no Julia."""

from __future__ import annotations

import json
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pybilevel.engines.failures import (
    InfeasibleLeaderError,
    MethodUnsuitedError,
    StoppedWithoutAnswerError,
    UnpricedFollowerError,
)
from pybilevel.engines.julia import runtime, sidecar
from pybilevel.engines.julia.installation import ADVICE, find_installation
from pybilevel.engines.julia.packing import pack, split, unpack
from pybilevel.engines.julia.probe import known_verdict, probe
from pybilevel.errors import CaseError, SolverError
from pybilevel.program import Floats, Options, Program, Progress, Solution

_FAILURES = {"MethodUnsuited": MethodUnsuitedError, "InvalidProgram": CaseError}


def is_running() -> bool:
    """Whether a solve on this thread would find a Julia that has started."""
    return runtime.is_running() if runtime.can_host() else sidecar.is_running()


def obstacle() -> str:
    """Why Julia is known not to run, with what to do about it; else empty. Starts nothing."""
    if is_running():
        return ""
    found = find_installation()
    fault = found.fault or ((verdict := known_verdict(found)) and verdict.fault)
    return f"{fault}. {ADVICE}" if fault else ""


def require() -> None:
    if cause := obstacle():
        raise SolverError(f"the Julia engine cannot run: {cause}")


def solve(program: Program, options: Options) -> Solution:
    """The time limit does not count Julia's start, which a process pays for once."""
    return _Call(options).solve(program)


def attempt(program: Program, options: Options) -> tuple[Solution | str, float]:
    """Julia's answer, or else why the highs engine should have the program; and the time used."""
    exchange = _Call(options)
    try:
        return exchange.solve(program), exchange.seconds
    except (MethodUnsuitedError, SolverError) as error:
        if exchange.stopped:
            raise
        exchange.show(f"turning to the highs engine: {error}", exchange.seconds)
        return str(error), exchange.seconds


def call(method: str, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The arrays with which Julia answers a short task that is no bilevel program."""
    exchange = _Call(Options())
    header, numbers = exchange.send(method, arrays)
    if exchange.stopped:
        raise KeyboardInterrupt
    if "failure" in header:
        raise _FAILURES.get(header["failure"], SolverError)(header["message"])
    return dict(zip(header["names"], split(numbers, header["lengths"]), strict=True))


class _Call:
    """One solve. Nothing may be raised through Julia, so the listener keeps it for afterwards."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._raised: BaseException | None = None
        self.stopped, self.seconds = False, 0.0

    def solve(self, program: Program) -> Solution:
        arrays, options = pack(program), self._options
        arrays |= {"gap": np.array([options.gap]), "time_limit": np.array([options.time_limit])}
        arrays["start_is_best_schedule"] = np.array([float(program.start_is_best_schedule)])
        header, numbers = self.send(options.method, arrays)
        if "failure" in header:
            raise _as_exception(header, program)
        return unpack(program, header, numbers)

    def send(self, method: str, arrays: Mapping[str, Floats]) -> tuple[dict[str, Any], Floats]:
        lengths = [len(array) for array in arrays.values()]
        request = json.dumps({"method": method, "names": [*arrays], "lengths": lengths})
        host = runtime.call if runtime.can_host() else sidecar.call
        with self._noting_ctrl_c():
            self._try_in_a_child()
            given = np.concatenate([*arrays.values()], dtype=float)
            reply, numbers = host(request, given.tobytes(), self.show)
        if self._raised:
            raise self._raised
        return json.loads(reply), np.frombuffer(numbers).copy()

    def _try_in_a_child(self) -> None:
        if is_running():
            return
        found = find_installation()
        if not found.fault and known_verdict(found) is None:
            self.show("checking that Julia starts", 0.0)
            try:
                probe(found, lambda: self.stopped)
            except KeyboardInterrupt as stop:
                raise self._raised or stop from None
        require()

    def show(self, phase: str, seconds: float, *figures: float) -> bool:
        """Report progress. Returns whether the solve should stop."""
        self.seconds = seconds
        if self._options.progress and not self._raised:
            try:
                self._options.progress(Progress(phase, seconds, *figures))
            except KeyboardInterrupt:
                self.stopped = True
            except BaseException as error:
                self._raised, self.stopped = error, True
        return self.stopped

    @contextmanager
    def _noting_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C asks for the best answer so far, and a second one gives up."""

        def note(*_: object) -> None:
            if self.stopped:
                self._raised = self._raised or KeyboardInterrupt()
            self.stopped = True

        on_main_thread = threading.current_thread() is threading.main_thread()
        if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _as_exception(header: Mapping[str, Any], program: Program) -> Exception:
    kind, message = header["failure"], header["message"]
    if kind == "InfeasibleLeader":
        from pybilevel.engines.highs import _conflicting_rows

        return InfeasibleLeaderError(message, _conflicting_rows(program))
    if kind == "UnpricedFollower":
        # Julia counts from 1.
        block = header["block"]
        message = message.replace(f"follower {block + 1}", f"follower {block}", 1)
        return UnpricedFollowerError(message, block)
    if stop := header.get("stop"):
        return StoppedWithoutAnswerError(message, stop == "interrupted")
    return _FAILURES.get(kind, SolverError)(message)
