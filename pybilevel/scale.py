"""Units in which a problem's numbers are of ordinary size, as solvers' tolerances assume.

Every unit is a power of two, so converting to it and back changes no digit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: The sizes of a typical quantity and of a typical price that need no other unit.
QUANTITIES = (32.0, 4096.0)
PRICES = (8.0, 256.0)
#: Small figures are not enlarged so far that the largest passes this, and its rounding shows.
_LARGEST = 2.0**22
#: Smaller figures are the rounding of a zero.
_NOTHING = 1e-11
#: A row whose quantities have factors beyond this, or under its inverse, is a sum of money.
_ORDINARY_FACTOR = 256.0


@dataclass(frozen=True)
class Scale:
    """Units of `quantity` and `price`. Tolerances are stated in these, and so are relative."""

    quantity: float = 1.0
    price: float = 1.0

    @property
    def money(self) -> float:
        return self.quantity * self.price


def unit_for(figures: ArrayLike, ordinary: tuple[float, float], largest: float = 0.0) -> float:
    """The unit nearest to 1 in which typical `figures` lie within the `ordinary` range.

    A few huge figures, such as limits that stand for no limit, do not count as typical.
    """
    sizes = np.abs(np.ravel(figures))
    sizes = sizes[(sizes > _NOTHING) & (sizes < np.inf)]
    if not len(sizes):
        return 1.0
    places = [(len(sizes) - 1) // 4, (len(sizes) - 1) // 2]
    quartile, median = np.sort(sizes)[places]
    if quartile > ordinary[1]:
        return 2.0 ** math.ceil(math.log2(quartile / ordinary[1]))
    return 2.0 ** math.floor(math.log2(min(max(median / ordinary[0], largest / _LARGEST), 1.0)))


def largest_finite(figures: ArrayLike) -> float:
    sizes = np.abs(np.ravel(figures))
    return float(sizes[sizes < np.inf].max(initial=0.0))


def is_switch(lower: Floats, upper: Floats) -> Flags:
    """Columns from 0 to 1, such as a start, are of ordinary size in any units."""
    return (upper == 1) & ((lower == 0) | (lower == 1))


def row_units(matrix: sparse.csr_array, is_quantity: Flags, quantity: float) -> Floats:
    """Each row's unit: that of its quantities, or 1 if it holds only switches."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    factor = np.zeros(matrix.shape[0])
    np.maximum.at(factor, row, np.abs(matrix.data) * is_quantity[matrix.indices])
    exponent = np.log2(factor, out=np.zeros_like(factor), where=factor > 0).round()
    exponent[np.abs(exponent) <= np.log2(_ORDINARY_FACTOR)] = 0
    return np.where(factor > 0, quantity * 2.0**exponent, 1.0)


def in_units(matrix: sparse.csr_array, row_unit: Floats, column_unit: Floats) -> sparse.csr_array:
    factor = column_unit[matrix.indices] / np.repeat(row_unit, np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data * factor, matrix.indices, matrix.indptr), matrix.shape)
