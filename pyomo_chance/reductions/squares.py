"""Convex quadratics with cross terms as sums of squares of new variables.

With the eigenvalues d and eigenvectors v of its Hessian, a quadratic's second-order part is the sum of
`d / 2 * (v @ x)**2`. Each `v @ x` becomes a new variable.

SCIP cuts each square on its own, but would treat a cross term as nonconvex. It cannot be told to assume
convexity, because its presolve turns the square of a binary variable into that variable.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, tolerances as tol
from ..program import Functions, NonlinearTerms, Problem, power_atom
from ..program.quadratic import hessian

# The new rows are dense, so a problem with more such quadratics than this is left as it is. So is a
# quadratic in more variables than this.
MAX_QUADRATICS = 500
MAX_VARIABLES_PER_QUADRATIC = 500


def as_squares(problem: Problem) -> Problem:
    """Return the problem with squares in place of cross terms, or the same object if nothing changes.

    The new columns follow the problem's own, and so do the rows `v @ x - column == 0` that define them.
    """
    functions = Functions.stack([problem.objective, problem.rows])
    quadratics = np.flatnonzero(_has_cross_terms(functions))
    if len(quadratics) > MAX_QUADRATICS:
        return problem
    # For each new column: the function that has its square, the square's coefficient, and its vector.
    owners: list[int] = []
    coefficients: list[float] = []
    vectors = []
    for index in quadratics.tolist():
        eigenpairs = _eigenpairs(functions.take(np.array([index])))
        if eigenpairs is None:
            continue
        eigenvalues, eigenvectors = eigenpairs
        owners += [index] * len(eigenvalues)
        coefficients += (eigenvalues / 2).tolist()
        vectors.append(eigenvectors)
    if not owners:
        return problem

    count = len(owners)
    columns = problem.width + np.arange(count)
    squares = NonlinearTerms(
        power_atom(2.0),
        row=np.array(owners),
        atom=np.zeros_like(columns),
        weight=np.array(coefficients),
        data=np.zeros((0, count)),
        columns=columns[None, :],
    )
    functions = _with_squares(functions, squares, problem.width).widen(problem.width + count)
    lifted = replace(
        problem.with_columns(count, -np.inf, np.inf),
        objective=functions.take(np.array([0])),
        rows=functions.take(np.arange(1, len(functions))),
    )
    return lifted.with_rows(Functions.affine(sp.vstack(vectors)).minus_columns(columns), 0.0)


def _has_cross_terms(functions: Functions) -> Bools:
    """Return which functions are quadratic, and multiply two different expressions."""
    has_product = np.zeros(len(functions), dtype=bool)
    is_quadratic = np.ones(len(functions), dtype=bool)
    for terms in functions.nonlinear_terms:
        products = [node.op == "mul" and all(arg.degree for arg in node.args) for node in terms.atoms.nodes]
        is_product = np.array(products, dtype=bool)
        has_product[terms.row[is_product[terms.atom]]] = True
        is_quadratic[terms.row[~terms.atoms.is_quadratic[terms.atom]]] = False
    return has_product & is_quadratic


def _eigenpairs(quadratic: Functions) -> tuple[Floats, sp.csr_array] | None:
    """Return the Hessian's nonzero eigenvalues, and its eigenvectors as rows, or None to skip it."""
    matrix = hessian(quadratic)
    used = np.unique(matrix.indices)
    if len(used) > MAX_VARIABLES_PER_QUADRATIC:
        return None
    values, vectors = np.linalg.eigh(matrix[used][:, used].toarray())
    is_nonzero = np.abs(values) > tol.ROUNDING * np.abs(values).max(initial=0.0)
    if not is_nonzero.any():
        return None
    to_all_columns = sp.eye_array(quadratic.width, format="csr")[used]
    return values[is_nonzero], sp.csr_array(vectors.T[is_nonzero]) @ to_all_columns


def _with_squares(functions: Functions, squares: NonlinearTerms, width: int) -> Functions:
    """Replace the second-order part of the functions that have some of the squares by these."""
    is_rewritten = np.isin(np.arange(len(functions)), squares.row)
    rewritten = []
    kept = []
    for terms in functions.nonlinear_terms:
        is_replaced = is_rewritten[terms.row]
        if is_replaced.any():
            rewritten.append(terms.select(is_replaced))
        if not is_replaced.all():
            kept.append(terms.select(~is_replaced))
    # A term such as (x + 1) * (y + 2) also has a constant and a linear part, which are its tangent at zero.
    affine_parts = replace(functions, nonlinear_terms=tuple(rewritten)).tangents(np.zeros(width))
    return replace(affine_parts, nonlinear_terms=(*kept, squares))
