"""Find out whether the Julia engine is set up, by reading files alone; and set it up."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from pybilevel.errors import SolverError

PACKAGE = "PriceMakers"
ADVICE = "Run `pybilevel julia setup`"
_REPORTED = (PACKAGE, "JuMP", "BilevelJuMP", "HiGHS", "PythonCall")

_OWN_PROJECT_SCRIPT = """
import Pkg
Pkg.develop(path = ARGS[1])
Pkg.add(name = "PythonCall", version = ARGS[2])
"""


@dataclass(frozen=True)
class Installation:
    """`fault` says why the engine cannot run, and is empty if it can.

    `own` is true of a Julia and project that the user named, and that juliapkg does not manage.
    """

    fault: str
    own: bool = False
    executable: str | None = None
    project: Path | None = None
    versions: dict[str, str] = field(default_factory=dict)


def home() -> Path:
    """The folder of juliapkg.json and julia/: this package's in a wheel, or the checkout's."""
    package = Path(__file__).resolve().parents[2]
    return package if (package / "juliapkg.json").exists() else package.parent


def juliacall_option(name: str) -> str | None:
    given = sys._xoptions.get(f"juliacall-{name.replace('_', '-')}")
    return given if isinstance(given, str) else os.environ.get(f"PYTHON_JULIACALL_{name.upper()}")


def find_installation() -> Installation:
    """Starts no process, writes no file and downloads nothing."""
    executable, project = _named_by_user()
    own = executable is not None or project is not None
    if own and not (executable and project):
        fault = "PYTHON_JULIACALL_EXE and PYTHON_JULIACALL_PROJECT must be set together"
        return Installation(fault, own)
    try:
        if not (executable and project):
            executable, project = _managed_by_juliapkg()
        if executable is None:
            return Installation("Julia has not been set up", project=Path(project))
        return _inspect(executable, Path(project).absolute(), own)
    except Exception as error:  # juliapkg raises the bare class at a bad setting
        return Installation(f"the Julia set-up cannot be read ({error})", own)


def _named_by_user() -> tuple[str | None, str | None]:
    return juliacall_option("exe"), juliacall_option("project")


def _managed_by_juliapkg() -> tuple[str | None, str]:
    # Even a dry run of `juliapkg.resolve` starts Julia and makes folders, and its verdict changes
    # with the working directory. So read the record that it leaves.
    from juliapkg.state import STATE

    record = Path(STATE["meta"])
    executable = json.loads(record.read_text())["executable"] if record.exists() else None
    return executable, STATE["project"]


def _inspect(executable: str, project: Path, own: bool) -> Installation:
    folder = project.parent if project.is_file() else project
    manifest = _read_toml(folder, "*Manifest*.toml")
    entries = {name: found[0] for name, found in manifest.get("deps", {}).items()}
    versions = {"Julia": manifest["julia_version"]} if "julia_version" in manifest else {}
    versions |= {name: entries[name].get("version", "") for name in _REPORTED if name in entries}
    listed = _read_toml(folder, "*Project.toml").get("deps", {})
    wanted = {
        PACKAGE: _read_toml(home() / "julia", "Project.toml")["version"],
        "PythonCall": metadata.version("juliacall"),
    }
    faults = [] if shutil.which(executable) else [f"there is no Julia at {executable}"]
    for name, version in wanted.items():
        if name not in listed or name not in entries:
            faults.append(f"the Julia project {project} does not have {name}")
        elif versions[name] != version:
            faults.append(f"the Julia project {project} has {name} {versions[name]}, not {version}")
        elif not (folder / entries[name].get("path", "")).exists():
            faults.append(f"{name} is no longer at {entries[name]['path']}")
    return Installation(faults[0] if faults else "", own, executable, project, versions)


def _read_toml(folder: Path, pattern: str) -> dict[str, Any]:
    """Julia prefers JuliaProject.toml to Project.toml, and they sort in that order."""
    first = min(folder.glob(pattern), default=None)
    return tomllib.loads(first.read_text(encoding="utf-8")) if first else {}


def set_up() -> Installation:
    """Install what is missing, which may download Julia and its packages, and precompile."""
    found = find_installation()
    executable, project = _named_by_user()
    if not found.own:
        executable, project = _resolve_with_juliapkg()
    elif not (executable and project and shutil.which(executable)):
        raise SolverError(found.fault)
    elif found.fault:
        wanted = str(home() / "julia"), metadata.version("juliacall")
        _run_julia(executable, project, _OWN_PROJECT_SCRIPT, *wanted)
    _run_julia(executable, project, "import Pkg; Pkg.instantiate(); Pkg.precompile()")
    if (found := find_installation()).fault:
        raise SolverError(f"the set-up ended, but {found.fault}")
    return found


def _resolve_with_juliapkg() -> tuple[str, str]:
    import juliapkg

    try:
        with _only_this_copy_visible():
            juliapkg.resolve(force=True)
            return juliapkg.executable(), juliapkg.project()
    except Exception as error:  # juliapkg raises the bare class
        raise SolverError(f"juliapkg could not set Julia up: {error}") from error


@contextmanager
def _only_this_copy_visible() -> Iterator[None]:
    """juliapkg refuses two paths for one package, as when a wheel runs inside a checkout."""
    from juliapkg import deps

    ours, every = os.path.normcase(home() / "juliapkg.json"), deps.deps_files

    def others_and_ours() -> list[str]:
        return [*(it for it in every() if PACKAGE not in Path(it).read_text("utf-8")), ours]

    deps.deps_files = others_and_ours
    try:
        yield
    finally:
        deps.deps_files = every


def _run_julia(executable: str, project: str, script: str, *arguments: str) -> None:
    command = [executable, f"--project={project}", "--startup-file=no", "-e", script, *arguments]
    # Without this PythonCall would download a Python of its own.
    environment = {"JULIA_PYTHONCALL_EXE": sys.executable, **os.environ}
    if code := subprocess.run(command, env=environment, check=False).returncode:
        raise SolverError(f"Julia ended with code {code} while setting up; its output is above")
