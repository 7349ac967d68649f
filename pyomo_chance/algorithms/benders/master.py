"""The continuous master problem of Benders decomposition, kept in one engine from solve to solve.

It minimises the first-stage cost plus estimates of the recourse cost, subject to the first-stage constraints
and to the feasibility and optimality cuts so far. This is problem (2.3.2) in Jakub Kudela, "Advanced
Decomposition Methods in Stochastic Convex Optimization".
"""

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

# A cut is dropped after it has been slack for the minimum number of solves plus two for each column, but at
# most the maximum. This keeps the master small.
MIN_CUT_PATIENCE = 60
MAX_CUT_PATIENCE = 200

# A point may return because its cut was dropped, but the master is stuck at one that returns more often.
MAX_VISITS_PER_POINT = 5


class BendersMaster:
    """The master problem as a `Relaxation`, which an oracle refines with Benders cuts.

    Args:
        oracle: Solves the subproblems and gives the cuts.
        settings: The clock and the engines.
        objective_bound: The value of the thesis' bounding cut (2.4.8), `objective >= objective_bound`, or
            minus infinity for no such cut.
        is_bound_proven: Whether that cut is known to be valid. If not, it is tentative: a lower bound that
            rests on it does not count, and it is removed once a feasible point reaches its value.

    Attributes:
        problem: The master without cuts, and with its integer variables.
        objective_bound: The value of the bounding cut, or minus infinity if there is none any more.
    """

    def __init__(
        self,
        oracle: BendersOracle,
        settings: Settings,
        objective_bound: float = -math.inf,
        is_bound_proven: bool = False,
    ) -> None:
        self.problem = oracle.master
        self.objective_bound = objective_bound
        self._oracle = oracle
        self._is_bound_tentative = not is_bound_proven and objective_bound > -math.inf

        problem = _with_bounding_cut(self.problem, objective_bound)
        relaxed = problem.relaxed()
        self._session = open_session(relaxed, settings, linear=problem.is_linear, cuts=problem.is_nonsmooth)

        # An integer master keeps all of its cuts, for the integer programs that `with_cuts` builds.
        self._is_integer = self.problem.integer.any()
        self._all_cuts: list[Functions] = []
        patience: float = min(MIN_CUT_PATIENCE + 2 * problem.width, MAX_CUT_PATIENCE)
        if self._is_integer:
            patience = math.inf
        self._pool = CutPool(self._session, len(problem.rows), patience)

        self._visits = Counter[bytes]()
        self._last_point: Floats = np.zeros(0)
        self._every_estimate_has_a_cut = False

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        """Solve the continuous master within the bounds of `within`."""
        self._pool.purge()
        set_first_bounds(self._session, within.lower, within.upper)
        solution = self._pool.age_by_duals(box.solve(self._session).raise_if_stopped())
        lower_bound = solution.bound
        if self._reaches_tentative_bound(lower_bound):
            lower_bound = -math.inf
        return replace(solution, x=solution.x[: within.width], bound=lower_bound)

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Solve the subproblems at a point, which may lack the last columns, and add the cuts it violates."""
        point = np.pad(point, (0, within.width - len(point)))
        separation = self._oracle(point)
        cuts = separation.cuts
        if self._every_estimate_has_a_cut:
            is_violated = cuts.values(point) > tol.STRICT_FACTOR * tolerances(cuts, point)
            cuts = cuts.take(np.flatnonzero(is_violated))
        self.add_cuts(cuts)
        if separation.completed is not None:
            self._every_estimate_has_a_cut = True

        is_stuck = self._record_visit(point)
        refinement = Refinement.at(separation.completed, within, changed=len(cuts) > 0 and not is_stuck)
        if refinement.point is not None and self._reaches_tentative_bound(refinement.cost):
            self._remove_bounding_cut()
            return replace(refinement, changed=True)
        return refinement

    def describe(self) -> str:
        return f"{self._oracle.num_evaluations:,} evaluations"

    def add_cuts(self, cuts: Functions) -> None:
        """Add rows `cuts <= 0` over the columns of `problem`."""
        self._pool.add(cuts.widen(len(self._session.lower)))
        if self._is_integer:
            self._all_cuts.append(cuts)

    def with_cuts(self) -> Problem:
        """Return an integer master with all of its cuts, and without the bounding cut."""
        return self.problem.with_rows(Functions.stack([no_rows(self.problem.width), *self._all_cuts]))

    def forget_points(self) -> None:
        """Forget which points were tried, so that trying them again does not count as being stuck."""
        self._last_point = np.zeros(0)
        self._visits = Counter[bytes]()

    def _record_visit(self, point: Floats) -> bool:
        """Count a visit to a point, and say whether the master is stuck there.

        If a point comes twice in a row, the engine's tolerance has hidden its cut, as it can beside a big-M.
        """
        key = point.tobytes()
        self._visits[key] += 1
        is_stuck = np.array_equal(point, self._last_point) or self._visits[key] > MAX_VISITS_PER_POINT
        self._last_point = point
        return is_stuck

    def _reaches_tentative_bound(self, cost: float) -> bool:
        return self._is_bound_tentative and tree_gap_closed(cost, self.objective_bound, 0.0)

    def _remove_bounding_cut(self) -> None:
        self._is_bound_tentative = False
        self.objective_bound = -math.inf
        self._session.set_bounds(np.append(self._session.lower[:-1], -np.inf), self._session.upper)


def _with_bounding_cut(problem: Problem, objective_bound: float) -> Problem:
    """Move the objective into a new last column with this lower bound, unless the bound is minus infinity."""
    if objective_bound > -math.inf:
        epigraph = problem.epigraph()
        loosened_bound = objective_bound - tol.RELATIVE * abs(objective_bound)
        return epigraph.with_bounds(np.append(epigraph.lower[:-1], loosened_bound), epigraph.upper)
    return problem
