"""Which engine gets a program, and why. "auto" goes by expected time, with Julia's start in it."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass

from pybilevel.errors import CaseError, CaseWarning
from pybilevel.program import MANY_SCENARIOS, Options, Program

ENGINES = ("auto", "highs", "julia")

# Rough fits to the cases of benchmarks/run.py. They only need to tell seconds from minutes.
_SECONDS_PER_BLOCK, _SECONDS_PER_ENTRY = 0.002, 1.5e-5
_JULIA_START_SECONDS = 4.0
#: Julia's time as a share of the highs engine's, once it has started, as benchmarks/engines.py
#: measures it on one thread; and the factor for two threads.
_JULIA_SHARE = {"quantities": 0.8, "curves": 0.6}
_WITH_THREADS = 0.6


@dataclass(frozen=True)
class Choice:
    engine: str
    reason: str
    #: Whether the other engine may take over if this one fails.
    is_automatic: bool = True

    @property
    def attrs(self) -> dict[str, str]:
        """For a result."""
        return {"engine": self.engine, "engine_reason": self.reason}


def choose(engine: str, program: Program | None = None, options: Options | None = None) -> Choice:
    """Fails at once if the engine that is named cannot run.

    Without a `program`, the choice is for a study that solves many small ones.
    """
    named = _with_default(engine)
    if named == "julia":
        from pybilevel.engines import julia

        julia.require()
    if named != "auto":
        source = "it was asked for" if named == engine else "PYBILEVEL_ENGINE names it"
        return Choice(named, source, is_automatic=False)
    if cause := _why_auto_has_no_julia():
        return Choice("highs", cause)
    if program is None:
        return Choice("highs", "the programs are too small to gain from Julia")
    return _by_expected_time(program, options or Options())


def choose_engine(engine: str) -> str:
    """The name alone: never "auto"."""
    return choose(engine).engine


def without_julia(engine: str, study: str) -> Choice:
    """For a `study` that only clears markets. Whoever asked for Julia is told."""
    reason = f"{study} solves no bilevel program"
    if engine == "julia":
        warnings.warn(f"Julia is not used: {reason}", CaseWarning, stacklevel=4)
    return Choice("highs", reason)


def meaning_of_auto() -> str:
    if (named := _with_default("auto")) != "auto":
        return f"{named}, as PYBILEVEL_ENGINE names it"
    if cause := _why_auto_has_no_julia():
        return f"highs, as {cause}"
    return "whichever engine is expected to finish first"


def _with_default(engine: str) -> str:
    """PYBILEVEL_ENGINE says what "auto" means."""
    if engine != "auto":
        return engine
    default = os.environ.get("PYBILEVEL_ENGINE") or "auto"
    if default not in ENGINES:
        raise CaseError(f"PYBILEVEL_ENGINE must be one of {', '.join(ENGINES)}, not {default!r}")
    return default


def _why_auto_has_no_julia() -> str:
    from pybilevel.engines import julia
    from pybilevel.engines.julia.installation import find_installation

    if not find_installation().switched_on:
        return "`pybilevel julia setup` has not been run"
    return julia.obstacle()


def _by_expected_time(program: Program, options: Options) -> Choice:
    from pybilevel.engines import julia
    from pybilevel.workers.executor import chosen_cluster

    many = options.method == "auto" and len(program.probability) > MANY_SCENARIOS
    if (many or options.method == "benders") and chosen_cluster() is not None:
        return Choice("highs", "only highs spreads the scenarios over Dask workers")
    if options.method == "kkt":
        return Choice("highs", "kkt spends its time in the same MILP solver on either engine")
    entries = sum(block.matrix.nnz for block in program.blocks)
    work = _SECONDS_PER_BLOCK * len(program.blocks) + _SECONDS_PER_ENTRY * entries
    start = 0.0 if julia.is_running() else _JULIA_START_SECONDS
    share = _JULIA_SHARE["curves" if program.curves else "quantities"]
    share *= 1.0 if julia.runtime.threads() == "1" else _WITH_THREADS
    on_highs = min(work, options.time_limit)
    on_julia = min(work * share, options.time_limit) + start
    reason = f"highs was expected to take {on_highs:.1f} s, and Julia {on_julia:.1f} s"
    reason += f" with {start:.0f} s to start" if start else ""
    return Choice("julia" if on_julia < on_highs else "highs", reason)
