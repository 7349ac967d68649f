"""Outer approximation: a linear program in which tangents stand for convex functions.

A convex function lies above each of its tangents, so the linear program is a relaxation. It is solved, the
tangents at its optimum are added where that point lies below a function, and it is solved again.
See J. E. Kelley, "The Cutting-Plane Method for Solving Convex Programs".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Session, Solution
from ...program import Functions
from .cut_pool import CutPool
from .search_box import SearchBox

# A tangent is tried at these shares of the way from its point to an inner one, in turn: at the point itself,
# at tiny distances, and then at half of the remaining distance each time.
SHARES_TOWARDS_ANCHOR = (0.0, *(10.0**-k for k in (12, 8, 4, 1)), *(1 - 0.5**k for k in range(1, 50)))


def safe_tangents(rows: Functions, point: Floats, anchor: Floats) -> Functions:
    """Each row's tangent at the point or, where that is undefined or too steep, nearer the anchor.

    Args:
        anchor: Values of the first variables at which the rows are defined. The others keep their values.

    Returns:
        One linear row for each row. A row without any usable tangent gets one that is never violated.
    """
    if not rows.nonlinear_terms:
        return rows
    head = point[: len(anchor)]
    tail = point[len(anchor) :]
    parts = []
    source_rows = []
    remaining = np.arange(len(rows))
    for share in SHARES_TOWARDS_ANCHOR:
        tangents = rows.take(remaining).tangents(np.append(head + share * (anchor - head), tail))
        slopes = sum_by_label(tangents.entry_rows, np.abs(tangents.linear.data), len(tangents))
        is_usable = (slopes < tol.MAX_CUT_COEFFICIENT) & (np.abs(tangents.constant) < tol.DIVERGED_SIZE / 10)
        parts.append(tangents.take(np.flatnonzero(is_usable)))
        source_rows.append(remaining[is_usable])
        remaining = remaining[~is_usable]
        if not len(remaining):
            break
    if len(parts) == 1:
        return parts[0]
    never_violated = Functions.affine(sp.csr_array((len(remaining), rows.width)), -tol.HUGE)
    original_order = np.argsort(np.concatenate([*source_rows, remaining]))
    return Functions.stack([*parts, never_violated]).take(original_order)


class Epigraphs(Protocol):
    """Convex functions, each with a variable that must be at least as large as the function."""

    def excess(self, point: Floats) -> Floats:
        """How far each function lies above its variable."""

    def tangents(self, which: Ints, point: Floats) -> Functions:
        """Valid rows `<= 0` for the functions at the positions `which`, tight at the point."""


@dataclass
class ConvexRows:
    """`Epigraphs` that are given as rows `function - variable <= 0`.

    Attributes:
        anchor: A point at which all of the functions are defined.
    """

    rows: Functions
    anchor: Floats

    def excess(self, point: Floats) -> Floats:
        return np.nan_to_num(self.rows.values(point), nan=tol.HUGE, posinf=tol.HUGE)

    def tangents(self, which: Ints, point: Floats) -> Functions:
        return safe_tangents(self.rows.take(which), point, self.anchor)


class OuterApproximation:
    """A linear session with a pool of tangents to some convex functions. Its owner may add other cuts.

    Args:
        first: The position in the session of the pool's first row.
        patience: The number of solves for which a tangent may be slack before it is dropped.
    """

    def __init__(self, session: Session, first: int, epigraphs: Epigraphs, patience: float) -> None:
        self.session = session
        self.epigraphs = epigraphs
        self.pool = CutPool(session, first, patience)

    def add_tangents(self, which: Ints, point: Floats, lasting: bool = False) -> bool:
        """Add the tangents at a point of the functions at the positions `which`. Say if there were any."""
        if not len(which):
            return False
        self.pool.add(self.epigraphs.tangents(which, point), lasting=lasting)
        return True

    def minimise(self, separate: Callable[[Solution], bool], rounds: int, box: SearchBox) -> Solution:
        """Solve and add tangents in turn, as `SearchBox.refine` does.

        Args:
            separate: Adds tangents where a solution lies too far below the functions, and says if it did.
            rounds: The maximum number of solves.
        """

        def solve() -> Solution:
            self.pool.purge()
            return self.pool.age_by_duals(box.solve(self.session))

        return box.refine(solve, separate, rounds)
