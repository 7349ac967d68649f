"""When a row counts as satisfied: a tolerance that follows the size of the row's own terms."""

from collections.abc import Callable

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import sums
from .functions import Functions


def nearest_to_one(rows: Ints, sizes: Floats, count: int) -> Floats:
    """Each row's scale: of the range that its nonzero coefficients span, the point nearest one."""
    smallest, largest = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(smallest, rows, np.where(sizes, sizes, np.inf))
    np.maximum.at(largest, rows, sizes)
    return np.where(largest > 0, np.minimum(np.maximum(smallest, 1.0), largest), 1.0)


def variable_errors(x: Floats) -> Floats:
    """How far each variable may be off. That shrinks for small values and, relatively, for large ones:
    a plain relative tolerance would hide real violations in x >= 1e6 + noise."""
    return relative(x) + tol.SIMPLEX * (np.abs(x) < tol.SMALL_VALUE)


def relative(values: Floats) -> Floats:
    return tol.RELATIVE * np.abs(values) + tol.VARIABLE * np.minimum(np.abs(values), 1.0)


def atom_errors(atoms: Callable[[Floats], Floats], x: Floats) -> Floats:
    """How far nonlinear functions may be off: by what their variables' errors move them."""
    steps = variable_errors(x)
    with np.errstate(all="ignore"):
        values = atoms(x)
        shifts = [np.abs(atoms(x + s) - values) for s in (steps, -steps * np.cos(np.arange(len(x))))]
        return np.nan_to_num(np.fmax(*shifts) + relative(values), posinf=0.0)


def allowed_errors(rows: Ints, sizes: Floats, errors: Floats, values: Floats, scales: Floats) -> Floats:
    """The error allowed in each row, for terms with coefficients of these sizes.

    A variable whose value is a whole number counts as exact, so that a big-M on a binary does
    not loosen its row. `values` is fractional for the terms that are not variables.
    """
    exact = np.minimum(sizes, scales[rows]) * errors + tol.ROUNDING * sizes * np.abs(values)
    return sums(rows, np.where(values == np.floor(values), exact, sizes * errors), len(scales))


def tolerances(functions: Functions, x: Floats) -> Floats:
    """The violation of each row that still counts as none."""
    rows, sizes = functions.coefficient_sizes
    linear = x[functions.linear.indices]
    atoms = [atom_errors(t.atom_values, x) for t in functions.terms]
    errors = np.concatenate([variable_errors(linear), *atoms])
    values = np.append(linear, np.full(len(errors) - len(linear), 0.5))
    scales = nearest_to_one(rows, sizes, len(functions))
    return tol.ROUNDING * np.abs(functions.constant) + allowed_errors(rows, sizes, errors, values, scales)
