"""Engines solve a `Program`, and know nothing of electricity."""

from __future__ import annotations

from pybilevel.errors import SolverError
from pybilevel.program import Options, Program, Solution

ENGINES = ("auto", "highs", "julia")


def choose_engine(engine: str) -> str:
    """The engine that will run: never "auto". Fails at once if it cannot."""
    if engine == "julia":
        raise SolverError("the Julia engine is not installed")
    return "highs"


def solve(program: Program, options: Options, engine: str = "auto") -> Solution:
    choose_engine(engine)
    from pybilevel.engines import highs

    return highs.solve(program, options)
