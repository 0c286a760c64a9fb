"""All of Julia's start-up: once in a process, only when needed, and never with a download."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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

Entry = Callable[[str, bytes, Callable[[str, float, float, float], bool]], tuple[str, bytes]]


@dataclass
class _State:
    entry: Entry | None = None
    process: int | None = None
    failure: str = ""


_state = _State()


def obstacle() -> str:
    """Why Julia cannot run here and now, with what to do about it; empty if it can."""
    if threading.current_thread() is not threading.main_thread():
        return 'Julia runs only on the main thread. Use workers=1, or the engine "highs"'
    if _state.process not in (None, os.getpid()):
        return 'Julia does not survive a fork. Start processes by "spawn"'
    if _state.entry or _state.failure:
        return _state.failure
    fault = find_installation().fault
    return f"{fault}. {ADVICE}" if fault else ""


def require() -> None:
    if cause := obstacle():
        raise SolverError(f"the Julia engine cannot run: {cause}")


def is_started() -> bool:
    return _state.entry is not None


def entry() -> Entry:
    """`PriceMakers.solve_packed`, on text and bytes."""
    require()
    if _state.entry is None:
        _state.process = os.getpid()
        try:
            _state.entry = _import_juliacall().newmodule("pybilevel").seval(_ENTRY)
        except Exception as error:  # juliacall raises the bare class
            _state.failure = f"Julia did not start ({first_line(error)}). {ADVICE}"
            require()
    assert _state.entry is not None
    return _state.entry


def first_line(error: Exception) -> str:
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
def _environment_defaults(defaults: dict[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
