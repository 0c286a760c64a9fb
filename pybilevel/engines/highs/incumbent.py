"""The incumbent of a search: the best feasible bid so far, and the best proven bound on profit."""

from __future__ import annotations

import math

from pybilevel.engines.failures import StoppedWithoutAnswerError
from pybilevel.engines.highs.clock import Clock
from pybilevel.engines.worst_case import worst_case
from pybilevel.errors import SolverError
from pybilevel.program import Floats, Program, Solution, Status, relative_gap

#: Solvers' own tolerances leave about this much between a bound and the optimum.
GAP_NOISE = 1e-7
#: A bound this far under a feasible profit is no rounding error.
_IMPOSSIBLE = 1e-5


class Incumbent:
    """`clock` is where progress goes; a subproblem's is `quiet`."""

    def __init__(self, program: Program, gap: float, clock: Clock, *, quiet: bool = False) -> None:
        self.program, self.gap, self.clock, self._quiet = program, gap, clock, quiet
        self.objective, self.bound = -math.inf, math.inf
        self.values: Floats | None = None
        self.prices: list[Floats] = []
        self.followers: list[Floats] | None = None
        #: Set when time ran out on work that the gap does not show.
        self.cut_short = False

    @property
    def proven(self) -> bool:
        return relative_gap(self.objective, self.bound) <= self.gap + GAP_NOISE

    def update(
        self, values: Floats, prices: list[Floats], followers: list[Floats] | None = None
    ) -> bool:
        """Keep a feasible point unless it is worse. Returns whether it is clearly better."""
        program = self.program
        profit = program.scenario_profit(values, prices, followers)
        objective = worst_case(profit, program.probability, program.risk)[0]
        noise = 1e-10 * max(abs(objective), 1)
        better = objective > self.objective + 100 * noise
        if objective >= self.objective - noise:
            self.objective, self.values = objective, values
            self.prices, self.followers = prices, followers
        return better

    def tighten(self, bound: float) -> None:
        self.bound = min(self.bound, bound)

    def report(self, phase: str) -> None:
        if not self._quiet:
            self.clock.report(phase, self.objective, self.bound)

    def watch(self, objective: float, bound: float) -> bool:
        """Show a running branch and bound. Returns whether the gap is closed with its help."""
        objective = max(self.objective, objective if math.isfinite(objective) else -math.inf)
        bound = min(self.bound, bound if math.isfinite(bound) else math.inf)
        if not self._quiet:
            self.clock.report("branching", objective, bound, record=False)
        return relative_gap(objective, bound) <= 0.99 * self.gap

    def solution(self, method: str, *, finished: bool) -> Solution:
        stop: Status = "interrupted" if self.clock.interrupted else "time_limit"
        if self.values is None:
            early = "before any feasible answer was found"
            if finished:
                raise SolverError(f"the method ended {early}")
            cause = f"the solve was stopped ({stop}) {early}"
            raise StoppedWithoutAnswerError(cause, stop == "interrupted")
        if self.objective - self.bound > _IMPOSSIBLE * max(abs(self.objective), 100):
            raise SolverError(
                f"numerical trouble: the bound {self.bound:.9g} is under the feasible profit "
                f"{self.objective:.9g}. Figures of very different sizes in one case can cause this"
            )
        ended: Status = "local" if method == "penalty" else "feasible"
        profit = self.program.scenario_profit(self.values, self.prices, self.followers)
        return Solution(
            status=stop
            if self.cut_short
            else "optimal"
            if self.proven
            else ended
            if finished
            else stop,
            method=method,
            objective=self.objective,
            bound=max(self.bound, self.objective),
            values=self.values,
            prices=self.prices,
            scenario_profit=profit,
            followers=self.followers,
            history=tuple(self.clock.history),
        )
