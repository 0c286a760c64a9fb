"""A `Program` as flat arrays, and a `Solution` from them: the twin of `julia/src/packed.jl`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from pybilevel.program import Block, Curve, Floats, Program, Progress, Solution


def pack(program: Program) -> dict[str, Floats]:
    """Each array that starts with "block." holds all blocks' entries, one block after another."""
    leader, risk = program.leader, program.risk
    plain = ("profit", "lower", "upper", "integer", "scenario", "row_lower", "row_upper")
    parts = [
        {f"leader.{name}": getattr(leader, name) for name in plain},
        packed_rows("leader.matrix", leader.matrix),
        {
            "probability": program.probability,
            "constant": np.broadcast_to(program.constant, len(program.probability)),
            "start": _or_empty(program.start),
            "risk.alpha": risk.alpha,
            "risk.tail_weight": risk.tail_weight,
            "risk.radius": risk.radius if risk.distance is not None else 0.0,
            "risk.distance": _or_empty(risk.distance if risk.radius > 0 else None),
            "block.width": (),
            "curve.size": (),
        },
        _blocks(program.blocks),
        *map(_curve, program.curves),
    ]
    runs = defaultdict(list)
    for part in parts:
        for name, values in part.items():
            runs[name].append(np.ravel(values))
    return {name: np.concatenate(values, dtype=float) for name, values in runs.items()}


def _or_empty(values: Any) -> Any:
    return () if values is None else values


def packed_rows(name: str, matrix: sparse.sparray) -> dict[str, Any]:
    rows = matrix.tocsr()
    return {
        f"{name}.row_length": np.diff(rows.indptr),
        f"{name}.column": rows.indices[: rows.nnz],
        f"{name}.value": rows.data[: rows.nnz],
    }


def _blocks(blocks: Sequence[Block]) -> dict[str, Any]:
    """Field by field, since there may be thousands of blocks."""
    if not blocks:
        return {}

    def each(name: str) -> list[Any]:
        return list(map(attrgetter(name), blocks))

    def end_to_end(arrays: Iterable[Any]) -> Floats:
        return np.concatenate([(), *(own for own in arrays if own is not None)], dtype=float)

    def rows_of(name: str) -> dict[str, Floats]:
        # Most blocks share their matrices.
        matrices = each(name)
        distinct = {id(matrix): matrix for matrix in matrices}
        packed = {key: packed_rows(name, matrix) for key, matrix in distinct.items()}
        runs = [packed[id(matrix)] for matrix in matrices]
        return {field: end_to_end(run[field] for run in runs) for field in runs[0]}

    own = {
        "width": [len(block.cost) for block in blocks],
        "height": [len(block.rhs) for block in blocks],
        "sold_count": [len(block.columns) for block in blocks],
        "sold": end_to_end(each("columns")),
        "nearby_count": [len(_or_empty(block.local)) for block in blocks],
        "nearby": end_to_end(each("local")),
        "has_leader_profit": [block.leader_profit is not None for block in blocks],
        **{
            name: end_to_end(each(name))
            for name in ("leader_profit", "cost", "lower", "upper", "rhs", "equality")
        },
        "scenario": each("scenario"),
        "weight": each("weight"),
        **rows_of("matrix"),
        **rows_of("coupling"),
    }
    return {f"block.{name}": values for name, values in own.items()}


def _curve(curve: Curve) -> dict[str, Any]:
    return {
        "curve.size": len(curve.blocks),
        "curve.block": curve.blocks,
        "curve.column": curve.columns,
        "curve.cap": curve.cap,
        "curve.tick": curve.tick,
        "curve.steps": -1 if curve.steps is None else curve.steps,
        "curve.end": -1 if curve.least_end is None else curve.least_end,
        "curve.price_lower": curve.floor,
        "curve.price_tick": curve.price_tick,
        "curve.price_count": -1 if curve.prices is None else len(curve.prices),
        "curve.price": _or_empty(curve.prices),
        "curve.lot": curve.lot,
        "curve.firm": curve.firm,
    }


def split(numbers: Floats, lengths: list[int]) -> list[Floats]:
    return [numbers[start:end] for start, end in pairwise(accumulate(map(int, lengths), initial=0))]


def unpack(program: Program, header: Mapping[str, Any], numbers: Floats) -> Solution:
    arrays = dict(zip(header["names"], split(numbers, header["lengths"]), strict=True))
    blocks, followers = program.blocks, arrays["followers"]
    steps = zip(header["phases"], arrays["history"].reshape(-1, 3).tolist(), strict=True)
    return Solution(
        status=header["status"],
        method=header["method"],
        objective=arrays["objective"].item(),
        bound=arrays["bound"].item(),
        values=arrays["values"],
        prices=split(arrays["prices"], [len(block.columns) for block in blocks]),
        scenario_profit=arrays["scenario_profit"],
        followers=split(followers, [len(block.cost) for block in blocks])
        if len(followers)
        else None,
        history=tuple(Progress(phase, *figures) for phase, figures in steps),
        curves=tuple(split(arrays["stairs"].reshape(-1, 2), arrays["stair_count"].tolist())),
        engine="julia",
    )
