"""Solving a convex quadratic objective over linear rows, with the QP engine of the registry."""

import numpy as np
import scipy.sparse as sp

from ..core import Clock, Floats, Status, tolerances as tol
from ..program import Problem
from ..program.quadratic import hessian
from .capabilities import Capability
from .interface import Engine, QuadraticProgram
from .registry import default_engine
from .solution import Solution


def solve(
    problem: Problem,
    clock: Clock,
    extra_hessian: sp.csr_array | None = None,
    accuracy: float = tol.INTERIOR_POINT,
    engine: Engine | None = None,
) -> Solution:
    """Solve a continuous problem with linear rows and a convex quadratic objective.

    Args:
        extra_hessian: A matrix that is added to the objective's Hessian. The solution's cost does not count
            it.
        accuracy: The residuals and the duality gap to reach.
        engine: The engine to use in place of the default one.

    Returns:
        An OPTIMAL solution or else FAILED, as an interior-point method proves nothing when it gives up.
    """
    if engine is None:
        engine = default_engine(Capability.QP)
    objective_hessian = hessian(problem.objective)
    if extra_hessian is not None:
        objective_hessian = objective_hessian + extra_hessian
    program = QuadraticProgram(
        hessian=objective_hessian,
        costs=problem.objective.gradient(np.zeros(problem.width)),
        matrix=problem.rows.linear,
        row_lower=problem.row_lower - problem.rows.constant,
        row_upper=problem.row_upper - problem.rows.constant,
        lower=problem.lower,
        upper=problem.upper,
    )
    optimum = engine.solve_qp(program, accuracy, clock)
    if optimum is None:
        return Solution(Status.FAILED)
    x, duals = optimum
    return Solution.at(problem, Status.OPTIMAL, x, duals)


def minimise(
    curvature: sp.csr_array,
    slope: Floats,
    matrix: sp.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    accuracy: float = tol.INTERIOR_POINT,
    clock: Clock | None = None,
) -> tuple[Floats, Floats] | None:
    """Minimise `x' curvature x / 2 + slope' x`, given as plain matrices.

    Args:
        sides: The lower and the upper bounds of `matrix @ x`.
        box: The lower and the upper bounds of x.
        accuracy: The residuals and the duality gap to reach.

    Returns:
        The optimal x and the rows' duals, or None if the engine finds no optimum.
    """
    program = QuadraticProgram(curvature, slope, matrix, *sides, *box)
    return default_engine(Capability.QP).solve_qp(program, accuracy, clock)
