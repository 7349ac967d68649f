"""PIQP, for a convex quadratic objective over linear rows.

It has a dense mode, which suits pooled rows and measured several times faster than Clarabel on them.
"""

from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from ..core import Clock, Floats, Status, Stop, tolerances as tol
from ..core.arrays import sums
from ..program import Problem
from ..program.quadratic import hessian
from .base import Solution, guarded

_ALWAYS_DENSE, _EVER_DENSE = 60, 2000
"""Between these numbers of variables, the dense mode is used if a tenth of the entries are filled."""
_LOOSE = 3e4
"""A limit this far out, as a big-M gives, stalls the method. It is left out at first."""


_LONG_RUN, _NEAR_THE_END = 100_000, 30.0
"""With this many nonzeros and fewer than these seconds left, the iterations are rationed."""


def solve(
    problem: Problem, clock: Clock, more: sp.csr_array | None = None, accuracy: float = tol.INTERIOR
) -> Solution:
    """Any status but OPTIMAL is FAILED, as an interior-point method proves nothing when it gives up.

    `more` is added to the objective's Hessian. The solution's cost does not count it.
    """
    sides = (problem.row_lower - problem.rows.constant, problem.row_upper - problem.rows.constant)
    slope, box = problem.objective.gradient(np.zeros(problem.width)), (problem.lower, problem.upper)
    curvature = hessian(problem.objective) if more is None else hessian(problem.objective) + more
    found = minimise(curvature, slope, problem.rows.linear, sides, box, accuracy, clock)
    return Solution(Status.FAILED) if found is None else Solution.at(problem, Status.OPTIMAL, *found)


def minimise(
    curvature: sp.csr_array,
    slope: Floats,
    matrix: sp.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    accuracy: float = tol.INTERIOR,
    clock: Clock | None = None,
) -> tuple[Floats, Floats] | None:
    """Minimise `x' curvature x / 2 + slope' x` with `matrix @ x` between the sides. Gives x and duals."""
    tight_sides, tight_box = (
        (np.where(low < -_LOOSE, -np.inf, low), np.where(high > _LOOSE, np.inf, high))
        for low, high in (sides, box)
    )
    if (np.hstack([tight_sides, tight_box]) != np.hstack([sides, box])).any():
        found = _minimise(curvature, slope, matrix, tight_sides, tight_box, accuracy, clock)
        if found is not None and np.abs(np.append(found[0], matrix @ found[0])).max() <= _LOOSE:
            return found
    return _minimise(curvature, slope, matrix, sides, box, accuracy, clock)


@guarded("PIQP")
def _minimise(
    curvature: sp.csr_array,
    slope: Floats,
    matrix: sp.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    accuracy: float,
    clock: Clock | None,
) -> tuple[Floats, Floats] | None:
    (low, high), diagonal = sides, curvature.diagonal()
    # A variable that meets no other has a closed form, and one with no room is as good as fixed.
    alone = (np.bincount(matrix.indices, minlength=len(slope)) == 0) & (np.diff(curvature.indptr) == 1)
    alone &= diagonal > 0
    x = np.clip(-slope / np.where(alone, diagonal, np.inf), *box)
    free = np.flatnonzero(~alone & (box[1] - box[0] > tol.INTERIOR / 10 * np.abs(x)))
    x[free], duals = 0.0, np.zeros(len(low))
    lower, upper, n = box[0][free], box[1][free], len(free)
    if n < len(x):
        slope, low, high = (slope + curvature @ x)[free], low - matrix @ x, high - matrix @ x
        curvature, matrix = curvature[free][:, free], matrix[:, free]
    # Rows that cannot bind inside the box cost time, and their huge slacks can stall the method.
    owners, ends = np.repeat(np.arange(len(low)), np.diff(matrix.indptr)), np.array([lower, upper])
    extremes = np.where(matrix.data == 0, 0.0, ends[:, matrix.indices]) * matrix.data
    least, most = (sums(owners, side, len(low)) for side in (extremes.min(axis=0), extremes.max(axis=0)))
    margin = accuracy * (1 + np.abs(np.where(np.isfinite(sides), sides, 0.0)).max(axis=0))
    if ((least > high + 10 * margin) | (most < low - 10 * margin)).any():
        return None
    used = np.flatnonzero(((most > high) | (least < low)) & (least < most))
    equal, unequal = used[low[used] == high[used]], used[low[used] < high[used]]
    if not n:
        return x, duals
    filled = 10 * (np.diff(matrix.indptr)[used].sum() + curvature.nnz) > n * (len(used) + n)
    dense = n <= _ALWAYS_DENSE or (n <= _EVER_DENSE and filled)
    layout: Any = (lambda a: a.toarray(order="F")) if dense else sp.csc_matrix
    solver: Any = piqp.DenseSolver() if dense else piqp.SparseSolver()
    options = solver.settings
    options.eps_abs = options.eps_duality_gap_abs = accuracy
    options.eps_rel = options.eps_duality_gap_rel = accuracy / 10
    equations, inequalities = (layout(matrix[equal]), low[equal]), (layout(matrix[unequal]), low[unequal])
    solver.setup(layout(curvature), slope, *equations, *inequalities, high[unequal], lower, upper)
    is_rationed = (
        clock is not None and matrix.nnz + curvature.nnz > _LONG_RUN and clock.remaining < _NEAR_THE_END
    )
    if (_solve_in_time(solver, clock) if clock and is_rationed else solver.solve()) != piqp.PIQP_SOLVED:
        return None
    result = solver.result
    x[free], duals[equal], duals[unequal] = result.x, result.y, result.z_u - result.z_l
    return x, duals


def _solve_in_time(solver: Any, clock: Clock) -> Any:
    """PIQP has no time limit and cannot be interrupted, so a first iteration is timed to see how many fit."""
    clock.check()
    most, solver.settings.max_iter, start = solver.settings.max_iter, 1, clock.elapsed
    solver.solve()
    fitting = int(
        2 * (clock.remaining + clock.grace / 2) / (clock.elapsed - start)
    )  # It has factorised twice.
    solver.settings.max_iter = min(max(fitting, 1), most)
    if (status := solver.solve()) == piqp.PIQP_MAX_ITER_REACHED and fitting < most:
        raise Stop
    return status
