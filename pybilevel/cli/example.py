"""`pybilevel example`: write a case to start from."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def command(
    name: Annotated[str, typer.Argument(help="pjm or ieee118.")],
    destination: Annotated[Path, typer.Argument(metavar="DIR", help="A folder, .nc or .xlsx.")],
    seed: Annotated[int, typer.Option(help="Seed for everything that is drawn.")] = 0,
    scenarios: Annotated[int, typer.Option(help="How many scenarios to draw.")] = 10,
) -> None:
    """Write an example case, in which the owner vpp has a virtual power plant."""
    from pybilevel.examples import example
    from pybilevel.io.cases import write_case

    write_case(example(name, seed=seed, scenarios=scenarios), destination)
    print(f"Wrote {destination}. Next: pybilevel bid {destination} --owner vpp")
