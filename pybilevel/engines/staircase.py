"""The simplest staircase through the points at which a curve's blocks clear."""

from __future__ import annotations

import numpy as np

from pybilevel.program import Curve, Floats, Indices

#: A smaller rise is a solver's noise.
_FLAT = 1e-6


def step_prices(levels: Floats, tick: float) -> Floats:
    """The prices just under and just over each level, in order."""
    margin = np.minimum(np.r_[tick, np.diff(levels) / 3, tick], tick)
    return np.column_stack([levels - margin[:-1], levels + margin[1:]]).ravel()


def staircase(curve: Curve, levels: Floats, low: Indices, high: Indices, values: Floats) -> Floats:
    """Rows of (price, quantity), as `Solution.curves` has them, with as few steps as can be.

    Block `i` clears with `C[low[i]] <= q <= C[high[i]]`, in the terms of `Curve`. A rise that no
    block places lies midway between its neighbours, and the ends are flat.
    """
    sold, prices = values[curve.columns], step_prices(levels, curve.tick)
    top = prices[2 * np.abs(levels - curve.cap).argmin()]
    places = np.unique(low + high)
    on_step = places % 2 == 1
    price = np.where(on_step, prices[places // 2], levels[places // 4])
    least, most = (
        np.array([pick(sold[low + high == place]) for place in places]) for pick in (min, max)
    )
    rows = [[-np.inf, least[0]]]
    open_ended = False
    for at in range(len(places)):
        if open_ended and (curve.steps is not None or not on_step[at]):
            rows[-1][1] = max(rows[-1][1], least[at])
        rises = (most[at] if on_step[at] else least[at]) > rows[-1][1] + _FLAT
        if rises and on_step[at]:
            rows.append([price[at], most[at]])
        elif rises:
            rows.append([min((price[at - 1] + price[at]) / 2, top), least[at]])
        # A step that sets a price may go on rising until the next point.
        open_ended = rises and on_step[at]
    if curve.least_end is not None and values[curve.least_end] > rows[-1][1] + _FLAT:
        if rows[-1][0] < top and len(rows) - 1 != curve.steps:
            rows.append([top, 0.0])
        rows[-1][1] = values[curve.least_end]
    return np.array(rows)
