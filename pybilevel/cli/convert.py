"""`pybilevel convert`: write a case, or a result, in another format."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from pybilevel.cli.case_options import CaseSource, with_case
from pybilevel.errors import CaseError


@with_case
def command(
    source: CaseSource,
    target: Annotated[Path, typer.Argument(help="A folder, or a .nc, .xlsx or .json file.")],
    owner: Annotated[
        str | None, typer.Option(help="For .json: whose bidding problem to write for Julia.")
    ] = None,
) -> None:
    """Write a case as a folder, netCDF, workbook or program file; or a result as netCDF or CSV."""
    from pybilevel.io.cases import write_case
    from pybilevel.io.results import is_result, read_result, write_result

    if source.path.exists() and target.exists() and source.path.samefile(target):
        raise CaseError(f"{target} is the source itself; give another target")
    if owner is not None or target.suffix.lower() == ".json":
        _write_program_file(source, target, owner)
    elif not is_result(source.path):
        write_case(source.load(), target)
    elif source.options:
        flag = min(source.options).replace("_", "-")
        raise CaseError(f"--{flag} is for cases, and {source.path} is a result")
    else:
        write_result(read_result(source.path), target)
    print(f"wrote {target}")


def _write_program_file(source: CaseSource, target: Path, owner: str | None) -> None:
    from pybilevel.io.atomic import check_writable
    from pybilevel.io.program_file import write_program
    from pybilevel.studies.arguments import check_owner
    from pybilevel.studies.bidding.problem import pose_bid

    if target.suffix.lower() != ".json":
        raise CaseError("--owner is for a program file, whose name ends in .json")
    if owner is None:
        raise CaseError("a program file holds one owner's bidding problem; give --owner")
    check_writable(target, folder=False)
    case = source.load()
    check_owner(case, owner)
    write_program(pose_bid(case, owner).form, owner, target)
