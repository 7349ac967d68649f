"""The continuous master problem (2.3.2) of Kudela's thesis, with the oracle that refines it."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ...core import Floats, tolerances as tol, tree_gap_closed
from ...engines import Settings, Solution, set_first_bounds
from ...program import Functions, Problem, no_rows
from ...program.feasibility import tolerances
from ..cutting_planes.cut_pool import CutPool
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import open_session
from .loop import Refinement
from .oracle import BendersOracle

_LEAST_PATIENCE, _MOST_PATIENCE = 60, 200
"""A cut may stay slack for the first number of solves plus two for each column, up to the second."""
_MOST_VISITS = 5
"""A point may return because its cut was purged, but one that returns more often than this is stuck."""


class BendersMaster:
    """A `Relaxation` whose refinements are Benders cuts.

    Attributes:
        floor: The bounding cut (2.4.8), or -inf if there is none.
    """

    def __init__(self, oracle: BendersOracle, settings: Settings, floor: float, proven: bool) -> None:
        """Unless the floor is `proven`, it is on trial: it bounds nothing, and goes once it is reached."""
        self._oracle, self.floor, self._on_trial = oracle, floor, not proven and floor > -math.inf
        self.problem = relaxed = oracle.master
        if floor > -math.inf:
            relaxed = relaxed.epigraph()
            relaxed = relaxed.within(
                np.append(relaxed.lower[:-1], floor - tol.RELATIVE * abs(floor)), relaxed.upper
            )
        self._session = open_session(relaxed.relaxed(), settings, relaxed.is_linear, cuts=relaxed.is_kinked)
        patience = min(_LEAST_PATIENCE + 2 * relaxed.width, _MOST_PATIENCE)
        self._is_integer = self.problem.integer.any()
        self._pool = CutPool(self._session, len(relaxed.rows), math.inf if self._is_integer else patience)
        self._cuts, self._visits = list[Functions](), Counter[bytes]()
        self._last: Floats = np.zeros(0)
        self._all_bounded = False  # Until then, some epigraph column has no cut yet.

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        self._pool.purge()
        set_first_bounds(self._session, within.lower, within.upper)
        found = self._pool.observe(box.solve(self._session).unless_stopped())
        at_floor = self._on_trial and tree_gap_closed(found.bound, self.floor, 0.0)
        return replace(found, x=found.x[: within.width], bound=-math.inf if at_floor else found.bound)

    def refine(self, point: Floats, within: Problem) -> Refinement:
        point = np.pad(point, (0, within.width - len(point)))
        found = self._oracle(point)
        cuts, completed = found.cuts, found.completed
        if self._all_bounded:
            cuts = cuts.take(np.flatnonzero(cuts.values(point) > tol.STRICT * tolerances(cuts, point)))
        self.add_cuts(cuts)
        # If a point comes twice, the engine's tolerance has hidden its cut, as it can beside a big-M.
        self._visits[point.tobytes()] += 1
        is_stuck = np.array_equal(point, self._last) or self._visits[point.tobytes()] > _MOST_VISITS
        changed, self._last = len(cuts) > 0 and not is_stuck, point
        self._all_bounded |= completed is not None
        refined = Refinement.at(completed, within, changed)
        if self._on_trial and refined.point is not None and tree_gap_closed(refined.cost, self.floor, 0.0):
            self._on_trial, self.floor, refined = False, -math.inf, replace(refined, changed=True)
            self._session.set_bounds(np.append(self._session.lower[:-1], -np.inf), self._session.upper)
        return refined

    def forget_points(self) -> None:
        self._last, self._visits = np.zeros(0), Counter[bytes]()

    def add_cuts(self, cuts: Functions) -> None:
        self._pool.add(cuts.widen(len(self._session.lower)))
        self._cuts += [cuts] if self._is_integer else []

    def describe(self) -> str:
        return f"{self._oracle.evaluations:,} evaluations"

    def with_cuts(self) -> Problem:
        """The master with its integer variables."""
        return self.problem.with_rows(Functions.stack([no_rows(self.problem.width), *self._cuts]))
