"""Keep a standing offer from ending exactly on a rival's step, where its price is luck."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pybilevel.case.scale import tick_of
from pybilevel.clearing.offers import clear_offers
from pybilevel.errors import CaseError, SolverError
from pybilevel.model.arrays import ABSENT
from pybilevel.program import Flags, Floats, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column
from pybilevel.studies.bidding.offers.standing import StandingOffers
from pybilevel.studies.bidding.problem import BidProblem
from pybilevel.studies.bidding.request import Request
from pybilevel.studies.bidding.verification import promised_prices, quantity_unit

#: How much less a standing offer sells where it would end exactly on a rival's step, in its unit.
_BACK_OFF = 4e-4
_MOST_SOLVES = 20


def backed_off(
    offers: StandingOffers, problem: BidProblem, solution: Solution, part: float
) -> StandingOffers:
    """Shrink the offers a little at the times when growing them a little would lose revenue.

    Shrinking all of a time's quantities in proportion leaves the seller's favourite as the only
    price. `part` is how much of the usual step back is taken.
    """
    share = part * _share(offers, problem)
    factor = 1 - share * _loses(offers.scaled(1 + share), problem, solution)
    if "least_end" not in problem.form.owner.columns:
        return offers.scaled(factor)
    # What must be offered stays whole, unless the luck is at that very quantity.
    at_the_end = _loses(offers.scaled(factor, 1 + share), problem, solution)
    return offers.scaled(factor, np.where(at_the_end, factor, 1.0))


def backed_off_by_lots(problem: BidProblem, solution: Solution, request: Request) -> Solution:
    """Whole lots cannot shrink a little, so solve again with a lot less at those times.

    The first solve's bound still holds. An engine's own rounding needs none of this.
    """
    model, program, bound = problem.form.owner, problem.form.program, solution.bound
    counts = [at.to_numpy().ravel() for name, at in model.columns.items() if name.endswith("_lots")]
    if not counts:
        return solution
    lots, time = np.concatenate(counts), model.position_along("time")
    for _ in range(_MOST_SOLVES):
        offers = StandingOffers.of(model.column_values(solution.values), solution.curves, 0.0)
        grown = offers.scaled(1 + _share(offers, problem))
        count = solution.values[lots].round() * _loses(grown, problem, solution)[time[lots]]
        if not count.any() or solution.status == "interrupted":
            break
        lower, upper = program.leader.lower.copy(), program.leader.upper.copy()
        upper[lots[count > 0]], lower[lots[count < 0]] = count[count > 0] - 1, count[count < 0] + 1
        program = replace(program, leader=replace(program.leader, lower=lower, upper=upper))
        try:
            solution = request.solve(program, model)
        except (CaseError, SolverError):
            break  # The units cannot sell less, and the second clearing will say what that costs.
    return request.with_bound(solution, bound)


def _joins_steps(problem: BidProblem) -> bool:
    time, blocks = problem.form.owner.position_along("time"), problem.form.program.blocks
    return any(np.ptp(time[block.columns]) for block in blocks if block.steps)


def _share(offers: StandingOffers, problem: BidProblem) -> Floats:
    """For each time, the share of its quantities that is a little."""
    largest = np.abs(np.c_[offers.energy.reshape(len(offers.price), -1), offers.reserve]).max(1)
    largest = np.full_like(largest, largest.max()) if _joins_steps(problem) else largest
    return _BACK_OFF / np.maximum(largest / quantity_unit(problem.form), 0.01)


def _loses(trial: StandingOffers, problem: BidProblem, solution: Solution) -> Flags:
    """The times at which these offers fetch less than the solution promised."""
    case, form, values = problem.case, problem.form, solution.values
    time = form.owner.position_along("time")
    cleared = clear_offers(case, form.market, trial.for_clearing(case))
    lost = (promised_prices(form, solution) - prices_by_column(form.owner, cleared)) * values
    noise = solution.scale.price * (1e-6 * np.abs(values) + 1e-9 * quantity_unit(form))
    risky = (lost > tick_of(case) * np.abs(values) + noise) & (time != ABSENT)
    return np.isin(np.arange(len(case.time)), time[risky]) | (risky.any() and _joins_steps(problem))
