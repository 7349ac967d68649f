"""Two searches for integer solutions that need only a few warm solves of a linear program.

Both take a session with the relaxation, and a `box` with the variables' bounds and integrality. They leave
the session with these bounds.
"""

from typing import NamedTuple

import numpy as np

from ...core import Floats, Status, gap_closed, tolerances as tol
from ...engines import Solution
from ...engines.linear import LinearSession
from ...program import Problem

# `branch_and_bound` gives up after this many nodes, and leaves the problem to an integer engine.
MAX_NODES = 40


def dive(session: LinearSession, box: Problem) -> Solution:
    """Find any integer solution by rounding.

    The relaxed solution is rounded all at once. If that is infeasible, one fractional variable after another
    is rounded up, or else down, and the relaxation is solved again.

    Returns:
        The solution, or the relaxation's status if that has no point, or FAILED at a dead end.
    """
    root = session.solve().raise_if_stopped()
    solution = root
    lower = box.lower.copy()
    upper = box.upper.copy()
    while solution.has_point:
        # With this shift, a value just below an integer has a small fractional part too.
        fractions = (solution.x + tol.INTEGRALITY) % 1 * box.integer
        is_fractional = fractions.max() > 2 * tol.INTEGRALITY
        if not is_fractional:
            break
        if solution is root:
            rounded = _solve_rounded(session, box, root.x)
            if rounded.has_point:
                solution = rounded
                break
        column = int(fractions.argmax())
        for value in (np.ceil(solution.x[column]), np.floor(solution.x[column])):
            lower[column] = value
            upper[column] = value
            session.set_bounds(lower, upper)
            solution = session.solve().raise_if_stopped()
            if solution.has_point:
                break
    session.set_bounds(box.lower, box.upper)
    if solution.has_point or solution is root:
        return solution
    return Solution(Status.FAILED)


def _solve_rounded(session: LinearSession, box: Problem, y: Floats) -> Solution:
    """Fix the integer variables at the integers nearest to y, and solve for the continuous ones."""
    rounded = np.round(y)
    session.set_bounds(np.where(box.integer, rounded, box.lower), np.where(box.integer, rounded, box.upper))
    return session.solve().raise_if_stopped()


class _TreeNode(NamedTuple):
    """The variable bounds of one node of the search, and the cost of its parent's relaxation."""

    lower: Floats
    upper: Floats
    parent_cost: float


def branch_and_bound(session: LinearSession, box: Problem) -> Solution:
    """Find the best integer solution by a short depth-first search.

    An integer engine takes longer to start than this takes to finish.

    Returns:
        The optimum, or INFEASIBLE. It is FAILED if the relaxation is unbounded or the search does not finish.
    """
    root = session.solve().raise_if_stopped()
    if root.status is Status.UNBOUNDED:
        return Solution(Status.FAILED)
    if not root.has_point:
        return root
    root_basis = session.save_basis()
    best = Solution(Status.INFEASIBLE)
    node = _TreeNode(box.lower, box.upper, parent_cost=-np.inf)
    relaxation = root
    open_nodes: list[_TreeNode] = []
    for _ in range(MAX_NODES):
        if relaxation.has_point and _may_improve(best, relaxation.cost):
            fractionality = np.abs(relaxation.x - np.round(relaxation.x)) * box.integer
            if fractionality.max() <= tol.SIMPLEX:
                best = relaxation
            else:
                open_nodes += _children(node, int(fractionality.argmax()), relaxation)
        open_nodes = [other for other in open_nodes if _may_improve(best, other.parent_cost)]
        if not open_nodes or relaxation.status is Status.FAILED:
            break
        node = open_nodes.pop()
        session.set_bounds(node.lower, node.upper)
        relaxation = session.solve().raise_if_stopped()
    else:
        relaxation = Solution(Status.FAILED)
    if relaxation is not root:
        session.set_bounds(box.lower, box.upper)
        session.load_basis(root_basis)
    if relaxation.status is Status.FAILED:
        return relaxation
    return best


def _may_improve(best: Solution, lower_bound: float) -> bool:
    return not gap_closed(best.cost, lower_bound, tol.ROUNDING)


def _children(node: _TreeNode, column: int, relaxation: Solution) -> list[_TreeNode]:
    """Branch on a column. The child nearer to the relaxed value comes last, and so is searched first."""
    value = relaxation.x[column]
    raised_lower = node.lower.copy()
    raised_lower[column] = np.ceil(value)
    lowered_upper = node.upper.copy()
    lowered_upper[column] = np.floor(value)
    down = _TreeNode(node.lower, lowered_upper, relaxation.cost)
    up = _TreeNode(raised_lower, node.upper, relaxation.cost)
    if value % 1 >= 0.5:
        return [down, up]
    return [up, down]
