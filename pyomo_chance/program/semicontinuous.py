"""Variables that a binary switches off, `low * d <= y <= high * d`, and whose cost is a square of their own.

Frangioni and Gentile, "Perspective Cuts for a Class of Convex 0-1 Mixed Integer Programs".
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from .problem import Problem


@dataclass(frozen=True)
class Pairs:
    """Semicontinuous variables with their binaries.

    Attributes:
        low, high: The range of each of the `columns` while its switch is on.
        rows: The rows that say no more than that.
    """

    columns: Ints
    switches: Ints
    low: Floats
    high: Floats
    rows: Ints


def binaries(problem: Problem) -> Bools:
    return problem.integer & (problem.lower >= 0) & (problem.upper <= 1)


def narrowed(
    lower: Floats, upper: Floats, columns: Ints, factors: Floats, least: Floats, most: Floats
) -> tuple[Floats, Floats]:
    """The bounds after the rows `least <= factor * x[column] <= most`."""
    lower, upper = lower.copy(), upper.copy()
    np.maximum.at(lower, columns, np.where(factors > 0, least, most) / factors)
    np.minimum.at(upper, columns, np.where(factors > 0, most, least) / factors)
    return lower, upper


def find_pairs(problem: Problem, hessian: sp.csr_array) -> Pairs:
    """The pairs of a problem with linear rows, whose cost has this Hessian."""
    matrix, binary = problem.rows.linear.copy(), binaries(problem)
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero((counts == 1) | (counts == 2))
    first, last = matrix.indptr[rows], matrix.indptr[rows + 1] - 1
    swapped = binary[matrix.indices[first]]
    own, other = np.where(swapped, last, first), np.where(swapped, first, last)
    columns, switches = matrix.indices[own], np.where(own == other, -1, matrix.indices[other])
    alone = (hessian.diagonal() > 0) & ((hessian != 0).sum(axis=1) == 1) & ~problem.integer
    fits = alone[columns] & ((switches < 0) | binary[switches])
    least, most = ((b - problem.rows.constant)[rows] for b in (problem.row_lower, problem.row_upper))
    switch = np.full(problem.width, -1)
    closing = np.flatnonzero(fits & (switches >= 0) & ((least == 0) | (most == 0)))
    factors = matrix.data[own]
    closing = closing[np.argsort((factors[closing] > 0) == (most[closing] == 0), kind="stable")]
    switch[columns[closing]] = switches[closing]  # A row that caps the variable comes last, and so wins.
    at = np.flatnonzero(fits & (switch[columns] >= 0) & ((switches < 0) | (switches == switch[columns])))
    shifts = np.where(switches < 0, 0.0, matrix.data[other])[at]
    off, on = (
        narrowed(problem.lower, problem.upper, columns[at], factors[at], least[at] - s, most[at] - s)
        for s in (0.0, shifts)
    )
    paired = (switch >= 0) & (off[0] == 0) & (off[1] == 0) & (on[0] <= on[1])
    found = np.flatnonzero(paired)
    return Pairs(found, switch[found], on[0][found], on[1][found], rows[at][paired[columns[at]]])
