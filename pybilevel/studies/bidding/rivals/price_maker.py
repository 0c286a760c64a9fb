"""The bid of an owner that moves the price, in each mode of offering."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from pybilevel.case.scale import tick_of
from pybilevel.clearing.offers import clear_offers
from pybilevel.errors import CaseError
from pybilevel.model.arrays import Arrays
from pybilevel.model.formulation import Formulation, formulate
from pybilevel.model.lots import in_whole_lots
from pybilevel.program import Program, Solution
from pybilevel.studies.bidding.delivery import idle_point, safe_start
from pybilevel.studies.bidding.headroom import headroom_value
from pybilevel.studies.bidding.imbalance import Imbalance
from pybilevel.studies.bidding.offers.allowed_prices import AllowedPrices
from pybilevel.studies.bidding.offers.modes import offered_in_advance
from pybilevel.studies.bidding.offers.standing import StandingOffers
from pybilevel.studies.bidding.problem import BidProblem
from pybilevel.studies.bidding.program_curves import with_curves
from pybilevel.studies.bidding.request import Request
from pybilevel.studies.bidding.result import bid_result, risk_adjusted
from pybilevel.studies.bidding.rivals.backing_off import backed_off, backed_off_by_lots
from pybilevel.studies.bidding.rivals.fragility import adverse_pricing, with_fragility
from pybilevel.studies.bidding.verification import offers_for, promised_prices, verify
from pybilevel.studies.common.results import variable


def bid_against_rivals(problem: BidProblem, request: Request) -> tuple[xr.Dataset, Solution]:
    """The result, after the market has been cleared again with the offers."""
    problem = in_mode(problem, request)
    solution = request.solve(problem.form.program, problem.form.owner)
    if request.mode == "quantity":
        return _checked_quantities(problem, solution, request), solution
    if request.mode == "curve" and not solution.curves:
        raise CaseError('this engine gave no curves: use engine="highs"')
    return _checked_offers(problem, backed_off_by_lots(problem, solution, request), request)


def in_mode(problem: BidProblem, request: Request) -> BidProblem:
    """The problem with its offers made before the scenario is known, if the mode says so."""
    case, form, lot_mw = problem.case, problem.form, request.rules.lot_mw
    if request.mode == "quantity":
        return replace(problem, form=replace(form, program=_from_the_better_start(problem)))
    model = form.owner
    if request.imbalance_charge is not None:
        alone = clear_offers(case, form.market, {}).duals["energy_balance"]
        buses = model.columns["sold_energy"].indexes["bus"]
        model = request.allowing_imbalance(model, alone.sel(bus=buses).to_numpy())
    model = offered_in_advance(model, case, problem.owner, request.mode, request.rules)
    form = _posed(problem, model, request)
    if lot_mw and (unrounded := _off_the_curves(form)):
        for trade in unrounded:
            model = in_whole_lots(model, trade, lot_mw)
        form = _posed(problem, model, request)
    # Offering at cost is not the same in all scenarios, so it is no start here.
    posed = replace(form.program, risk=problem.form.program.risk, start=safe_start(model))
    return replace(problem, form=replace(form, program=posed))


def _posed(problem: BidProblem, model: Arrays, request: Request) -> Formulation:
    form = formulate(problem.case, model, problem.form.market, problem.form.parts)
    allowed = _allowed(problem, request)
    return replace(form, program=with_curves(form.program, model, problem.case, request, allowed))


def _allowed(problem: BidProblem, request: Request) -> AllowedPrices:
    case, bus = problem.case, problem.form.owner.columns["sold_energy"].indexes["bus"][0]
    price = problem.competitive.outcome.duals["energy_balance"].sel(bus=bus).to_numpy()
    floor, cap = case.market["price_floor"], case.market["price_cap"]
    return AllowedPrices.of(request.rules, floor, cap, price, case.probability.to_numpy())


def _off_the_curves(form: Formulation) -> list[str]:
    """The trades that an engine will not round, as some of their blocks are on no curve."""
    rounded, program = np.zeros(len(form.owner.cost), dtype=bool), form.program
    for curve in program.curves:
        rounded[np.concatenate([program.blocks[at].columns for at in curve.blocks])] = True
    sold = {trade: form.owner.columns.get(f"sold_{trade}") for trade in ("energy", "reserve")}
    return [trade for trade, at in sold.items() if at is not None and not rounded[at].all()]


def _from_the_better_start(problem: BidProblem) -> Program:
    """Offering at cost can earn less than doing nothing, as where a unit pays to start."""
    posed, leader = problem.form.program, problem.form.program.leader
    unpaid, at_cost = replace(posed, blocks=()), risk_adjusted(posed, problem.at_cost_profit)
    cheapest = np.select([leader.profit > 0, leader.profit < 0], [leader.upper, leader.lower])
    if at_cost >= unpaid.scenario_profit(cheapest, []).max():
        return posed
    idle = idle_point(problem.form.owner)
    if idle is None or at_cost >= risk_adjusted(posed, unpaid.scenario_profit(idle, [])):
        return posed
    return replace(posed, start=idle)


def _checked_quantities(problem: BidProblem, solution: Solution, request: Request) -> xr.Dataset:
    case, form = problem.case, problem.form
    verdict = verify(case, form, solution)
    with adverse_pricing(problem, solution, request) as adverse:
        result = bid_result(problem, solution, verdict)
        if not verdict.faults:
            worth = headroom_value(case, problem.owner, form, solution.values, verdict.promised)
            meaning = "worth to the owner of one more MW"
            result["headroom_value"] = variable("scenario time unit", worth, "$/MWh", meaning)
        return with_fragility(result, problem, solution, verdict, request, adverse)


def _checked_offers(
    problem: BidProblem, solution: Solution, request: Request
) -> tuple[xr.Dataset, Solution]:
    case, form, lot_mw = problem.case, problem.form, request.rules.lot_mw
    prices, allowed = promised_prices(form, solution), _allowed(problem, request)
    imbalance = Imbalance.of(form.owner, solution.values, prices, case._timeline.hours)
    if imbalance and imbalance.unearned.any():
        profit = solution.scenario_profit - imbalance.unearned
        objective = risk_adjusted(form.program, profit)
        solution = replace(solution, scenario_profit=profit, objective=objective)
        solution = request.with_bound(solution, solution.bound)
    curves = solution.curves if request.mode == "curve" else ()
    standing = StandingOffers.of(form.owner.column_values(solution.values), curves, allowed.floor)
    rounded = standing.rounded(allowed.tick, lot_mw)
    offers = offers_for(case, form.owner, solution.values, prices, tick_of(case))
    with adverse_pricing(problem, solution, request) as adverse:
        # Backing off from one scenario's step can by chance cross another's: then go less far.
        for part in (0,) if lot_mw else (1, 1 / 16):
            standing = backed_off(rounded, problem, solution, part) if part else rounded
            verdict = verify(case, form, solution, {**offers, **standing.for_clearing(case)})
            if not verdict.faults:
                break
        result = bid_result(problem, solution, verdict, imbalance)
        result = with_fragility(result, problem, solution, verdict, request, adverse)
    return standing.added_to(result, request.mode), solution
