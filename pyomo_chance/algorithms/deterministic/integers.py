"""Answers whose integer variables are exactly whole.

A branch-and-bound engine accepts 1e-8 for 0, and next to a big-M of 1e6 that hides a violation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core import Floats, Status, gap_closed
from ...engines import Solution
from ...program import Problem
from ...program.feasibility import tolerances

_HARMLESS = 100.0
"""Rounding may raise the cost by this many of its tolerances without a branching."""

BranchAndBound = Callable[[Problem], Solution]
Polish = Callable[[Problem, Floats], Solution]


def solve_exactly(problem: Problem, search: BranchAndBound, polish: Polish) -> Solution:
    """Round the answer of `search` and re-solve the rest; branch where that costs anything.

    The duals are those of the continuous problem with the integer variables fixed.
    """
    found = search(problem)
    if not found.has_point:
        return found
    fixed = problem.with_integers_at(found.x)
    rounded = Solution.at(fixed, Status.FEASIBLE, found.x)
    allowed = _HARMLESS * tolerances(problem.objective, found.x)[0]
    options = [polish(fixed, rounded.x), rounded]
    usable = [s for s in options if s.has_point and fixed.holds(s.x)]
    for solution in usable:
        if gap_closed(solution.cost - allowed, found.cost, 0.0):
            return replace(solution, status=found.status, bound=min(found.bound, solution.cost))
    leaks = np.abs(found.x - rounded.x) * (1 + abs(problem.rows.jacobian(found.x)).sum(axis=0))
    if found.status is Status.OPTIMAL and leaks.any():
        return _branch(problem, int(leaks.argmax()), rounded.x, search, polish, found.bound)
    status = Status.FEASIBLE if usable else Status.FAILED
    status = found.status if found.status is Status.STOPPED else status
    return replace(usable[0] if usable else Solution(status), status=status, bound=found.bound)


def _branch(
    problem: Problem, column: int, x: Floats, search: BranchAndBound, polish: Polish, bound: float
) -> Solution:
    at, children = x[column], []
    for low, high in ((at, at), (problem.lower[column], at - 1), (at + 1, problem.upper[column])):
        if low <= high:
            lower, upper = problem.lower.copy(), problem.upper.copy()
            lower[column], upper[column] = low, high
            children.append(solve_exactly(problem.within(lower, upper), search, polish))
    children = [c for c in children if c.status is not Status.INFEASIBLE]
    if not children:
        return Solution(Status.INFEASIBLE)
    best, statuses = min(children, key=lambda c: c.cost), {c.status for c in children}
    mixed = Status.STOPPED if Status.STOPPED in statuses else Status.FEASIBLE
    status = best.status if len(statuses) == 1 else mixed
    return replace(best, status=status, bound=max(bound, min(c.bound for c in children)))
