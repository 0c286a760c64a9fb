"""The bid of an owner whose market commits the rivals' units after it has seen the offers.

The owner offers quantities at any price, which gives the market the least reason to start a unit.
Every candidate is put to a new unit commitment, and counts at the prices that this leads to.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from pybilevel.clearing.integer import NoCommitmentInTimeError
from pybilevel.engines.failures import MethodUnsuitedError
from pybilevel.engines.highs.clock import OutOfTimeError
from pybilevel.engines.switching import Switching
from pybilevel.errors import CaseError
from pybilevel.model.arrays import Arrays
from pybilevel.model.formulation import Formulation, formulate
from pybilevel.program import Flags, Floats, Leader, Progress, Solution, Status
from pybilevel.studies.bidding.problem import BidProblem, uncommitted_rivals
from pybilevel.studies.bidding.request import Request
from pybilevel.studies.bidding.rivals.fragility import adverse_pricing, with_fragility
from pybilevel.studies.bidding.rivals.price_maker import bid_against_rivals, in_mode
from pybilevel.studies.bidding.rivals.surviving import Survivor, surviving
from pybilevel.studies.bidding.rivals.trust_region import near_prices
from pybilevel.studies.common.recommitment import LEAST_SECONDS, Recommitted, switches_of

#: How far the quantities may move from the best so far, as a share of their range, at the least.
_LEAST_RADIUS = 0.01
_MOST_ROUNDS = 20
#: The best offer stays clear of a tie between commitments, which costs about this share of it.
_CLEARANCE_GAP = 1e-4


def bid_responsively(problem: BidProblem, request: Request) -> tuple[xr.Dataset, Solution]:
    if request.mode == "curve" or request.rules.lot_mw or request.imbalance_charge is not None:
        raise CaseError(
            'commitment="responsive" takes offers="quantity" or "schedule", with no lot_mw and no '
            "imbalance_charge"
        )
    if not switches_of(problem.form.market).any():
        return bid_against_rivals(problem, request)
    search = _Search(problem, request)
    best, solution = search.run()
    with adverse_pricing(best.problem, solution, request) as adverse:
        result, verdict = best.result(solution, request.mode)
        return with_fragility(result, best.problem, solution, verdict, request, adverse), solution


def _among_switches(free: Arrays) -> Flags:
    """The rows that hold only switches: starts, stops, and least times up and down."""
    return abs(free.matrix) @ (~switches_of(free)).astype(float) == 0


def _loosely_committed(problem: BidProblem, free: Arrays) -> Formulation:
    """The bid without those rows, in which each step may have any share of a unit on."""
    dropped = _among_switches(free)
    loose = replace(
        free,
        row_lower=np.where(dropped, -np.inf, free.row_lower),
        row_upper=np.where(dropped, np.inf, free.row_upper),
    )
    form = formulate(problem.case, problem.form.owner, loose)
    return replace(form, program=replace(form.program, risk=problem.form.program.risk))


class _Search:
    def __init__(self, problem: BidProblem, request: Request) -> None:
        at_cost, problem = problem.form.program.start, in_mode(problem, request)
        self._problem, self._request, self._began = problem, request, time.monotonic()
        #: The commitment that goes with the start, where that is the dispatch at cost.
        self._competitive = None
        if problem.form.program.start is at_cost:
            self._competitive = Recommitted(problem.form.market, problem.competitive.gap)
        self._free = uncommitted_rivals(problem)
        self._loose = _loosely_committed(problem, self._free)
        self._best: Survivor | None = None
        self._bound, self._history = np.inf, list[Progress]()
        self._start = problem.form.program.start
        self._ran: dict[str, str] = {"method": "regions", "engine": "highs"}
        self._commitment_seconds = 0.0

    @property
    def _seconds(self) -> float:
        return self._request.remaining.time_limit

    def run(self) -> tuple[Survivor, Solution]:
        status: Status | None = None
        try:
            with suppress(MethodUnsuitedError, OutOfTimeError):
                if self._request.options.method in ("auto", "regions"):
                    self._add_commitments()
            if not self._is_proven():
                status = self._stay_near()
        except KeyboardInterrupt:
            if self._best is None:
                raise
            status = "interrupted"
        assert self._best is not None
        status = "optimal" if self._is_proven() else status
        status = status or ("local" if self._bound == np.inf else "feasible")
        return self._best, self._solution(status)

    def _solution(self, status: Status) -> Solution:
        assert self._best is not None
        found = self._best.solution
        return replace(
            found,
            status=status,
            bound=max(self._bound, found.objective),
            history=tuple(self._history),
            method=self._ran["method"],
            engine=self._ran["engine"],
            engine_reason=self._ran.get("reason", "only highs generates commitments"),
        )

    def _is_proven(self) -> bool:
        gap = max(self._request.options.gap, _CLEARANCE_GAP)
        return self._best is not None and self._solution("local").gap <= gap

    def _try(
        self, values: Floats, *, exact: bool = False, known: Recommitted | None = None
    ) -> Survivor:
        # With no commitment to begin from, the MILP takes long to find a good one.
        start = None if exact or self._best is None else self._best.problem.form.market
        share = 0.5 if start is None else 0.25
        began, seconds = time.monotonic(), max(share * self._seconds, LEAST_SECONDS)
        try:
            found = surviving(
                self._problem, self._free, values, seconds, exact=exact, known=known, start=start
            )
        except NoCommitmentInTimeError as error:
            if self._best is None:
                raise
            raise OutOfTimeError from error
        self._commitment_seconds = time.monotonic() - began
        if self._best is None or found.rank > self._best.rank:
            self._best = found
        objective = self._best.solution.objective
        progress = Progress(
            "committing again", time.monotonic() - self._began, objective, self._bound
        )
        self._history.append(progress)
        if self._request.options.progress:
            self._request.options.progress(progress)
        return found

    def _add_commitments(self) -> None:
        """Exact where each step's commitments are few enough to list. It has half of the time."""
        problem, free, switch = self._problem, self._free, switches_of(self._free)
        own_rows, form = _among_switches(free), self._loose
        switches = Leader(
            -free.cost[switch],
            free.lower[switch],
            free.upper[switch],
            free.integer[switch],
            free.position_along("scenario")[switch],
            free.matrix[own_rows][:, switch],
            free.row_lower[own_rows],
            free.row_upper[own_rows],
        )
        number = np.where(switch, np.cumsum(switch) - 1, -1)
        master = Switching(
            form.program,
            switches,
            [number[part.columns] for part in form.parts],
            replace(self._request.options, time_limit=self._seconds / 2),
        )
        market = problem.form.market
        while not self._is_proven() and master.add_rival(market.lower[switch]):
            values, bound = master.solve()
            self._bound = min(self._bound, bound)
            if values is None:
                return
            market = self._try(values, exact=True).problem.form.market

    def _stay_near(self) -> Status | None:
        """Improve on the quantities at cost, and then on a bid against units that may be partly on.

        The first is a sure answer, and earns more than offers at cost where it ends on a step.
        """
        try:
            if self._start is not None and self._competitive:
                self._try(self._start, known=self._competitive)
                self._improve()
            before = self._best
            self._try_bid(self._loose, self._loose.program.leader, self._start)
            if self._start is not None and not self._competitive and not self._beats_cost():
                self._try(self._start)
            if self._best is not before or not self._competitive:
                self._improve()
        except OutOfTimeError:
            return "time_limit"
        return None

    def _improve(self) -> None:
        """Bid with the best offer's commitment held, ever nearer to that offer while bids fail."""
        radius = 1 / 3
        for _ in range(_MOST_ROUNDS):
            if radius < _LEAST_RADIUS or self._is_proven() or (centre := self._best) is None:
                return
            leader = near_prices(centre.problem, centre.solution, radius)
            least = centre.solution.objective + self._worth_a_try(centre)
            if not self._try_bid(centre.problem.form, leader, centre.solution.values, least):
                return
            radius /= 3 if self._best is centre else 1

    def _try_bid(
        self, form: Formulation, leader: Leader, start: Floats | None, least: float = -np.inf
    ) -> bool:
        """Whether the best bid promised more than `least`, and so was put to a new commitment."""
        needed = min(2.5 * self._commitment_seconds, 2 * LEAST_SECONDS)
        if self._best is not None and self._seconds <= needed:
            raise OutOfTimeError
        program = replace(form.program, leader=leader, start=start, curves=())
        # The next commitment moves the profit by more than a tight gap would.
        gap = max(self._request.options.gap, 0.01)
        bid = self._request.solve(
            program, form.owner, time_limit=self._seconds / 5, gap=gap, progress=None
        )
        self._ran = {"method": bid.method, "engine": bid.engine, "reason": bid.engine_reason}
        if bid.objective > least:
            self._try(bid.values)
        if bid.status == "interrupted":
            raise KeyboardInterrupt
        return bid.objective > least

    def _worth_a_try(self, centre: Survivor) -> float:
        return max(self._request.options.gap / 2, _CLEARANCE_GAP) * abs(centre.solution.objective)

    def _beats_cost(self) -> bool:
        """Whether the best answer earns more than the start would: at cost, or doing nothing."""
        program, best = self._problem.form.program, self._best
        at_cost = program.probability @ self._problem.at_cost_profit
        wanted = float(at_cost) if self._request.mode == "quantity" else 0.0
        wanted -= _CLEARANCE_GAP * abs(wanted)
        if best is None or best.doubtful:
            return False
        return bool(program.probability @ best.solution.scenario_profit >= wanted)
