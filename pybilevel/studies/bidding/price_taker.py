"""The bid of an owner that is too small to move the prices."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from pybilevel.engines import solve
from pybilevel.errors import CaseError, SolverError
from pybilevel.model.arrays import Arrays
from pybilevel.model.formulation import as_leader, durations, fixed_profit
from pybilevel.model.offer_rules import SAME_PRICE, rising_with_price
from pybilevel.model.owner import build_owner
from pybilevel.program import FIRST_STAGE, Floats, Options, Program, Risk, Solution
from pybilevel.studies.bidding.at_cost import prices_by_column
from pybilevel.studies.bidding.delivery import least_cost_point
from pybilevel.studies.bidding.fixed_schedule import schedule_program
from pybilevel.studies.bidding.given_prices import GivenPrices
from pybilevel.studies.bidding.offer_modes import Curve, highest_offer, offered_in_advance
from pybilevel.studies.bidding.problem import solve_owner
from pybilevel.studies.bidding.result import (
    owner_books,
    risk_adjusted,
    schedule_variables,
    segment_errors,
    sold_variables,
    solution_variables,
)
from pybilevel.studies.bidding.standing_offers import StandingOffers
from pybilevel.studies.results import variable
from pybilevel.studies.uncertainty.risk import Attitude, attitudes, to_program_risk

#: A smaller rise of a curve, or breach of a limit, is a solver's noise.
_NOISE = 1e-5


def taker_program(given: GivenPrices, model: Arrays) -> Program:
    """The owner's model, paid the given prices, for the expected profit."""
    case = given.case
    leader = as_leader(model, case)
    revenue = prices_by_column(model, given.market) * durations(model, case)
    leader = replace(leader, profit=leader.profit + revenue)
    probability, start = case.probability.to_numpy(), least_cost_point(model)
    return Program(leader, (), probability, fixed_profit(model, case), start=start)


def solve_as_taker(
    given: GivenPrices,
    owner: str,
    risk: Attitude,
    mode: str,
    rules: Curve,
    options: Options,
    engine: str,
) -> tuple[xr.Dataset, Solution]:
    case, began = given.case, time.monotonic()
    model = build_owner(case, owner).segmented(case.market["cost_segments"])
    ball = attitudes(risk)[1]
    if mode == "schedule" and not given.varies:
        program, single = schedule_program(given, owner, risk)
        # There is nothing to decompose.
        options = replace(options, method="regions") if options.method == "auto" else options
        solution = solve_owner(program, single, owner, options, engine)
        once = {
            name: it.isel(scenario=0, drop=True) if "scenario" in it.dims else it
            for name, it in single.column_values(solution.values).items()
        }
        solution = replace(solution, values=model.fill_segments(model.scatter(once)))
        program = replace(taker_program(given, model), risk=program.risk)
        solution = replace(solution, scenario_profit=program.scenario_profit(solution.values, []))
        return _result(given, owner, model, program, solution, mode, []), solution
    if mode == "schedule" and ball and ball.support:
        raise CaseError("a Wasserstein support needs units that are the same in all scenarios")

    cap = highest_offer(rules, given.floor, given.cap)
    if mode != "quantity":
        model = offered_in_advance(model, case, owner, mode, rules)
    if mode == "curve":
        model = rising_with_price(model, case, given.energy[..., 0], cap, rules.max_steps)
    program_risk = to_program_risk(risk, case.probability, given.features)
    program = replace(taker_program(given, model), risk=program_risk)
    solution = solve_owner(program, model, owner, options, engine)
    curves = []
    if mode == "curve":
        left = max(options.time_limit - (time.monotonic() - began), 0)
        solution = _served_alike(program, solution, replace(options, time_limit=left), engine)
        curves = _curves(given, model.column_values(solution.values), cap)
    return _result(given, owner, model, program, solution, mode, curves), solution


def _served_alike(program: Program, solution: Solution, options: Options, engine: str) -> Solution:
    """Raise the plain mean while no scenario loses, as some have no weight in the objective."""
    if solution.status == "interrupted" or (program.risk.is_neutral and program.probability.all()):
        return solution
    leader, count = program.leader, len(program.probability)
    own = np.flatnonzero(leader.scenario != FIRST_STAGE)
    # A price-taker's first stage earns and costs nothing by itself.
    earned = sparse.csr_array(
        (leader.profit[own], (leader.scenario[own], own)), (count, len(leader.profit))
    )
    floors = earned @ solution.values
    leader = replace(
        leader,
        matrix=sparse.vstack([leader.matrix, earned], format="csr"),
        row_lower=np.r_[leader.row_lower, floors - 1e-10 * np.abs(floors)],
        row_upper=np.r_[leader.row_upper, np.full(count, np.inf)],
    )
    evenly = Program(
        leader, (), np.full(count, 1 / count), program.constant, Risk(), solution.values
    )
    try:
        second = solve(evenly, replace(options, progress=None), engine)
    except SolverError:
        return replace(solution, status="time_limit") if options.time_limit == 0 else solution
    objective = risk_adjusted(program, second.scenario_profit)
    return replace(
        solution,
        status=second.status if second.status in ("time_limit", "interrupted") else solution.status,
        values=second.values,
        scenario_profit=second.scenario_profit,
        objective=objective,
        bound=max(solution.bound, objective),
    )


def _curves(given: GivenPrices, values: dict[str, xr.DataArray], cap: float) -> list[Floats]:
    """Each rise lies midway between the prices of the two scenarios that it parts."""
    curves = []
    for step, price in enumerate(given.energy[..., 0].T):
        order = np.argsort(price, kind="stable")
        sold, price = values["sold_energy"].to_numpy()[order, step, 0], price[order]
        rows = [[-np.inf, sold[0]]]
        for below, above, quantity in zip(price, price[1:], sold[1:], strict=False):
            if quantity > rows[-1][1] + _NOISE and above - below > SAME_PRICE:
                rows.append([min((below + above) / 2, cap), quantity])
        if "least_end" in values and (end := float(values["least_end"][step])) > sold[-1] + _NOISE:
            rows.append([cap, end])
        curves.append(np.array(rows))
    return curves


def _result(
    given: GivenPrices,
    owner: str,
    model: Arrays,
    program: Program,
    solution: Solution,
    mode: str,
    curves: list[Floats],
) -> xr.Dataset:
    case, values = given.case, model.column_values(solution.values)
    result = owner_books(case, owner, given.market, values)
    result = result.assign(schedule_variables(case, values) | sold_variables(result, values))
    result["profit"] -= result["deviation_cost"]
    profit, sold, tick = result["profit"].to_numpy()[:, 0], result["sold"], case.market["tick"]
    result["penalties"] = variable("scenario", 0 * profit, "$", "penalties")
    result["realized_scenario_profit"] = variable("scenario", profit, "$", "profit at the prices")
    result = result.assign(solution_variables(program, solution))
    missed = 0.0
    if mode == "quantity":
        for name, quantity, price in (
            ("offer_price", sold, result["price"]),
            ("reserve_offer_price", result["reserve_sold"], result["reserve_price"]),
        ):
            asked = (price - tick * np.sign(quantity)).where(abs(quantity) > _NOISE)
            asked = asked if name == "offer_price" else asked.clip(min=0)
            result[name] = variable(
                " ".join(map(str, price.dims)), asked, price.units, "price asked"
            )
    else:
        offers = StandingOffers.of(values, curves, given.floor)
        missed = np.abs(offers.sold_at(given.energy) - sold.to_numpy()).max()
        result = offers.added_to(result, mode)
    breach, excess = model.violation(solution.values), np.abs(profit - solution.scenario_profit)
    # The books have the true quadratic costs, and the bid their chords.
    errors = segment_errors(case)
    excess -= errors["segment_cost_error"]
    checks = {
        f"the owner's dispatch breaks a limit by {breach:.3g}": breach > _NOISE,
        f"the offers sell up to {missed:.3g} MW more or less than promised": missed > 1e-3,
        "the dispatch earns other than promised": (excess > 1e-6 * np.abs(profit) + 0.01).any(),
    }
    faults = [fault for fault, found in checks.items() if found]
    surplus = risk_adjusted(program, profit) - risk_adjusted(program, solution.scenario_profit)
    return result.assign_attrs(
        verified=int(not faults),
        verification="; ".join(faults) or "the dispatch was settled again at the given prices",
        realized_profit=solution.objective + surplus,
        expected_profit=float(program.probability @ profit),
        tick=tick,
        **errors,
    )
