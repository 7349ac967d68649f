"""The problem of one stage, from which its subproblem for any incoming state and data can be built."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints
from ...core.arrays import dense_if_small, sum_by_label
from ...program import Functions, Problem
from ...program.quadratic import bilinear_terms
from .terms import TermList


class _OffsetTerms(NamedTuple):
    """The linear terms without an own variable. The matrices are dense if small, and otherwise sparse.

    Attributes:
        constants: The terms without a variable, with the shape (rows, features).
        fixed_states: The incoming states' fixed coefficients, with the shape (rows, incoming states).
        random_states: The terms in which an incoming state has a random coefficient.
    """

    constants: Any
    fixed_states: Any
    random_states: TermList


class _RandomCells(NamedTuple):
    """The coefficients of own variables that depend on the data, sorted by row.

    Attributes:
        rows: The row of each, where 0 is the cost.
        columns: Its position among the own variables.
        matrix: Gives their values from the features. It has the shape (cells, features).
    """

    rows: Ints
    columns: Ints
    matrix: Any


def _matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    return dense_if_small(sp.csr_array((values, (rows, columns)), shape=shape))


@dataclass(frozen=True, eq=False)
class StageProgram:
    """One stage: minimise row 0, with each other row `<= 0`, or `== 0` if it is an equality.

    The columns are the incoming states, then the stage's own variables, and last the future cost. A state
    that only passes through has a copy among the own variables. Unless a method says otherwise, its arguments
    `states`, `features` and `duals` have one column for each of several subproblems.

    Attributes:
        incoming: The program's column of each incoming state.
        own: The program's column of each own variable.
        outgoing: The positions among the own variables of the states that the next stage gets.
        box: The bounds and the integrality of all columns.
        terms: The terms of all rows, in the stage's own numbering.
        is_equality: For each row, whether it is an equality.
        features: The number in the whole graph of each feature that the stage uses.
        outcomes: The values of these features, with the shape (features, outcomes).
    """

    incoming: Ints
    own: Ints
    outgoing: Ints
    box: Problem
    terms: TermList
    is_equality: Bools
    features: Ints
    outcomes: Floats

    @property
    def num_rows(self) -> int:
        """The number of constraints, plus one for the cost."""
        return len(self.is_equality)

    @property
    def num_outcomes(self) -> int:
        return self.outcomes.shape[1]

    @cached_property
    def is_integer(self) -> bool:
        """Whether one of its own variables is integer."""
        return bool(self.box.integer[len(self.incoming) :].any())

    @cached_property
    def is_linear(self) -> bool:
        return bool((self.terms.second < 0).all())

    @cached_property
    def has_fixed_recourse(self) -> bool:
        """Whether it is a linear program in which only the `offsets` depend on the data."""
        return self.is_linear and not self.is_integer and not len(self._random_cells.rows)

    @property
    def cost_lower_bound(self) -> float:
        """A lower bound on its own cost in any outcome, from the variables' bounds; -inf if quadratic."""
        future_cost_column = self.box.width - 1
        terms = self.terms.take((self.terms.row == 0) & (self.terms.column < future_cost_column))
        if (terms.second >= 0).any():
            return -np.inf
        coefficients = terms.coefficient[:, None] * self.outcomes[terms.feature]
        # The appended entry is that of column -1, the number one.
        lower = np.append(self.box.lower, 1.0)[terms.column, None]
        upper = np.append(self.box.upper, 1.0)[terms.column, None]
        cheapest_values = np.where(coefficients > 0, lower, np.where(coefficients < 0, upper, 0.0))
        return float((coefficients * cheapest_values).sum(axis=0).min())

    @cached_property
    def _offset_terms(self) -> _OffsetTerms:
        """The terms that make up the `offsets`."""
        terms = self.terms
        num_states = len(self.incoming)
        constant = terms.take(terms.column < 0)
        of_states = terms.take((terms.column >= 0) & (terms.column < num_states) & (terms.second < 0))
        fixed = of_states.take(of_states.feature == 0)
        shape = (self.num_rows, len(self.features))
        return _OffsetTerms(
            constants=_matrix(constant.coefficient, constant.row, constant.feature, shape),
            fixed_states=_matrix(fixed.coefficient, fixed.row, fixed.column, (self.num_rows, num_states)),
            random_states=of_states.take(of_states.feature > 0),
        )

    def offsets(self, states: Floats, features: Floats) -> Floats:
        """Return the linear part of each row with all own variables at zero, as (rows, subproblems)."""
        constants, fixed_states, random = self._offset_terms
        offsets: Floats = constants @ features + fixed_states @ states
        if len(random.row):
            values = random.coefficient[:, None] * features[random.feature] * states[random.column]
            np.add.at(offsets, random.row, values)
        return offsets

    def slopes(self, duals: Floats, features: Floats) -> Floats:
        """Return the gradient of `duals @ offsets` in the incoming states, as (states, subproblems)."""
        _, fixed_states, random = self._offset_terms
        slopes: Floats = fixed_states.T @ duals
        if len(random.row):
            values = random.coefficient[:, None] * features[random.feature] * duals[random.row]
            np.add.at(slopes, random.column, values)
        return slopes

    @cached_property
    def _random_cells(self) -> _RandomCells:
        """The costs and matrix entries that differ among outcomes."""
        num_states = len(self.incoming)
        width = len(self.own) + 1
        terms = self.terms.take((self.terms.column >= num_states) & (self.terms.second < 0))
        cell_of_term = terms.row * width + terms.column - num_states
        cells = np.unique(cell_of_term[terms.feature > 0])
        # A random cell may have a fixed term too, which is part of its value.
        is_included = np.isin(cell_of_term, cells)
        positions = np.searchsorted(cells, cell_of_term[is_included])
        shape = (len(cells), len(self.features))
        matrix = _matrix(terms.coefficient[is_included], positions, terms.feature[is_included], shape)
        return _RandomCells(cells // width, cells % width, matrix)

    @property
    def random_entries(self) -> tuple[Ints, Ints]:
        """The constraint, counted from 0, and the own column of each random entry of the matrix."""
        rows, columns, _ = self._random_cells
        return rows[rows > 0] - 1, columns[rows > 0]

    @cached_property
    def typical_rows(self) -> Functions:
        """The linear rows over the own columns and the future cost, with each feature at its mean size."""
        rows = self.functions(np.abs(self.outcomes).mean(axis=1))
        return Functions.affine(rows.linear[:, len(self.incoming) :])

    @cached_property
    def _typical_costs(self) -> Floats:
        return np.asarray(self.typical_rows.linear[[0]].toarray().T)

    def coefficients(self, features: Floats) -> tuple[Floats, Floats]:
        """Return the costs of the own columns and the values of the `random_entries`, for each subproblem.

        The costs have only one column if they are not random.
        """
        rows, columns, matrix = self._random_cells
        values = matrix @ features
        costs = self._typical_costs
        has_random_costs = len(rows) > 0 and rows[0] == 0
        if has_random_costs:
            costs = np.repeat(costs, features.shape[1], axis=1)
            costs[columns[rows == 0]] = values[rows == 0]
        return costs, values[rows > 0]

    def functions(self, features: Floats) -> Functions:
        """Return all rows over all columns, for a vector with one value of each feature."""
        terms = self.terms
        values = terms.coefficient * features[terms.feature]
        is_constant = terms.column < 0
        is_linear = (terms.column >= 0) & (terms.second < 0)
        is_quadratic = terms.second >= 0
        cells = (terms.row[is_linear], terms.column[is_linear])
        matrix = sp.csr_array((values[is_linear], cells), shape=(self.num_rows, self.box.width))
        matrix.eliminate_zeros()
        rows = Functions(sum_by_label(terms.row[is_constant], values[is_constant], self.num_rows), matrix)
        if not is_quadratic.any():
            return rows
        products = bilinear_terms(
            terms.column[is_quadratic], terms.second[is_quadratic], values[is_quadratic]
        )
        return replace(rows, nonlinear_terms=(products,))

    def problem(self, features: Floats) -> Problem:
        """Return the stage for one vector of features, with the incoming states free within their bounds."""
        rows = self.functions(features)
        constraints = rows.take(np.arange(1, self.num_rows))
        problem = self.box.with_rows(constraints, np.where(self.is_equality[1:], 0.0, -np.inf))
        return replace(problem, objective=rows.take(np.zeros(1, dtype=np.intp)))
