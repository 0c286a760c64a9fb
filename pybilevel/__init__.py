"""Best offers for price-making portfolios in energy, reserve and capacity markets."""

from importlib import import_module
from typing import Any

from pybilevel.errors import CaseError, CaseWarning, SolverError
from pybilevel.version import __version__

# Loaded on first use, so that importing the package starts no solver and no Julia.
_HOMES = {
    "Case": "case",
    "read_case": "io.cases",
    "write_case": "io.cases",
    "read_result": "io.results",
    "write_result": "io.results",
    "read_rts_gmlc": "io.rts_gmlc",
    "read_prices": "io.prices",
    "from_pypsa": "io.pypsa",
    "sample_scenarios": "case.sampling",
    "example": "examples",
    "solve_market": "studies.market",
    "solve_bidding": "studies.bidding",
    "CVaR": "studies.risk",
    "Wasserstein": "studies.risk",
    "adequacy": "studies.adequacy",
    "accredit": "studies.accreditation",
    "use_workers": "parallel",
}

__all__ = ["CaseError", "CaseWarning", "SolverError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pybilevel' has no attribute {name!r}")
    return getattr(import_module(f"pybilevel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
