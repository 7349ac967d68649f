"""Rows that hold in every scenario, and are given to the engine only once they are violated."""

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..program import Functions, Problem, Program
from .convexity import ConvexityGuard

_MOST_PER_ROUND = 200


def violated_rows(program: Program, guard: ConvexityGuard | None, x: Floats) -> list[Functions]:
    """The most violated copies of each row: in all, about as many as there are variables."""
    found = []
    for table in (program.table(constraint.rows) for constraint in program.robust):
        limits = tol.STRICT * table.tolerances(x)[:, None]
        each = -(-min(len(x), _MOST_PER_ROUND) // len(table.rows))
        best, where = np.zeros((len(limits), 0)), np.zeros((len(limits), 0), dtype=np.intp)
        for part, values in table.chunks(x):
            scenarios = np.broadcast_to(np.arange(part.start, part.stop), values.shape)
            best, where = np.hstack([best, values]), np.hstack([where, scenarios])
            top = np.argpartition(-best, min(each, best.shape[1]) - 1, axis=1)[:, :each]
            best, where = np.take_along_axis(best, top, 1), np.take_along_axis(where, top, 1)
        rows, rank = np.nonzero(best > limits)
        if len(rows):
            found.append(table.functions(where[rows, rank], rows))
            if guard is not None:
                guard.check(found[-1], [table.rows.names[r] for r in rows])
    return found


def holds_everywhere(program: Program, x: Floats) -> bool:
    return not any(program.table(constraint.rows).failures(x).any() for constraint in program.robust)


def with_copies(problem: Problem, program: Program, scenarios: Ints) -> Problem:
    """The problem with the program's rows that always hold, written out for some scenarios."""
    for constraint in program.robust:
        problem = problem.with_rows(program.table(constraint.rows).take(scenarios).all_functions())
    return problem
