"""Separation for rows with recourse of their own, which the cuts project out.

The paper solves a nonlinear projection for every scenario that it checks. Here three tests run in turn, and
each gets only the scenarios that the one before leaves open:

1. The scenario's last feasible recourse may still hold.
2. A warm linear program measures the distance to an outer approximation of the scenario's set, in the
   maximum norm. If the distance is positive, its duals give a cut.
3. The Euclidean projection decides the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Status, tolerances as tol
from ...engines import Settings, Solution
from ...program import Functions
from ..bounds.polyhedron import Polyhedron
from ..bounds.row_system import RowSystem
from .cuts import (
    CutFamily,
    CutList,
    ScenarioCuts,
    cuts_from_slopes,
    infeasibility_cut,
    loosened,
    merged,
    without_negligible_slopes,
)
from .direct import DirectSubproblem
from .master import Requirement, ScenarioMaster
from .projection import Projection
from .subproblems import MAX_SCALE, MAX_SMALLEST_SCALE, CutChoices, Subproblem, capped_scales, linking_ranges

# A cut need not be the deepest, so tangents are added only until a distance is known to this share, and
# only for a few solves.
DISTANCE_ACCURACY = 0.3
MAX_SOLVES_PER_DISTANCE = 4
# A cut that is violated by less than this may only reflect a poor choice of integer recourse.
CLEAR_VIOLATION = 1e-3
# Nonlinear rows are left this share of their size as slack, where that costs next to nothing. The recourse
# found then satisfies the rows themselves, and not only their tangents.
NONLINEAR_ROW_MARGIN = 1e-2


class _Screening(NamedTuple):
    """What the linear program has found for the scenarios whose known recourse does not hold.

    Attributes:
        cuts: Its cuts.
        violated: The scenarios that it has cut for.
        passed: The scenarios that it has tried without finding a cut.
    """

    cuts: CutList
    violated: list[int]
    passed: list[int]


class ProjectedSubproblem(Subproblem):
    """Separates a point by its distance from a scenario's set, over all values of the own variables."""

    def __init__(
        self, master: ScenarioMaster, requirement: Requirement, choices: CutChoices, settings: Settings
    ) -> None:
        super().__init__(master, requirement)
        self._choices = choices
        self._is_integer = master.own_integers(requirement)
        self._polyhedron = _scenario_polyhedron(master, requirement)
        self._num_rows = len(self._polyhedron.problem.rows)
        row_sizes = self._row_sizes()
        self.scales = self._choose_scales(row_sizes)
        self._open_distance_lp(row_sizes, settings)
        self._projection = Projection(master, requirement, self.scales, settings, choices.convex)

        # If the own variables have no random coefficients, one scenario's duals are feasible in all others.
        linking = requirement.linking_variables
        random_columns = self._polyhedron.random_columns
        has_fixed_recourse = bool(np.isin(random_columns, linking).all())
        self._shares_duals = has_fixed_recourse and choices.lifted is not False and not choices.euclidean
        self.lifts_for_free = (
            self._shares_duals
            and requirement.applies_when_on
            and self._polyhedron.is_exact
            and not len(random_columns)
            and bool((linking < master.program.core.width).all())
        )

    @property
    def solve_counts(self) -> Ints:
        return np.array([self._polyhedron.num_solves, self._projection.num_solves])

    def _row_sizes(self) -> Floats:
        """Return each row's size: its right-hand side, or the widest range of a term if that is larger."""
        problem = self._polyhedron.problem
        matrix = problem.rows.linear
        bounds = self._master.scenario_bounds
        ranges = np.nan_to_num(bounds.upper - bounds.lower, posinf=0.0)
        ranges = np.maximum(np.pad(ranges, (0, problem.width - len(ranges))), 1 / MAX_SMALLEST_SCALE)
        sizes = np.abs(problem.row_upper)
        np.maximum.at(sizes, problem.rows.entry_rows, np.abs(matrix.data) * ranges[matrix.indices])
        return sizes

    def _choose_scales(self, row_sizes: Floats) -> Floats:
        """Return the unit of each linking variable's distance.

        That is its range. If it has none, it is the smallest move that changes some row by that row's size.
        """
        rows = self._polyhedron.problem.rows
        relative_entries = np.abs(rows.linear.data) / (row_sizes[rows.entry_rows] + tol.TINY)
        effects = np.zeros(self._polyhedron.problem.width)
        np.maximum.at(effects, rows.linear.indices, relative_entries)
        effects = effects[self.requirement.linking_variables]

        ranges = linking_ranges(self._master, self.requirement, default=np.nan)
        is_estimated = np.isnan(ranges)
        scales = np.where(is_estimated, 1 / np.where(effects > 0, effects, 1.0), ranges)
        min_estimate = scales.max(initial=0.0) / MAX_SCALE
        return capped_scales(np.where(is_estimated, np.maximum(scales, min_estimate), scales))

    def _open_distance_lp(self, row_sizes: Floats, settings: Settings) -> None:
        """Give the engine the linear program that measures the distance to a target.

        For the linking variables x it reads

            minimise    distance - reward * margin
            subject to  row + margin * slack <= 0, with a slack only in the nonlinear rows,
                        x - scales * distance <= target,
                        x + scales * distance >= target,
                        0 <= margin <= 1 and distance >= 0.

        The last two blocks of rows get their target in `_separate_by_lp`.
        """
        polyhedron = self._polyhedron
        margin_column = polyhedron.problem.width
        distance_column = margin_column + 1
        width = distance_column + 1
        slacks = NONLINEAR_ROW_MARGIN * row_sizes * polyhedron.is_nonlinear
        rows = polyhedron.problem.rows.plus_column(margin_column, slacks, width)
        problem = replace(polyhedron.problem.with_columns(2, 0.0, [1.0, np.inf]), rows=rows)

        x = Functions.affine(sp.eye_array(distance_column, format="csr")[self.requirement.linking_variables])
        for sign in (-1.0, 1.0):
            target_rows = x.plus_column(distance_column, sign * self.scales, width)
            problem = problem.with_rows(target_rows, upper=np.inf)

        costs = np.zeros(width)
        costs[distance_column] = 1.0
        if polyhedron.is_nonlinear.any():
            costs[margin_column] = -tol.DUAL
        polyhedron.open(problem.with_costs(costs), settings)

    def separate(self, point: Floats, groups: list[Ints], all_violated: bool, thorough: bool) -> CutList:
        """Return the linear program's cuts. If there are none, project the scenarios that remain in doubt."""
        screening = self._screen(point, groups, all_violated)
        if not screening.cuts:
            return list(self._project_doubtful(point, screening.passed, thorough))
        if not self._choices.euclidean:
            return merged(screening.cuts)
        # In this variant the linear program only finds the violated scenarios.
        cuts: CutList = []
        for projection_cuts in self._project(point, np.sort(screening.violated)):
            cuts += self._lift_each(projection_cuts)
        return cuts

    def update_distances(self, point: Floats, scenarios: Ints) -> None:
        screening = self._screen(point, [scenarios], all_violated=True)
        if not screening.cuts:
            self._project_doubtful(point, screening.passed, thorough=False)

    def choose_integers(self, point: Floats, scenarios: Ints) -> None:
        """Store for each of the scenarios the integer recourse that comes nearest to serving the point."""
        if not self._is_integer.any():
            return
        for scenario in scenarios.tolist():
            self._projection.choose_integers(point, scenario)

    def _known_recourse_holds(self, point: Floats) -> Bools:
        """Return for each scenario whether its stored recourse is feasible at the point, and integer."""
        master = self._master
        values = master.y[:, self.requirement.own_variables[self._is_integer] - master.program.core.width]
        is_integral = (np.abs(values - np.round(values)) <= tol.SIMPLEX).all(axis=1)
        return np.asarray(master.holds(self.requirement, point) & is_integral)

    def _screen(self, point: Floats, groups: list[Ints], all_violated: bool) -> _Screening:
        """Solve the linear program for each scenario whose known recourse does not hold, group by group."""
        holds = self._known_recourse_holds(point)
        screening = _Screening(cuts=[], violated=[], passed=[])
        self.distances[np.concatenate(groups)] = 0.0
        for group in groups:
            for scenario in group[~holds[group]].tolist():
                cuts = self._separate_by_lp(point, scenario)
                if not cuts:
                    screening.passed.append(scenario)
                    continue
                screening.cuts.extend(cuts)
                screening.violated.append(scenario)
                if not all_violated:
                    break
        return screening

    def _separate_by_lp(self, point: Floats, scenario: int) -> CutList:
        """Measure one scenario's distance. Return cuts if it is positive, and else store the recourse."""
        master = self._master
        requirement = self.requirement
        polyhedron = self._polyhedron
        target = point[requirement.linking_columns[scenario]]
        target_rows = self._num_rows + np.arange(2 * len(target))
        infinite = np.full(len(target), np.inf)
        polyhedron.load(scenario)
        polyhedron.session.set_row_bounds(
            target_rows, np.append(-infinite, target), np.append(target, infinite)
        )
        solution = polyhedron.minimise(DISTANCE_ACCURACY, MAX_SOLVES_PER_DISTANCE)
        if not solution.has_point:
            self.distances[scenario] = np.inf
            if solution.status is Status.INFEASIBLE:
                return [infeasibility_cut(master, requirement, scenario)]
            return []

        distance = solution.cost
        target_duals = solution.duals[target_rows].reshape(2, -1).sum(axis=0)
        slope = without_negligible_slopes(-target_duals, self.scales)
        # A true distance has a slope of one. Far from the origin, rounding alone gives a cost without any.
        if distance <= tol.INTERIOR_POINT or np.abs(slope) @ self.scales < 0.5:
            own = requirement.own_variables
            master.y[scenario, own - master.program.core.width] = solution.x[own]
            return []
        self.distances[scenario] = distance
        # The distance is convex and is zero on the set, so `distance + slope @ (x - target) <= 0` is valid.
        constant = loosened(distance - slope @ target, distance + np.abs(slope) @ np.abs(target))
        return [self._strongest_form(scenario, slope, float(constant), solution)]

    def _strongest_form(
        self, scenario: int, slope: Floats, constant: float, solution: Solution
    ) -> ScenarioCuts | CutFamily:
        """Extend one scenario's cut `slope @ linking variables + constant <= 0` to others, where possible."""
        master = self._master
        requirement = self.requirement
        polyhedron = self._polyhedron
        full_slope = np.zeros(len(master.scenario_bounds.lower))
        full_slope[requirement.linking_variables] = slope
        first_stage_slope = full_slope[: master.program.core.width]
        uses_recourse = full_slope[master.program.core.width :].any()
        can_be_family = requirement.applies_when_on and not uses_recourse and not self._choices.euclidean

        duals = solution.duals[: self._num_rows]
        if can_be_family and self._shares_duals and not duals[polyhedron.random_rows].any():
            constants = (duals @ polyhedron.constants) @ polyhedron.features
            constants += constant - constants[scenario]
            return CutFamily(requirement, first_stage_slope, constants)
        if can_be_family and not self._shares_duals:
            family = self._lift_by_lps(scenario, first_stage_slope, constant)
            if family is not None:
                return family
        scenarios = np.array([scenario])
        return cuts_from_slopes(
            master, requirement, scenarios, slope[None, :], np.array([constant]), self.scales
        )

    def _lift_by_lps(self, scenario: int, slope: Floats, constant: float) -> CutFamily | None:
        """Make a family of one scenario's cut, by solving the lifting problem (29) in every scenario.

        Returns None unless lifted cuts were asked for and the family has a finite quantile.
        """
        requirement = self.requirement
        if not (self._choices.lifted and requirement.applies_when_on):
            return None
        constants = -self._master.scenario_bounds.maxima(requirement.mode, slope)
        constants[scenario] = max(constants[scenario], constant)
        quantile = self._master.program.scenarios.quantile(constants, requirement.chance.probability)
        if not np.isfinite(quantile):
            return None
        return CutFamily(requirement, slope, constants)

    def _lift_each(self, cuts: ScenarioCuts) -> CutList:
        """Replace each cut on the first stage alone by its family, where `_lift_by_lps` gives one."""
        first_stage_width = self._master.program.core.width
        lifted: CutList = []
        for i, scenario in enumerate(cuts.scenarios.tolist()):
            row = cuts.rows.take(np.array([i]))
            slope = row.linear.toarray()[0]
            family = None
            if not slope[first_stage_width:].any():
                family = self._lift_by_lps(scenario, slope[:first_stage_width], row.constant[0])
            if family is None:
                lifted.append(ScenarioCuts(cuts.requirement, row, cuts.scenarios[i : i + 1]))
            else:
                lifted.append(family)
        return merged(lifted)

    def _project_doubtful(self, point: Floats, passed: list[int], thorough: bool) -> list[ScenarioCuts]:
        """Project the scenarios that the linear program has passed, but whose recourse does not hold."""
        polyhedron = self._polyhedron
        distrust_tangents = thorough and polyhedron.is_nonlinear.any()
        if polyhedron.is_exact and not self._is_integer.any() and not distrust_tangents:
            return []
        scenarios = np.sort(np.array(passed, dtype=np.intp))
        doubtful = scenarios[~self._known_recourse_holds(point)[scenarios]]
        return self._project(point, doubtful, relaxation_holds=self.requirement.mode.rows.is_linear)

    def _project(self, point: Floats, scenarios: Ints, relaxation_holds: bool = False) -> list[ScenarioCuts]:
        """Return cuts from the Euclidean projection, first with the integer recourse relaxed and then fixed.

        `relaxation_holds` skips the first, where the point is known to lie in the relaxed sets.
        """
        if not len(scenarios):
            return []
        batches: list[ScenarioCuts] = []
        if not relaxation_holds:
            batches += self._projection.cuts(point, scenarios)
        if self._is_integer.any() and not _has_clear_violation(batches, point):
            self.choose_integers(point, scenarios)
            batches += self._projection.cuts(point, scenarios, fix_integers=True)
        for cuts in batches:
            self.distances[cuts.scenarios] = np.maximum(cuts.rows.values(point), 0.0)
        return batches


def _has_clear_violation(batches: list[ScenarioCuts], point: Floats) -> bool:
    return any((cuts.rows.values(point) > CLEAR_VIOLATION).any() for cuts in batches)


def _scenario_polyhedron(master: ScenarioMaster, requirement: Requirement) -> Polyhedron:
    """Build the linear outer approximation of a requirement's rows in one scenario."""
    # A bound that held the projection back would weaken the cut. So the linking variables lose theirs,
    # unless they are in a nonlinear term.
    free = np.setdiff1d(requirement.linking_variables, requirement.mode.rows.variables(linear=False))
    lower = master.scenario_bounds.lower.copy()
    upper = master.scenario_bounds.upper.copy()
    lower[free] = -np.inf
    upper[free] = np.inf
    rows, is_equation = requirement.mode.equations()
    return Polyhedron([RowSystem.of_table(requirement.table, rows, is_equation, len(lower))], lower, upper)


def subproblem_for(
    master: ScenarioMaster, requirement: Requirement, choices: CutChoices, settings: Settings
) -> Subproblem:
    """Return a requirement's subproblem. It projects, unless the rows can serve as their own cuts."""
    if len(requirement.own_variables) or choices.euclidean:
        return ProjectedSubproblem(master, requirement, choices, settings)
    return DirectSubproblem(master, requirement, choices.lifted)
