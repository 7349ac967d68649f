"""The projection of a point onto a scenario's feasible set, which is the problem (PROJ) of the paper.

If p is the point of a convex set that is nearest to x-hat, then `(x-hat - p) @ (x - p) <= 0` holds on the
set, and is the deepest cut that separates x-hat from it (Theorem 1).
"""

from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...engines import Settings
from ...program import Functions, NonlinearTerms, Problem, power_atom
from ...program.curvature import inner_point
from ..deterministic.solving import solve
from .cuts import ScenarioCuts, infeasibility_cut
from .master import Requirement, ScenarioMaster
from .scenario_copies import ScenarioCopies, solve_continuous


class Projection:
    """Projects points of the master onto the sets of one requirement, in the Euclidean norm.

    Args:
        scales: The unit in which each linking variable's distance is measured.
        convex: False to trust local solves of rows that are not convex.

    Attributes:
        num_solves: The number of engine calls for projections.
    """

    def __init__(
        self,
        master: ScenarioMaster,
        requirement: Requirement,
        scales: Floats,
        settings: Settings,
        convex: bool,
    ) -> None:
        self._master = master
        self._requirement = requirement
        self._scales = scales
        self._settings = settings
        self._convex = convex
        self.num_solves = 0

    def cuts(self, point: Floats, scenarios: Ints, fix_integers: bool = False) -> list[ScenarioCuts]:
        """Return cuts for the scenarios whose set does not contain the point, and store the recourse found.

        All scenarios, which must be sorted, are projected by one engine call. If that fails, each half of
        them is tried on its own. Integer recourse is relaxed, or else fixed at its known values.
        """
        target, copies = self._constraints(point, scenarios, fix_integers)
        objective = _squared_distance(target, np.tile(self._scales, len(scenarios)), copies.problem.width)
        problem = replace(copies.problem, objective=objective)
        solution = solve_continuous(problem, self._settings, np.append(target, copies.start), self._convex)
        self.num_solves += 1
        if solution.has_point:
            copies.store_recourse(solution.x)
            # The slope of half a squared distance is that distance, so the sensitivities measure it.
            cuts, distances = copies.benders_cuts(solution, self._scales)
            outside = np.flatnonzero(distances[np.searchsorted(scenarios, cuts.scenarios)] > tol.VARIABLE)
            return [ScenarioCuts(cuts.requirement, cuts.rows.take(outside), cuts.scenarios[outside])]
        if len(scenarios) > 1:
            first_half, second_half = np.array_split(scenarios, 2)
            return self.cuts(point, first_half, fix_integers) + self.cuts(point, second_half, fix_integers)
        if solution.status is Status.INFEASIBLE or not self._convex:
            return [infeasibility_cut(self._master, self._requirement, int(scenarios[0]))]
        return []

    def choose_integers(self, point: Floats, scenario: int) -> None:
        """Store the integer recourse that comes nearest to serving the point, going by the rows' tangents."""
        target, copies = self._constraints(point, np.array([scenario]), fix_integers=False)
        problem = copies.problem
        current = np.append(target, copies.start)
        # The tangents are taken slightly inside the bounds, as a slope can be infinite on them.
        inside = current + tol.FINITE_DIFFERENCE_STEP * (inner_point(problem.lower, problem.upper) - current)
        integer = np.append(np.zeros(len(target), dtype=bool), self._master.own_integers(self._requirement))
        linearised = replace(problem, rows=problem.rows.tangents(inside), integer=integer)
        solution = solve(linearised.with_distance_objective(target, 1 / self._scales), self._settings)
        if solution.has_point:
            copies.store_recourse(solution.x)

    def _constraints(
        self, point: Floats, scenarios: Ints, fix_integers: bool
    ) -> tuple[Floats, ScenarioCopies]:
        """Build the feasible set of the projection, in which each scenario has its own linking variables.

        Returns:
            The point's values of these variables, which are the first columns, and the scenarios' rows.
        """
        requirement = self._requirement
        bounds = self._master.scenario_bounds
        target = point[requirement.linking_columns[scenarios]]
        lower = np.tile(bounds.lower[requirement.linking_variables], len(scenarios))
        upper = np.tile(bounds.upper[requirement.linking_variables], len(scenarios))
        columns = np.arange(target.size).reshape(target.shape)
        box = Problem.box(lower, upper)
        copies = ScenarioCopies(self._master, requirement, scenarios, box, columns, fix_integers)
        return target.ravel(), copies


def _squared_distance(target: Floats, scales: Floats, width: int) -> Functions:
    """Return `sum(((x - target) / scales) ** 2) / 2` for the first columns x of a problem of this width."""
    affine_part = Functions.affine(-target / scales**2, 0.5 * ((target / scales) ** 2).sum()).widen(width)
    if not len(target):
        return affine_part
    columns = np.arange(len(target))
    row = np.zeros_like(columns)
    atom = np.zeros_like(columns)
    no_data = np.zeros((0, len(columns)))
    squares = NonlinearTerms(power_atom(2.0), row, atom, 0.5 / scales**2, no_data, columns[None, :])
    return replace(affine_part, nonlinear_terms=(squares,))
