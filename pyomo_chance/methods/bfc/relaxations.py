"""A quadratic problem with its integer variables relaxed: as it is, or by cuts (sections 2 and 3)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...algorithms.cutting_planes.outer_approximation import OuterApproximation
from ...algorithms.cutting_planes.search_box import SearchBox
from ...core import Floats, Ints, Status, tolerances as tol
from ...core.arrays import sums
from ...engines import Settings, Solution, qp, set_first_bounds
from ...engines.scaling import LARGE, Scaling, cost_scale
from ...engines.sessions import open_linear
from ...program import Functions
from ...program.semicontinuous import Pairs, binaries, find_pairs, narrowed
from .structure import Quadratic

_ROUNDS, _MOST_ROUNDS = 12, 300
_PATIENCE = 25
_ROUGH_GAP = 1e-4
"""A bound that only has to guide the search is left this share, or a twentieth of the open gap, too low."""
_FARTHEST_TANGENT = 1e3
"""A tangent touches at most this many times as far out as the point, so that no big-M enters it squared."""


class SquareEpigraphs:
    """A column after the problem's own for half of each square. With `perspective`, the tangents of a
    semicontinuous variable's square are perspective cuts."""

    def __init__(self, problem: Quadratic, perspective: bool) -> None:
        self._squares, linear = problem.squares(), problem.linear
        self._n, self.count = linear.width, self._squares.shape[0]
        self._switches, self.ends = np.full(self.count, -1), np.tile([[-np.inf], [np.inf]], self.count)
        alone = np.flatnonzero(np.diff(self._squares.indptr) == 1)
        starts = self._squares.indptr[alone]
        columns, factors = (a[starts] for a in (self._squares.indices, self._squares.data))
        ends, switches = np.array([linear.lower, linear.upper]), np.full(self._n, -1)
        if perspective:
            pairs = find_pairs(linear, problem.hessian)
            switches[pairs.columns], ends[:, pairs.columns] = pairs.switches, (pairs.low, pairs.high)
        self._switches[alone] = switches[columns]
        self.ends[:, alone] = np.sort(ends[:, columns] * factors, axis=0)

    def _touching(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Where each square's best tangent touches, with its argument and its switch at z."""
        values, on = self._squares @ z[: self._n], np.where(self._switches < 0, 1.0, z[self._switches])
        points = np.clip(values / np.maximum(on, tol.SIMPLEX), *self.ends) * (on > tol.SIMPLEX)
        most = np.minimum(_FARTHEST_TANGENT * (np.abs(values) + 1), tol.STEEPEST / 100)
        return np.clip(points, -most, most), values, on

    def excess(self, point: Floats) -> Floats:
        points, values, on = self._touching(point)
        return np.maximum(points * values - points**2 * on / 2 - point[self._n :], 0.0)

    def tangents(self, which: Ints, point: Floats) -> Functions:
        return self.tangents_at(which, self._touching(point)[0][which])

    def tangents_at(self, which: Ints, points: Floats) -> Functions:
        drops, switched, width = -(points**2) / 2, self._switches[which] >= 0, self._n + self.count
        cuts = Functions(drops * ~switched, self._squares[which].multiply(points[:, None]).tocsr())
        at = (np.flatnonzero(switched), self._switches[which][switched])
        return cuts.minus_columns(self._n + which, width).plus(
            sp.csr_array((drops[switched], at), (len(which), width))
        )


class LinearRelaxation:
    """A warm linear program in which tangents stand for the squares."""

    def __init__(self, problem: Quadratic, settings: Settings, perspective: bool = False) -> None:
        self._n, self._gap = problem.linear.width, settings.rel_gap
        squares = SquareEpigraphs(problem, perspective)
        lifted = problem.linear.relaxed().with_columns(squares.count, 0.0, np.inf)
        costs = lifted.objective.plus(
            sp.csr_array(np.append(np.zeros(self._n), np.ones(squares.count))[None, :])
        )
        self.session = open_linear(replace(lifted, objective=costs), settings, checked=True)
        self.session.expect_changes()
        self.outer = OuterApproximation(self.session, len(lifted.rows), squares, _PATIENCE + self._n)
        for end in squares.ends:  # These are the two cuts that section 3.1 starts with.
            which = np.flatnonzero((end != 0) & (np.abs(end) < 10 * LARGE))
            self.outer.pool.add(squares.tangents_at(which, end[which]), lasting=True)

    def touch(self, z: Floats) -> bool:
        """Make the tangents exact at a point, which may lack the squares' columns. False if they were."""
        z = np.pad(z, (0, len(self.session.lower) - len(z)))
        return self.outer.touch(np.flatnonzero(self.outer.epigraphs.excess(z) > tol.SIMPLEX), z)

    def solve(self, lower: Floats, upper: Floats, cutoff: float, exact: bool, box: SearchBox) -> Solution:
        """The bounds are for the first columns. Unless `exact`, it stops once tangents change little."""

        def separate(found: Solution) -> bool:
            excess, size = self.outer.epigraphs.excess(found.x), abs(found.cost)
            allowed = self._gap / 10 * size + tol.ABSOLUTE_GAP / 100
            allowed = allowed if exact else max(allowed, min((cutoff - found.cost) / 20, _ROUGH_GAP * size))
            if found.bound >= cutoff or excess.sum() <= allowed:
                return False
            return self.outer.touch(
                np.flatnonzero(excess > max(allowed, excess.sum() / 10) / len(excess)), found.x
            )

        set_first_bounds(self.session, lower, upper)
        return self.outer.minimise(separate, _MOST_ROUNDS if exact else _ROUNDS, box).unless_stopped()


class QuadraticRelaxation:
    """The quadratic program itself. Cuts decide what the interior-point method leaves open."""

    def __init__(self, problem: Quadratic, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._slope = problem.linear.objective.linear.toarray()[0]
        self._size = cost_scale(np.abs(self._slope) + problem.hessian.diagonal())
        scaled, self._hessian = Scaling.of(problem.linear).apply(problem.linear), problem.hessian / self._size
        self._matrix, self._sides = scaled.rows.linear, (scaled.row_lower, scaled.row_upper)

    @cached_property
    def _by_cuts(self) -> LinearRelaxation:
        return LinearRelaxation(self._problem, self._settings)

    @cached_property
    def _pairs(self) -> Pairs:
        return find_pairs(self._problem.linear, self._problem.hessian)

    def _tightened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds after the rows that have one variable left. Two of them may leave it no interior."""
        free = np.flatnonzero(lower < upper)
        matrix, used = self._matrix[:, free], self._matrix @ np.where(lower < upper, 0.0, lower)
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        at, least, most = matrix.indptr[rows], *((side - used)[rows] for side in self._sides)
        low, high = narrowed(lower, upper, free[matrix.indices[at]], matrix.data[at], least, most)
        return np.clip(np.minimum(low, high), lower, upper), np.clip(high, lower, upper)

    def attempt(self, lower: Floats, upper: Floats) -> Solution | None:
        """Solve by the interior-point method alone. The bounds are for the first columns."""
        self._settings.clock.check()
        linear, k = self._problem.linear, len(lower)
        box = self._tightened(np.append(lower, linear.lower[k:]), np.append(upper, linear.upper[k:]))
        program = (self._hessian, self._slope / self._size, self._matrix, self._sides, box)
        found = qp.minimise(*program, tol.SIMPLEX) or qp.minimise(*program, tol.TREE)
        if found is None or np.abs(found[0]).max(initial=0.0) > tol.FAR / 10:
            return None
        z = np.clip(found[0], *box)
        cost = float(linear.objective.constant[0] + self._slope @ z + z @ (self._problem.hessian @ z) / 2)
        return Solution(Status.OPTIMAL, z, cost, cost, found[1] * self._size)

    def solve(self, lower: Floats, upper: Floats, cutoff: float = math.inf) -> Solution:
        if self._hessian.nnz and (found := self.attempt(lower, upper)):
            return found
        width = self._problem.linear.width
        found = self._by_cuts.solve(lower, upper, cutoff, True, SearchBox(np.arange(width)))
        return replace(found, x=found.x[:width], duals=np.zeros(0))

    def penalties(self, found: Solution) -> Floats:
        """By how much the optimum rises at least if a binary is fixed at 0 (first row) or at 1.

        Under the multipliers of all other rows, a binary and the variables that it switches form a
        problem of their own, with a closed form. So the penalties of different binaries add up.
        """
        z, pairs, curvature = found.x, self._pairs, self._problem.hessian
        if not len(found.duals):
            return np.zeros((2, len(z)))
        duals = found.duals.copy()
        duals[pairs.rows] = 0.0
        slopes, y = self._slope + curvature @ z + duals @ self._matrix, z[pairs.columns]
        squares = curvature.diagonal()[pairs.columns]
        prices = slopes[pairs.columns] - squares * y
        best = np.clip(-prices / squares, pairs.low, pairs.high)
        now, on = (sums(pairs.switches, (prices + squares * v / 2) * v, len(z)) for v in (y, best))
        rises = np.array([-slopes * z - now, slopes * (1 - z) + on - now])
        return np.maximum(rises - tol.GAP / 10 * abs(found.cost), 0.0) * binaries(self._problem.linear)
