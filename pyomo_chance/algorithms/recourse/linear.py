"""Linear recourse, as a family of linear programs with one member for each scenario."""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints
from ...engines import Settings
from ...program import Functions, Problem, Stage, Table
from .base import Batch, StageSolver
from .family import IntegerSearch, LinearFamily, Members


class LinearRecourse(StageSolver):
    """With a `search`, it takes integer variables."""

    def __init__(
        self, stage: Stage, table: Table, settings: Settings, search: IntegerSearch | None = None
    ) -> None:
        super().__init__(stage, table, settings)
        self.search, pointwise, rows = search, self.pointwise, stage.rows
        terms = pointwise.random
        places = rows.row[terms] * stage.count + rows.factor[terms] - 1 - stage.first
        cells, self._cell = np.unique(places, return_inverse=True)
        row, column = np.divmod(cells, stage.count)
        self._base = np.array([pointwise.fixed[r, c] for r, c in zip(row, column, strict=True)])
        self._in_cost, self._priced, self._costs = (
            row == 0,
            column[row == 0],
            pointwise.fixed[[0]].toarray().T,
        )
        typical = np.abs(self._coefficients(table.pilot.features(slice(None)))).mean(axis=1) - self._base
        whole = Functions.affine(
            pointwise.fixed + sp.csr_array((typical, (row, column)), shape=pointwise.fixed.shape)
        )
        box = Problem.box(stage.lower[:0], stage.upper[:0]).with_columns(
            stage.count, stage.lower, stage.upper, stage.integer
        )
        self._family = LinearFamily(
            box, whole, stage.equal[1:], (row[row > 0] - 1, column[row > 0]), settings
        )

    def solve_again(self, scenarios: Ints, features: Floats, x: Floats) -> Batch:
        return self._solve(features, x, None, scenarios.tolist())

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        return self._solve(features, x, slack, None)

    def _solve(self, features: Floats, x: Floats, slack: Floats | None, numbers: list[int] | None) -> Batch:
        size, costs, varying = features.shape[1], self._costs, self._coefficients(features)
        values = self.pointwise.values(features, x, np.zeros((self.stage.count, size)))
        if len(self._priced):
            costs = np.repeat(costs, size, axis=1)
            costs[self._priced] = varying[self._in_cost]
        batch = self._family.solve(
            Members(values[1:], costs, varying[~self._in_cost], slack, numbers), self.search
        )
        batch.costs[:] += values[0]
        self.engine_solves = self._family.engine_solves
        return batch

    def _coefficients(self, features: Floats) -> Floats:
        """The costs and matrix entries that differ between scenarios."""
        values = np.repeat(self._base[:, None], features.shape[1], axis=1)
        np.add.at(values, self._cell, self.pointwise.coefficients(features, self.pointwise.random))
        return values
