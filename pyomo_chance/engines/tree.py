"""The types with which a branch-and-bound search asks for lazy cuts, whichever engine runs it.

A lazy cut is a row that the engine does not know at the start. An oracle supplies it once a point of the
search violates it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..core import Floats, tolerances as tol
from ..program import Functions, no_rows
from .scaling import row_scales


@dataclass(frozen=True)
class Separation:
    """An oracle's reply about one point.

    Attributes:
        cuts: Valid linear rows `<= 0`. The point is accepted if it violates none.
        completed: The point with its epigraph variables at their true values, if that is feasible.
        cutoff: From here on, only points that cost less are wanted.
    """

    cuts: Functions
    completed: Floats | None = None
    cutoff: float = np.inf


# Decides whether a candidate solution of the search is feasible.
Oracle = Callable[[Floats], Separation]


@dataclass(frozen=True)
class TreeOptions:
    """The options of a search with lazy cuts. An engine may ignore all but `cutoff` and `lazy_rows`.

    Attributes:
        start: A feasible point.
        cutoff: Only points that cost less are wanted. If there is none, the status is INFEASIBLE.
        lazy_rows: Rows `<= 0` that must hold, and that may stay out of the relaxation until they are
            violated.
        separator: Gives cuts for a fractional point, and is told the depth of its node.
        stride: Deeper than this, the separator is asked only where the depth is a multiple of it.
        lean: Spend nothing on the engine's own cuts and heuristics, as suits big-M rows.
    """

    start: Floats | None = None
    cutoff: float = np.inf
    lazy_rows: Functions = field(default_factory=lambda: no_rows(0))
    separator: Callable[[Floats, int], Separation] | None = None
    stride: int = 1
    lean: bool = False


def violated_cuts(cuts: Functions, point: Floats, tolerance: float = tol.CUT_VIOLATION) -> Functions:
    """Scale the cuts, and keep those that an engine, with its relative tolerance, sees as violated."""
    if not len(cuts):
        return cuts
    cuts = cuts.scaled(row_scales(cuts))
    allowed = tolerance * np.maximum(np.abs(cuts.constant), 1.0)
    return cuts.take(np.flatnonzero(cuts.values(point) > allowed))
