"""Propose a curve by dynamic programming, with all that ties it to other curves priced by duals.

With its other quantities held, each block's price falls in steps along the curve's quantity, and a
rising staircase crosses that line once. The best staircase is then a longest path. It is only a
proposal: the caller solves the true model with its outcomes, and keeps it if it is better.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pybilevel.engines.highs.disjunction import Mapped
from pybilevel.engines.highs.linear import Assembly
from pybilevel.engines.highs.lp import Lp
from pybilevel.engines.highs.outcomes import Outcomes
from pybilevel.engines.highs.regions import Regions
from pybilevel.program import Floats, Indices

#: Each quantity that matters is tried this far to either side, so that no crossing is a tie.
_ASIDE = 1e-5


@dataclass(frozen=True)
class Point:
    """The leader's `values`, the `duals` of its rows, and each scenario's `weight` there."""

    values: Floats
    duals: Floats
    weight: Floats


@dataclass(frozen=True)
class _Line:
    """One block along the curve's quantity: `regions` in turn, parted at `faces`.

    `worth` is the best that the leader's local columns make of selling each of the `kinks`.
    """

    sold: Floats
    regions: Indices
    faces: Floats
    kinks: Floats
    worth: Floats


class Proposer:
    def __init__(self, mapped: Mapped, outcomes: Outcomes) -> None:
        self._mapped, self._outcomes, self._lp = mapped, outcomes, Lp(None, presolve="off")
        matrix = mapped.program.leader.matrix
        home = np.full(matrix.shape[1], -1)
        for index, local in enumerate(mapped.locals):
            home[local.columns] = index
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        own, first = home[matrix.indices], home[matrix.indices[matrix.indptr[row]]]
        self._ties = np.bincount(row, (own != first) | (own < 0), matrix.shape[0]) > 0

    def propose(self, number: int, at: Point, caution: float, hold: bool) -> Indices | None:
        """An outcome for each block of a curve; None if no staircase meets them all.

        Each unit moved costs `caution` times a typical price, as duals hold only nearby. With
        `hold`, the leader's integers stay as they are.
        """
        program, outcomes = self._mapped.program, self._outcomes
        curve, levels = program.curves[number], outcomes.levels[number]
        weight = np.append(at.weight, 1.0)
        profit = program.leader.profit * weight[program.leader.scenario]
        profit -= (at.duals * self._ties) @ program.leader.matrix
        lines = [self._line(block, at.values, profit, hold) for block in curve.blocks]
        found = [line for line in lines if line is not None]
        if len(found) < len(lines):
            return None
        end = -np.inf if curve.least_end is None else at.values[curve.least_end]
        marks = [np.r_[it.faces, it.kinks] for it in found] + [at.values[curve.columns]]
        every_mark = np.concatenate([*marks, [end] if np.isfinite(end) else []])
        grid = np.unique(np.unique(every_mark.round(6))[:, None] + [-_ASIDE, _ASIDE])
        toll = caution * max(np.median(np.abs(levels)), 1.0)
        each = zip(curve.blocks, found, strict=True)
        crossings = [self._crossings(*it, grid, weight, toll) for it in each]
        outcome, place, gain = map(np.concatenate, zip(*crossings, strict=True))
        low = outcomes.low[outcome] - outcomes.first_link[number]
        on_step = outcomes.high[outcome] != outcomes.low[outcome]
        # No gain outweighs meeting one more block.
        gain = gain + 1 + 2 * len(found) * np.abs(gain).max(initial=0)
        table = np.zeros((2, 2 * len(levels) + 1, len(grid)))
        np.add.at(table, (1 * on_step, low, place), gain)
        last = outcomes.last_link[number] - outcomes.first_link[number]
        chain = _longest_path(table, last, curve.steps, grid >= end - 2 * _ASIDE)
        met = np.where(
            on_step, (chain[low] < place) & (place <= chain[low + on_step]), chain[low] == place
        )
        chosen = np.full(len(program.blocks), -1)
        chosen[outcomes.block[outcome[met]]] = outcome[met]
        return None if (chosen[curve.blocks] < 0).any() else chosen[curve.blocks]

    def _line(self, block: int, values: Floats, profit: Floats, hold: bool) -> _Line | None:
        local, leader = self._mapped.locals[block], self._mapped.program.leader
        columns, axis = local.columns, self._outcomes.axes[block]
        count = len(self._mapped.program.blocks[block].columns)
        held = (np.arange(len(columns)) < count) | (leader.integer[columns] & hold)
        held[axis] = False
        model = Assembly()
        own = model.columns(
            len(columns),
            np.where(held, values[columns], leader.lower[columns]),
            np.where(held, values[columns], leader.upper[columns]),
        )
        model.rows([(local.matrix, own)], local.row_lower, local.row_upper)
        self._lp.load(model.finish())
        profit = profit[columns] * (local.matrix.any(axis=0) | (own < count))
        if (points := _frontier(self._lp, profit, axis)) is None:
            return None
        # A seller's favourite price is found by selling a little less, or a little if nothing.
        sold = values[columns[:count]]
        sold = np.where(sold == 0, 1e-6, sold * (1 - 1e-7))
        sold[axis] = 0
        kinks, worth = points.T
        regions, faces = _envelope(self._mapped.regions[block], sold, axis, kinks[0], kinks[-1])
        sold[axis] = values[columns[axis]]
        return _Line(sold, regions, faces, kinks, worth)

    def _crossings(
        self, block: int, line: _Line, grid: Floats, weight: Floats, toll: float
    ) -> tuple[Indices, Indices, Floats]:
        """Each outcome, its place on the grid or the first place past its face, and its gain."""
        outcomes, axis = self._outcomes, self._outcomes.axes[block]
        first = outcomes.first[block]
        near = 2 * _ASIDE
        inside = np.flatnonzero((grid > line.kinks[0] - near) & (grid < line.kinks[-1] + near))
        outcome = line.regions[np.searchsorted(line.faces, grid[inside])]
        sides = outcomes.sides[block]
        on, face = np.nonzero(
            (sides[:, :1] == line.regions[1:]) & (sides[:, 1:] == line.regions[:-1])
        )
        past = np.searchsorted(grid, line.faces[face]).clip(max=len(grid) - 1)
        outcome, place = np.r_[outcome, on], np.r_[inside, past]
        quantity, prices = np.r_[grid[inside], line.faces[face]], outcomes.paying[block][outcome]
        moved = quantity - line.sold[axis]
        paid = prices @ line.sold + prices[:, axis] * moved
        own = self._mapped.program.blocks[block]
        gain = weight[own.scenario] * own.weight * paid + np.interp(
            quantity, line.kinks, line.worth
        )
        return first + outcome, place, gain - toll * own.weight * np.abs(moved) / (len(weight) - 1)


def _frontier(lp: Lp, profit: Floats, axis: int) -> Floats | None:
    """The corners (quantity, profit) of the LP's value, which is concave in one of its columns."""
    every = np.arange(len(profit))

    def best(slope: float) -> Floats | None:
        lp.reward(every, profit - slope * (every == axis))
        if lp.solve() != "optimal":
            return None
        values = lp.values
        return np.array([values[axis], profit @ values])

    steep = 100 * np.abs(profit).sum() + 1
    left, right = best(steep), best(-steep)
    if left is None or right is None:
        return None
    done, waiting = [left], [right]
    while waiting:
        run, rise = waiting[-1] - done[-1]
        middle = best(rise / run) if run > 1e-6 else None
        if middle is not None and (middle - done[-1]) @ [-rise / run, 1] > 1e-6 * steep:
            waiting.append(middle)
        else:
            done.append(waiting.pop())
    return np.array(done)


def _envelope(
    regions: Regions, others: Floats, axis: int, least: float, most: float
) -> tuple[Indices, Floats]:
    """The regions that are met in turn from `least` to `most`, and where each gives way."""
    height, price = regions.level - regions.prices @ others, regions.prices[:, axis]
    met, faces = [int((height - price * (least - _ASIDE)).argmax())], []
    while len(cheaper := np.flatnonzero(price < price[met[-1]] - 1e-9)):
        where = (height[met[-1]] - height[cheaper]) / (price[met[-1]] - price[cheaper])
        if where.min() > most + _ASIDE:
            break
        met.append(int(cheaper[where.argmin()]))
        faces.append(where.min())
    return np.array(met), np.array(faces)


def _longest_path(table: Floats, last: int, steps: int | None, may_end: np.ndarray) -> Indices:
    """Each link's place on the grid. `table` has the gains of resting at a link, and of rising."""
    resting, rising = table[0], table[1].cumsum(axis=1)
    # A row for each count of steps that is allowed so far.
    value = np.zeros((1 if steps is None else min(steps, last) + 1, table.shape[2]))
    stages = []
    for link in range(table.shape[1]):
        value = value + resting[link]
        if link < last and (table[1, link].any() or resting[link].any() or link == last - 1):
            stages.append((link, value))
            reached = rising[link] + np.maximum.accumulate(value - rising[link], axis=1)
            value = reached if steps is None else np.r_[value[:1], np.fmax(value[1:], reached[:-1])]
    row, place = len(value) - 1, int(np.where(may_end, value[-1], -np.inf).argmax())
    chain = np.full(table.shape[1], place)
    for link, value in reversed(stages):
        before = row if steps is None else row - 1
        if before >= 0:
            options = (value[before] - rising[link])[: place + 1]
            if options.max() + rising[link, place] > value[row, place] * (1 + 1e-13):
                row, place = before, int(options.argmax())
        chain[: link + 1] = place
    return chain
