"""`pybilevel bid`: an owner's best offers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from pybilevel.cli.case_options import with_case
from pybilevel.cli.output import Engine, Gap, Json, Out, TimeLimit, run_study
from pybilevel.errors import CaseError

if TYPE_CHECKING:
    from pybilevel.case import Case


def _number(text: str) -> typer.models.OptionInfo:
    return typer.Option(help=text, rich_help_panel="Risk and capacity")


@with_case
def command(
    case: Case,
    owner: Annotated[str, typer.Option(help="Whose offers to find.")],
    method: Annotated[str, typer.Option(help="auto, regions, kkt, benders or penalty.")] = "auto",
    engine: Engine = "auto",
    gap: Gap = 0.005,
    time_limit: TimeLimit = 300,
    radius: Annotated[float | None, _number("Radius of a Wasserstein ball.")] = None,
    cvar_alpha: Annotated[float | None, _number("Use CVaR at this level, such as 0.9.")] = None,
    cvar_weight: Annotated[float | None, _number("CVaR's share of the objective (1).")] = None,
    accredited_mw: Annotated[float | None, _number("ELCC for the capacity auction.")] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the offers that earn an owner most, when they move the price."""
    from pybilevel.report.summary import print_bid
    from pybilevel.studies.bidding import solve_bidding
    from pybilevel.studies.risk import CVaR, Wasserstein

    risk: list[CVaR | Wasserstein] = [] if radius is None else [Wasserstein(radius)]
    if cvar_alpha is not None:
        risk.append(CVaR(cvar_alpha, 1.0 if cvar_weight is None else cvar_weight))
    elif cvar_weight is not None:
        raise CaseError("--cvar-weight needs --cvar-alpha")
    result = run_study(
        lambda: solve_bidding(
            case,
            owner,
            risk=risk,
            method=method,
            engine=engine,
            gap=gap,
            time_limit=time_limit,
            accredited_mw=accredited_mw,
            progress=True,
        ),
        out,
        as_json,
        print_bid,
    )
    if not result.attrs["verified"]:
        raise typer.Exit(1)
