"""Finding Julia, and what happens without it. None of this needs a Julia."""

import json
import os
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from small_cases import withholding

import pybilevel as pb
from pybilevel.engines.julia.installation import find_installation, home

PACKAGE = tomllib.loads((home() / "julia/Project.toml").read_text())


@pytest.fixture
def bare(tmp_path):
    """Run Python where juliapkg has set nothing up. Returns the exit code and all output."""
    kept = {name: it for name, it in os.environ.items() if "JULIA" not in name}
    kept |= {"PYTHON_JULIAPKG_PROJECT": str(tmp_path / "env"), "PYTHON_JULIAPKG_OFFLINE": "yes"}
    kept |= {"PYBILEVEL_ENGINE": "auto"}

    def python(*arguments, **more):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=kept | more, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    return python


def test_without_julia_auto_uses_highs_and_julia_says_what_to_run(bare, tmp_path):
    pb.write_case(withholding(), tmp_path / "case")
    script = """
import sys, pybilevel as pb
case = pb.read_case(sys.argv[1])
print(pb.solve_bidding(case, "me").attrs["engine"], "juliacall" in sys.modules)
pb.solve_bidding(case, "me", engine="julia")
"""
    code, output = bare("-c", script, tmp_path / "case")
    assert code == 1 and output.startswith("highs False\n")
    assert "SolverError: the Julia engine cannot run" in output
    assert "pybilevel julia setup" in output
    assert not (tmp_path / "env").exists()


def test_status_explains_that_there_is_none(bare):
    code, output = bare("-m", "pybilevel", "julia", "status")
    assert code == 1
    assert "not ready: Julia has not been set up" in output and "uses highs" in output


def test_setup_names_a_julia_that_does_not_exist(bare, tmp_path):
    named = {"PYTHON_JULIACALL_EXE": "no-such-julia", "PYTHON_JULIACALL_PROJECT": str(tmp_path)}
    code, output = bare("-m", "pybilevel", "julia", "setup", **named)
    assert code == 1 and output.endswith("error: there is no Julia at no-such-julia\n")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The files of a user's own project, which are all that finding it reads."""
    monkeypatch.setenv("PYTHON_JULIACALL_EXE", sys.executable)
    monkeypatch.setenv("PYTHON_JULIACALL_PROJECT", str(tmp_path))
    (tmp_path / "Project.toml").write_text('[deps]\nPriceMakers = "a"\nPythonCall = "b"\n')
    (tmp_path / "Manifest.toml").write_text(
        f'[[deps.PriceMakers]]\npath = "."\nversion = "{PACKAGE["version"]}"\n'
        f'[[deps.PythonCall]]\nversion = "{metadata.version("juliacall")}"\n'
    )
    return tmp_path


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("Project.toml", "PriceMakers", "Other", "does not have PriceMakers"),
        ("Manifest.toml", "PythonCall", "Other", "does not have PythonCall"),
        ("Manifest.toml", f'"{PACKAGE["version"]}"', '"0.0.0"', "has PriceMakers 0.0.0, not"),
        ("Manifest.toml", '"."', '"moved"', "PriceMakers is no longer at moved"),
        ("Manifest.toml", "]]", "", "cannot be read"),
    ],
)
def test_a_project_that_would_not_load_is_not_ready(project, file, old, new, fault):
    assert find_installation().fault == ""
    (project / file).write_text((project / file).read_text().replace(old, new))
    assert fault in find_installation().fault


def test_half_of_a_users_setting_is_named(project, monkeypatch):
    monkeypatch.delenv("PYTHON_JULIACALL_EXE")
    assert "must be set together" in find_installation().fault


def test_a_julia_that_does_not_start_leaves_auto_to_highs(bare, project):
    pb.write_case(withholding(), project / "case")
    bid = ["-m", "pybilevel", "bid", project / "case", "--owner", "me", "--json"]
    named = {"PYTHON_JULIACALL_EXE": sys.executable, "PYTHON_JULIACALL_PROJECT": str(project)}
    code, output = bare(*bid, **named)
    assert code == 0 and '"engine": "highs"' in output
    code, output = bare(*bid, "--engine", "julia", **named)
    assert code == 1 and "Julia did not start" in output and "Traceback" not in output


def test_a_bad_default_engine_is_refused(monkeypatch):
    monkeypatch.setenv("PYBILEVEL_ENGINE", "jump")
    with pytest.raises(pb.CaseError, match="PYBILEVEL_ENGINE"):
        pb.solve_bidding(withholding(), "me")


def test_juliapkg_asks_for_this_version_of_the_package():
    """juliapkg notices a changed Project.toml only through its own file."""
    asked = json.loads((home() / "juliapkg.json").read_text())["packages"]["PriceMakers"]
    assert (asked["uuid"], asked["version"]) == (PACKAGE["uuid"], f"={PACKAGE['version']}")
    assert (home() / asked["path"] / "src/PriceMakers.jl").exists()


def test_this_install_shows_juliapkg_one_copy():
    from juliapkg.deps import find_requirements

    assert [package.name for package in find_requirements()[1]].count("PriceMakers") == 1


def test_setup_hides_a_second_copy_from_juliapkg(tmp_path, monkeypatch):
    from juliapkg.deps import find_requirements

    from pybilevel.engines.julia.installation import _only_this_copy_visible

    (tmp_path / "juliapkg.json").write_text((home() / "juliapkg.json").read_text())
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(Exception, match="not unique"):
        find_requirements()
    with _only_this_copy_visible():
        paths = {package.name: package.path for package in find_requirements()[1]}
    assert paths["PriceMakers"] == os.path.normcase(home() / "julia")
    assert "PythonCall" in paths
