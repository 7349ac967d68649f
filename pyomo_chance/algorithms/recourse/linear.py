"""Linear recourse: one warm engine, and optimal bases that settle many scenarios at once."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, Status, tolerances as tol
from ...core.arrays import slices
from ...engines import Settings, Solution
from ...engines.scaling import row_scales
from ...engines.sessions import open_linear
from ...program import Functions, Problem, Stage, Table
from .base import COST_OF, Batch, StageSolver
from .stacks import STACK_ROWS, Stacks
from .starts import StartingBases

_DENSE = 40_000
"""A matrix with up to this many cells is multiplied faster dense than sparse."""
_MOST_BASES = 2000
_OWN_BASIS = 15
"""From this many rows on, a scenario's own last basis saves more pivots than its factorisation costs."""
_PROBE = 48
"""A basis is first tried on about this many scenarios, and on the rest only if it covers one."""
_FREE_MISSES, _MOST_MISSES = 4, 12


class _Basis:
    """With the tight rows N and basic columns B fixed, y and the duals are linear in the data:
    `y_B = W_NB^-1 (-b_N - W_N y_rest)` and `duals_N = -W_NB^-T q_B`."""

    def __init__(self, matrix: Any, stage: Stage, basic: Ints, y: Floats) -> None:
        self._matrix, self._stage = matrix, stage
        self._columns = basic[basic >= 0]
        self._tight = np.delete(np.arange(matrix.shape[0]), -1 - basic[basic < 0])
        self._rest = y.copy()
        self._rest[self._columns] = 0.0
        self._used = matrix[self._tight] @ self._rest
        square = matrix[self._tight][:, self._columns]
        if sp.issparse(square) and square.shape[0]:
            factors = sp.linalg.splu(sp.csc_array(square))
            self._solve, self._solve_transposed = factors.solve, lambda b: factors.solve(b, "T")
        else:
            inverse = np.linalg.inv(square.toarray() if sp.issparse(square) else square)
            self._solve, self._solve_transposed = inverse.__matmul__, inverse.T.__matmul__

    def covers(self, offsets: Floats, costs: Floats, random_costs: bool) -> tuple[Ints, Floats, Floats]:
        """The scenarios in which this basis is optimal, with their y and duals."""
        stage, equal = self._stage, self._stage.equal[1:, None]
        y = np.repeat(self._rest[:, None], offsets.shape[1], axis=1)
        y[self._columns] = basic = self._solve(-offsets[self._tight] - self._used[:, None])
        margin = tol.SIMPLEX + tol.ROUNDING * np.abs(basic)
        lower, upper = stage.lower[self._columns, None], stage.upper[self._columns, None]
        good = ((basic >= lower - margin) & (basic <= upper + margin)).all(axis=0)
        values = self._matrix @ y + offsets
        excess = np.where(equal, np.abs(values), values)
        good &= (excess <= tol.SIMPLEX + tol.ROUNDING * np.abs(offsets)).all(axis=0)
        at = np.flatnonzero(good)
        costs = costs[:, at] if random_costs else costs
        duals = np.zeros((len(offsets), costs.shape[1]))
        duals[self._tight] = -self._solve_transposed(costs[self._columns])
        if random_costs:
            reduced = costs + self._matrix.T @ duals
            margin = tol.SIMPLEX * np.abs(costs).max(axis=0, initial=0.0)
            rises, falls = (self._rest < stage.upper)[:, None], (self._rest > stage.lower)[:, None]
            reduced[self._columns] = 0.0
            worse = ((reduced < -margin) & rises) | ((reduced > margin) & falls)
            good = ~(worse.any(axis=0) | ((duals < -margin) & ~equal).any(axis=0))
            at, duals = at[good], duals[:, good]
        return at, y[:, at], duals


class LinearRecourse(StageSolver):
    """Rows are kept scaled: `W y + offsets <= 0`, or `== 0`."""

    def __init__(self, stage: Stage, table: Table, settings: Settings) -> None:
        super().__init__(stage, table, settings)
        pointwise, rows = self.pointwise, stage.rows
        terms = pointwise.random
        places = rows.row[terms] * stage.count + rows.factor[terms] - 1 - stage.first
        cells, self._cell = np.unique(places, return_inverse=True)
        self._rows, self._columns = np.divmod(cells, stage.count)
        self._base = np.array([pointwise.fixed[r, c] for r, c in zip(self._rows, self._columns, strict=True)])
        self._in_cost = self._rows == 0
        self._costs = pointwise.fixed[[0]].toarray().T
        typical = np.abs(self._coefficients(table.pilot.features(slice(None)))).mean(axis=1) - self._base
        random = sp.csr_array((typical, (self._rows, self._columns)), shape=pointwise.fixed.shape)
        whole = Functions.affine(pointwise.fixed + random)
        constraints = whole.take(stage.constraints)
        self._scales = row_scales(constraints)
        constraints = constraints.scaled(self._scales)
        matrix = constraints.linear
        self._matrix = matrix.toarray() if np.prod(matrix.shape) <= _DENSE else matrix
        problem = Problem.box(stage.lower, stage.upper).with_rows(constraints, upper=np.inf)
        self._session = open_linear(replace(problem, objective=whole.take(np.array([0]))), settings)
        self._loaded = np.full(len(constraints), np.nan)
        self._bases: dict[bytes, _Basis] = {}
        self._skip, self._misses, self._starts = 0, 0, StartingBases(self._session)
        self._stacks: Stacks | None = None
        self._session.expect_changes()

    def solve_again(self, scenarios: Ints, features: Floats, x: Floats) -> Batch:
        return self._solve(features, x, None, scenarios.tolist() if len(self._loaded) >= _OWN_BASIS else None)

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        return self._solve(features, x, slack, None)

    def _solve(self, features: Floats, x: Floats, slack: Floats | None, numbers: list[int] | None) -> Batch:
        stage, size = self.stage, features.shape[1]
        values = self.pointwise.values(features, x, np.zeros((stage.count, size)))
        offsets, varying = values[1:] * self._scales[:, None], self._coefficients(features)
        costs = self._costs
        if self._in_cost.any():
            costs = np.repeat(costs, size, axis=1)
            costs[self._columns[self._in_cost]] = varying[self._in_cost]
        batch = Batch.unsettled(stage, size)
        pending: Ints = np.arange(size)
        may_stack = numbers is not None and self._in_cost.all() and not stage.integer.any()
        may_stack &= 4 * len(offsets) <= STACK_ROWS
        while len(pending):
            has_neighbour = len(pending) < size
            if may_stack and has_neighbour and self._misses > _FREE_MISSES:
                assert numbers is not None
                pending, may_stack = self._solve_stacks(numbers, offsets, costs, batch), False
                continue
            s, pending = pending[0], pending[1:]
            loose = 0.0 if slack is None else slack[s]
            is_own = numbers is not None and self._starts.load(numbers[s])
            status = self._solve_one(s, offsets[:, s], varying[:, s], costs, batch, loose)
            if status is Status.OPTIMAL and numbers is not None:
                self._starts.save(numbers[s], is_own, has_neighbour)
            if status is Status.INFEASIBLE:
                break
            if status is Status.OPTIMAL and len(pending) and self._in_cost.all() and slack is None:
                pending = self._share_basis(batch, s, pending, offsets, costs)
        batch.costs[:] += values[0] + (costs * batch.y).sum(axis=0)
        batch.duals[1:] *= self._scales[:, None]
        return batch

    def _solve_stacks(self, numbers: list[int], offsets: Floats, costs: Floats, batch: Batch) -> Ints:
        """For where bases cover little. Gives the scenarios that are left to solve one by one."""
        self._stacks = self._stacks or Stacks(
            self.stage, self._matrix, costs[:, 0], len(numbers), self.settings
        )
        for part in slices(len(numbers), self._stacks.height):
            at, like = np.arange(part.start, part.stop), None if part.start else self._session.save_basis()
            if not self._stacks.solve(numbers[part.start], at, offsets, costs, batch, like):
                break
            self.engine_solves += part.stop - part.start
        return np.flatnonzero(np.isnan(batch.costs))

    def _coefficients(self, features: Floats) -> Floats:
        """The costs and matrix entries that differ between scenarios."""
        values = np.repeat(self._base[:, None], features.shape[1], axis=1)
        terms = self.pointwise.coefficients(features, self.pointwise.random)
        np.add.at(values, self._cell, terms)
        return values

    def _solve_one(
        self, s: int, offsets: Floats, varying: Floats, costs: Floats, batch: Batch, slack: float
    ) -> Status:
        """Change only what differs from the last solve."""
        session, entries = self._session, ~self._in_cost
        changed = np.flatnonzero((offsets != self._loaded) | bool(slack))
        if len(changed):
            limits, equal = -offsets[changed], self.stage.equal[1:][changed]
            session.set_row_bounds(changed, np.where(equal, limits - slack, -np.inf), limits + slack)
        self._loaded = offsets + (np.nan if slack else 0.0)
        if self._in_cost.any():
            session.set_costs(costs[:, s])
        if entries.any():
            rows = self._rows[entries] - 1
            session.set_coefficients(rows, self._columns[entries], varying[entries] * self._scales[rows])
        found = self._minimise()
        self.engine_solves += 1
        batch.costs[s] = COST_OF.get(found.status, np.nan)
        if found.status is Status.OPTIMAL:
            batch.costs[s], batch.y[:, s], batch.duals[1:, s] = 0.0, found.x, found.duals
        return found.status

    def _minimise(self) -> Solution:
        return self._session.solve().unless_stopped()

    def _share_basis(self, batch: Batch, s: int, pending: Ints, offsets: Floats, costs: Floats) -> Ints:
        """Settle what the last basis covers. Where bases cover little, they are tried ever less often."""
        self._skip -= 1
        basis = self._last_basis(batch.y[:, s]) if self._skip < 0 else None
        if basis is None:
            return pending
        random = bool(self._in_cost.any())

        def covered(scenarios: Ints) -> tuple[Ints, Floats, Floats]:
            return basis.covers(offsets[:, scenarios], costs[:, scenarios] if random else costs, random)

        # Trying a basis on a scenario costs a small share of a solve, which a probe must justify.
        probe = _PROBE * (1 + 2000 // (self.stage.count + len(offsets)))
        at, y, duals = covered(pending[:probe])
        if len(at) and len(pending) > probe:
            at, y, duals = covered(pending)
        self._misses = 0 if len(at) > 1 else min(self._misses + 1, _MOST_MISSES)
        self._skip = 2 ** (self._misses - _FREE_MISSES) if self._misses > _FREE_MISSES else 0
        batch.costs[pending[at]], batch.y[:, pending[at]], batch.duals[1:, pending[at]] = 0.0, y, duals
        return np.delete(pending, at)

    def _last_basis(self, y: Floats) -> _Basis | None:
        basic = self._session.basis()
        at_upper = y >= self.stage.upper
        at_upper[basic[basic >= 0]] = False
        key = basic.tobytes() + at_upper.tobytes()
        if key not in self._bases and len(basic) == self._matrix.shape[0]:
            if len(self._bases) * (1 + len(basic) // 50) > _MOST_BASES:
                self._bases.clear()
            try:
                self._bases[key] = _Basis(self._matrix, self.stage, basic, y)
            except (np.linalg.LinAlgError, RuntimeError):
                return None
        return self._bases.get(key)
