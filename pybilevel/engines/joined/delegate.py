"""Hand a model to the chosen engine within the time that is left, and keep the bound it proves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pybilevel.engines.failures import StoppedWithoutAnswerError
from pybilevel.engines.highs.clock import OutOfTimeError
from pybilevel.engines.highs.incumbent import Incumbent
from pybilevel.engines.highs.modelling import Linear
from pybilevel.errors import SolverError
from pybilevel.program import FIRST_STAGE, Floats, Options, Program, Progress, Solution

Engine = Callable[[Program, Options], Solution]

#: A relaxation may stop this share of the asked gap short of its optimum.
_RELAXATION_GAP = 0.05


class Delegate:
    """Every model given to it must be a relaxation of `best`'s program, or the same thing."""

    def __init__(self, engine: Engine, asked: str, best: Incumbent) -> None:
        self.engine, self.asked, self._best = engine, asked, best
        self._last: Solution | None = None

    def relax(self, model: Linear, program: Program) -> Floats:
        """The optimum of the model with no integers, which is scored as `program` is."""
        model = replace(model, integer=np.zeros(len(model.integer), dtype=bool))
        found = self.solve(_posed(model, program), _RELAXATION_GAP * self._best.gap)
        self._best.report("relaxation")
        self._best.clock.check()
        return found.values

    def branch(self, model: Linear, program: Program, start: Floats) -> Floats | None:
        """The model's best point; None if the bound closed the gap before one was found."""
        try:
            return self.solve(replace(_posed(model, program), start=start)).values
        except _ProvenError:
            return None

    def solve(self, program: Program, gap: float | None = None) -> Solution:
        best, clock, enough = self._best, self._best.clock, []
        clock.check()

        def show(progress: Progress) -> None:
            best.tighten(progress.bound)
            clock.report(progress.phase, best.objective, best.bound, record=False)
            if best.proven and progress.phase == "branching" and not program.blocks:
                enough.append(True)
            if clock.interrupted or enough:
                raise KeyboardInterrupt

        options = Options(self.asked, best.gap if gap is None else gap, clock.remaining, show)
        try:
            self._last = found = self.engine(program, options)
        except SolverError as error:
            if enough:
                raise _ProvenError from error
            if isinstance(error, StoppedWithoutAnswerError) and error.interrupted:
                clock.interrupt()
            if isinstance(error, StoppedWithoutAnswerError) or clock.remaining <= 0:
                raise OutOfTimeError from error
            raise
        best.tighten(found.bound)
        if found.status == "interrupted" and not enough:
            clock.interrupt()
        return found

    def signed(self, solution: Solution) -> Solution:
        """With the engine and method that ran last."""
        if (last := self._last) is None:
            return solution
        return replace(
            solution, method=last.method, engine=last.engine, engine_reason=last.engine_reason
        )


class _ProvenError(Exception):
    pass


def _posed(model: Linear, program: Program) -> Program:
    """Copies of the leader's columns come with no scenario, and take that of their rows."""
    entries, scenario = model.matrix.tocoo(), model.scenario.copy()
    row_scenario = np.full(len(model.row_lower), FIRST_STAGE)
    np.maximum.at(row_scenario, entries.row, scenario[entries.col])
    added = entries.col >= len(program.leader.lower)
    np.maximum.at(scenario, entries.col[added], row_scenario[entries.row[added]])
    leader = replace(model, scenario=scenario)
    return Program(leader, (), program.probability, program.constant, program.risk)
