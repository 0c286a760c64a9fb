import json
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


@pytest.fixture(params=["highs"])
def engine(request):
    """The name of each engine in turn."""
    return request.param
