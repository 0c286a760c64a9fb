"""The bid of an owner that moves the price, in each mode of offering."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from pybilevel import program
from pybilevel.clearing.offers import clear_offers
from pybilevel.engines.failures import MethodUnsuitedError
from pybilevel.errors import CaseError
from pybilevel.model.arrays import ABSENT
from pybilevel.model.formulation import formulate
from pybilevel.program import Flags, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column
from pybilevel.studies.bidding.delivery import least_cost_point
from pybilevel.studies.bidding.headroom import headroom_value
from pybilevel.studies.bidding.offer_modes import Curve, highest_offer, offered_in_advance
from pybilevel.studies.bidding.problem import BidProblem
from pybilevel.studies.bidding.result import bid_result
from pybilevel.studies.bidding.standing_offers import StandingOffers
from pybilevel.studies.bidding.verification import offers_for, promised_prices, verify
from pybilevel.studies.results import variable

#: How much less a standing offer sells where it would end exactly on a rival's step, in MW.
_BACK_OFF = 4e-4


def in_mode(problem: BidProblem, mode: str, rules: Curve) -> BidProblem:
    """The problem with its offers made before the scenario is known, if the mode says so."""
    if mode == "quantity":
        return problem
    case, form = problem.case, problem.form
    model = offered_in_advance(form.owner, case, problem.owner, mode, rules)
    form = formulate(case, model, form.market)
    # Offering at cost is not the same in all scenarios, so it is no start here.
    start = least_cost_point(model) if mode == "schedule" else None
    restricted = replace(form.program, risk=problem.form.program.risk, start=start)
    if mode == "curve":
        sold = model.columns["sold_energy"].to_numpy()[..., 0]
        block = np.full(len(model.cost), ABSENT)
        for index, it in enumerate(restricted.blocks):
            block[it.columns] = index
        if len(np.unique(block[sold])) < sold.size:
            raise MethodUnsuitedError(
                "curves need hours that clear one by one, and the ramps, storage or shifting "
                'loads of others join them. Use offers="schedule" or "quantity"'
            )
        cap = highest_offer(rules, case.market["price_floor"], case.market["price_cap"])
        ends = model.columns.get("least_end")
        curves = tuple(
            program.Curve(
                blocks=block[columns],
                columns=columns,
                cap=cap,
                tick=case.market["tick"],
                steps=rules.max_steps,
                least_end=None if ends is None else int(ends[step]),
            )
            for step, columns in enumerate(sold.T)
        )
        restricted = replace(restricted, curves=curves)
    return replace(problem, form=replace(form, program=restricted))


def checked_result(problem: BidProblem, solution: Solution, mode: str) -> xr.Dataset:
    """The result, after the market has been cleared again with the offers."""
    case, form = problem.case, problem.form
    if mode == "quantity":
        verdict = verify(case, form, solution)
        result = bid_result(problem, solution, verdict)
        if not verdict.faults:
            worth = headroom_value(case, problem.owner, form, solution.values, verdict.promised)
            meaning = "worth to the owner of one more MW"
            result["headroom_value"] = variable("scenario time unit", worth, "$/MWh", meaning)
        return result
    if mode == "curve" and not solution.curves:
        raise CaseError('this engine gave no curves: use engine="highs"')
    values = form.owner.column_values(solution.values)
    standing = StandingOffers.of(values, solution.curves, case.market["price_floor"])
    standing = _backed_off(standing, problem, solution)
    prices = promised_prices(form, solution)
    offers = offers_for(case, form.owner, solution.values, prices, case.market["tick"])
    verdict = verify(case, form, solution, {**offers, **standing.for_clearing(case)})
    return standing.added_to(bid_result(problem, solution, verdict), mode)


def _backed_off(offers: StandingOffers, problem: BidProblem, solution: Solution) -> StandingOffers:
    """Shrink the offers a little at the times when growing them a little would lose revenue.

    There a quantity ends exactly on a rival's step, and the price is a matter of luck. Shrinking
    all of a time's quantities in proportion leaves the seller's favourite as the only price.
    """
    case, form, values = problem.case, problem.form, solution.values
    time = form.owner.position_along("time")
    largest = np.abs(np.c_[offers.energy.reshape(len(case.time), -1), offers.reserve]).max(axis=1)
    joined = any(np.ptp(time[block.columns]) for block in form.program.blocks)
    share = _BACK_OFF / np.maximum(
        np.full_like(largest, largest.max()) if joined else largest, 0.01
    )
    promised = promised_prices(form, solution)

    def loses(trial: StandingOffers) -> Flags:
        cleared = clear_offers(case, form.market, trial.for_clearing(case))
        lost = (promised - prices_by_column(form.owner, cleared)) * values
        risky = (lost > (case.market["tick"] + 1e-6) * np.abs(values) + 1e-9) & (time != ABSENT)
        return np.isin(np.arange(len(share)), time[risky]) | (joined and risky.any())

    factor = 1 - share * loses(offers.scaled(1 + share))
    if "least_end" not in form.owner.columns:
        return offers.scaled(factor)
    # What must be offered stays whole, unless the luck is at that very quantity.
    return offers.scaled(factor, np.where(loses(offers.scaled(factor, 1 + share)), factor, 1.0))
