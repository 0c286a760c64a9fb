"""Cases that are built from a seed."""

from __future__ import annotations

from numbers import Integral

from pybilevel.case import Case
from pybilevel.errors import CaseError, suggestion
from pybilevel.examples.ieee118 import ieee118
from pybilevel.examples.pjm import pjm

_EXAMPLES = {"pjm": pjm, "ieee118": ieee118}


def example(name: str, *, seed: int = 0, scenarios: int = 10) -> Case:
    """A day in which the owner "vpp" has a virtual power plant.

    "pjm" is the case study of Wang et al. (2026), with a capacity auction. "ieee118" is a congested
    network with five generating firms, and needs the `pglib` extra.
    """
    if name not in _EXAMPLES:
        raise CaseError(f"there is no example {name!r}{suggestion(name, _EXAMPLES)}")
    for argument, value, least in (("seed", seed, 0), ("scenarios", scenarios, 1)):
        if not isinstance(value, Integral) or value < least:
            raise CaseError(f"{argument} must be a whole number of at least {least}, not {value!r}")
    return _EXAMPLES[name](seed, scenarios)
