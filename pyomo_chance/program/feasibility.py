"""The feasibility tolerance of a row, which follows the size of the row's own terms.

One absolute tolerance cannot serve constraints in all units. Each variable is instead allowed a small
error, and a row may be violated by as much as those errors can move it:

    tolerance = sum over the row's terms of |coefficient| * (allowed error of the variable or atom)

A little is added for rounding. The tolerance thus depends on x, but not on the scenario.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import sum_by_label
from .functions import Functions
from .rows import Rows

# Stands in for the value of a factor that is not a variable, so that `allowed_errors` does not take it for
# an exact integer. Any fraction would do.
NOT_AN_INTEGER = 0.5


def tolerances(functions: Functions, x: Floats) -> Floats:
    """Return, for each row, the largest violation at x that still counts as feasible."""
    rows, sizes = functions.coefficient_sizes
    variable_values = x[functions.linear.indices]
    nonlinear_errors = [atom_errors(terms.atom_values, x) for terms in functions.nonlinear_terms]
    errors = np.concatenate([variable_errors(variable_values), *nonlinear_errors])
    values = np.append(variable_values, np.full(len(errors) - len(variable_values), NOT_AN_INTEGER))
    scales = nearest_to_one(rows, sizes, len(functions))
    return tol.ROUNDING * np.abs(functions.constant) + allowed_errors(rows, sizes, errors, values, scales)


def nearest_to_one(rows: Ints, sizes: Floats, count: int) -> Floats:
    """Return each row's scale: the number nearest one between its smallest and largest nonzero coefficient.

    The coefficients (5, 100) give 5, (0.1, 100) give 1, and (0.001, 0.1) give 0.1. An empty row gets 1.

    Args:
        rows, sizes: The row and the absolute value of each coefficient.
        count: The number of rows.
    """
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, rows, np.where(sizes, sizes, np.inf))
    largest = np.zeros(count)
    np.maximum.at(largest, rows, sizes)
    return np.where(largest > 0, np.minimum(np.maximum(smallest, 1.0), largest), 1.0)


def variable_errors(x: Floats) -> Floats:
    """Return the allowed error of each variable: its relative error, and an absolute one near zero."""
    return relative_errors(x) + tol.SIMPLEX * (np.abs(x) < tol.SMALL_VALUE)


def relative_errors(values: Floats) -> Floats:
    """Return allowed errors that are proportional to small values, and a smaller share of large ones.

    A plain relative tolerance would hide real violations of a constraint such as `x >= 1e6 + noise`.
    """
    return tol.RELATIVE * np.abs(values) + tol.VARIABLE * np.minimum(np.abs(values), 1.0)


def atom_errors(atom_values: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Return the allowed errors of nonlinear functions: how far the errors of their variables move them."""
    steps = variable_errors(x)
    with np.errstate(all="ignore"):
        values = atom_values(x)
        forward_change = np.abs(atom_values(x + steps) - values)
        # Steps that all have one sign may cancel, as in exp(x - y), so a second trial mixes the signs.
        mixed_steps = -steps * np.cos(np.arange(len(x)))
        mixed_change = np.abs(atom_values(x + mixed_steps) - values)
        return np.nan_to_num(np.fmax(forward_change, mixed_change) + relative_errors(values), posinf=0.0)


def allowed_errors(rows: Ints, sizes: Floats, errors: Floats, values: Floats, scales: Floats) -> Floats:
    """Sum the allowed errors of the terms of each row.

    A variable with an integer value counts as exact: its coefficient is capped at the row's scale, so that
    a big-M on a binary does not loosen its row.

    Args:
        rows: The row of each term.
        sizes: The absolute coefficient of each term.
        errors: The allowed error of each term's variable or atom.
        values: The value of each term's variable, or `NOT_AN_INTEGER` for an atom.
        scales: The scale of each row, from `nearest_to_one`.
    """
    errors_if_exact = np.minimum(sizes, scales[rows]) * errors + tol.ROUNDING * sizes * np.abs(values)
    is_exact = values == np.floor(values)
    return sum_by_label(rows, np.where(is_exact, errors_if_exact, sizes * errors), len(scales))


class TermSizes(NamedTuple):
    """The part of the tolerances of a `Rows` that does not depend on x.

    Attributes:
        terms: The positions of the terms that have variables.
        sizes: The typical absolute coefficient of each of those terms, with its feature.
        row_scales: The scale of each row, from `nearest_to_one`.
        base_tolerances: The allowance of each row for its terms without variables.
    """

    terms: Ints
    sizes: Floats
    row_scales: Floats
    base_tolerances: Floats


def term_sizes(rows: Rows, feature_sizes: Floats) -> TermSizes:
    """Measure the terms of rows with random data, given the typical size of each feature."""
    sizes = np.abs(rows.coefficient) * feature_sizes[rows.feature]
    terms = np.flatnonzero(rows.factor)
    scales = nearest_to_one(rows.row[terms], sizes[terms], len(rows))
    rounding = tol.ROUNDING * np.bincount(rows.row, sizes * (rows.factor == 0), len(rows)) + tol.TINY

    # An atom that contains data may be far larger where its row is tight than it typically is. Such a row
    # also gets the error of a value that is as large as its constants.
    has_mixed_atom = sum_by_label(rows.row, rows.factor >= rows.first_mixed, len(rows)) > 0
    constant_sizes = rounding / tol.ROUNDING
    mixed_allowance = has_mixed_atom * scales * relative_errors(constant_sizes / scales)
    return TermSizes(terms, sizes[terms], scales, rounding + mixed_allowance)
