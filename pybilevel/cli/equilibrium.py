"""`pybilevel equilibrium`: several strategic firms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from pybilevel.cli.case_options import _pair, _split, with_case
from pybilevel.cli.output import Engine, Json, Out, TimeLimit, run_study
from pybilevel.errors import CaseError

if TYPE_CHECKING:
    from pybilevel.case import Case

_BELIEF = "OWNER:SCENARIO=PROBABILITY,..."
OWNERS = typer.Option("--owners", "--owner", metavar="NAME,...", help="The strategic firms.")
Beliefs = Annotated[
    list[str] | None, typer.Option(metavar=_BELIEF, help="A firm's own probabilities.")
]
Uninformed = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME,...", help="Firms that must sell the same in every scenario."),
]
HoldStorage = Annotated[
    bool | None,
    typer.Option(
        "--hold-storage/--free-storage",
        help="Keep others' storage at its competitive dispatch. By default, for several firms "
        "over more than six steps.",
    ),
]
Starts = Annotated[int, typer.Option(help="Starting points to search for an equilibrium from.")]
RegretGap = Annotated[float, typer.Option(help="Regret that counts as none, as a share of profit.")]


@with_case
def command(
    case: Case,
    owners: Annotated[list[str], OWNERS],
    belief: Beliefs = None,
    uninformed: Uninformed = None,
    hold_storage: HoldStorage = None,
    starts: Starts = 3,
    rounds: Annotated[int, typer.Option(help="Most rounds from each start.")] = 50,
    damping: Annotated[float, typer.Option(help="Share of its old quantities a firm keeps.")] = 0,
    seed: Annotated[int | None, typer.Option(help="Seed for the random starts.")] = None,
    method: Annotated[str, typer.Option(help="auto, regions, kkt, benders or penalty.")] = "auto",
    engine: Engine = "auto",
    gap: RegretGap = 0.005,
    time_limit: TimeLimit = 300,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find quantities from which no firm gains by departing, and the market power in them."""
    from pybilevel.report.firms_summary import equilibrium_figures, print_equilibrium
    from pybilevel.studies.equilibrium.study import solve_equilibrium

    result = run_study(
        lambda: solve_equilibrium(
            case,
            names(owners, case),
            beliefs=beliefs(belief),
            uninformed=names(uninformed, case),
            hold_storage=hold_storage,
            starts=starts,
            rounds=rounds,
            damping=damping,
            seed=seed or 0,
            method=method,
            engine=engine,
            gap=gap,
            time_limit=time_limit,
            progress=True,
        ),
        out,
        as_json,
        print_equilibrium,
        equilibrium_figures,
    )
    if not result.attrs["verified"]:
        raise typer.Exit(1)


def names(texts: list[str] | None, case: Case) -> list[str]:
    return [
        name for text in texts or [] for name in ([text] if text in case.owners else _split(text))
    ]


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise CaseError(f"{flag}: {text!r} is not a number") from None


def beliefs(texts: list[str] | None) -> dict[str, dict[str, float]] | None:
    found: dict[str, dict[str, float]] = {}
    for text in texts or []:
        owner, cells = _pair(text, ":", "--belief", _BELIEF)
        for cell in _split(cells) or [""]:
            scenario, value = _pair(cell, "=", "--belief", _BELIEF)
            if scenario in found.setdefault(owner, {}):
                raise CaseError(f"--belief gives {scenario!r} twice for {owner!r}")
            found[owner][scenario] = number(value, "--belief")
    return found or None
