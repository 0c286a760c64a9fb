"""All of Julia's start-up: once in a process, only when needed, and never with a download."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pybilevel.engines.julia.installation import ADVICE, find_installation, juliacall_option
from pybilevel.errors import SolverError

# The numbers cross as one buffer each way. Typed as `Py`, the arguments need no conversion rules,
# which Julia would otherwise compile in every process.
_ENTRY = """
import PriceMakers
using PythonCall: Py, pybytes, pyconvert, pyfunc, pytruth, pytuple
pyfunc() do request::Py, numbers::Py, listener::Py
    given = collect(reinterpret(Float64, pybytes(Vector{UInt8}, numbers)))
    listen(phase, seconds, objective, bound) = pytruth(listener(phase, seconds, objective, bound))
    reply, found = PriceMakers.solve_packed(pyconvert(String, request), given, listen)
    return pytuple((reply, pybytes(collect(reinterpret(UInt8, found)))))
end
"""

#: Hears the phase, seconds, objective and bound, and returns whether to stop.
Listener = Callable[..., bool]


@dataclass
class _State:
    entry: Callable[[str, bytes, Listener], tuple[str, bytes]] | None = None
    process: int | None = None
    failure: str = ""


_state = _State()


def obstacle() -> str:
    """Why Julia cannot run, with what to do about it; empty if it can."""
    if _state.entry or _state.failure:
        return _state.failure
    fault = find_installation().fault
    return f"{fault}. {ADVICE}" if fault else ""


def require() -> None:
    if cause := obstacle():
        raise SolverError(f"the Julia engine cannot run: {cause}")


def can_host() -> bool:
    """juliacall is safe only on the main thread, and Julia does not survive a fork."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    return on_main_thread and _state.process in (None, os.getpid())


def call(request: str, numbers: bytes, listener: Listener) -> tuple[str, bytes]:
    """`PriceMakers.solve_packed`, on text and bytes."""
    require()
    if _state.entry is None:
        listener("starting Julia", 0.0)
        _start()
    assert _state.entry is not None
    try:
        return _state.entry(request, numbers, listener)
    except Exception as error:
        raise SolverError(f"Julia failed: {_first_line(error)}") from error


def _start() -> None:
    _state.process = os.getpid()
    try:
        with _streams_kept_blocking():
            _state.entry = _import_juliacall().newmodule("pybilevel").seval(_ENTRY)
    except Exception as error:  # juliacall raises the bare class
        _state.failure = f"Julia did not start ({_first_line(error)}). {ADVICE}"
        require()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _import_juliacall() -> Any:
    if "juliacall" in sys.modules:
        return sys.modules["juliacall"]
    found = find_installation()
    # Given both of these, juliacall leaves out juliapkg, which might download something.
    settings = {"EXE": str(found.executable), "PROJECT": str(found.project)}
    settings["AUTOLOAD_IPYTHON_EXTENSION"] = "no"
    if (juliacall_option("threads") or os.environ.get("JULIA_NUM_THREADS", "1")) != "1":
        # Julia's threads meet for garbage collection through a signal.
        settings["HANDLE_SIGNALS"] = "yes"
    with _environment_defaults({f"PYTHON_JULIACALL_{key}": it for key, it in settings.items()}):
        import juliacall
    return juliacall


@contextmanager
def _streams_kept_blocking() -> Iterator[None]:
    """Julia makes standard pipes non-blocking, and Python's reads and writes then lose data."""
    blocking = []
    for stream in range(3):
        # A stream may be closed, and Windows has no such mode before Python 3.12.
        with suppress(OSError, AttributeError):
            blocking += [stream] if os.get_blocking(stream) else []
    try:
        yield
    finally:
        for stream in blocking:
            os.set_blocking(stream, True)


@contextmanager
def _environment_defaults(defaults: dict[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
