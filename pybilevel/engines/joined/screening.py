"""Leave out the rivals' ramp limits that cannot bind, whatever the owner sells.

Within a price region a mixture of its corners' dispatches is optimal. So if a limit holds for every
choice of corners in its steps, the market costs the same without it, and has the same prices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pybilevel.engines.highs.clock import Clock
from pybilevel.engines.highs.kkt.propagation import product_range
from pybilevel.engines.highs.regions.finder import find_regions
from pybilevel.engines.highs.regions.mapping import ProgramWithRegions, Regions
from pybilevel.engines.joined.lifting import Lifted, can_lift, joined_units, lift
from pybilevel.engines.joined.steps import (
    cleared_at,
    joining_parts,
    joining_rows,
    sale_steps,
    with_rows,
)
from pybilevel.program import Block, Flags, Leader, Program

#: After this many rounds of adding rows, all the rest are added at once.
_MOST_ROUNDS = 3
_SLACK = 1e-7


@dataclass(frozen=True)
class Screened:
    """`blocks` have only the rows that are `needed`. `mapped` is them lifted, by step."""

    needed: list[Flags]
    blocks: tuple[Block, ...]
    lifted: Lifted
    mapped: ProgramWithRegions


def screen(program: Program, clock: Clock) -> Screened | None:
    """None if the rows that are needed would add too many quantities to a step."""
    kept = []
    for block in program.blocks:
        kept.append(_surely_needed(block, program.leader, clock))
        if not can_lift(with_rows(block, kept[-1])):
            return None
    for rounds in range(1, _MOST_ROUNDS + 2):
        kept = [_with_free_rows(*pair) for pair in zip(program.blocks, kept, strict=True)]
        blocks = tuple(map(with_rows, program.blocks, kept))
        if not all(map(can_lift, blocks)):
            return None
        lifted, regions, grew = lift(program, blocks), [], False
        parts, domains = lifted.domains()
        if all(rows.all() for rows in kept):
            regions = find_regions(lifted.program.blocks, domains, clock)
            break
        for index, block in enumerate(program.blocks):
            at = np.flatnonzero(lifted.origin == index)
            steps = [lifted.program.blocks[step] for step in at]
            found = find_regions(steps, [domains[step] for step in at], clock)
            regions += found
            if (needed := _may_bind(block, kept[index], steps, found, clock)).any():
                grew, kept[index] = True, kept[index] | needed
                if not can_lift(with_rows(block, kept[index])):
                    return None
        if not grew:
            break
        if rounds == _MOST_ROUNDS:
            # The next round then has nothing to add, and is the last.
            kept = [np.ones_like(rows) for rows in kept]
    return Screened(kept, blocks, lifted, ProgramWithRegions(lifted.program, regions, parts))


def _surely_needed(block: Block, leader: Leader, clock: Clock) -> Flags:
    """All but the joining inequalities that stay idle when the sales zigzag as far as they can."""
    needed = _with_free_rows(block, ~joining_rows(block) | block.equality)
    if not needed.all():
        ends = np.array([leader.lower[block.columns], leader.upper[block.columns]])
        ends = np.where(np.isfinite(ends), ends, 0.0)
        for lp in cleared_at(block, np.where(sale_steps(block) % 2, ends, ends[::-1]), clock):
            needed |= np.abs(lp.duals) > _SLACK
    return needed


def _with_free_rows(block: Block, kept: Flags) -> Flags:
    """A row that holds only lifted units costs nothing to keep."""
    if kept.all():
        return kept
    others = ~joined_units(with_rows(block, kept))
    return kept | (abs(block.matrix) @ others.astype(float) == 0)


def _may_bind(
    block: Block, kept: Flags, steps: list[Block], regions: list[Regions], clock: Clock
) -> Flags:
    needed = np.zeros(len(kept), dtype=bool)
    if kept.all():
        return needed
    assert block.steps is not None
    lifted = joined_units(with_rows(block, kept))
    parts, row = joining_parts(block, ~kept)
    least = product_range(parts[:, lifted], block.lower[lifted], block.upper[lifted])[0]
    for number, step, found in zip(np.unique(block.steps.own), steps, regions, strict=True):
        terms, lowest = parts[:, (block.steps.own == number) & ~lifted], np.inf
        for lp in cleared_at(step, np.unique(found.corner, axis=0), clock):
            lowest = np.minimum(lowest, terms @ lp.values[: len(step.cost)])
        least += lowest
    needed[~kept] = np.bincount(row, least) < block.rhs[~kept] - _SLACK
    return needed
