"""Load a clearing into HiGHS with a good basis: from cold, its time grows with the size squared."""

from __future__ import annotations

import highspy
import numpy as np
from scipy import sparse

from pybilevel.errors import SolverError
from pybilevel.program import Floats, Indices

#: With fewer rows, HiGHS's own start is quick enough.
_LARGE_ROWS = 100
_DEVEX = 1
#: From this many rows, clearing each step first pays for itself.
STEPWISE_ROWS = 5000
_STATUS = highspy.HighsBasisStatus


def start_from(highs: highspy.Highs, basis: highspy.HighsBasis | None) -> None:
    if basis is not None:
        expect_few_pivots(highs)
        highs.setBasis(basis)


def expect_few_pivots(highs: highspy.Highs) -> None:
    """Exact edge weights cost a solve for each row, far more than a few warm iterations save."""
    if highs.getNumRow() > _LARGE_ROWS:
        highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)


def basis_by_step(
    matrix: sparse.csr_array, step: Indices, cost: Floats, *limits: Floats
) -> highspy.HighsBasis | None:
    """Clear each step without the rows that join steps, such as a state of charge.

    With those rows basic, the steps' bases make one that is dual feasible for the whole. `step` is
    each column's, and `limits` are the columns' lower and upper ones and then the rows'.
    """
    lower, upper, row_lower, row_upper = limits
    if len(steps := np.unique(step)) < 2 or not np.diff(matrix.indptr).all():
        return None
    first = np.minimum.reduceat(step[matrix.indices], matrix.indptr[:-1])
    within = first == np.maximum.reduceat(step[matrix.indices], matrix.indptr[:-1])
    column_status = np.empty(len(cost), dtype=object)
    row_status = np.full(len(first), _STATUS.kBasic, dtype=object)
    highs = highspy.Highs()
    bases: dict[tuple[int, int], highspy.HighsBasis] = {}
    highs.setOptionValue("output_flag", False)
    for each in steps:
        at, rows = np.flatnonzero(step == each), np.flatnonzero(within & (first == each))
        own = sparse.csr_array(matrix[rows][:, at])
        load(highs, own, cost[at], lower[at], upper[at], row_lower[rows], row_upper[rows])
        start_from(highs, bases.get(own.shape))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = bases[own.shape] = highs.getBasis()
        column_status[at], row_status[rows] = found.col_status, found.row_status
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = column_status.tolist(), row_status.tolist()
    basis.valid = True
    return basis


def load(highs: highspy.Highs, matrix: sparse.csr_array, cost: Floats, *limits: Floats) -> None:
    """`limits` are the columns' lower and upper ones, and then the rows'."""
    if not np.isfinite(cost).all():
        # HiGHS would accept it, and never return.
        raise SolverError("a cost in the market's model is not a finite number")
    lower, upper, row_lower, row_upper = limits
    status = highs.passModel(
        len(cost),
        len(row_lower),
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        lower,
        upper,
        row_lower,
        row_upper,
        matrix.indptr.astype(np.int32, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
        np.zeros(len(cost), dtype=np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the market's model")
