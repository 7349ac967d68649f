"""Detection of semicontinuous variables with a separable quadratic cost.

A variable y is semicontinuous if a binary d, its *switch*, forces `low * d <= y <= high * d`. Its cost
`q * y**2` can then be replaced by the perspective `q * y**2 / d`, which has a tighter continuous relaxation.
See Frangioni and Gentile, "Perspective Cuts for a Class of Convex 0-1 Mixed Integer Programs".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from .problem import Problem

# Marks a row or a variable that has no switch.
NO_SWITCH = -1


@dataclass(frozen=True)
class SemicontinuousPairs:
    """The semicontinuous variables of a problem, each with its switch.

    Attributes:
        columns: The column of each variable.
        switches: The column of each variable's binary.
        low, high: The range of each variable while its switch is 1. While that is 0, so is the variable.
        rows: The problem's rows that say no more than these ranges.
    """

    columns: Ints
    switches: Ints
    low: Floats
    high: Floats
    rows: Ints


class _ShortRows(NamedTuple):
    """The rows `lower <= coefficient * x[column] + switch_coefficient * x[switch] <= upper` of a problem.

    Each field has one value per such row. A row with one variable has `NO_SWITCH` and a zero
    `switch_coefficient`. If only one of two variables is binary, that one is the switch.
    """

    row: Ints
    column: Ints
    coefficient: Floats
    switch: Ints
    switch_coefficient: Floats
    lower: Floats
    upper: Floats


def binaries(problem: Problem) -> Bools:
    """Return a mask of the integer variables whose bounds lie within [0, 1]."""
    return problem.integer & (problem.lower >= 0) & (problem.upper <= 1)


def tightened_bounds(
    lower: Floats, upper: Floats, columns: Ints, factors: Floats, row_lower: Floats, row_upper: Floats
) -> tuple[Floats, Floats]:
    """Return copies of the bounds, tightened by `row_lower <= factors * x[columns] <= row_upper`."""
    lower = lower.copy()
    upper = upper.copy()
    np.maximum.at(lower, columns, np.where(factors > 0, row_lower, row_upper) / factors)
    np.minimum.at(upper, columns, np.where(factors > 0, row_upper, row_lower) / factors)
    return lower, upper


def find_semicontinuous(problem: Problem, hessian: sp.csr_array) -> SemicontinuousPairs:
    """Find the semicontinuous variables that have a square of their own in the objective.

    Args:
        problem: A problem with linear rows.
        hessian: The Hessian of its objective.
    """
    is_binary = binaries(problem)
    short = _short_rows(problem, is_binary)
    has_own_square = (hessian.diagonal() > 0) & ((hessian != 0).sum(axis=1) == 1) & ~problem.integer
    is_plain_bound = short.switch == NO_SWITCH
    is_candidate = has_own_square[short.column] & (is_plain_bound | is_binary[short.switch])
    switch_of = _choose_switches(short, is_candidate, problem.width)

    # A variable's range follows from its plain bounds and from its rows with the chosen switch.
    chosen = switch_of[short.column]
    used = np.flatnonzero(is_candidate & (chosen != NO_SWITCH) & (is_plain_bound | (short.switch == chosen)))
    columns = short.column[used]

    def variable_range(switch_terms: Floats | float) -> tuple[Floats, Floats]:
        row_lower = short.lower[used] - switch_terms
        row_upper = short.upper[used] - switch_terms
        return tightened_bounds(
            problem.lower, problem.upper, columns, short.coefficient[used], row_lower, row_upper
        )

    off_low, off_high = variable_range(0.0)
    on_low, on_high = variable_range(short.switch_coefficient[used])
    is_semicontinuous = (switch_of != NO_SWITCH) & (off_low == 0) & (off_high == 0) & (on_low <= on_high)
    variables = np.flatnonzero(is_semicontinuous)
    return SemicontinuousPairs(
        columns=variables,
        switches=switch_of[variables],
        low=on_low[variables],
        high=on_high[variables],
        rows=short.row[used][is_semicontinuous[columns]],
    )


def _short_rows(problem: Problem, is_binary: Bools) -> _ShortRows:
    """Collect the rows with one or two variables."""
    matrix = problem.rows.linear.copy()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    rows = np.flatnonzero((lengths == 1) | (lengths == 2))
    first_entry = matrix.indptr[rows]
    last_entry = matrix.indptr[rows + 1] - 1
    binary_is_first = is_binary[matrix.indices[first_entry]]
    variable_entry = np.where(binary_is_first, last_entry, first_entry)
    switch_entry = np.where(binary_is_first, first_entry, last_entry)
    has_one_variable = first_entry == last_entry
    return _ShortRows(
        row=rows,
        column=matrix.indices[variable_entry],
        coefficient=matrix.data[variable_entry],
        switch=np.where(has_one_variable, NO_SWITCH, matrix.indices[switch_entry]),
        switch_coefficient=np.where(has_one_variable, 0.0, matrix.data[switch_entry]),
        lower=(problem.row_lower - problem.rows.constant)[rows],
        upper=(problem.row_upper - problem.rows.constant)[rows],
    )


def _choose_switches(short: _ShortRows, is_candidate: Bools, width: int) -> Ints:
    """Return, for each column, a binary that bounds it by zero when that binary is 0, or `NO_SWITCH`."""
    has_zero_side = (short.lower == 0) | (short.upper == 0)
    rows = np.flatnonzero(is_candidate & (short.switch != NO_SWITCH) & has_zero_side)
    # The last assignment to a column wins, so the rows that bound it from above are sorted to the end.
    bounds_from_above = (short.coefficient[rows] > 0) == (short.upper[rows] == 0)
    rows = rows[np.argsort(bounds_from_above, kind="stable")]
    switch_of = np.full(width, NO_SWITCH)
    switch_of[short.column[rows]] = short.switch[rows]
    return switch_of
