"""Storage run for reliability: it charges from any surplus and discharges only into shortage."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pybilevel.reliability.outages import Spells
from pybilevel.reliability.system import System


def unserved_after_storage(
    system: System,
    spells: Mapping[str, Spells],
    margin: np.ndarray,
    added_mw: float,
    short: np.ndarray,
    tight: np.ndarray,
) -> np.ndarray:
    """The MW still unserved in the cells `short`, where `margin` is below `added_mw`.

    Outside the cells `tight`, which include those, all stores can charge at full power at once.
    Each run of each sample is a lane, and all lanes advance together: to their next tight cell, or
    to their next shortage if their stores are full. So the work grows with the risk, not the span.
    """
    steps, stores = system.steps, system.stores
    power, charge, energy, initial, round_trip = np.transpose(
        [(s.power_mw, s.charge_mw, s.energy_mwh, s.initial_mwh, s.round_trip) for s in stores]
    )
    # Levels are in steps at full power, so a store gives at most 1 in a step.
    full, intake = energy / power / steps.step_h, charge * round_trip / power
    settled = np.where(charge > 0, full * (1 - 1e-12), -np.inf)
    fallible = [(k, spells[store.name]) for k, store in enumerate(stores) if store.name in spells]

    def in_service(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Over (lane, store): the steps from `start` up to `end` in which it is not out."""
        count = np.repeat((end - start)[:, None], len(stores), axis=1)
        for store, outages in fallible:
            count[:, store] -= outages.steps_out(start, end)
        return count

    step = short % len(steps)
    run_start = short - step + np.searchsorted(steps.run, steps.run[step])
    cell, coming = np.unique(run_start, return_index=True)
    stop = np.r_[coming[1:], len(short)]
    level = np.tile(initial / power / steps.step_h, (len(cell), 1))
    unserved = added_mw - margin[short]
    while len(cell):
        filling = (level < settled).any(axis=1)
        ahead = short[coming]
        ahead[filling] = tight[np.searchsorted(tight, cell[filling])]
        cell, level = ahead, np.minimum(level + intake * in_service(cell, ahead), full)
        lacking = cell == short[coming]
        balance = np.abs(margin[cell] - added_mw)
        sign = np.where(lacking, 1.0, -1.0)[:, None]
        room = np.where(lacking[:, None], level.clip(0, 1), (full - level).clip(0, intake))
        room *= in_service(cell, cell + 1)
        width = np.where(lacking[:, None], power, power / round_trip)
        unserved[coming[lacking]] -= (room[lacking] @ power).clip(max=balance[lacking])
        level -= sign * _skim(sign * level, room, width, balance)
        cell, coming = cell + 1, coming + lacking
        if not (going := coming < stop).all():
            cell, coming, stop, level = cell[going], coming[going], stop[going], level[going]
    return unserved


def _skim(top: np.ndarray, depth: np.ndarray, width: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """How far each column falls when `amount` is taken from the highest, each to at most `depth`.

    Drawing first on the stores that would last longest leaves the least energy unserved (Evans,
    Tindemans and Angeli, 2019). Upside down, the same rule fills the emptiest first.
    """
    if top.shape[1] == 1:
        return np.minimum(depth, amount[:, None] / width)
    edges = np.hstack([top, top - depth])
    rows, order = np.arange(len(top))[:, None], np.argsort(-edges, axis=1, kind="stable")
    edges, breadth = edges[rows, order], np.hstack([width, -width])[rows, order].cumsum(axis=1)
    layers = breadth[:, :-1].clip(min=0) * (edges[:, :-1] - edges[:, 1:])
    left = amount[:, None] - (layers.cumsum(axis=1) - layers)
    # An empty layer is passed through whole, once the amount reaches it.
    share = np.divide(left, layers, out=(left > 0).astype(float), where=layers > 0).clip(0, 1)
    surface = edges[:, 0] - (share * (edges[:, :-1] - edges[:, 1:])).sum(axis=1)
    return (top - surface[:, None]).clip(0, depth)
