"""PIQP, the default engine for a convex quadratic objective over linear rows.

It is an interior-point method with a dense mode, which suits pooled rows and measured several times faster
than Clarabel on them. It has no presolve, so this module removes the variables and rows that would stall it.
"""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from ..core import Clock, Floats, Ints, StopSolve, tolerances as tol
from ..core.arrays import sum_by_label
from .capabilities import Capability
from .interface import Engine, QuadraticProgram, guarded

# Up to this many variables, the dense mode is used if more than a tenth of the entries are nonzero.
MAX_VARIABLES_DENSE = 2000

# A bound farther out than this, as a big-M gives, stalls the method. It is left out of a first attempt.
DISTANT_BOUND = 3e4

# The iterations are limited to fit the time if there are more nonzeros than this...
MIN_NONZEROS_FOR_TIMING = 100_000

# ... and fewer seconds than this remain.
MAX_SECONDS_FOR_TIMING = 30.0


class PiqpEngine(Engine):
    """PIQP. No option names it, and it has neither a time limit nor a way to be interrupted."""

    name = "piqp"
    package = "piqp"
    remedy = "Run `pip install piqp`."
    capabilities = frozenset({Capability.QP, Capability.THREADS})
    is_default = True

    def solve_qp(
        self, program: QuadraticProgram, accuracy: float, clock: Clock | None
    ) -> tuple[Floats, Floats] | None:
        """Solve without the distant bounds first, and with them if that optimum is itself far out."""
        relaxed = _without_distant_bounds(program)
        if relaxed is not None:
            optimum = _presolve_and_solve(relaxed, accuracy, clock)
            if optimum is not None:
                x, _ = optimum
                if np.abs(np.append(x, program.matrix @ x)).max() <= DISTANT_BOUND:
                    return optimum
        return _presolve_and_solve(program, accuracy, clock)


def _without_distant_bounds(program: QuadraticProgram) -> QuadraticProgram | None:
    """The program with its distant bounds made infinite, or None if it has none."""
    lower = np.append(program.row_lower, program.lower)
    upper = np.append(program.row_upper, program.upper)
    relaxed_lower = np.where(lower < -DISTANT_BOUND, -np.inf, lower)
    relaxed_upper = np.where(upper > DISTANT_BOUND, np.inf, upper)
    if (relaxed_lower == lower).all() and (relaxed_upper == upper).all():
        return None
    num_rows = len(program.row_lower)
    return program._replace(
        row_lower=relaxed_lower[:num_rows],
        row_upper=relaxed_upper[:num_rows],
        lower=relaxed_lower[num_rows:],
        upper=relaxed_upper[num_rows:],
    )


@guarded("PIQP")
def _presolve_and_solve(
    program: QuadraticProgram, accuracy: float, clock: Clock | None
) -> tuple[Floats, Floats] | None:
    """Remove the variables and rows that need no solver, and give the rest to PIQP."""
    x, free = _settle_variables(program)
    duals = np.zeros(len(program.row_lower))
    sides = np.array([program.row_lower, program.row_upper])
    row_tolerances = accuracy * (1 + np.abs(np.where(np.isfinite(sides), sides, 0.0)).max(axis=0))
    if len(free) < len(x):
        program = _restricted(program, x, free)

    row_lower = program.row_lower
    row_upper = program.row_upper
    min_activity, max_activity = _activity_range(program)
    is_too_high = min_activity > row_upper + 10 * row_tolerances
    is_too_low = max_activity < row_lower - 10 * row_tolerances
    if (is_too_high | is_too_low).any():
        return None
    if not len(free):
        return x, duals

    # Rows that cannot bind within the variables' bounds cost time, and their huge slacks can stall PIQP.
    can_bind = (max_activity > row_upper) | (min_activity < row_lower)
    used_rows = np.flatnonzero(can_bind & (min_activity < max_activity))
    equations = used_rows[row_lower[used_rows] == row_upper[used_rows]]
    inequalities = used_rows[row_lower[used_rows] < row_upper[used_rows]]
    solver = _set_up_solver(program, equations, inequalities, accuracy, _is_dense(program, used_rows))
    num_nonzeros = program.matrix.nnz + program.hessian.nnz
    if _run(solver, num_nonzeros, clock) != piqp.PIQP_SOLVED:
        return None
    result = solver.result
    x[free] = result.x
    duals[equations] = result.y
    duals[inequalities] = result.z_u - result.z_l
    return x, duals


def _settle_variables(program: QuadraticProgram) -> tuple[Floats, Ints]:
    """Find the variables whose optimal values need no solver.

    A variable that is in no row and multiplies no other variable has a closed form. One whose bounds nearly
    meet is as good as fixed.

    Returns:
        A point with the values of these variables and zeros elsewhere, and the positions of the others.
    """
    diagonal = program.hessian.diagonal()
    is_in_no_row = np.bincount(program.matrix.indices, minlength=len(program.costs)) == 0
    is_separate = is_in_no_row & (np.diff(program.hessian.indptr) == 1) & (diagonal > 0)
    x = np.clip(-program.costs / np.where(is_separate, diagonal, np.inf), program.lower, program.upper)
    can_move = program.upper - program.lower > tol.INTERIOR_POINT / 10 * np.abs(x)
    free = np.flatnonzero(~is_separate & can_move)
    x[free] = 0.0
    return x, free


def _restricted(program: QuadraticProgram, x: Floats, free: Ints) -> QuadraticProgram:
    """The program in the free variables alone. x has the values of the others, and zeros for these."""
    activity = program.matrix @ x
    return QuadraticProgram(
        hessian=program.hessian[free][:, free],
        costs=(program.costs + program.hessian @ x)[free],
        matrix=program.matrix[:, free],
        row_lower=program.row_lower - activity,
        row_upper=program.row_upper - activity,
        lower=program.lower[free],
        upper=program.upper[free],
    )


def _activity_range(program: QuadraticProgram) -> tuple[Floats, Floats]:
    """The minimum and the maximum of each row within the variables' bounds."""
    matrix = program.matrix
    num_rows = len(program.row_lower)
    entry_rows = np.repeat(np.arange(num_rows), np.diff(matrix.indptr))
    bounds = np.array([program.lower, program.upper])
    # A stored zero must not multiply an infinite bound.
    extremes = np.where(matrix.data == 0, 0.0, bounds[:, matrix.indices]) * matrix.data
    min_activity = sum_by_label(entry_rows, extremes.min(axis=0), num_rows)
    max_activity = sum_by_label(entry_rows, extremes.max(axis=0), num_rows)
    return min_activity, max_activity


def _is_dense(program: QuadraticProgram, used_rows: Ints) -> bool:
    """Whether PIQP's dense mode suits the program with only these rows."""
    num_variables = len(program.costs)
    num_nonzeros = np.diff(program.matrix.indptr)[used_rows].sum() + program.hessian.nnz
    num_entries = num_variables * (len(used_rows) + num_variables)
    return num_variables <= MAX_VARIABLES_DENSE and 10 * num_nonzeros > num_entries


def _set_up_solver(
    program: QuadraticProgram, equations: Ints, inequalities: Ints, accuracy: float, is_dense: bool
) -> Any:
    """A PIQP solver that holds the program with only these rows."""
    convert: Callable[[sp.csr_array], Any]
    if is_dense:
        solver = piqp.DenseSolver()
        convert = methodcaller("toarray", order="F")
    else:
        solver = piqp.SparseSolver()
        convert = sp.csc_matrix
    options = solver.settings
    options.eps_abs = accuracy
    options.eps_duality_gap_abs = accuracy
    options.eps_rel = accuracy / 10
    options.eps_duality_gap_rel = accuracy / 10
    solver.setup(
        convert(program.hessian),
        program.costs,
        convert(program.matrix[equations]),
        program.row_lower[equations],
        convert(program.matrix[inequalities]),
        program.row_lower[inequalities],
        program.row_upper[inequalities],
        program.lower,
        program.upper,
    )
    return solver


def _run(solver: Any, num_nonzeros: int, clock: Clock | None) -> Any:
    """Solve and return PIQP's status. Near the time limit, a large solve gets only the iterations that fit.

    Raises:
        StopSolve: If those iterations were not enough.
    """
    if clock is None or num_nonzeros <= MIN_NONZEROS_FOR_TIMING or clock.remaining >= MAX_SECONDS_FOR_TIMING:
        return solver.solve()
    clock.check()
    max_iterations = solver.settings.max_iter
    solver.settings.max_iter = 1
    start = clock.elapsed
    solver.solve()
    # A solve with one iteration factorises twice, so it takes as long as two iterations.
    affordable = int(2 * (clock.remaining + clock.grace_seconds / 2) / (clock.elapsed - start))
    solver.settings.max_iter = min(max(affordable, 1), max_iterations)
    status = solver.solve()
    if status == piqp.PIQP_MAX_ITER_REACHED and affordable < max_iterations:
        raise StopSolve
    return status
