"""What a bid's offers earn when ties, rivals' costs, demand or the commitment go another way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import xarray as xr

from pybilevel.clearing.offers import (
    Offer,
    Offers,
    clear_offers,
    price_limits,
    pricing,
    without_noise,
)
from pybilevel.errors import SolverError
from pybilevel.model.arrays import ABSENT, Arrays
from pybilevel.model.formulation import by_scenario
from pybilevel.model.market import TRADES, Outcome
from pybilevel.program import Floats, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column, profit_at
from pybilevel.studies.bidding.delivery import deliver, within_reach
from pybilevel.studies.bidding.problem import BidProblem, rivals_market, uncommitted_rivals
from pybilevel.studies.bidding.request import Request
from pybilevel.studies.bidding.result import risk_adjusted
from pybilevel.studies.bidding.verification import (
    Verdict,
    accepted_quantities,
    promised_prices,
    quantity_unit,
)
from pybilevel.studies.common.held_commitment import tempted_rivals
from pybilevel.studies.common.recommitment import LEAST_SECONDS, WIDEST_GAP, recommit
from pybilevel.studies.common.results import variable

#: Selling this much more, in the unit of MW, finds the other price at a step.
_NUDGE = 1e-3
#: Offers sit on a cliff if the other prices would take this share of the profit.
_CLIFF = 0.05


def adverse_pricing(
    problem: BidProblem, solution: Solution, request: Request
) -> AbstractContextManager[Callable[[], Outcome] | None]:
    """Growing all quantities in proportion finds the clearing prices that pay least.

    They are sought during the block, unless no fragility was asked for.
    """
    if request.stress is None:
        return nullcontext()
    form, values = problem.form, solution.values
    unit, grown = quantity_unit(form), values.copy()
    sold = [block.columns for block in form.program.blocks]
    at, counts = np.concatenate(sold), np.array([len(columns) for columns in sold])
    largest = np.maximum.reduceat(np.abs(values[at]), counts.cumsum() - counts)
    grown[at] *= np.repeat(1 + _NUDGE * unit / np.maximum(largest, unit), counts)
    return pricing(problem.case, form.market, at_any_price(problem, grown))


def with_fragility(
    result: xr.Dataset,
    problem: BidProblem,
    solution: Solution,
    verdict: Verdict,
    request: Request,
    adverse: Callable[[], Outcome] | None,
) -> xr.Dataset:
    """Adverse prices, a new commitment if it is in doubt, and the stress that was asked for.

    `adverse` is what `adverse_pricing` gives.
    """
    if adverse is None:
        return result
    result = _with_adverse_prices(result, problem, solution, adverse())
    if not request.is_responsive:
        seconds = max(request.remaining.time_limit, LEAST_SECONDS)
        result = _with_recommitment(result, problem, solution, verdict, seconds)
    if not (stress := request.stress):
        return result
    names, profits = [], []
    for name, market in _stressed_markets(problem, stress):
        names.append(name)
        profits.append(earnings(problem, solution, verdict.offers, market))
    objectives = [risk_adjusted(problem.form.program, profit) for profit in profits]
    meaning = "profit of these offers when the market is a little different"
    result["stressed_profit"] = variable("stress", objectives, "$", meaning)
    result = result.assign_coords(stress=np.array(names, dtype=object))
    return result.assign_attrs(stress_share=stress, worst_stressed_profit=min(objectives))


def _with_recommitment(
    result: xr.Dataset, problem: BidProblem, solution: Solution, verdict: Verdict, seconds: float
) -> xr.Dataset:
    """Where the prices would pay to start idle rivals, what the offers earn if they may start."""
    if not len(tempted_rivals(problem.case, result, [problem.owner])):
        return result
    try:
        committed = recommit(problem.case, uncommitted_rivals(problem), verdict.offers, seconds)
    except SolverError:
        return result  # No commitment was found in time, and the caveat stands alone.
    if committed.gap > WIDEST_GAP:
        return result
    profit = earnings(problem, solution, verdict.offers, committed.market)
    meaning = "profit once the market has committed units again"
    result["recommitted_scenario_profit"] = variable("scenario", profit, "$", meaning)
    return result.assign_attrs(recommitted_profit=risk_adjusted(problem.form.program, profit))


def earnings(problem: BidProblem, solution: Solution, offers: Offers, market: Arrays) -> Floats:
    """Each scenario's profit from the offers in another `market`, with the first stage held.

    The units deliver what they can of what it takes. The rest is settled at its prices, and pays
    the deviation charge. Reserve that the first stage holds and the market leaves is unpaid.
    """
    case, owner = problem.case, problem.form.owner
    hourly = {trade: offer for trade, offer in offers.items() if trade != "capacity"}
    cleared, decided = (
        clear_offers(case, market, hourly),
        owner.position_along("scenario") == ABSENT,
    )
    prices = promised_prices(problem.form, solution)
    prices = np.where(decided, prices, prices_by_column(owner, cleared))
    taken = accepted_quantities(owner, cleared)
    mw = owner.column_values(np.nan_to_num(taken))
    sold = {TRADES[trade][1]: mw[TRADES[trade][1]] for trade in hourly}
    model = within_reach(owner.holding(np.where(decided, solution.values, np.nan)))
    dispatch = deliver(case, model, sold, prices, spare_reserve=True)
    values = owner.fill_segments(owner.scatter(dispatch, 0.0))
    excess = np.nan_to_num(values - taken)
    is_reserve = (
        owner.scatter({"sold_reserve": xr.ones_like(mw["sold_reserve"])}, 0.0)
        if "reserve" in hourly
        else 0.0
    )
    spare = is_reserve * excess.clip(min=0)
    charges = case.market["deviation_charge"] * np.abs(excess - spare) + prices * spare
    return profit_at(prices, values, owner, case) - by_scenario(charges, owner, case)


def at_any_price(problem: BidProblem, values: Floats) -> Offers:
    """The owner's quantities, as offers that the market must take."""
    offers, quantities = {}, problem.form.owner.column_values(values)
    for trade, (_, sold) in TRADES.items():
        if sold in quantities:
            mw = quantities[sold].copy(data=without_noise(quantities[sold].to_numpy()))
            floor, cap = price_limits(problem.case, trade)[0], problem.case.market["price_cap"]
            offers[trade] = Offer(mw, mw, xr.where(mw < 0, cap, floor))
    return offers


def _with_adverse_prices(
    result: xr.Dataset, problem: BidProblem, solution: Solution, cleared: Outcome
) -> xr.Dataset:
    case, form, values = problem.case, problem.form, solution.values
    owner, promised = form.owner, promised_prices(form, solution)
    lost = (promised - prices_by_column(owner, cleared)) * values
    adverse = risk_adjusted(form.program, solution.scenario_profit - by_scenario(lost, owner, case))
    scenario, time = owner.position_along("scenario"), owner.position_along("time")
    hourly, loss = (scenario != ABSENT) & (time != ABSENT), np.zeros(result["price"].shape[:2])
    np.add.at(loss, (scenario[hourly], time[hourly]), (lost * form.duration)[hourly])
    meaning = "revenue lost if the price at a step goes against the owner"
    result["cliff_loss"] = variable("scenario time", loss, "$", meaning)
    result = result.assign_attrs(adverse_profit=adverse)
    if solution.objective - adverse <= _CLIFF * max(abs(solution.objective), solution.scale.money):
        return result
    expected = form.program.probability @ loss
    at_stake = solution.objective - adverse
    where = f"at {case.time[expected.argmax()]}" if 2 * expected.sum() > at_stake else "on capacity"
    return result.assign_attrs(
        fragility="these offers sit on a cliff: if the prices at the rivals' steps go against the "
        f"owner, the profit falls from {solution.objective:,.0f} to {adverse:,.0f}, "
        f"most of all {where}"
    )


def _stressed_markets(problem: BidProblem, share: float) -> Iterator[tuple[str, Arrays]]:
    """The rivals stay committed as in the bid."""
    case, market = problem.case, problem.form.market
    offered = np.zeros(len(market.cost) + 1, dtype=bool)
    for name in market.columns.keys() & {"generation", "reserve"}:
        offered[market.columns[name].to_numpy()] = True
    change = share * np.abs(market.cost) * offered[market.parent]
    yield "costs lower", replace(market, cost=market.cost - change)
    yield "costs higher", replace(market, cost=market.cost + change)
    values = market.column_values(market.lower)
    held = problem.competitive.held
    clearing = replace(
        problem.competitive, held={name: values.get(name, held[name]) for name in held}
    )
    others = (case.loads["owner"] != problem.owner).to_numpy(dtype=float)
    for name, sign in (("demand lower", -1), ("demand higher", 1)):
        changed = case.with_series(demand=case.values("demand") * (1 + sign * share * others))
        yield name, rivals_market(changed, [problem.owner], clearing)
