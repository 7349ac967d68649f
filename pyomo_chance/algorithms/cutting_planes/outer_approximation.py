"""Outer approximation: a linear program in which tangents stand for convex functions.

J. E. Kelley, "The Cutting-Plane Method for Solving Convex Programs".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sums
from ...engines import Session, Solution
from ...program import Functions
from .cut_pool import CutPool
from .search_box import SearchBox

_PULLS = (0.0, *(10.0**-k for k in (12, 8, 4, 1)), *(1 - 0.5**k for k in range(1, 50)))
"""The shares of the way towards an inner point at which a tangent is tried, in turn."""


def safe_tangents(rows: Functions, point: Floats, anchor: Floats) -> Functions:
    """Each row's tangent at the point or, where that is undefined or too steep, nearer the anchor."""
    parts, origins, left, n = [], [], np.arange(len(rows)), len(anchor)
    for pull in _PULLS if rows.terms else ():
        cuts = rows.take(left).tangents(np.append(point[:n] + pull * (anchor - point[:n]), point[n:]))
        slopes = sums(cuts.entry_rows, np.abs(cuts.linear.data), len(cuts))
        usable = (slopes < tol.STEEPEST) & (np.abs(cuts.constant) < tol.FARTHEST / 10)
        parts.append(cuts.take(np.flatnonzero(usable)))
        origins.append(left[usable])
        if not len(left := left[~usable]):
            break
    if len(parts) < 2:
        return parts[0] if parts else rows
    never_violated = Functions.affine(sp.csr_array((len(left), rows.width)), -tol.HUGE)
    return Functions.stack([*parts, never_violated]).take(np.argsort(np.concatenate([*origins, left])))


class Epigraphs(Protocol):
    """Convex functions, each of which has a column that is to be at least as large."""

    def excess(self, point: Floats) -> Floats:
        """How far each function lies above its column."""

    def tangents(self, which: Ints, point: Floats) -> Functions:
        """Valid rows `<= 0` for some of the functions, which are tight at the point."""


@dataclass
class ConvexRows:
    """Epigraphs that are written as rows `function - column <= 0`. All are defined at the anchor."""

    rows: Functions
    anchor: Floats

    def excess(self, point: Floats) -> Floats:
        return np.nan_to_num(self.rows.values(point), nan=tol.HUGE, posinf=tol.HUGE)

    def tangents(self, which: Ints, point: Floats) -> Functions:
        return safe_tangents(self.rows.take(which), point, self.anchor)


class OuterApproximation:
    """A session whose rows from `first` on are a pool of tangents, and of any cuts that its owner adds."""

    def __init__(self, session: Session, first: int, epigraphs: Epigraphs, patience: float) -> None:
        self.session, self.epigraphs, self.pool = session, epigraphs, CutPool(session, first, patience)

    def touch(self, which: Ints, point: Floats, lasting: bool = False) -> bool:
        """Add the tangents of some functions at a point. False if there are none."""
        if len(which):
            self.pool.add(self.epigraphs.tangents(which, point), lasting=lasting)
        return bool(len(which))

    def minimise(self, separate: Callable[[Solution], bool], rounds: int, box: SearchBox) -> Solution:
        """`separate` touches the functions that are not described well enough, and says if there were any."""

        def solve() -> Solution:
            self.pool.purge()
            return self.pool.observe(box.solve(self.session))

        return box.refine(solve, separate, rounds)
