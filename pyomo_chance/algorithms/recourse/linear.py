"""The solver for linear recourse, which treats the scenarios as the members of a `LinearFamily`."""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints
from ...engines import Settings
from ...program import Functions, Problem, Stage, Table
from .base import Batch, StageSolver
from .family import IntegerSearch, LinearFamily, Members


class LinearRecourse(StageSolver):
    """Solves a stage that is linear in its recourse variables.

    A *cell* is a row and a recourse variable whose coefficient differs among scenarios. Row 0 is the cost.

    Attributes:
        search: Finds integer solutions, or is None for a continuous stage.
    """

    def __init__(
        self, stage: Stage, table: Table, settings: Settings, search: IntegerSearch | None = None
    ) -> None:
        super().__init__(stage, table, settings)
        self.search = search
        fixed = self.pointwise.fixed_matrix
        random_terms = self.pointwise.random_terms
        # The factors of a stage's rows are the number one, the first stage, and then the recourse variables.
        term_columns = stage.rows.factor[random_terms] - 1 - stage.num_first_stage
        term_cells = stage.rows.row[random_terms] * stage.num_recourse + term_columns
        cells, self._cell_of_term = np.unique(term_cells, return_inverse=True)
        rows, columns = np.divmod(cells, stage.num_recourse)
        self._fixed_parts = np.array([fixed[row, column] for row, column in zip(rows, columns, strict=True)])
        self._is_cost_cell = rows == 0
        self._random_cost_columns = columns[rows == 0]
        self._fixed_costs = fixed[[0]].toarray().T

        # In the typical matrix, each cell has its mean size in the pilot scenarios.
        mean_sizes = np.abs(self._cell_values(table.pilot.features(slice(None)))).mean(axis=1)
        changes = sp.csr_array((mean_sizes - self._fixed_parts, (rows, columns)), shape=fixed.shape)
        typical = Functions.affine(fixed + changes)
        no_columns = Problem.box(stage.lower[:0], stage.upper[:0])
        box = no_columns.with_columns(stage.num_recourse, stage.lower, stage.upper, stage.integer)
        random_entries = (rows[rows > 0] - 1, columns[rows > 0])
        self._family = LinearFamily(box, typical, stage.is_equality[1:], random_entries, settings)

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        return self._solve(features, x, slack, ids=None)

    def solve_warm(self, scenarios: Ints, features: Floats, x: Floats) -> Batch:
        return self._solve(features, x, slack=None, ids=scenarios.tolist())

    def offsets(self, features: Floats, x: Floats) -> Floats:
        """Return the rows' values with all recourse variables at zero, with the shape (rows, scenarios)."""
        return self.pointwise.values(features, x, np.zeros((self.stage.num_recourse, features.shape[1])))

    def _solve(self, features: Floats, x: Floats, slack: Floats | None, ids: list[int] | None) -> Batch:
        """Compute each scenario's offsets, costs and matrix entries, and let the family solve them."""
        cell_values = self._cell_values(features)
        offsets = self.offsets(features, x)
        costs = self._fixed_costs
        if len(self._random_cost_columns):
            costs = np.repeat(costs, features.shape[1], axis=1)
            costs[self._random_cost_columns] = cell_values[self._is_cost_cell]
        members = Members(offsets[1:], costs, cell_values[~self._is_cost_cell], slack, ids)
        batch = self._family.solve(members, self.search)
        batch.costs[:] += offsets[0]
        self.engine_solves = self._family.engine_solves
        return batch

    def _cell_values(self, features: Floats) -> Floats:
        """Return the coefficients that differ among scenarios, with the shape (cells, scenarios)."""
        values = np.repeat(self._fixed_parts[:, None], features.shape[1], axis=1)
        term_values = self.pointwise.coefficients(features, self.pointwise.random_terms)
        np.add.at(values, self._cell_of_term, term_values)
        return values
