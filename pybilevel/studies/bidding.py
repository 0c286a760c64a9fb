"""`solve_bidding`: an owner's best offers when they move the price."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import xarray as xr

from pybilevel.case import Case
from pybilevel.engines import ENGINES, choose_engine
from pybilevel.errors import CaseWarning
from pybilevel.program import METHODS, Options, Progress, Solution
from pybilevel.report.progress import showing_progress
from pybilevel.studies.arguments import check_choice, check_limits, check_owner
from pybilevel.studies.bid_problem import pose_bid, solve_owner
from pybilevel.studies.bid_result import bid_result
from pybilevel.studies.headroom import headroom_value
from pybilevel.studies.results import stamp, variable
from pybilevel.studies.risk import Attitude, describe
from pybilevel.studies.verification import verify


def solve_bidding(
    case: Case,
    owner: str,
    *,
    risk: Attitude = None,
    method: str = "auto",
    engine: str = "auto",
    gap: float = 0.005,
    time_limit: float | None = 300,
    accredited_mw: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
) -> xr.Dataset:
    """The offers that earn `owner` most while everyone else offers at cost.

    risk: None for expected profit, a `CVaR`, a `Wasserstein`, or a list of one of each.
    method: "auto", "regions", "kkt", "benders", or "penalty" for a quick local answer.
    engine: "highs", "julia", or "auto" for Julia if it has been set up.
    gap: stop once the objective is proven to be within this share of the best possible.
    time_limit: in seconds. It, or Ctrl-C, gives the best answer so far, which is still verified.
    accredited_mw: the ELCC to use in the capacity auction, as a number or by period.
    progress: True, False, a function to call, or None to show it only on a terminal.
    """
    began = time.monotonic()
    check_owner(case, owner)
    check_choice("method", method, METHODS)
    check_choice("engine", engine, ENGINES)
    seconds = check_limits(gap, time_limit)
    engine = choose_engine(engine)
    with showing_progress(progress) as show:
        show(Progress("clearing the market at cost", 0.0))
        problem = pose_bid(
            case, owner, risk=risk, accredited_mw=accredited_mw, time_limit=max(seconds / 3, 10)
        )
        form = problem.form
        options = Options(method, gap, max(seconds - (time.monotonic() - began), 0), show)
        solution = solve_owner(form.program, form.owner, owner, options, engine)
        verdict = verify(case, form, solution)
        result = bid_result(problem, solution, verdict)
    if verdict.faults:
        warnings.warn(f"not verified: {result.attrs['verification']}", CaseWarning, stacklevel=2)
    else:
        worth = headroom_value(case, owner, form, solution.values, verdict.promised)
        meaning = "worth to the owner of one more MW"
        result["headroom_value"] = variable("scenario time unit", worth, "$/MWh", meaning)
    attrs = solution_attrs(solution, engine, risk) | {"seconds": time.monotonic() - began}
    return stamp(result, case, study="bidding", owner=owner, **attrs)


def solution_attrs(solution: Solution, engine: str, risk: Attitude) -> dict[str, Any]:
    return {
        "status": solution.status,
        "objective": solution.objective,
        "bound": solution.bound,
        "gap": solution.gap,
        "method": solution.method,
        "engine": engine,
        "risk": describe(risk),
    }
