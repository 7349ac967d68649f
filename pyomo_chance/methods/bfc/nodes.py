"""The two problems of a twin node family, as in section 1 of Mijangos' paper.

QP^f relaxes the integer variables that the node has not fixed, and gives a lower bound. QP^TNF fixes all of
them, and gives an incumbent. Each is solved in its extensive form if that is small, and else by Benders cuts.
The extensive form has no perspective cuts, so with these QP^f is always solved by Benders cuts.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...algorithms.benders.loop import BendersLoop, Refinement
from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.benders.stabilisation import InOut
from ...algorithms.cutting_planes.search_box import SearchBox
from ...core import Floats, SearchEnded, Status, cutoff, tolerances as tol
from ...core.arrays import stratified_indices
from ...engines import Settings, Solution
from ...engines.tree import violated_cuts
from ...program import Functions, Problem, Program
from ...program.intervals import Interval
from .relaxations import LinearRelaxation, QuadraticRelaxation
from .structure import Structure

# The extensive form is used only up to this many terms in all scenarios.
MAX_EXTENSIVE_TERMS = 2_000_000

# It is also used only up to this many recourse variables in all scenarios.
MAX_EXTENSIVE_VARIABLES = 10_000

# The Benders loop solves the root's relaxation to this gap, from the solution for so many scenarios.
ROOT_GAP = 1e-4
SCENARIOS_FOR_FIRST_POINT = 4

# Any other node is branched on once an evaluation closes less than this share of its gap.
MIN_GAIN_PER_EVALUATION = 0.5

# An interior-point method may leave a binary this far from zero. The variable that it switches then has too
# narrow a range for the recourse to be solved, so the binary is rounded first.
ROUNDING_DISTANCE = 1e-3

# With `bound="outer"`, the solution of one in this many quadratic programs gives the master new cuts.
EXTENSIVE_SOLVES_PER_TANGENT = 10


class NodeProblems:
    """Solves the relaxed and the fixed problem of each node, and offers the solutions to the incumbent.

    All clusters share the first stage of one master, in which cuts stand for the cost of each. These cuts
    serve all nodes. The methods `solve`, `refine` and `describe` make that master a `Relaxation` for the
    Benders loop.

    Args:
        structure: The program, with its cost split into a convex part for each stage.
        oracle: Gives the cuts, with one group for each cluster.
        settings: The clock, the gap and the engines.
        bound_kind: "qp", "outer" or "perspective".

    Attributes:
        num_extensive_solves: How often all clusters have been solved as one problem.
    """

    def __init__(
        self, structure: Structure, oracle: BendersOracle, settings: Settings, bound_kind: str
    ) -> None:
        program = structure.program
        self._structure = structure
        self._program = program
        self._core = program.core
        self._is_risk = program.is_risk
        self._oracle = oracle
        self._incumbent = oracle.incumbent
        self._settings = settings
        self._bound_kind = bound_kind

        master_problem = structure.first_stage.with_free_columns(oracle.num_estimates)
        self._master = LinearRelaxation(master_problem, settings, perspective=bound_kind == "perspective")
        all_columns = np.arange(master_problem.linear.width)
        self._loop = BendersLoop(self, self._incumbent, settings.clock, settings.rel_gap, (all_columns,))
        self._every_estimate_has_a_cut = False

        # For each cluster, the Hessian of the part of its cost that `Structure` has moved to the first stage.
        self._remainders = [structure.remainder(weights.toarray()) for weights in oracle.group_weights]
        oracle.keeps_tangents = any(remainder.nnz for remainder in self._remainders)

        has_few_terms = program.scenarios.size * program.terms_per_scenario <= MAX_EXTENSIVE_TERMS
        self._is_small = has_few_terms and _has_few_recourse_variables(program)
        self.num_extensive_solves = 0

        self._bounds_by_integer_values: dict[bytes, float] = {}
        self._root: Problem | None = None
        self._is_root_unbounded = False

    @property
    def cutoff(self) -> float:
        """The lower bound at which a node is pruned."""
        return cutoff(self._incumbent.cost, self._settings.rel_gap)

    # The relaxed problem, QP^f.

    def solve_relaxed(self, lower: Floats, upper: Floats, is_root: bool) -> tuple[Solution, Floats]:
        """Bound a node by its continuous relaxation.

        Args:
            lower, upper: The node's bounds on the first stage.
            is_root: Whether it is the first node, whose bound holds for the whole model.

        Returns:
            A solution with the point to branch on and the node's lower bound, which is infinite if the node
            is infeasible. And the penalties of `QuadraticRelaxation.penalties`, which are zeros if unknown.
        """
        width = len(lower)
        within = self._master_within(lower, upper)
        penalties: Floats = np.zeros((2, width))
        if self._is_small and self._bound_kind != "perspective":
            solution, penalties = self._solve_relaxed_extensive(within)
        elif is_root:
            self._root = within
            solution = self._loop.converge(within, ROOT_GAP, self._first_point(), InOut())
        else:
            solution = self._loop.converge(
                within, gap=0.0, is_subproblem=True, min_gain=MIN_GAIN_PER_EVALUATION
            )

        # If the root is unbounded, so is the model as soon as it has a feasible point.
        if is_root and solution.bound == -math.inf:
            self._is_root_unbounded = self._solve_extensive(within).status is Status.UNBOUNDED
        if self._is_root_unbounded and self._incumbent.x is not None:
            raise SearchEnded(Status.UNBOUNDED)
        return replace(solution, x=solution.x[:width], bound=_lower_bound(solution)), penalties[:, :width]

    def _solve_relaxed_extensive(self, within: Problem) -> tuple[Solution, Floats]:
        """Solve the relaxation as one quadratic program, and return its solution and penalties.

        With `bound="outer"`, the master holds tangents at earlier nodes' solutions. This outer linear
        approximation (section 2 of the paper) may prune the node, and so spare the quadratic program.
        """
        no_penalties = np.zeros((2, within.width))
        uses_tangents = self._bound_kind == "outer" and not self._program.is_linear
        if uses_tangents and self._every_estimate_has_a_cut:
            solution = self.solve(within, SearchBox())
            if _lower_bound(solution) >= self.cutoff:
                return solution, no_penalties

        solution = self._solve_extensive(within)
        if not solution.has_point:
            return solution, no_penalties
        if uses_tangents and self.num_extensive_solves % EXTENSIVE_SOLVES_PER_TANGENT == 1:
            x = solution.x[: self._core.width]
            is_nearly_integer = self._core.integer & (np.abs(x - np.round(x)) < ROUNDING_DISTANCE)
            self._add_cuts_at(np.where(is_nearly_integer, np.round(x), x), within)
        return solution, self._extensive_form.penalties(solution)

    def _first_point(self) -> Floats | None:
        """Return the relaxed first stage for a few scenarios, as a start for the root."""
        scenarios = stratified_indices(self._program.scenarios.size, SCENARIOS_FOR_FIRST_POINT)
        sample = self._structure.cluster_problem(scenarios)
        relaxation = LinearRelaxation(sample, self._settings, perspective=self._bound_kind == "perspective")
        lower, upper = self._first_stage_bounds(self._core)
        solution = relaxation.solve(lower, upper, cutoff=math.inf, exact=False, box=SearchBox())
        if not solution.has_point:
            return None
        return solution.x[: self._core.width]

    # The problem with fixed integer variables, QP^TNF.

    def solve_fixed(self, point: Floats) -> float:
        """Offer the best solution with the point's integer values, and return a lower bound on its cost."""
        x = point[: self._core.width]
        key = self._integer_values(x)
        if key not in self._bounds_by_integer_values:
            # The Benders loop below meets the same values again, and must not start on them anew.
            self._bounds_by_integer_values[key] = -math.inf
            fixed = self._core.with_integers_fixed(x)
            within = self._master_within(fixed.lower, fixed.upper)
            start = np.clip(x, fixed.lower, fixed.upper)
            self._bounds_by_integer_values[key] = self._solve_fixed_from(start, within)
        return self._bounds_by_integer_values[key]

    def _solve_fixed_from(self, x: Floats, within: Problem) -> float:
        """Try the cuts at x, the extensive form and the Benders loop in turn, until one prunes the node."""
        self._add_cuts_at(x, within)
        lower_bound = _lower_bound(self.solve(within, SearchBox()))
        if lower_bound >= self.cutoff:
            return lower_bound

        if self._is_small:
            solution = self._solve_extensive(within)
            if solution.has_point:
                x = solution.x[: len(x)]
                self._add_cuts_at(x, within)
                if solution.bound >= self.cutoff:
                    return solution.bound

        solution = self._loop.converge(within, self._settings.rel_gap / 2, x, InOut(), is_subproblem=True)
        if solution.bound == -math.inf and self._solve_extensive(within).status is Status.UNBOUNDED:
            raise SearchEnded(Status.UNBOUNDED)
        return _lower_bound(solution)

    def may_improve(self, x: Floats) -> bool:
        """Say whether the cuts so far allow the integer values of x to beat the incumbent."""
        fixed = self._core.with_integers_fixed(x)
        solution = self.solve(self._master_within(fixed.lower, fixed.upper), SearchBox())
        return _lower_bound(solution) < self.cutoff

    def _integer_values(self, point: Floats) -> bytes:
        """Return the rounded integer variables of a point as a key. Adding zero turns -0.0 into 0.0."""
        return (np.round(point[: self._core.width][self._core.integer]) + 0.0).tobytes()

    # The extensive form.

    @cached_property
    def _extensive_form(self) -> QuadraticRelaxation:
        all_scenarios = np.arange(self._program.scenarios.size)
        return QuadraticRelaxation(self._structure.cluster_problem(all_scenarios), self._settings)

    def _solve_extensive(self, within: Problem) -> Solution:
        """Solve the relaxed extensive form."""
        self.num_extensive_solves += 1
        lower, upper = self._first_stage_bounds(within)
        return self._extensive_form.solve(lower, upper, self.cutoff)

    def _first_stage_bounds(self, within: Problem) -> Interval:
        """Return the first stage's bounds for a problem that holds the recourse, and so needs no risk."""
        lower = np.where(self._is_risk, 0.0, within.lower[: self._core.width])
        upper = np.where(self._is_risk, 0.0, within.upper[: self._core.width])
        return lower, upper

    # The master, as a `Relaxation`.

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        """Solve the master within a node's bounds. Its squares are exact only if all integers are fixed."""
        exact = self._every_estimate_has_a_cut and _are_integers_fixed(within)
        solution = self._master.solve(within.lower, within.upper, self.cutoff, exact, SearchBox())
        if solution.status is Status.UNBOUNDED:
            return box.solve(self._master.session).raise_if_stopped()
        return solution

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Add the cuts at a point. If it has new integer values, solve their fixed problem instead."""
        is_integer_point = self._core.is_integral(point) and not _are_integers_fixed(within)
        if is_integer_point and self._integer_values(point) not in self._bounds_by_integer_values:
            self.solve_fixed(point)
            return Refinement(changed=True, tried_other_points=True)
        return self._add_cuts_at(point, within)

    def describe(self) -> str:
        return f"{self._oracle.num_evaluations:,} evaluations"

    def _master_within(self, lower: Floats, upper: Floats) -> Problem:
        """Return the master with these bounds on the first stage."""
        master = self._oracle.master
        width = len(lower)
        all_lower = np.append(lower, master.lower[width:])
        all_upper = np.append(upper, master.upper[width:])
        return master.with_bounds(all_lower, all_upper)

    def _add_cuts_at(self, point: Floats, within: Problem) -> Refinement:
        """Solve all clusters at a point, which need only have the first stage, and add the cuts."""
        width = self._core.width
        point = np.pad(point, (0, len(self._master.session.lower) - len(point)))
        separation = self._oracle(np.clip(point[:width], self._core.lower, self._core.upper))
        cuts = separation.cuts.widen(len(point))
        completed = separation.completed
        if completed is not None and self._oracle.keeps_tangents:
            cuts = self._without_remainders(cuts, completed[:width], within)

        pool = self._master.outer_approximation.pool
        if completed is not None and not self._every_estimate_has_a_cut:
            pool.add(cuts, lasting=True)
            self._every_estimate_has_a_cut = True
        elif len(cuts):
            # The row that sums the estimates is the same each time, and is there already.
            is_new = cuts.linear[:, width:].sum(axis=1) <= 0
            pool.add(cuts.take(np.flatnonzero(is_new)))

        changed = len(violated_cuts(cuts, point, tol.SIMPLEX)) > 0
        # The first stage's own squares must be exact at a fixed node. The root's tangents serve all nodes.
        if _are_integers_fixed(within) or within is self._root:
            changed |= self._master.add_tangents(point)
        return Refinement.at(completed, within, changed)

    def _without_remainders(self, cuts: Functions, x: Floats, within: Problem) -> Functions:
        """Subtract from each cluster's cut the tangent at x of its remainder `x' R x / 2`.

        The oracle cuts the whole recourse cost, but the remainders are part of the master's own cost.
        """
        slopes = np.array([remainder @ x for remainder in self._remainders])
        constants = -slopes @ x / 2
        # A cluster's cut is the one in which its estimate has a negative coefficient.
        cluster_of_cut = sp.csr_array(cuts.linear[:, len(x) : within.width] < 0).astype(float)
        tangents = Functions.affine(cluster_of_cut @ slopes, cluster_of_cut @ constants).widen(cuts.width)
        return Functions(cuts.constant - tangents.constant, cuts.linear - tangents.linear)


def _has_few_recourse_variables(program: Program) -> bool:
    """Say whether the extensive form is small enough to be solved at each node."""
    if program.recourse is None:
        return True
    num_variables = program.recourse.stage.num_recourse * program.scenarios.size
    return num_variables <= MAX_EXTENSIVE_VARIABLES


def _are_integers_fixed(within: Problem) -> bool:
    return bool((within.lower == within.upper)[within.integer].all())


def _lower_bound(solution: Solution) -> float:
    return math.inf if solution.status is Status.INFEASIBLE else solution.bound
