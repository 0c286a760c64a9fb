"""`Sheet`: a sparse linopy model over a case's scenarios and steps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression
from scipy import sparse

from pybilevel.case import Case
from pybilevel.case.series import labels
from pybilevel.model.arrays import ABSENT, Arrays

#: The last dimension of what is not by item, so that every variable has one.
WHOLE = labels(["all"], "whole")


@contextmanager
def new_sheet(case: Case) -> Iterator[Sheet]:
    """Labels are aligned strictly inside this block, and linopy's options restored after it."""
    with linopy.options as options:
        options(semantics="v1")
        yield Sheet(case)


class Sheet:
    """Variables carry their own cost. Plain numbers and arrays broadcast, last axis first."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.timeline = case._timeline
        self.steps = [case.probability.indexes["scenario"], case.time]
        self.model = linopy.Model(sparse=True)
        self._costs: dict[str, tuple[Any, Any]] = {}

    def over(self, names: Any, dimension: str) -> list[pd.Index]:
        """The coordinates (scenario, time, `dimension`)."""
        return [*self.steps, labels(names, dimension)]

    def variable(
        self,
        name: str,
        coords: list[pd.Index],
        lower: Any = 0.0,
        upper: Any = np.inf,
        *,
        cost: Any = 0.0,
        quadratic: Any = 0.0,
        where: Any = True,
        integer: bool = False,
    ) -> LinearExpression:
        """A new variable as a sparse expression, which is 0 outside `where`."""
        variable = self.model.add_variables(
            _spread(lower, coords),
            _spread(upper, coords),
            name=name,
            mask=_spread(where, coords, bool),
            integer=integer,
        )
        self._costs[name] = (cost, quadratic)
        # Grouping is linopy's way into its sparse form, whose sums are ten times faster.
        return total(variable, coords[-1], coords[-1])

    def constrain(
        self, name: str, left: LinearExpression, sense: str, right: Any = 0.0, where: Any = True
    ) -> None:
        coords = _coords(left)
        mask = _spread(where, coords, bool)
        if mask.any():
            right = _spread(np.where(mask, np.asarray(right, dtype=float), 0.0), coords)
            self.model.add_constraints(left, sense, right, name=name, mask=mask)

    def earlier(self, expression: LinearExpression, steps: int = 1) -> LinearExpression:
        """The expression `steps` before, and 0 where that is before its run began."""
        position = np.arange(len(self.case.time))
        began = np.maximum.accumulate(np.where(self.timeline.first, position, 0))
        inside = xr.DataArray((position - steps >= began).astype(float), coords=[self.case.time])
        return expression.shift(time=steps).fillna(0) * inside

    def in_every_scenario(self, expression: LinearExpression) -> LinearExpression:
        """A first-stage expression over WHOLE, as each scenario sees it."""
        copies = _spread(1.0, [WHOLE.rename("original"), self.steps[0], WHOLE])
        return expression.rename(whole="original") @ copies

    def arrays(self) -> Arrays:
        matrices = self.model.matrices
        count = len(matrices.vlabels)
        column_at = _positions(matrices.vlabels)
        row_at = _positions(matrices.clabels)
        columns = {name: column_at(item.labels) for name, item in self.model.variables.items()}
        costs = np.zeros((2, count + 1))
        for name, at in columns.items():
            for row, cost in zip(costs, self._costs[name], strict=True):
                row[at.to_numpy()] = np.asarray(cost, dtype=float)
        return Arrays(
            cost=costs[0, :count],
            offset=np.zeros(count),
            quadratic=costs[1, :count],
            lower=matrices.lb,
            upper=matrices.ub,
            integer=matrices.vtypes == "I",
            matrix=sparse.csr_array((0, count) if matrices.A is None else matrices.A),
            row_lower=np.where(matrices.sense == "<", -np.inf, matrices.b),
            row_upper=np.where(matrices.sense == ">", np.inf, matrices.b),
            parent=np.arange(count),
            columns=columns,
            rows={name: row_at(item.labels) for name, item in self.model.constraints.items()},
        )


def total(expression: Any, groups: Any, onto: pd.Index) -> LinearExpression:
    """Sum the last dimension's entries by their label in `groups`; labels not in `onto` drop."""
    members = expression.indexes[expression.coord_dims[-1]].rename(expression.coord_dims[-1])
    grouper = pd.Series(np.asarray(groups), index=members, name=onto.name)
    return expression.groupby(grouper).sum().reindex({onto.name: onto}).fillna(0)


def summed(expression: LinearExpression) -> LinearExpression:
    """The sum over the last dimension, which becomes WHOLE."""
    return total(expression, WHOLE.repeat(len(_coords(expression)[-1])), WHOLE)


def picked(expression: LinearExpression, names: Any, onto: pd.Index) -> LinearExpression:
    """For each label of `onto`, the entry of the last dimension that `names` gives it."""
    members = expression.indexes[expression.coord_dims[-1]].rename(expression.coord_dims[-1])
    choice = np.equal.outer(np.arange(len(members)), members.get_indexer(names))
    return expression @ xr.DataArray(choice.astype(float), coords=[members, onto])


def scaled(expression: LinearExpression, factor: Any) -> LinearExpression:
    """The expression times plain numbers, which broadcast last axis first."""
    return expression * _spread(factor, _coords(expression))


def sum_by(values: np.ndarray, groups: Any, onto: pd.Index) -> np.ndarray:
    """`total` for plain numbers."""
    totals = np.zeros((len(onto) + 1, *values.shape[:-1]))
    np.add.at(totals, onto.get_indexer(list(groups)), np.moveaxis(values, -1, 0))
    return np.moveaxis(totals[:-1], 0, -1)


def _coords(expression: LinearExpression) -> list[pd.Index]:
    """In the order that plain numbers follow: scenario, time or period, and then the item."""
    rank = {"scenario": 0, "time": 1, "period": 1}
    names = sorted(map(str, expression.coord_dims), key=lambda name: rank.get(name, 2))
    return [expression.indexes[name].rename(name) for name in names]


def _spread(values: Any, coords: list[pd.Index], kind: type = float) -> xr.DataArray:
    shape = tuple(len(index) for index in coords)
    return xr.DataArray(
        np.broadcast_to(np.asarray(values, dtype=kind), shape).copy(), coords=coords
    )


def _positions(active: np.ndarray) -> Any:
    position = np.full(active.max(initial=0) + 2, ABSENT, dtype=np.intp)
    position[active] = np.arange(len(active))
    return lambda named: xr.DataArray(
        position[named.to_numpy()], coords=[named.indexes[name] for name in named.dims]
    )
