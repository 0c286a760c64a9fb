"""Let Ctrl-C through while a compiled solver is busy."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

#: The names of the threads that are started here begin with this.
SOLVER_THREAD = "pybilevel-solver"
#: On a thread of `meanwhile`, the event that is set once nobody waits for the work any more.
UNWANTED: ContextVar[threading.Event | None] = ContextVar("unwanted", default=None)


def run_interruptibly(work: Callable[[], T], stop: threading.Event, grace: float = math.inf) -> T:
    """Do `work` on another thread, since Python hears no signal while a solver holds this one.

    The first Ctrl-C sets `stop`, at which the work should hand over what it has. A second one
    gives up, and so does the passing of `grace` seconds: some phases of a solver ask for no news.
    """
    pool = ThreadPoolExecutor(1, thread_name_prefix=SOLVER_THREAD)
    future, deadline = None, math.inf
    try:
        future = pool.submit(work)
        while not future.done():
            try:
                wait([future], timeout=0.2)
            except KeyboardInterrupt:
                if stop.is_set():
                    raise
                stop.set()
                deadline = time.monotonic() + grace
            if time.monotonic() > deadline:
                raise KeyboardInterrupt
        return future.result()
    except KeyboardInterrupt:
        stop.set()
        raise
    finally:
        pool.shutdown(wait=bool(future and future.done()))


@contextmanager
def meanwhile(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Do `work` on another thread during the block, which gets a function that waits for its value.

    Leaving the block early, as at Ctrl-C, sets `UNWANTED`, at which the work should give up.
    """
    unwanted = threading.Event()
    pool = ThreadPoolExecutor(1, SOLVER_THREAD, UNWANTED.set, (unwanted,))
    future = None

    def value() -> T:
        assert future
        # On Windows, a wait with no end hears no Ctrl-C.
        while not future.done():
            wait([future], timeout=0.2)
        return future.result()

    try:
        future = pool.submit(work)
        yield value
    finally:
        unwanted.set()
        pool.shutdown(wait=bool(future and future.done()))
