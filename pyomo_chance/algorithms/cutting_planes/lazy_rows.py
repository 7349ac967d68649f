"""Rows that hold in every scenario, and are given to the engine only once they are violated."""

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions, Problem, Program, Table
from .convexity import ConvexityGuard

_MOST_PER_ROUND = 200


def violated_rows(program: Program, guard: ConvexityGuard | None, x: Floats) -> list[Functions]:
    """The most violated copies of each row: in all, about as many as there are variables."""
    found = []
    for table in (program.table(constraint.rows) for constraint in program.robust):
        limits = tol.STRICT * table.tolerances(x)
        scenarios, rows = worst_copies(table, x, min(len(x), _MOST_PER_ROUND), limits)
        if len(rows):
            found.append(table.functions(scenarios, rows))
            if guard is not None:
                guard.check(found[-1], [table.rows.names[r] for r in rows])
    return found


def worst_copies(
    table: Table, x: Floats, count: int, limits: Floats, among: Bools | None = None
) -> tuple[Ints, Ints]:
    """Scenario and row of about `count` copies above their rows' limits: the highest few of each row."""
    each = -(-count // len(table.rows))
    best, where = np.zeros((len(limits), 0)), np.zeros((len(limits), 0), dtype=np.intp)
    for part, values in table.chunks(x):
        scenarios = np.broadcast_to(np.arange(part.start, part.stop), values.shape)
        values = values if among is None else np.where(among[part], values, -np.inf)
        best, where = np.hstack([best, values]), np.hstack([where, scenarios])
        top = np.argpartition(-best, min(each, best.shape[1]) - 1, axis=1)[:, :each]
        best, where = np.take_along_axis(best, top, 1), np.take_along_axis(where, top, 1)
    rows, rank = np.nonzero(best > limits[:, None])
    return where[rows, rank], rows


def holds_everywhere(program: Program, x: Floats) -> bool:
    return not any(program.table(constraint.rows).failures(x).any() for constraint in program.robust)


def with_copies(problem: Problem, program: Program, scenarios: Ints) -> Problem:
    """The problem with the program's rows that always hold, written out for some scenarios."""
    for constraint in program.robust:
        problem = problem.with_rows(program.table(constraint.rows).take(scenarios).all_functions())
    return problem
