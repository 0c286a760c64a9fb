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
    target: Annotated[Path, typer.Argument(help="A folder, or a .nc or .xlsx file.")],
) -> None:
    """Write a case as a folder, netCDF or workbook; or a result as netCDF or a folder of CSV."""
    from pybilevel.io.cases import write_case
    from pybilevel.io.results import is_result, read_result, write_result

    if source.path.exists() and target.exists() and source.path.samefile(target):
        raise CaseError(f"{target} is the source itself; give another target")
    if not is_result(source.path):
        write_case(source.load(), target)
    elif source.options:
        flag = min(source.options).replace("_", "-")
        raise CaseError(f"--{flag} is for cases, and {source.path} is a result")
    else:
        write_result(read_result(source.path), target)
    print(f"wrote {target}")
