"""Move the rivals' storage and ramp-limited units to the owner's side, so that hours clear apart.

Each step then buys the sum of what the owner and those units sell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pybilevel.engines.highs.modelling import Assembly
from pybilevel.engines.highs.regions.domain import Domain, Local, find_domains, local_parts
from pybilevel.engines.joined.steps import by_step, joining_rows, row_steps, with_rows
from pybilevel.program import Block, Flags, Floats, Indices, Program, Steps

#: Prices are sought this share of a range beyond it, as a step in the price may lie at its end.
_MARGIN = 1e-3
#: Regions multiply with each quantity, so lifting adds none beyond this many.
_FEW_QUANTITIES = 3


@dataclass(frozen=True)
class Rivals:
    """The lifted units of one block, as a follower that takes prices.

    `own` has their costs, bounds and rows, and `dispatch` is their columns among the leader's.
    They add `supply @ x` to the leader's columns `total`, and earn those columns' prices.
    """

    own: Block
    dispatch: Indices
    supply: sparse.csr_array
    total: Indices


@dataclass(frozen=True)
class Lifted:
    """`program` has a block a step, and `origin` is the joined block that each came from."""

    program: Program
    rivals: list[Rivals]
    origin: Indices

    def extended(self, values: Floats, blocks: Sequence[Block], dispatch: list[Floats]) -> Floats:
        """The leader's columns here, from its own `values` and the lifted `blocks`' dispatch."""
        found = [values]
        for block, own in zip(blocks, dispatch, strict=True):
            if (units := joined_units(block)).any():
                total = block.coupling @ values[block.columns] + block.matrix @ (own * units)
                found += [own[units], total[sale_rows(block, units)]]
        return np.concatenate(found)

    def domains(self) -> tuple[list[Local], list[Domain]]:
        leader, blocks = self.program.leader, self.program.blocks
        parts = local_parts(leader, blocks)
        return parts, [_widened(domain) for domain in find_domains(leader, blocks, parts)]


def joined_units(block: Block, among: Flags | bool = True) -> Flags:
    """The columns of the joining rows `among` those flagged, and the rest of those units."""
    if block.steps is None:
        return np.zeros(len(block.cost), dtype=bool)
    pattern = abs(block.matrix[~block.steps.traded])
    unit = connected_components(pattern.T @ pattern, directed=False)[1]
    return np.isin(unit, unit[block.matrix[joining_rows(block) & among].indices])


def private_rows(block: Block, units: Flags) -> Flags:
    """The rows that hold only the `units`' own limits, and so leave the market with them."""
    assert block.steps is not None
    return ~block.steps.traded & (abs(block.matrix) @ units.astype(float) > 0)


def sale_rows(block: Block, units: Flags) -> Flags:
    """The rows that the leader or these columns sell into."""
    assert block.steps is not None
    reached = abs(block.matrix) @ units.astype(float) + abs(block.coupling).sum(axis=1)
    return block.steps.traded & (reached > 0)


def can_lift(block: Block, among: Flags | bool = True) -> bool:
    """Whether each step would still buy few quantities, or no more than it does now."""
    if block.steps is None:
        return True
    step, units = row_steps(block)[0], joined_units(block, among)
    now, then = (
        np.bincount(step[sale_rows(block, moved)]).max() for moved in (units & False, units)
    )
    return bool(then <= max(now, _FEW_QUANTITIES))


def has_stores(program: Program) -> bool:
    return any((joining_rows(block) & block.equality).any() for block in program.blocks)


def can_lift_stores(program: Program) -> bool:
    """Whether the rivals have storage, and lifting it alone would leave few quantities."""
    return has_stores(program) and all(can_lift(block, block.equality) for block in program.blocks)


def lift(program: Program, blocks: Sequence[Block]) -> Lifted:
    """`blocks` stand for the program's own, less any rows that cannot bind."""
    model, rivals, steps = Assembly(program.leader), [], []
    origin: list[int] = []
    for index, block in enumerate(blocks):
        if (units := joined_units(block)).any():
            block, lifted = _lift_units(model, block, units)
            rivals.append(lifted)
        steps += by_step(block)
        origin += [index] * (len(steps) - len(origin))
    posed = replace(program, leader=model.finish(), blocks=tuple(steps), start=None)
    return Lifted(posed, rivals, np.array(origin))


def with_stores_lifted(program: Program, values: Floats, dispatch: list[Floats]) -> Program:
    """A relaxation in which the leader moves the stores from `dispatch`, and is paid for the move.

    At the true prices a store earns at least what that dispatch would, so the leader cannot lose
    by this. Stores are the units that an equality joins; other joining rows stay in their blocks.
    The start is the leader's `values`, with the stores unmoved.
    """
    model, blocks, start = Assembly(program.leader), [], [values]
    saved = np.zeros(len(program.probability) + 1)
    for block, reference in zip(program.blocks, dispatch, strict=True):
        if (units := joined_units(block, block.equality)).any():
            saved[block.scenario] += block.weight * block.cost[units] @ reference[units]
            sold = block.coupling[sale_rows(block, units)] @ values[block.columns]
            start += [reference[units], sold]
            block = _lift_units(model, block, units, reference * units)[0]
        blocks.append(block)
    return replace(
        program,
        leader=model.finish(),
        blocks=tuple(blocks),
        constant=program.constant + saved[:-1] + saved[-1],
        start=np.concatenate(start),
    )


def _lift_units(
    model: Assembly, block: Block, units: Flags, reference: Floats | None = None
) -> tuple[Block, Rivals]:
    """The block goes on to get the units' `reference` dispatch, and buys what they add to it."""
    assert block.steps is not None and block.local is not None
    sales, scenario = sale_rows(block, units), block.scenario
    private = private_rows(block, units)
    own = replace(with_columns(with_rows(block, private), units), steps=None)
    dispatch = model.columns(
        len(own.cost), own.lower, own.upper, profit=-block.weight * own.cost, scenario=scenario
    )
    model.rows([(own.matrix, dispatch)], own.rhs, np.where(own.equality, own.rhs, np.inf))
    total = model.columns(int(sales.sum()), -np.inf, scenario=scenario)
    supply = block.matrix[sales][:, units]
    terms = [(block.coupling[sales], block.columns), (supply, dispatch)]
    supplied = np.zeros(len(sales)) if reference is None else block.matrix @ reference
    model.rows([*terms, (-np.ones(len(total)), total)], supplied[sales], supplied[sales])
    added = np.r_[block.steps.own[units], row_steps(block)[0][sales]]
    rest = replace(
        with_columns(block, ~units),
        coupling=sparse.eye_array(len(sales), format="csr")[:, sales],
        rhs=block.rhs - supplied,
        columns=total,
        local=np.r_[block.local, dispatch, total],
        steps=Steps(block.steps.own[~units], np.r_[block.steps.local, added], block.steps.traded),
    )
    return with_rows(rest, ~private), Rivals(own, dispatch, supply, total)


def with_columns(block: Block, kept: Flags) -> Block:
    return replace(
        block,
        cost=block.cost[kept],
        lower=block.lower[kept],
        upper=block.upper[kept],
        matrix=block.matrix[:, kept],
    )


def _widened(domain: Domain) -> Domain:
    span = domain.upper - domain.lower
    margin = np.full(len(span), _MARGIN * max(span.max(initial=0), 1))
    lower, upper = domain.lower - margin, domain.upper + margin
    if domain.moving.all():
        limits = domain.limits + np.abs(domain.normals) @ margin
        return Domain(lower, upper, domain.normals, limits, domain.centre)
    axes = np.eye(len(span))
    return Domain(lower, upper, np.r_[axes, -axes], np.r_[upper, -lower], (lower + upper) / 2)
