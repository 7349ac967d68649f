"""Making the integer variables of a solution exactly integer.

A branch-and-bound engine accepts 1e-8 for 0, and next to a big-M of 1e6 that hides a violation. So its
solution is rounded, and the continuous variables are solved for again. If that is infeasible or costs more,
the engine has profited from its tolerance, and we branch on the variable that gave it the most.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core import Floats, Status, gap_closed
from ...engines import Solution
from ...program import Problem
from ...program.feasibility import tolerances

# Rounding may raise the cost by this many of the objective's tolerances without a branching.
MAX_ROUNDING_LOSS = 100.0

# Solves a mixed-integer problem within an engine's integrality tolerance.
BranchAndBound = Callable[[Problem], Solution]

# Solves a continuous problem from a starting point.
Polish = Callable[[Problem, Floats], Solution]


def solve_exactly(problem: Problem, search: BranchAndBound, polish: Polish) -> Solution:
    """Search, round the integer variables and solve for the rest. Branch where rounding costs anything.

    Returns:
        A solution whose duals are those of the continuous problem with the integer variables fixed.
    """
    inexact = search(problem)
    if not inexact.has_point:
        return inexact
    fixed = problem.with_integers_fixed(inexact.x)
    rounded = Solution.at(fixed, Status.FEASIBLE, inexact.x)
    allowed_loss = MAX_ROUNDING_LOSS * tolerances(problem.objective, inexact.x)[0]
    candidates = [polish(fixed, rounded.x), rounded]
    feasible = [
        solution for solution in candidates if solution.has_point and fixed.satisfies_rows(solution.x)
    ]
    for solution in feasible:
        if gap_closed(solution.cost - allowed_loss, inexact.cost, 0.0):
            return replace(solution, status=inexact.status, bound=min(inexact.bound, solution.cost))

    column_sizes = 1 + abs(problem.rows.jacobian(inexact.x)).sum(axis=0)
    rounding_effects = np.abs(inexact.x - rounded.x) * column_sizes
    if inexact.status is Status.OPTIMAL and rounding_effects.any():
        column = int(rounding_effects.argmax())
        branches = _branches(problem, column, rounded.x[column])
        return _best_of([solve_exactly(branch, search, polish) for branch in branches], inexact.bound)

    if feasible:
        unproven = replace(feasible[0], status=Status.FEASIBLE, bound=inexact.bound)
    else:
        unproven = Solution(Status.FAILED, bound=inexact.bound)
    if inexact.status is Status.STOPPED:
        return replace(unproven, status=Status.STOPPED)
    return unproven


def _branches(problem: Problem, column: int, value: float) -> list[Problem]:
    """The problems with an integer variable at this value, below it and above it, where its bounds allow."""
    ranges = [(value, value), (problem.lower[column], value - 1), (value + 1, problem.upper[column])]
    branches = []
    for min_value, max_value in ranges:
        if min_value <= max_value:
            lower = problem.lower.copy()
            upper = problem.upper.copy()
            lower[column] = min_value
            upper[column] = max_value
            branches.append(problem.with_bounds(lower, upper))
    return branches


def _best_of(children: list[Solution], parent_bound: float) -> Solution:
    """Combine the solutions of a problem's branches. It is optimal only if every branch is decided."""
    children = [child for child in children if child.status is not Status.INFEASIBLE]
    if not children:
        return Solution(Status.INFEASIBLE)
    best = min(children, key=lambda child: child.cost)
    statuses = {child.status for child in children}
    if len(statuses) == 1:
        status = best.status
    elif Status.STOPPED in statuses:
        status = Status.STOPPED
    else:
        status = Status.FEASIBLE
    bound = max(parent_bound, min(child.bound for child in children))
    return replace(best, status=status, bound=bound)
