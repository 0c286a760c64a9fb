import json
import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and data, which is kept outside the repository."""
    if not (SHARED / "answers.json").exists():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def answers(shared):
    return json.loads((shared / "answers.json").read_text())


def pytest_configure():
    # Tests that do not ask for Julia, and the processes that they start, leave it alone.
    os.environ["PYBILEVEL_ENGINE"] = "highs"


@pytest.fixture(scope="session")
def julia():
    """The Julia that is set up. Without one, skip; or fail, if PYBILEVEL_REQUIRE_JULIA=1."""
    from pybilevel.engines.julia.installation import find_installation

    found = find_installation()
    if found.fault:
        stop = pytest.fail if os.environ.get("PYBILEVEL_REQUIRE_JULIA") == "1" else pytest.skip
        stop(f"no Julia engine: {found.fault}")
    return found


@pytest.fixture(params=["highs", "julia"])
def engine(request):
    """The name of each engine in turn."""
    if request.param == "julia":
        request.getfixturevalue("julia")
    return request.param
