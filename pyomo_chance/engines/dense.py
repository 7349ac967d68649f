"""An interior-point method for linear programs with hundreds of dense rows and columns.

It is Mehrotra's predictor-corrector method on the normal equations, which take one matrix product and one
factorisation in each iteration. A simplex method needs thousands of dense pivots here, and PIQP would
treat each scenario's excess over a CVaR's threshold as one more dense column.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..core import Clock, Floats, Status, tolerances as tol
from ..core.arrays import sums
from ..program import Problem
from .capabilities import Capability
from .certificates import RowCopy
from .engine_settings import EngineSettings
from .interface import Engine
from .solution import Solution

_LEAST_COLUMNS, _MOST_COLUMNS, _LEAST_FILL = 150, 3000, 0.4
_MOST_ITERATIONS = 60
_TO_BOUNDARY = 0.995
_REGULARISATION = 1e-12


class DenseEngine(Engine):
    """The interior-point method of this module."""

    name = "dense"
    capabilities = frozenset({Capability.DENSE_LP, Capability.INTERRUPTION, Capability.THREADS})
    is_default = True

    def accepts(self, capability: Capability, problem: Problem) -> bool:
        return fits(problem)

    def solve_dense_lp(self, problem: Problem, settings: EngineSettings) -> Solution:
        return solve(problem, settings.clock)


def fits(problem: Problem) -> bool:
    """Whether this method is likely to beat a cold start of the simplex method."""
    matrix = problem.rows.linear
    if matrix.nnz < _LEAST_COLUMNS**2:
        return False
    shared = int((np.bincount(matrix.indices, minlength=problem.width) > 2).sum())
    is_mostly_inequalities = 4 * (problem.row_lower > -np.inf).sum() < len(problem.rows)
    is_dense = matrix.nnz >= _LEAST_FILL * shared * len(problem.rows)
    return is_mostly_inequalities and is_dense and _LEAST_COLUMNS <= shared <= _MOST_COLUMNS


def solve(problem: Problem, clock: Clock) -> Solution:
    """Any status but OPTIMAL is FAILED. The bound is recomputed from the multipliers."""
    layout = _Layout(problem)
    with np.errstate(all="ignore"):
        found = _iterate(layout, clock) if len(layout.links) <= layout.dense.shape[1] else None
    if found is None:
        return Solution(Status.FAILED)
    x, duals = layout.invert(*found)
    solution, copy, rows = Solution.at(problem, Status.OPTIMAL, x, duals), RowCopy(), problem.rows
    sides = (problem.row_lower - rows.constant, problem.row_upper - rows.constant)
    copy.add(rows.entry_rows, rows.linear.indices, rows.linear.data, *sides)
    costs, box = problem.objective.gradient(x), (problem.lower, problem.upper)
    bound = problem.objective.constant[0] + copy.bound(costs, duals, box, solution.x)
    return replace(solution, bound=min(bound, solution.cost))


class _Layout:
    """The problem as `min cost @ x` with `G x <= limits` and `equations @ x == targets`.

    A *private* column is in at most one *tall* row, and a tall row has at most one such column. All other
    rows are *links*, and become equations by a slack column. G has the tall rows and then the bounds.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, matrix, owners = problem, problem.rows.linear, problem.rows.entry_rows
        self._is_free = is_free = problem.lower < problem.upper
        self._fixed = np.where(is_free, 0.0, problem.lower)
        low, high = (
            side - problem.rows.values(self._fixed) for side in (problem.row_lower, problem.row_upper)
        )
        is_private = is_free & (np.bincount(matrix.indices, minlength=problem.width) <= 2)
        at = np.flatnonzero(is_private[matrix.indices])
        is_link = (low > -np.inf) | (np.bincount(owners[at], minlength=len(low)) > 1) | (high == np.inf)
        at = at[~is_link[owners[at]]]
        uses = np.bincount(matrix.indices[at], minlength=problem.width)
        is_private &= (uses == 1) | ((uses == 0) & np.isfinite(problem.lower))
        self.tall, self.links = np.flatnonzero(~is_link), np.flatnonzero(is_link)
        shared, private = np.flatnonzero(is_free & ~is_private), np.flatnonzero(is_private)
        self._order, tall, slacks = np.append(shared, private), matrix[self.tall], (low < high)[self.links]
        self.dense = tall[:, shared].toarray(order="C")
        self.private = sp.csr_array(
            sp.hstack([tall[:, private], sp.csr_array((len(self.tall), slacks.sum()))])
        )
        self.equations = np.hstack(
            [matrix[self.links][:, self._order].toarray(), -np.eye(len(slacks))[:, slacks]]
        )
        self.targets = np.where(slacks, 0.0, high[self.links])
        self.cost = np.pad(problem.objective.gradient(self._fixed)[self._order], (0, slacks.sum()))
        self.lower = np.append(problem.lower[self._order], low[self.links[slacks]])
        self.upper = np.append(problem.upper[self._order], high[self.links[slacks]])
        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        self.bounded, self._signs = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
        self.limits = np.concatenate([high[self.tall], -self.lower[below], self.upper[above]])

    def times(self, x: Floats) -> Floats:
        n = self.dense.shape[1]
        return np.append(self.dense @ x[:n] + self.private @ x[n:], self._signs * x[self.bounded])

    def transposed(self, z: Floats) -> Floats:
        tall, bounds = np.split(z, [len(self.tall)])
        products = np.append(tall @ self.dense, tall @ self.private)
        return products + sums(self.bounded, self._signs * bounds, len(products))

    def factorised(self, weights: Floats) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """A solver of `G' diag(weights) G dx + equations' dy = r` and `equations dx = e`."""
        (tall, bounds), n, private = np.split(weights, [len(self.tall)]), self.dense.shape[1], self.private
        diagonal = sums(self.bounded, bounds, len(self.cost)) + _REGULARISATION
        pivots = diagonal[n:] + tall @ private.power(2)
        # Eliminating its private column leaves a row a smaller weight. This form avoids a cancellation.
        kept = np.where(np.diff(private.indptr), abs(private.sign()) @ (diagonal[n:] / pivots), 1.0)
        scaled, own = self.dense * np.sqrt(tall * kept)[:, None], self.equations[:, n:]
        links = self.equations[:, :n] - ((private @ (own / pivots).T).T * tall) @ self.dense
        corner = -(own / pivots) @ own.T - _REGULARISATION * np.eye(len(own))
        system = np.block([[scaled.T @ scaled + np.diag(diagonal[:n]), links.T], [links, corner]])

        def solve(r: Floats, e: Floats) -> tuple[Floats, Floats]:
            reduced = r[:n] - (tall * (private @ (r[n:] / pivots))) @ self.dense
            dx, dy = np.split(np.linalg.solve(system, np.append(reduced, e - own @ (r[n:] / pivots))), [n])
            return np.append(dx, (r[n:] - (tall * (self.dense @ dx)) @ private - dy @ own) / pivots), dy

        return solve

    def invert(self, found: Floats, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        x, duals = self._fixed.copy(), np.zeros(len(self._problem.rows))
        x[self._order], duals[self.tall], duals[self.links] = (
            found[: len(self._order)],
            z[: len(self.tall)],
            y,
        )
        return x, duals


def _iterate(layout: _Layout, clock: Clock) -> tuple[Floats, Floats, Floats] | None:
    """The point, and the multipliers of G and of the equations. None if it does not converge."""
    cost, limits, equations = layout.cost, layout.limits, layout.equations
    x, y = np.clip(0.0, layout.lower, layout.upper), np.zeros(len(equations))
    s = np.maximum(limits - layout.times(x), 1.0)
    z = 1 / s
    for _ in range(_MOST_ITERATIONS):
        clock.check()
        dual, primal = cost + layout.transposed(z) + y @ equations, layout.times(x) + s - limits
        off, gap = equations @ x - layout.targets, float(s @ z)
        error = max(np.abs(np.append(primal / (1 + np.abs(limits)), off)).max(), np.abs(dual).max() / 10)
        if not np.isfinite(error + gap) or np.abs(x).max() > tol.FAR:
            return None
        if error < tol.INTERIOR and gap < tol.INTERIOR * (1 + abs(cost @ x)):
            return x, z, y
        try:
            solve, excess = layout.factorised(z / s), s * z
            for is_corrector in (False, True):
                dx, dy = solve(-dual - layout.transposed((z * primal - excess) / s), -off)
                ds = -primal - layout.times(dx)
                dz = -(excess + z * ds) / s
                forward, backward = _longest(s, ds), _longest(z, dz)
                if not is_corrector:
                    centring = ((s + forward * ds) @ (z + backward * dz) / gap) ** 3
                    excess = s * z + ds * dz - centring * gap / len(s)
        except np.linalg.LinAlgError:
            return None
        x, s, y, z = x + forward * dx, s + forward * ds, y + backward * dy, z + backward * dz
    return None


def _longest(values: Floats, steps: Floats) -> float:
    """The step length, up to one, that keeps the values well above zero."""
    return float(_TO_BOUNDARY / max((-steps / values).max(initial=0.0), _TO_BOUNDARY))
