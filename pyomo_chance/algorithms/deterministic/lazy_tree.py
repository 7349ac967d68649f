"""Branch and bound in one tree, with rows that an oracle supplies only when they are violated."""

from dataclasses import replace

import numpy as np

from ...core import Floats, Status, gap_closed, tolerances as tol
from ...engines import Capability, Settings, Solution
from ...engines.scaling import Scaling
from ...engines.tree import Oracle, Separation, TreeOptions, violated_cuts
from ...program import Problem
from ...reductions.squares import as_squares
from .solving import solve

# Beside a coefficient this many times another in its row, a tree's tolerance hides the other term.
MAX_COEFFICIENT_RATIO = 0.1 / tol.MIP_FEASIBILITY


def can_use_lazy_cuts(problem: Problem, settings: Settings) -> bool:
    """Whether the user's choice of engine allows lazy cuts, and some engine takes this problem with them."""
    engines = settings.engines
    if engines.preferred(Capability.LAZY_CUTS) is None:
        return False
    return engines.available(Capability.LAZY_CUTS, problem) is not None


def solve_with_lazy_cuts(
    problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions
) -> Solution:
    """Solve a mixed-integer problem subject to the oracle's cuts. It must be bounded without them.

    Returns:
        A solution with a point, a cost and a bound. Its duals and row values are not to be used.
    """
    if _has_extreme_coefficients(problem):
        return _solve_by_repeated_searches(problem, oracle, settings, options)
    form = _EngineForm(problem)
    engine = settings.engines.required(Capability.LAZY_CUTS, form.scaled)
    solution = engine.search_tree(form.scaled, form.oracle(oracle), settings, form.options(options))
    return form.original_solution(solution)


class _EngineForm:
    """A problem as a search tree takes it, with the conversions to and from that form.

    The form is scaled, has a linear objective, and has its convex quadratics as sums of squares. Its
    columns are the problem's own, then the epigraph of a nonlinear objective, then the squared expressions.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._with_epigraph = problem.epigraph() if problem.objective.nonlinear_terms else problem
        self._with_squares = as_squares(self._with_epigraph)
        self._scaling = Scaling.of(self._with_squares)
        self.scaled = self._scaling.apply(self._with_squares)

    def oracle(self, oracle: Oracle) -> Oracle:
        """Convert an oracle for the problem into one for this form."""
        return lambda point: self._separation(oracle(point[: self._problem.width]))

    def options(self, options: TreeOptions) -> TreeOptions:
        """Convert the start, the cutoff and the separator to this form."""
        options = replace(
            options, start=self._lift(options.start), cutoff=options.cutoff * self._scaling.cost
        )
        separator = options.separator
        if separator is None:
            return options

        def separate(point: Floats, depth: int) -> Separation:
            return self._separation(separator(point[: self._problem.width], depth))

        return replace(options, separator=separate)

    def original_solution(self, solution: Solution) -> Solution:
        """Convert a solution of this form back to the problem."""
        x = solution.x[: self._problem.width]
        cost_scale = self._scaling.cost
        return Solution(solution.status, x, solution.cost / cost_scale, solution.bound / cost_scale)

    def _separation(self, separation: Separation) -> Separation:
        cutoff = separation.cutoff * self._scaling.cost
        return Separation(separation.cuts, self._lift(separation.completed), cutoff)

    def _lift(self, x: Floats | None) -> Floats | None:
        """Extend a point of the problem by the values of the added columns."""
        if x is None:
            return None
        x = np.append(x, self._problem.cost(x))[: self._with_epigraph.width]
        if self._with_squares is self._with_epigraph:
            return x
        # Each added row is `expression - column`, so with the column at zero it gives the expression.
        row_values = self._with_squares.rows.values(np.pad(x, (0, self._with_squares.width - len(x))))
        return np.append(x, row_values[len(self._with_epigraph.rows) :])


def _has_extreme_coefficients(problem: Problem) -> bool:
    """Whether a row has a big-M, or is a cut under a huge penalty, so that a tree may cut off the optimum."""
    rows = problem.rows
    sizes = np.abs(rows.linear.data)
    is_continuous = ~problem.integer[rows.linear.indices]
    largest_continuous = np.zeros(len(rows))
    np.maximum.at(largest_continuous, rows.entry_rows, sizes * is_continuous)
    reference_sizes = np.where(largest_continuous > 0, np.minimum(largest_continuous, 1.0), 1.0)
    return bool((sizes > MAX_COEFFICIENT_RATIO * reference_sizes[rows.entry_rows]).any())


def _solve_by_repeated_searches(
    problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions
) -> Solution:
    """Solve to optimality and add the oracle's cuts, in turn, until none is violated.

    Each solution is made exactly integer before the oracle sees it, which is impossible inside a tree.
    """
    problem = problem.with_rows(options.lazy_rows.widen(problem.width))
    cutoff = options.cutoff
    seen_points = set[bytes]()
    while True:
        solution = solve(problem, settings)
        if solution.status is Status.FEASIBLE:
            return Solution(Status.FAILED, bound=solution.bound)
        if solution.status is not Status.OPTIMAL:
            return Solution(solution.status, bound=solution.bound)
        if gap_closed(cutoff, solution.bound, 0.0):
            return Solution(Status.INFEASIBLE)

        separation = oracle(solution.x)
        cutoff = min(cutoff, separation.cutoff)
        cuts = violated_cuts(separation.cuts, solution.x)
        if not len(cuts):
            return solution
        if solution.x.tobytes() in seen_points:
            return Solution(Status.FAILED, bound=solution.bound)
        seen_points.add(solution.x.tobytes())
        problem = problem.with_rows(cuts.widen(problem.width))
