"""A ready-made linear session for engines that keep nothing between solves."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..program import Functions, Problem
from .engine_settings import EngineSettings
from .linear import LinearSession
from .solution import Solution


class OneShotSession(LinearSession):
    """Keeps the scaled linear program in arrays, and hands all of it to the engine for each solve.

    Args:
        solve_linear: The engine's method of that name.
    """

    def __init__(
        self,
        problem: Problem,
        settings: EngineSettings,
        checked: bool,
        solve_linear: Callable[[Problem, EngineSettings], Solution | None],
    ) -> None:
        self._solve_linear = solve_linear
        self._is_integer = np.zeros(0, dtype=bool)
        self._matrix = sp.csr_array((0, 0))
        self._row_lower: Floats = np.zeros(0)
        self._row_upper: Floats = np.zeros(0)
        super().__init__(problem, settings, checked)
        self._is_integer = problem.integer

    def _open_another(self, problem: Problem) -> LinearSession:
        return OneShotSession(problem, self.settings, False, self._solve_linear)

    def _run(self) -> Solution | None:
        """Assemble the program from copies, so that later changes do not reach what the engine was given."""
        problem = Problem(
            lower=self.lower,
            upper=self.upper,
            integer=self._is_integer,
            objective=self._objective.widen(len(self.lower)),
            rows=Functions.affine(sp.csr_array(self._matrix, copy=True)),
            row_lower=self._row_lower.copy(),
            row_upper=self._row_upper.copy(),
        )
        return self._solve_linear(problem, self.settings)

    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        new_rows = sp.csr_array((values, columns, starts), shape=(len(lower), len(self.lower)))
        self._matrix = sp.csr_array(sp.vstack([self._matrix, new_rows]))
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)

    def _delete_rows(self, rows: Ints) -> None:
        kept = np.delete(np.arange(len(self._row_lower)), rows)
        self._matrix = self._matrix.tocsr()[kept]
        self._row_lower = self._row_lower[kept]
        self._row_upper = self._row_upper[kept]

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._row_lower[rows] = lower
        self._row_upper[rows] = upper

    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        # A list-of-lists matrix takes new entries cheaply. Converting one that is already so costs nothing.
        self._matrix = self._matrix.tolil()
        self._matrix[row, column] = value

    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        self._is_integer = np.append(self._is_integer, np.zeros(len(lower), dtype=bool))
        self._matrix.resize((len(self._row_lower), len(self._is_integer)))

    def _set_bounds(self) -> None:
        """Do nothing, as `_run` reads the bounds from the session."""

    def _set_costs(self, costs: Floats, offset: float) -> None:
        self._objective = Functions.affine(costs, offset)
