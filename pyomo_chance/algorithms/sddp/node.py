"""The subproblem of one node: a stage with that node's cuts, solved for given incoming states and data.

    minimise    the stage's cost + theta
    subject to  the stage's constraints, at the incoming state and the data
                the cuts, which bound theta and the outgoing state

A linear stage is solved on a warm engine. What that leaves open, and every quadratic stage, is built as a
problem of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, SearchEnded, Status, tolerances as tol
from ...engines import Settings, Solution
from ...program import Functions, Problem
from ...reductions.stagewise.stage import StageProgram
from ..deterministic.solving import solve
from ..recourse.base import COST_BY_STATUS
from ..recourse.diving import branch_and_bound
from ..recourse.duals import StoredDuals
from ..recourse.family import LinearFamily, Members
from .future import FutureCost

# An optimal basis is tried on the other problems of a call only if the call has at least this many.
MIN_PROBLEMS_TO_SHARE_BASES = 24

# A subproblem that its cuts do not bound yet gets a decision from a box of this radius.
INITIAL_BOX_RADIUS = 1e3

# The box grows by this factor if the subproblem stays unbounded in spite of new cuts.
BOX_GROWTH = 10.0

# A subproblem that needs a larger box than this counts as unbounded.
MAX_BOX_RADIUS = tol.UNBOUNDED_SIZE / INITIAL_BOX_RADIUS


@dataclass
class StageSolutions:
    """The solutions of several subproblems of one stage. The last axis of each array is the subproblem.

    Attributes:
        values: The optimal value, including the future cost: +inf if infeasible, and -inf if unbounded.
        y: The stage's own variables, and in the last row the future cost theta.
        slopes: The gradient of the value in the incoming state or, if infeasible, that of the distance.
        distances: If infeasible, how far the incoming state is from any with a feasible relaxation. It is
            zero if there is no feasibility cut to make.
        gaps: How far the value of an integer solution may be above the minimum.
    """

    values: Floats
    y: Floats
    slopes: Floats
    distances: Floats
    gaps: Floats

    @staticmethod
    def empty(stage: StageProgram, size: int) -> "StageSolutions":
        """Return arrays for `size` subproblems, whose values are NaN until they are solved."""
        return StageSolutions(
            values=np.full(size, np.nan),
            y=np.zeros((len(stage.own) + 1, size)),
            slopes=np.zeros((len(stage.incoming), size)),
            distances=np.zeros(size),
            gaps=np.zeros(size),
        )

    def fill(self, positions: Ints, part: "StageSolutions") -> None:
        """Copy the solutions of `part` to these positions."""
        self.values[positions] = part.values
        self.y[:, positions] = part.y
        self.slopes[:, positions] = part.slopes
        self.distances[positions] = part.distances
        self.gaps[positions] = part.gaps

    def mark_infeasible_for_all_states(self, i: int) -> None:
        """Give subproblem i the feasibility cut `1 <= 0`, which no state satisfies."""
        self.values[i] = np.inf
        self.distances[i] = 1.0
        self.slopes[:, i] = 0.0


class Node:
    """Solves the subproblems of one node. Theta is fixed at zero until the node has an optimality cut.

    In all methods, `states` has the shape (incoming states, subproblems), and `features`, which are the
    random data, has the shape (features of the stage, subproblems).

    Attributes:
        future: The node's cuts.
        stored_duals: The dual solutions that it was asked to keep.
        num_solves: The number of subproblems that it has been given.
    """

    def __init__(self, stage: StageProgram, settings: Settings) -> None:
        self._stage = stage
        self._settings = settings
        num_states = len(stage.incoming)
        lower = np.append(stage.box.lower[num_states:-1], 0.0)
        upper = np.append(stage.box.upper[num_states:-1], 0.0)
        self._box = replace(Problem.box(lower, upper), integer=stage.box.integer[num_states:])
        self._family = LinearFamily(
            self._box, stage.typical_rows, stage.is_equality[1:], stage.random_entries, settings
        )
        self.future = FutureCost(stage, self._family)
        self.stored_duals = StoredDuals(stage.num_rows)
        self.num_solves = 0
        self._num_cuts_loaded = 0
        self._num_unbounded_calls = 0

    def load_new_cuts(self, select_cuts: bool) -> None:
        """Bring the engine up to date with the cuts. This must come between adding a cut and solving."""
        if self._num_cuts_loaded == len(self.future.cuts):
            return
        self._num_cuts_loaded = len(self.future.cuts)
        self.future.update_engine(select_cuts)
        is_theta_fixed = self._box.upper[-1] == 0
        if self.future.has_lower_bound and is_theta_fixed:
            lower = np.append(self._box.lower[:-1], -np.inf)
            upper = np.append(self._box.upper[:-1], np.inf)
            self._box = self._box.with_bounds(lower, upper)
            self._family.set_bounds(self._box.lower, self._box.upper)

    def solve(
        self, states: Floats, features: Floats, *, integer: bool, store_duals: bool = False
    ) -> StageSolutions:
        """Solve one subproblem for each column of `states` and `features`.

        Args:
            integer: Whether integer variables must be integer. Otherwise the relaxation is solved.
            store_duals: Whether the dual solutions of a linear stage are added to `stored_duals`.

        Raises:
            SearchEnded: With the status FAILED, if an engine fails.
        """
        size = features.shape[1]
        self.num_solves += size
        integer = integer and self._stage.is_integer
        solutions = StageSolutions.empty(self._stage, size)
        if self._stage.is_linear:
            self._solve_on_warm_engine(solutions, states, features, integer, store_duals)
        # The value is NaN if the subproblem is unsolved. If it is +inf, a feasibility cut is still needed.
        for i in np.flatnonzero(~(solutions.values < np.inf)).tolist():
            self._solve_separately(solutions, i, states[:, i], self._problem(features[:, i], integer=integer))
        return solutions

    def _solve_on_warm_engine(
        self, solutions: StageSolutions, states: Floats, features: Floats, integer: bool, store_duals: bool
    ) -> None:
        """Solve the subproblems of a linear stage as members of its family, and fill in `solutions`."""
        stage = self._stage
        offsets = stage.offsets(states, features)
        costs, entries = stage.coefficients(features)
        search = branch_and_bound if integer else None
        batch = self._family.solve(
            Members(offsets[1:], costs, entries),
            search,
            share_bases=features.shape[1] >= MIN_PROBLEMS_TO_SHARE_BASES,
            complete=True,
        )
        solutions.values = batch.costs + offsets[0]
        solutions.y = batch.y
        solutions.slopes = stage.slopes(batch.duals, features)
        if store_duals:
            is_optimal = np.isfinite(solutions.values)
            if is_optimal.any():
                self.stored_duals.add(
                    solutions.values[is_optimal], batch.duals[:, is_optimal], offsets[:, is_optimal]
                )

    def _problem(self, features: Floats, *, integer: bool) -> Problem:
        """Build the subproblem for one column of features. The incoming states are its first variables."""
        problem = self._stage.problem(features)
        num_states = len(self._stage.incoming)
        lower = np.append(problem.lower[:num_states], self._box.lower)
        upper = np.append(problem.upper[:num_states], self._box.upper)
        cuts = self.future.active_rows()
        cut_matrix = sp.hstack([sp.csr_array((len(cuts), num_states)), cuts.linear], format="csr")
        problem = problem.with_bounds(lower, upper).with_rows(Functions.affine(cut_matrix, cuts.constant))
        if integer:
            return problem
        return problem.relaxed()

    def _solve(self, problem: Problem) -> Solution:
        return solve(problem, self._settings).raise_if_stopped()

    def _solve_separately(self, solutions: StageSolutions, i: int, state: Floats, problem: Problem) -> None:
        """Solve subproblem i with an engine of its own, or find its feasibility cut."""
        if solutions.values[i] == np.inf:
            solution = Solution(Status.INFEASIBLE)
        else:
            solution = self._solve(_with_state_fixed(problem, state))
        if not solution.has_point and solution.status is not Status.UNBOUNDED:
            distance = self._find_feasibility_cut(solutions, i, state, problem)
            if distance > tol.CUT_VIOLATION:
                return
            # The state lies on a feasibility cut, so rounding alone may have made the subproblem infeasible.
            loosened = replace(
                problem,
                row_lower=problem.row_lower - tol.CUT_VIOLATION,
                row_upper=problem.row_upper + tol.CUT_VIOLATION,
            )
            solution = self._solve(_with_state_fixed(loosened, state))
            solutions.distances[i] = 0.0
        if solution.status is Status.FAILED:
            raise SearchEnded(Status.FAILED)
        solutions.values[i] = COST_BY_STATUS.get(solution.status, solution.cost)
        if solution.has_point:
            solutions.y[:, i] = solution.x[len(state) :]
            solutions.slopes[:, i] = -solution.duals[len(problem.rows) :]
            solutions.gaps[i] = max(solution.cost - solution.bound, 0.0)

    def _find_feasibility_cut(
        self, solutions: StageSolutions, i: int, state: Floats, problem: Problem
    ) -> float:
        """Mark subproblem i as infeasible, and return the distance to a state with a feasible relaxation.

        The distance is the largest move of any one state variable, as its tangent is a facet of the feasible
        states. A sum of moves would blur many facets into one.
        """
        nearest = self._solve(problem.relaxed().with_distance_objective(state, None))
        if not nearest.has_point and nearest.status is not Status.INFEASIBLE:
            raise SearchEnded(Status.FAILED)
        solutions.mark_infeasible_for_all_states(i)
        if nearest.has_point and nearest.cost > tol.CUT_VIOLATION:
            duals_above, duals_below = nearest.duals[len(problem.rows) :].reshape(2, len(state))
            solutions.distances[i] = nearest.cost
            solutions.slopes[:, i] = duals_below - duals_above
        return nearest.cost

    def decide(self, states: Floats, features: Floats, *, store_duals: bool = False) -> StageSolutions:
        """Solve subproblems with their integer variables, and give the unbounded ones a decision too.

        A subproblem may be unbounded only because it lacks cuts. It keeps the value -inf, but gets a decision
        from within a box, so that the forward pass can go on and the backward pass can make those cuts.

        Raises:
            SearchEnded: With the status UNBOUNDED, if the box has grown to its maximum without helping.
        """
        solutions = self.solve(states, features, integer=True, store_duals=store_duals)
        unbounded = np.flatnonzero(solutions.values == -np.inf)
        if not len(unbounded):
            return solutions
        self._num_unbounded_calls += 1
        calls_per_radius = 2 + len(self._stage.outgoing)
        radius = INITIAL_BOX_RADIUS * BOX_GROWTH ** (self._num_unbounded_calls // calls_per_radius)
        if radius > MAX_BOX_RADIUS:
            raise SearchEnded(Status.UNBOUNDED)
        for i in unbounded:
            solution = self._solve_in_box(states[:, i], features[:, i], radius)
            if solution.has_point:
                solutions.y[:, i] = solution.x[len(states) :]
            else:
                solutions.values[i] = np.inf
        return solutions

    def _solve_in_box(self, state: Floats, features: Floats, radius: float) -> Solution:
        """Return the best decision in a box near the origin or, if there is none, any feasible decision."""
        problem = _with_state_fixed(self._problem(features, integer=True), state)
        # The box holds the incoming state, and leaves theta free.
        half_widths = np.append(np.full(problem.width - 1, radius + np.abs(state).sum()), np.inf)
        centre = np.clip(0.0, problem.lower, problem.upper)
        lower = np.maximum(problem.lower, centre - half_widths)
        upper = np.minimum(problem.upper, centre + half_widths)
        solution = self._solve(problem.with_bounds(lower, upper))
        if solution.has_point:
            return solution
        return self._solve(problem.with_costs(0.0))

    def strengthen(self, solutions: StageSolutions, states: Floats, features: Floats) -> None:
        """Raise the values of fractional relaxed solutions as far as their slopes stay valid.

        The new value is the integer minimum of `cost + theta - slopes @ (z - state)` over all incoming states
        z. These are the strengthened Benders cuts of Zou, Ahmed and Sun, "Stochastic Dual Dynamic Integer
        Programming".
        """
        fractionality = np.abs(solutions.y - np.round(solutions.y))[self._box.integer]
        is_fractional = (fractionality > tol.INTEGRALITY).any(axis=0)
        for i in np.flatnonzero(np.isfinite(solutions.values) & is_fractional).tolist():
            problem = self._problem(features[:, i], integer=True)
            slopes = solutions.slopes[:, i]
            dual_term = Functions.affine(np.pad(-slopes, (0, self._box.width)), slopes @ states[:, i])
            lagrangian = Functions.stack([problem.objective, dual_term]).weighted_sum(np.ones(2))
            solution = self._solve(replace(problem, objective=lagrangian))
            if solution.status is Status.INFEASIBLE:
                solutions.mark_infeasible_for_all_states(i)
            else:
                solutions.values[i] = max(solutions.values[i], solution.bound)


def _with_state_fixed(problem: Problem, state: Floats) -> Problem:
    """Fix the incoming states by new last rows, whose duals are then the negated slopes of the optimum."""
    is_own = np.arange(problem.width) >= len(state)
    lower = np.where(is_own, problem.lower, -np.inf)
    upper = np.where(is_own, problem.upper, np.inf)
    with_free_states = replace(problem.with_bounds(lower, upper), integer=problem.integer & is_own)
    fixing_rows = Functions.affine(sp.eye_array(len(state), problem.width, format="csr"), -state)
    return with_free_states.with_rows(fixing_rows, 0.0)
