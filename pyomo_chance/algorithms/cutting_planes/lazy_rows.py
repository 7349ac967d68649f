"""Robust rows, which must hold in every scenario, and which an engine gets only where they are violated.

A *copy* of a row is that row with the data of one scenario.
"""

import math

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions, Problem, Program, Table
from .convexity import ConvexityGuard

# One round adds about as many copies of a constraint as there are variables, but at most about this many.
MAX_COPIES_PER_ROUND = 200


def violated_robust_rows(program: Program, guard: ConvexityGuard | None, x: Floats) -> list[Functions]:
    """The most violated copies of the robust rows at x, with one item for each violated constraint.

    Args:
        guard: If given, it checks that the copies are convex.
    """
    violated = []
    for constraint in program.robust:
        table = program.table(constraint.rows)
        limits = tol.STRICT_FACTOR * table.tolerances(x)
        scenarios, rows = worst_copies(table, x, min(len(x), MAX_COPIES_PER_ROUND), limits)
        if not len(rows):
            continue
        copies = table.functions(scenarios, rows)
        if guard is not None:
            guard.check(copies, [table.rows.names[row] for row in rows])
        violated.append(copies)
    return violated


def worst_copies(
    table: Table, x: Floats, count: int, limits: Floats, among: Bools | None = None
) -> tuple[Ints, Ints]:
    """Find the highest few copies of each row at x, as far as they exceed the row's limit.

    Args:
        count: The number of copies wanted in all. Each row gets an equal share, rounded up.
        limits: One for each row.
        among: If given, the scenarios to consider.

    Returns:
        The scenario and the row of each copy.
    """
    copies_per_row = math.ceil(count / len(table.rows))
    # The highest values so far and their scenarios, of shape (rows, up to copies_per_row).
    top_values = np.zeros((len(limits), 0))
    top_scenarios = np.zeros((len(limits), 0), dtype=np.intp)
    for part, values in table.chunks(x):
        scenarios = np.broadcast_to(np.arange(part.start, part.stop), values.shape)
        if among is not None:
            values = np.where(among[part], values, -np.inf)
        top_values = np.hstack([top_values, values])
        top_scenarios = np.hstack([top_scenarios, scenarios])
        num_kept = min(copies_per_row, top_values.shape[1])
        kept = np.argpartition(-top_values, num_kept - 1, axis=1)[:, :num_kept]
        top_values = np.take_along_axis(top_values, kept, axis=1)
        top_scenarios = np.take_along_axis(top_scenarios, kept, axis=1)
    rows, ranks = np.nonzero(top_values > limits[:, None])
    return top_scenarios[rows, ranks], rows


def robust_rows_hold(program: Program, x: Floats) -> bool:
    """Whether x satisfies the robust rows in every scenario."""
    return not any(
        program.table(constraint.rows).violated_scenarios(x).any() for constraint in program.robust
    )


def with_robust_rows(problem: Problem, program: Program, scenarios: Ints) -> Problem:
    """The problem with the program's robust rows added for these scenarios."""
    for constraint in program.robust:
        problem = problem.with_rows(program.table(constraint.rows).take(scenarios).all_functions())
    return problem
