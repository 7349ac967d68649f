"""A problem with copies of some scenarios' rows, and the generalized Benders cuts that its duals give.

Both the projection and the problem of a pattern are built this way. By Proposition 1 of the paper, the cut
from the duals of the projection is the cut of its Theorem 1.
"""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...engines import Settings, Solution
from ...program import Problem, move_columns
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve
from .cuts import ScenarioCuts, cuts_from_slopes, loosened
from .master import Requirement, ScenarioMaster


class ScenarioCopies:
    """Extends a problem by a requirement's rows in some scenarios, with new columns for their own variables.

    Args:
        master: The master, whose known recourse is read and written.
        requirement: The owner of the rows.
        scenarios: The scenarios to copy.
        problem: The problem to extend.
        linking_columns: The problem's columns for the linking variables, with one row per copied scenario.
        fix_integers: Fix integer recourse at the values last found. Otherwise it is relaxed.

    Attributes:
        problem: The extended problem.
        start: The known recourse, as values for the new columns.
    """

    def __init__(
        self,
        master: ScenarioMaster,
        requirement: Requirement,
        scenarios: Ints,
        problem: Problem,
        linking_columns: Ints,
        fix_integers: bool,
    ) -> None:
        self._master = master
        self.requirement = requirement
        self.scenarios = scenarios
        self._linking_columns = linking_columns
        num_copies = len(scenarios)
        own = requirement.own_variables
        bounds = master.scenario_bounds

        self._own_columns = problem.width + np.arange(num_copies * len(own)).reshape(num_copies, len(own))
        self._place_in_y = np.ix_(scenarios, own - master.program.core.width)
        self.start = master.y[self._place_in_y].ravel()
        lower = np.tile(bounds.lower[own], num_copies)
        upper = np.tile(bounds.upper[own], num_copies)
        if fix_integers:
            is_integer = np.tile(master.own_integers(requirement), num_copies)
            lower = np.where(is_integer, np.round(self.start), lower)
            upper = np.where(is_integer, np.round(self.start), upper)
        problem = problem.with_columns(self._own_columns.size, lower, upper)

        columns = np.zeros((num_copies, len(bounds.lower)), dtype=np.intp)
        columns[:, requirement.linking_variables] = linking_columns
        columns[:, own] = self._own_columns
        rows, is_equation = requirement.mode.equations()
        self._copy_of_row = np.repeat(np.arange(num_copies), len(rows))
        functions = requirement.table.functions(scenarios[self._copy_of_row], np.tile(rows, num_copies))
        self._rows = move_columns(functions, columns, self._copy_of_row, problem.width)
        self._row_positions = len(problem.rows) + np.arange(len(functions))
        self.problem = problem.with_rows(self._rows, np.where(np.tile(is_equation, num_copies), 0.0, -np.inf))

    def store_recourse(self, x: Floats) -> None:
        """Keep the own variables of a point of the problem as the master's known recourse."""
        self._master.y[self._place_in_y] = x[self._own_columns]

    def benders_cuts(self, solution: Solution, scales: Floats) -> tuple[ScenarioCuts, Floats]:
        """Derive a cut for each scenario that binds in a solution of the problem.

        A scenario's rows are weighted by their duals, linearised at the solution, and minimised over the
        bounds of its own variables. What remains is a linear function of the linking variables.

        Args:
            solution: A solution with duals.
            scales: The unit of each linking variable.

        Returns:
            The cuts, and the sensitivity of the objective to each copied scenario. That is the l1 norm of
            the scenario's slope, in the units `scales`. Each cut is divided by it.
        """
        x = solution.x[: self.problem.width]
        duals = solution.duals[self._row_positions]
        is_equation = self.problem.row_lower[self._row_positions] == 0
        duals = np.where(is_equation, duals, np.maximum(duals, 0))
        lagrangians = self._rows.tangents(x).group_sums(self._copy_of_row, duals, len(self.scenarios))
        slopes = _entries_by_row(lagrangians.linear, self._linking_columns)
        own_slopes = _entries_by_row(lagrangians.linear, self._own_columns)
        sensitivities = np.abs(slopes) @ scales

        # With exact duals, an own variable has no slope towards a side without a bound. It is taken at its
        # value, and the cut is dropped if the slope is too large to be the engine's rounding.
        own_values = x[self._own_columns]
        lower = self.problem.lower[self._own_columns]
        upper = self.problem.upper[self._own_columns]
        minimisers = np.where(own_slopes > 0, lower, upper)
        is_unbounded = np.isinf(minimisers)
        errors = (np.abs(own_slopes) * (1 + np.abs(own_values)) * is_unbounded).sum(axis=1)
        minimisers = np.where(is_unbounded, own_values, minimisers)
        constants = lagrangians.constant + (own_slopes * minimisers).sum(axis=1)

        binds = sensitivities > tol.NEGLIGIBLE_SLOPE * sensitivities.max(initial=0.0)
        is_accurate = (errors <= tol.DUAL * sensitivities) & np.isfinite(constants + sensitivities)
        usable = np.flatnonzero(binds & is_accurate)
        slopes = slopes[usable] / sensitivities[usable, None]
        term_sizes = np.abs(slopes * x[self._linking_columns[usable]]).sum(axis=1)
        constants = loosened(constants[usable] / sensitivities[usable], term_sizes)
        cuts = cuts_from_slopes(
            self._master, self.requirement, self.scenarios[usable], slopes, constants, scales
        )
        return cuts, sensitivities


def _entries_by_row(matrix: sp.csr_array, columns: Ints) -> Floats:
    """Return the dense array whose entry (i, j) is `matrix[i, columns[i, j]]`."""
    if not columns.size:
        return np.zeros(columns.shape)
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    return np.asarray(sp.csr_matrix(matrix)[rows.ravel(), columns.ravel()]).reshape(columns.shape)


def solve_continuous(problem: Problem, settings: Settings, start: Floats | None, convex: bool) -> Solution:
    """Solve a problem without integer variables. If it need not be convex, a local optimum will do."""
    if convex or problem.is_linear:
        return solve(problem, settings, start=start).raise_if_stopped()
    return solve_locally(problem, settings, start).raise_if_stopped()
