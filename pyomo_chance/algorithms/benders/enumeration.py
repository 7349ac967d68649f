"""Integer recourse after a first stage with few possible values, where a table of them replaces the master.

The table holds the best lower bound on each scenario's cost at each first-stage point. The point with the
least total gets one more batch of its scenarios solved, until it is rejected or proven optimal. A point goes
through three passes over the scenarios: with relaxed recourse, whose cuts raise the bounds at all points;
with integer recourse to a loose gap; and exactly. Most points are rejected after a small part of one pass,
as in Blanchot et al., "The Benders by Batch Algorithm".
"""

import math
from enum import IntEnum

import numpy as np

from ...core import Floats, Ints, SearchEnded, Status, gap_closed, tolerances as tol
from ...engines import Settings
from ...program import Program
from ...program.check import clean_solution
from ..recourse.evaluator import RecourseEvaluator
from .integer import IntegerOracle

# The table is held in memory and read in each step, so it has at most this many points, and this many pairs
# of a point and a scenario.
MAX_POINTS = 2**17
MAX_TABLE_ENTRIES = 2**24

# A point's batches start with the minimum size and double, but stay small enough for a pass to have the
# minimum number of them, as the point can be rejected only between two.
MIN_BATCH_SIZE = 8
MIN_BATCHES_PER_PASS = 8


class Pass(IntEnum):
    """How a point's next scenarios are solved. The value is the number of passes that it has completed."""

    RELAXED = 0
    LOOSE = 1
    EXACT = 2
    DONE = 3


def is_enumerable(program: Program) -> bool:
    """Say whether `Enumeration` can solve a program.

    It must be linear, and its only risk measure must be the expected recourse cost, in the objective. Its
    first stage must be integer, with few enough values for the table.
    """
    if len(program.risks) != 1 or program.robust or not (program.has_expected_recourse and program.is_linear):
        return False
    core = program.core
    risk = program.risks[0]
    is_decision = ~program.is_risk
    num_values = (core.upper - core.lower + 1)[is_decision]
    recourse_weight = risk.multiple * core.objective.gradient(core.lower)[risk.column]
    if core.rows.used_columns()[risk.column] or recourse_weight <= 0 or not (num_values >= 1).all():
        return False
    max_points = min(MAX_POINTS, MAX_TABLE_ENTRIES / program.scenarios.size)
    fits_table = np.log2(num_values).sum() <= math.log2(max_points)
    is_discrete = core.integer | (core.lower == core.upper)
    return bool(fits_table and is_discrete[is_decision].all())


class Enumeration:
    """Searches the table of all first-stage points, with the evaluators and the incumbent of an oracle."""

    def __init__(self, program: Program, oracle: IntegerOracle, settings: Settings) -> None:
        self._program = program
        self._oracle = oracle
        self._settings = settings
        self._incumbent = oracle.incumbent
        self._num_scenarios = program.scenarios.size
        self._scenario_order = np.random.default_rng(0).permutation(self._num_scenarios)

        # A point's cost is its first-stage cost plus the weighted sum of its recourse costs. A point that is
        # found infeasible gets an infinite first-stage cost.
        self._points = _feasible_points(program)
        self._first_stage_costs, self._weights = _objective_terms(program, self._points)
        num_points = len(self._points)
        self._recourse_bounds = np.full((self._num_scenarios, num_points), -tol.HUGE)

        # For each point: its scenario solves in all passes, and its cost as the relaxed ones suggest.
        self._num_solves = np.zeros(num_points, dtype=np.intp)
        self._estimated_costs = np.full(num_points, np.inf)

        # For the points that have been tried: where in the order of scenarios their passes begin.
        self._offsets: dict[int, int] = {}
        # For the points that have reached integer recourse: each scenario's solution, and its remaining gap.
        self._recourse_values: dict[int, Floats] = {}
        self._recourse_gaps: dict[int, Floats] = {}

    def run(self) -> Status:
        """Solve batches of scenarios at the point with the least lower bound, until that point is proven."""
        if not len(self._points):
            return Status.INFEASIBLE
        incumbent = self._incumbent
        clock = self._settings.clock
        half_of_the_time = clock.remaining / 2
        point = len(self._points) - 1
        while True:
            clock.check()
            self._solve_next_batch(point)

            lower_bounds = self._first_stage_costs + self._weights @ self._recourse_bounds
            point = int(lower_bounds.argmin())
            lower_bound = float(lower_bounds[point])
            if lower_bound == math.inf:
                return Status.INFEASIBLE
            if lower_bound > -tol.DIVERGED_SIZE:
                incumbent.raise_bound(lower_bound)
            clock.record_progress(incumbent.cost, incumbent.bound, f"{len(self._offsets):,} points tried")
            is_gap_closed = gap_closed(incumbent.cost, incumbent.bound, self._settings.rel_gap)
            if is_gap_closed or self._current_pass(point) is Pass.DONE:
                return Status.OPTIMAL

            # The search has no solution until near its end, which a time limit may not wait for.
            if incumbent.x is None and clock.remaining < half_of_the_time:
                point = self._most_promising_point(default=point)

    def _current_pass(self, point: int) -> Pass:
        return Pass(min(int(self._num_solves[point]) // self._num_scenarios, Pass.DONE))

    def _most_promising_point(self, default: int) -> int:
        """Return the point with the least estimated cost, or the default if no feasible point has one."""
        estimates = np.where(self._first_stage_costs < np.inf, self._estimated_costs, np.inf)
        if estimates.min() < np.inf:
            return int(estimates.argmin())
        return default

    def _solve_next_batch(self, point: int) -> None:
        """Solve the next batch of scenarios of a point's current pass."""
        if point not in self._offsets:
            # Points begin with different scenarios, so that all scenarios get cuts.
            self._offsets[point] = self._oracle.num_evaluations * MIN_BATCH_SIZE
            self._oracle.num_evaluations += 1

        current_pass = self._current_pass(point)
        num_scenarios = self._num_scenarios
        num_solves = int(self._num_solves[point])
        solves_in_pass = num_solves % num_scenarios
        batch_size = max(min(num_solves, num_scenarios // MIN_BATCHES_PER_PASS), MIN_BATCH_SIZE)
        batch_size = min(batch_size, num_scenarios - solves_in_pass)
        self._num_solves[point] += batch_size

        positions = (self._offsets[point] + np.arange(solves_in_pass + batch_size)) % num_scenarios
        scenarios_so_far = self._scenario_order[positions]
        batch = np.sort(scenarios_so_far[-batch_size:])
        if current_pass is Pass.RELAXED:
            self._solve_relaxed(point, batch)
            self._estimate_cost(point, scenarios_so_far)
        elif current_pass is Pass.LOOSE:
            self._solve_integer(point, batch, self._oracle.loose_evaluator)
        else:
            self._solve_integer(point, batch, self._oracle.exact_evaluator)

    def _estimate_cost(self, point: int, solved: Ints) -> None:
        """Extrapolate the cost of a point from the scenarios that have been solved there."""
        weights = self._weights[solved]
        solved_share = max(weights.sum() / self._weights.sum(), tol.SCENARIO_COUNT)
        recourse_cost = weights @ self._recourse_bounds[solved, point] / solved_share
        self._estimated_costs[point] = self._first_stage_costs[point] + recourse_cost

    def _solve_relaxed(self, point: int, batch: Ints) -> None:
        """Solve the relaxed recourse of some scenarios at one point, and apply their cuts to all points."""
        assert self._oracle.evaluator is not None
        x = self._points[point]
        recourse = self._oracle.evaluator.solve(x, complete=True, among=batch)
        if not (recourse.costs[batch] > -math.inf).all():
            raise SearchEnded(Status.FAILED)

        infeasible = np.flatnonzero(recourse.infeasible)
        if len(infeasible):
            slopes = recourse.slopes[infeasible]
            violations = recourse.violations[infeasible, None] + slopes @ (self._points - x).T
            is_cut_off = (violations > tol.LENIENT_FACTOR * tol.CUT_VIOLATION).any(axis=0)
            self._first_stage_costs[is_cut_off] = math.inf
            self._first_stage_costs[point] = math.inf

        # Scenarios outside the batch may have a cut too, from the duals of those inside. The array of
        # the cuts' values can be as large as the table, so it is updated in place.
        with_cut = np.flatnonzero(np.isfinite(recourse.costs))
        cut_values = recourse.slopes[with_cut] @ (self._points - x).T
        cut_values += recourse.costs[with_cut, None]
        np.maximum(self._recourse_bounds[with_cut], cut_values, out=cut_values)
        self._recourse_bounds[with_cut] = cut_values

    def _solve_integer(self, point: int, batch: Ints, evaluator: RecourseEvaluator) -> None:
        """Solve the integer recourse of some scenarios at one point, and offer it once all have one."""
        gaps = self._recourse_gaps.setdefault(point, np.full(self._num_scenarios, np.inf))
        unproven = batch[gaps[batch] > 0]
        recourse = evaluator.solve(self._points[point], complete=True, among=unproven)
        if recourse.infeasible.any():
            self._first_stage_costs[point] = math.inf
            return
        if not np.isfinite(recourse.costs[unproven]).all():
            raise SearchEnded(Status.FAILED)

        gaps[unproven] = recourse.gaps[unproven]
        self._recourse_bounds[unproven, point] = recourse.costs[unproven] - recourse.gaps[unproven]
        values = self._recourse_values.setdefault(point, np.zeros(recourse.y.shape))
        values[unproven] = recourse.y[unproven]
        if self._current_pass(point) >= Pass.EXACT:
            x, y = clean_solution(self._program, self._points[point], values.copy())
            self._incumbent.offer(self._program.core.cost(x), x, y)


def _feasible_points(program: Program) -> Floats:
    """Return one row for each integer point that the first-stage constraints allow, with a risk of zero."""
    core = program.core
    lower = np.where(program.is_risk, 0.0, core.lower)
    num_values = np.where(program.is_risk, 1, core.upper - lower + 1).astype(np.intp)
    # The k-th point has the digits of k, in a number system in which each variable has its own base.
    place_values = np.cumprod(num_values) // num_values
    points = lower + np.arange(num_values.prod())[:, None] // place_values % num_values

    row_values = core.rows.constant + points @ core.rows.linear.T
    violations = np.maximum(row_values - core.row_upper, core.row_lower - row_values)
    is_feasible = (violations <= tol.SIMPLEX * (1 + abs(core.rows.constant))).all(axis=1)
    return points[is_feasible]


def _objective_terms(program: Program, points: Floats) -> tuple[Floats, Floats]:
    """Return each point's cost without its recourse, and the weight of each scenario's recourse cost."""
    core = program.core
    (risk,) = program.risks
    assert risk.rest is not None
    origin = np.zeros(core.width)
    slopes = core.objective.gradient(origin)
    probabilities = program.scenarios.mass / program.scenarios.size

    # The expectation may also hold terms without recourse. Their mean is one affine function of the point.
    mean_features = program.table(risk.rest).mean_features(probabilities)[:, None]
    first = np.zeros(1, dtype=np.intp)
    rest = risk.rest.instantiate(mean_features, first, first).widen(core.width)
    variable_costs = points @ slopes + slopes[risk.column] * (rest.constant + points @ rest.gradient(origin))
    return core.cost(origin) + variable_costs, slopes[risk.column] * risk.multiple * probabilities
