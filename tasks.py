"""Set up a virtual environment in .venv, and run the demonstration, the tests or the linters.

Usage: python3 tasks.py demo | test [PYTEST ARGUMENTS] | lint
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def run(module: str, *arguments: str) -> None:
    if code := subprocess.call([SCRIPTS / "python", "-m", module, *arguments], cwd=ROOT):
        sys.exit(code)


def set_up(extra: str = "") -> None:
    """Install the package with an extra, unless that was done for this pyproject.toml."""
    if not SCRIPTS.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    done = ENVIRONMENT / f"installed-{extra}-{digest}"
    if not done.exists():
        print(f"Installing into {ENVIRONMENT} ...", flush=True)
        target = f".[{extra}]" if extra else "."
        run("pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target)
        done.touch()


def demo() -> None:
    set_up()
    with tempfile.TemporaryDirectory() as folder:
        case = str(Path(folder) / "pjm")
        run("pybilevel", "example", "pjm", case)
        run("pybilevel", "bid", case, "--owner", "vpp")


def test(*arguments: str) -> None:
    set_up("test")
    run("pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile", *arguments)


def lint() -> None:
    set_up("lint")
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("mypy")


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("pybilevel needs Python 3.11 or later")
    if task == "test":
        test(*arguments)
    elif task in ("demo", "lint") and not arguments:
        {"demo": demo, "lint": lint}[task]()
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
