"""Convex quadratics with cross terms as sums of squares of new variables.

SCIP cuts each square on its own. A cross term it would treat as nonconvex, and it cannot be told
otherwise, because its presolve turns the square of a binary variable into that variable.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..core import Bools, tolerances as tol
from ..program import Functions, Problem, Terms, power_atom
from ..program.quadratic import hessian

_MOST_ROWS, _MOST_COLUMNS = 500, 500
"""The new rows are dense, so more crossed rows than this, or wider ones, are left as they are."""


def as_squares(problem: Problem) -> Problem:
    """The new columns follow the problem's own, and so do the rows `expression - column == 0` for them."""
    both, n = Functions.stack([problem.objective, problem.rows]), problem.width
    crossed, factors, owners, signs = np.flatnonzero(_crossed(both)), [], list[int](), list[float]()
    for i in crossed.tolist() if len(crossed) <= _MOST_ROWS else ():
        matrix = hessian(both.take(np.array([i])))
        if len(used := np.unique(matrix.indices)) > _MOST_COLUMNS:
            continue
        values, vectors = np.linalg.eigh(matrix[used][:, used].toarray())
        kept = np.abs(values) > tol.ROUNDING * np.abs(values).max(initial=0.0)
        if kept.any():
            factors.append(sp.csr_array(vectors.T[kept]) @ sp.eye_array(n, format="csr")[used])
            owners, signs = owners + [i] * int(kept.sum()), signs + (values[kept] / 2).tolist()
    if not owners:
        return problem
    count, is_lifted = len(owners), np.isin(np.arange(len(both)), owners)
    columns, kept_terms = n + np.arange(count), (t.select(~is_lifted[t.row]) for t in both.terms)
    own = replace(both, terms=tuple(t.select(is_lifted[t.row]) for t in both.terms if is_lifted[t.row].any()))
    squares = Terms(
        power_atom(2.0),
        np.array(owners),
        0 * columns,
        np.array(signs),
        np.zeros((0, count)),
        columns[None, :],
    )
    terms = (*(t for t in kept_terms if len(t.row)), squares)
    both = replace(own.tangents(np.zeros(n)), terms=terms).widen(n + count)
    wider = problem.with_columns(count, -np.inf, np.inf)
    wider = replace(wider, objective=both.take(np.array([0])), rows=both.take(np.arange(1, len(both))))
    return wider.with_rows(Functions.affine(sp.vstack(factors)).minus_columns(columns), 0.0)


def _crossed(functions: Functions) -> Bools:
    """The quadratic rows that multiply two different expressions."""
    crossed, quadratic = np.zeros(len(functions), dtype=bool), np.ones(len(functions), dtype=bool)
    for t in functions.terms:
        products = np.array(
            [n.op == "mul" and all(arg.degree for arg in n.args) for n in t.atoms.nodes], dtype=bool
        )
        crossed[t.row[products[t.atom]]] = True
        quadratic[t.row[~t.atoms.quadratic[t.atom]]] = False
    return crossed & quadratic
