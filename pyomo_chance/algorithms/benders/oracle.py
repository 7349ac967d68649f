"""The subproblems of Benders decomposition: solve them all at a first stage, and turn their duals into cuts.

A scenario's recourse cost is convex in the first stage x, so its tangent at one x lies below it everywhere.
That tangent is an optimality cut. Where a scenario has no feasible recourse, the tangent of its least
violation is a feasibility cut. Equations are numbered as in chapter 2 of Jakub Kudela, "Advanced
Decomposition Methods in Stochastic Convex Optimization".
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, SearchEnded, Status, tolerances as tol
from ...core.arrays import largest_indices_sorted, unit_vector
from ...engines import Settings
from ...engines.tree import Separation
from ...program import Functions, Incumbent, Program, Risk, no_rows
from ...program.curvature import inner_point
from ...reductions.risk_rows import tail_mean
from ..cutting_planes.convexity import ConvexityGuard
from ..cutting_planes.lazy_rows import robust_rows_hold, violated_robust_rows
from ..cutting_planes.outer_approximation import safe_tangents
from ..deterministic.solving import solve
from ..recourse.evaluator import RecourseEvaluator, unbounded_recourse_refusal
from ..recourse.local import RecourseOptions, RecourseValues
from ..recourse.parts import Parts
from .strengthening import BIG_M_SLOPE, CutStrengthener

# One evaluation gives at most this many feasibility cuts, which keeps the master small.
MAX_FEASIBILITY_CUTS = 20

# The feasibility cuts are chosen among this many of the most violated scenarios.
MAX_FEASIBILITY_CANDIDATES = 500

# The cuts at this many of the latest points are kept, so that a point that returns is not solved again.
MAX_CACHED_POINTS = 200


class BendersOracle:
    """Solves the subproblems at a point of the master, and returns the cuts that they give.

    The master is the program's core plus some *estimates*, the thesis' theta. Each estimate is a column that
    stands for one share of the expected recourse cost, and gets one optimality cut per evaluation.

    Args:
        program: A two-stage program, or one without recourse whose risk measures need cuts.
        settings: The clock and the engines.
        guard: Checks the convexity of the nonlinear rows that are cut. None if there is no need.
        incumbent: Is offered every feasible point that the oracle is asked about.
        num_groups: The number of groups of consecutive scenarios, each of which gets its own estimate.
        parts: If given, each group has one estimate for each of these independent parts of the second stage.
        choices: How the recourse is solved. By default it is taken as convex, with perspective cuts.

    Attributes:
        master: The master problem without cuts. Its last columns are the estimates.
        num_estimates: The number of estimates, which is zero without an expectation of recourse.
        group_weights: The probability of each scenario in its group's row, of shape (groups, scenarios).
        is_decision: Which of the master's columns are variables of the user's.
        evaluator: Solves the recourse. None if the program has none.
        num_evaluations: At how many points the subproblems have been solved.
        keeps_tangents: Set this if the cuts must be exact tangents, and so not be strengthened at a big-M.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        guard: ConvexityGuard | None,
        incumbent: Incumbent,
        num_groups: int = 1,
        parts: Parts | None = None,
        choices: RecourseOptions | None = None,
    ) -> None:
        self._program = program
        self._settings = settings
        self._guard = guard
        self._has_parts = parts is not None
        self.incumbent = incumbent

        num_scenarios = program.scenarios.size
        num_groups = min(num_groups, num_scenarios)
        scenarios = np.arange(num_scenarios)
        groups = scenarios * num_groups // num_scenarios
        self.group_weights = sp.csr_array((program.scenarios.mass / num_scenarios, (groups, scenarios)))

        self.evaluator: RecourseEvaluator | None = None
        if program.recourse is not None:
            if choices is None:
                choices = RecourseOptions(convex=True, perspective=True)
            self.evaluator = RecourseEvaluator(program, settings, choices, parts, groups)

        self.num_estimates = 0
        if program.has_expected_recourse:
            estimates_per_group = 1 if parts is None else parts.count
            self.num_estimates = num_groups * estimates_per_group
        self.master = program.core.with_columns(self.num_estimates, -np.inf, np.inf)
        self.is_decision = np.arange(self.master.width) < program.core.width
        self.is_decision[list(program.auxiliary)] = False

        estimate_weights = None
        if self.num_estimates and parts is None:
            estimate_weights = self.group_weights
        self._strengthener = CutStrengthener(program, self.master, estimate_weights)
        self.keeps_tangents = False

        self.num_evaluations = 0
        self._cache: dict[bytes, Separation] = {}
        # The cuts do not depend on the columns of the risk measures.
        self._is_cache_key = ~program.is_risk

    @property
    def engine_solves(self) -> int:
        """The number of subproblems, or bunches of them, that have needed an engine so far."""
        return 0 if self.evaluator is None else self.evaluator.engine_solves

    @property
    def engine_solves_per_evaluation(self) -> int:
        return self.engine_solves // max(self.num_evaluations, 1)

    def __call__(self, point: Floats) -> Separation:
        """Return the cuts at a point and, if its recourse is feasible, the point with its true costs."""
        self._settings.clock.check()
        core = self._program.core
        x = point[: core.width]
        is_integral = core.is_integral(point)
        x = np.where(core.integer & is_integral, np.round(x), x)
        key = (x[self._is_cache_key] + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0.
        if key in self._cache:
            return self._cache[key]

        if len(self._cache) > MAX_CACHED_POINTS:
            oldest_key = next(iter(self._cache))
            del self._cache[oldest_key]
        separation = self._evaluate(x, is_integral)
        if not self.keeps_tangents:
            separation = replace(separation, cuts=self._strengthener.strengthen(separation.cuts))
        self._cache[key] = separation
        return separation

    def _evaluate(self, x: Floats, is_integral: bool) -> Separation:
        """Solve all subproblems at the first stage x, which is step 2 of the thesis' algorithm."""
        self.num_evaluations += 1
        program = self._program
        master = self.master

        # Constraints that have random data but no recourse enter the master only where they are violated.
        anchor = inner_point(program.core.lower, program.core.upper)
        cuts = [safe_tangents(rows, x, anchor) for rows in violated_robust_rows(program, self._guard, x)]
        random_rows_hold = not cuts or robust_rows_hold(program, x)

        recourse, are_costs_exact = self._solve_recourse(x, is_candidate=is_integral and random_rows_hold)
        point = np.pad(x, (0, self.num_estimates))
        if recourse is not None:
            _require_slopes(recourse)
            # Step 2A: some subproblem is infeasible.
            if recourse.infeasible.any():
                cuts.append(_feasibility_cuts(x, recourse))
                return Separation(Functions.stack(cuts).widen(master.width))
            # Step 2B: all subproblems are feasible.
            cuts.append(self._optimality_cuts(point, recourse))
        for risk in program.risks:
            cuts.append(self._risk_cut(risk, point, recourse))

        cost = master.cost(point)
        is_candidate = random_rows_hold and is_integral and are_costs_exact
        if is_candidate and cost < self.incumbent.cost and master.satisfies_rows(point):
            y = None if recourse is None else recourse.y
            self.incumbent.offer(cost, point, y)
        completed = point if random_rows_hold else None
        return Separation(Functions.stack([no_rows(master.width), *cuts]), completed)

    def _solve_recourse(self, x: Floats, is_candidate: bool) -> tuple[RecourseValues | None, bool]:
        """Return the costs and slopes for the cuts, and whether these costs are exact and not just bounds.

        Args:
            x: The first stage.
            is_candidate: Whether x could become the incumbent. A subclass may spend less on other points.
        """
        if self.evaluator is None:
            return None, True
        return self.evaluator.solve(x), True

    def _optimality_cuts(self, point: Floats, recourse: RecourseValues) -> Functions:
        """Return the row `tangent of its cost - estimate <= 0` for each estimate, and set these in `point`.

        One estimate gives the aggregated optimality cut (2.3.7), and several give the multicut (2.5.6).
        """
        width = self._program.core.width
        if np.isnan(recourse.costs).any():
            raise SearchEnded(Status.FAILED)
        is_unbounded = recourse.costs == -np.inf
        if is_unbounded.any():
            self._end_with_unbounded_recourse(is_unbounded)
        if not self.num_estimates:
            return no_rows(width)

        if self._has_parts:
            point[width:] = recourse.part_totals[:, 0]
            slopes = recourse.part_totals[:, 1:]
        else:
            point[width:] = self.group_weights @ recourse.costs
            slopes = self.group_weights @ recourse.slopes
        tangents = _tangents(point[:width], point[width:], slopes)
        return tangents.minus_columns(width + np.arange(self.num_estimates))

    def _end_with_unbounded_recourse(self, is_unbounded: Bools) -> NoReturn:
        """End the search, as the recourse cost of some scenarios falls without limit.

        If the objective falls with these costs, the model is unbounded unless it is infeasible. So this looks
        for any feasible point, with feasibility cuts alone.

        Raises:
            Refusal: If the objective need not fall with these costs, or a constraint has a risk measure.
            SearchEnded: Otherwise, with the model's status.
        """
        assert self.evaluator is not None
        program = self._program
        problem = program.core.with_costs(0.0)
        is_in_expectation = self.num_estimates > 0 and program.scenarios.mass[is_unbounded].any()
        does_objective_fall = is_unbounded.all() or is_in_expectation
        if not does_objective_fall or (problem.rows.used_columns() & program.is_risk).any():
            raise unbounded_recourse_refusal(is_unbounded)

        while True:
            solution = solve(problem, self._settings)
            if not solution.has_point:
                raise SearchEnded(solution.status)
            recourse = self.evaluator.solve(solution.x)
            cuts: list[Functions] = []
            if not robust_rows_hold(program, solution.x):
                cuts.extend(violated_robust_rows(program, self._guard, solution.x))
            if recourse.infeasible.any():
                cuts.append(_feasibility_cuts(solution.x, recourse))
            if not cuts:
                raise SearchEnded(Status.UNBOUNDED)
            problem = problem.with_rows(Functions.stack(cuts))

    def _risk_cut(self, risk: Risk, point: Floats, recourse: RecourseValues | None) -> Functions:
        """Return the tangent of `risk measure <= its column` at a point, and set that column in `point`.

        A scenario's loss is `risk.multiple` times its recourse cost, plus a part without recourse. The risk
        measure is a weighted mean of the losses in its tail, so its tangent is the same mean of theirs.
        """
        x = point[: self._program.core.width]
        table = self._program.table(risk.rest or risk.rows)
        losses, worst_rows = table.max_over_rows(x)
        if recourse is not None and risk.multiple:
            losses = losses + risk.multiple * recourse.costs
        tail, weights = risk.measure.weights(self._program.scenarios, losses)
        point[risk.column] = weights @ losses[tail]

        slope = -unit_vector(len(point), risk.column)
        constant = 0.0
        has_part_without_recourse = len(table.rows.row) > 0
        if has_part_without_recourse:
            tangent = tail_mean(table, tail, weights, worst_rows[tail]).tangents(x)
            slope[: tangent.width] += tangent.linear.toarray()[0]
            constant += tangent.constant[0]
        if risk.multiple and risk.is_mean:
            # The expected recourse cost is the sum of the estimates, which have cuts of their own.
            slope[len(x) :] = risk.multiple
        elif risk.multiple and recourse is not None:
            recourse_slope = risk.multiple * without_rounding_noise(weights @ recourse.slopes[tail])
            slope[: len(x)] += recourse_slope
            constant += risk.multiple * weights @ recourse.costs[tail] - recourse_slope @ x
        return Functions.affine(risk.direction * slope, risk.direction * constant)


def _require_slopes(recourse: RecourseValues) -> None:
    """End the search as FAILED if a scenario that was solved has an undefined slope."""
    # The sum is a quick test that spares copying the slopes.
    if np.isnan(recourse.slopes.sum()) and np.isnan(recourse.slopes[~np.isnan(recourse.costs)]).any():
        raise SearchEnded(Status.FAILED)


def _feasibility_cuts(x: Floats, recourse: RecourseValues) -> Functions:
    """Return the feasibility cuts (2.3.5), `tangent of a scenario's least violation <= 0`.

    The most violated scenarios come first, and of those with the same slope only the worst gives a cut.

    Raises:
        SearchEnded: As INFEASIBLE, if a violation is infinite, so that no first stage can remove it.
    """
    num_candidates = min(int(recourse.infeasible.sum()), MAX_FEASIBILITY_CANDIDATES)
    violations = np.where(recourse.infeasible, recourse.violations, -np.inf)
    candidates = largest_indices_sorted(violations, num_candidates)
    if not np.isfinite(recourse.violations[candidates]).all():
        raise SearchEnded(Status.INFEASIBLE)
    rounded_slopes = np.round(recourse.slopes[candidates] / tol.INTERIOR_POINT)
    _, first_with_slope = np.unique(rounded_slopes, axis=0, return_index=True)
    chosen = candidates[np.sort(first_with_slope)[:MAX_FEASIBILITY_CUTS]]
    return _tangents(x, recourse.violations[chosen], recourse.slopes[chosen])


def _tangents(x: Floats, values: Floats, slopes: Floats) -> Functions:
    """Return the affine functions that have these values and slopes at x."""
    slopes = without_rounding_noise(slopes)
    return Functions.affine(slopes, values - slopes @ x)


def without_rounding_noise(slopes: Floats) -> Floats:
    """Return the slopes with zeros for those that are negligible beside the largest of their row."""
    largest = np.abs(slopes).max(axis=-1, keepdims=True, initial=0.0)
    noise = tol.INTERIOR_POINT * np.minimum(largest, BIG_M_SLOPE)
    return np.where(np.abs(slopes) > noise, slopes, 0.0)
