"""The built wheel works on its own, outside the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_the_installed_wheel_runs_a_bid(tmp_path):
    site = tmp_path / "site"

    def python(*arguments, **environment):
        command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    [wheel] = tmp_path.glob("*.whl")
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    script = """
import sys, pybilevel as pb
from pybilevel.cli import main
assert pb.__file__.startswith(sys.argv[1]), pb.__file__
units = {"name": ["hydro", "mid"], "owner": ["me", "other"]}
units |= {"capacity_mw": [100, 80], "marginal_cost": [0, 50]}
pb.write_case(pb.Case(generators=units, loads={"name": "town", "demand_mw": 100}), "case")
sys.argv[1:] = ["bid", "case", "--owner", "me", "--json", "--engine", "highs"]
main()
"""
    figures = json.loads(python("-c", script, site, PYTHONPATH=str(site)))
    assert (figures["objective"], figures["verified"]) == (pytest.approx(20 * 3000), 1)
    assert (site / "pybilevel/juliapkg.json").exists()
    assert (site / "pybilevel/julia/src/PriceMakers.jl").exists()
