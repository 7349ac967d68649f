"""Small convex recourse problems, thousands at a time.

An engine call costs milliseconds, far more than such a problem's arithmetic. So a primal-dual
interior-point method runs here on all scenarios of a bunch in step, as array operations. What it
does not bring to convergence is left unsettled, for an engine.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...engines import Settings
from ...engines.scaling import LARGE, row_scales
from ...program import Stage, Table
from ...program.curvature import start_point
from .base import Batch, StageSolver

MOST_VARIABLES = 160
_MOST_ITERATIONS = 70
_TO_BOUNDARY = 0.995
"""The share of the way to the nearest bound that a step may go."""
_MOST_BACKTRACKS = 12
_LEAST_CENTRING = 1e-3
_LEAST_SLOPE, _MULTIPLIER_SHARE = 1e-3, 1e-4
"""The dual residual's scale is the cost's slope, plus the first number, plus a share of the multipliers."""


@dataclass
class _State:
    """Scenarios are on the last axis. Slacks and multipliers cover the inequalities, then the bounds."""

    index: Ints
    features: Floats
    outer: Floats
    y: Floats
    slacks: Floats
    duals: Floats
    equality_duals: Floats

    def take(self, keep: Bools) -> _State:
        return _State(*(getattr(self, f.name)[..., keep] for f in fields(self)))


class InteriorRecourse(StageSolver):
    def __init__(self, stage: Stage, table: Table, settings: Settings) -> None:
        super().__init__(stage, table, settings)
        sample = table.pilot.take(np.arange(min(table.pilot.size, 9))).all_functions()
        self._scales = np.median(row_scales(sample).reshape(-1, len(stage.rows)), axis=0)[:, None]
        self._equal, self._unequal = np.flatnonzero(stage.equal), np.flatnonzero(~stage.equal)[1:]
        self._fixed = stage.lower == stage.upper
        below, above = (np.flatnonzero(np.isfinite(b) & ~self._fixed) for b in (stage.lower, stage.upper))
        signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._box = np.eye(stage.count)[np.append(below, above)] * signs[:, None]
        self._box_limits = (np.append(stage.lower[below], stage.upper[above]) * signs)[:, None]

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        batch = Batch.unsettled(self.stage, features.shape[1])
        with np.errstate(all="ignore"):
            state = self._start(features, x, slack)
            for _ in range(_MOST_ITERATIONS):
                self.settings.clock.check()
                try:
                    state = self._iterate(state, x, batch)
                except np.linalg.LinAlgError:
                    break
                if not len(state.index):
                    break
        return batch

    def _start(self, features: Floats, x: Floats, slack: Floats | None) -> _State:
        size, outer = features.shape[1], self.pointwise.outer_values(features, x)
        loose = tol.INTERIOR + (0.0 if slack is None else slack)
        outer[self._unequal] -= loose / self._scales[self._unequal]
        y = np.repeat(start_point(self.stage.lower, self.stage.upper)[:, None], size, axis=1)
        state = _State(np.arange(size), features, outer, y, y, y, np.zeros((len(self._equal), size)))
        values = self._values(state, x, y)
        least = 0.1 * (1 + np.abs(values[1:]).max(axis=0, initial=0.0).clip(max=LARGE * 100))
        inequalities = np.maximum(-values[self._unequal], least)
        state.slacks = np.vstack([inequalities, self._box_limits - self._box @ y])
        slopes = self.pointwise.derivatives(features, x, y, 0 * values)[0][:, 0] * self._scales[0]
        state.duals = (0.1 + np.abs(slopes).max(axis=1)) * np.ones_like(state.slacks)
        return state

    def _values(self, state: _State, x: Floats, y: Floats) -> Floats:
        return self.pointwise.values(state.features, x, y, state.outer) * self._scales

    def _iterate(self, state: _State, x: Floats, batch: Batch) -> _State:
        """Record the scenarios that have converged, and move the others by one Mehrotra step."""
        count, values = len(self._unequal), self._values(state, x, state.y)
        multipliers = np.ones_like(values)
        multipliers[self._unequal], multipliers[self._equal] = state.duals[:count], state.equality_duals
        jacobian, hessian = self.pointwise.derivatives(state.features, x, state.y, multipliers * self._scales)
        jacobian *= self._scales
        jacobian[:, :, self._fixed] = hessian[:, :, self._fixed] = hessian[:, self._fixed] = 0.0
        dual = np.einsum("srv,rs->vs", jacobian, multipliers) + self._box.T @ state.duals[count:]
        primal = np.vstack([values[self._unequal], self._box @ state.y - self._box_limits]) + state.slacks
        gap = (state.slacks * state.duals).sum(axis=0)

        slope, extent = _LEAST_SLOPE + np.abs(jacobian[:, 0]).max(axis=1), 1 + np.abs(state.y).max(axis=0)
        residual = np.abs(np.vstack([primal, values[self._equal]])).max(axis=0, initial=0.0)
        dual_size = slope + _MULTIPLIER_SHARE * np.abs(multipliers).max(axis=0)
        done = np.abs(dual).max(axis=0) <= 10 * tol.INTERIOR * dual_size
        done &= residual <= tol.INTERIOR * extent
        done &= gap <= tol.INTERIOR * (np.abs(values[0]) + slope * extent)
        duals = multipliers[:, done] * self._scales / self._scales[0]
        batch.fill(state.index[done], Batch(values[0, done] / self._scales[0], state.y[:, done], duals))
        defined = np.isfinite(gap + residual + dual.sum(axis=0) + hessian.sum(axis=(1, 2)))
        going = ~done & defined & (gap < tol.FARTHEST)
        if not going.all():
            state, jacobian, hessian = state.take(going), jacobian[going], hessian[going]
            values, dual, primal = values[:, going], dual[:, going], primal[:, going]
        if len(state.index):
            newton = _Newton(self, state, jacobian, hessian, (dual, primal, values[self._equal]))
            self._move(state, x, newton, values)
        return state

    def _move(self, state: _State, x: Floats, newton: _Newton, values: Floats) -> None:
        products = state.slacks * state.duals
        _, slacks, duals, _ = newton.step(-products)
        length = _longest(state, slacks, duals, 1.0)
        count = max(len(products), 1)
        mean = products.sum(axis=0) / count
        predicted = ((state.slacks + length * slacks) * (state.duals + length * duals)).sum(axis=0) / count
        target = mean * np.clip((predicted / mean) ** 3, _LEAST_CENTRING, 1.0)
        y, slacks, duals, equality_duals = newton.step(target - products - length**2 * slacks * duals)
        length = _longest(state, slacks, duals, _TO_BOUNDARY)
        # Far from the answer a row may curve away from its model, or leave its domain.
        for _ in range(_MOST_BACKTRACKS):
            predicted = values + length * newton.change(y)
            surprise = np.abs(self._values(state, x, state.y + length * y) - predicted)
            poor = ~(surprise <= 1.0 + 2 * (np.abs(values) + np.abs(predicted))).all(axis=0)
            if not poor.any():
                break
            length = np.where(poor, length / 3, length)
        state.y, state.slacks = state.y + length * y, state.slacks + length * slacks
        state.duals = state.duals + length * duals
        state.equality_duals = state.equality_duals + length * equality_duals


class _Newton:
    """The Newton system of each scenario, with slacks and inequality multipliers eliminated."""

    def __init__(
        self,
        solver: InteriorRecourse,
        state: _State,
        jacobian: Floats,
        hessian: Floats,
        residuals: Sequence[Floats],
    ) -> None:
        self._solver, self._state, self._jacobian = solver, state, jacobian
        self._dual, self._primal, self._equations = residuals
        n, count, weights = hessian.shape[1], len(solver._unequal), state.duals / state.slacks
        self._rows, equal = jacobian[:, solver._unequal], jacobian[:, solver._equal]
        self._matrix = np.zeros((len(hessian), n + equal.shape[1], n + equal.shape[1]))
        weighted = self._rows.transpose(0, 2, 1) * weights[:count].T[:, None, :]
        self._matrix[:, :n, :n] = hessian + weighted @ self._rows
        self._matrix[:, n:, :n], self._matrix[:, :n, n:] = equal, equal.transpose(0, 2, 1)
        diagonal = np.einsum("sii->si", self._matrix)
        regular = tol.NOISE / 10 * diagonal[:, :n] + tol.ROUNDING + solver._fixed
        diagonal[:, :n] += (np.abs(solver._box.T) @ weights[count:]).T + regular
        diagonal[:, n:] -= tol.ROUNDING

    def change(self, y: Floats) -> Floats:
        return np.asarray(np.einsum("srv,vs->rs", self._jacobian, y))

    def step(self, complementarity: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Steps in y, the slacks and both multipliers that change `slacks * duals` by this much."""
        state, box, count = self._state, self._solver._box, self._rows.shape[1]
        push = (complementarity + state.duals * self._primal) / state.slacks
        dual = self._dual + np.einsum("srv,rs->vs", self._rows, push[:count]) + box.T @ push[count:]
        right = -np.vstack([dual, self._equations])
        solved = np.linalg.solve(self._matrix, right.T[:, :, None])[:, :, 0].T
        y = solved[: len(state.y)]
        slacks = -self._primal - np.vstack([np.einsum("srv,vs->rs", self._rows, y), box @ y])
        return y, slacks, (complementarity - state.duals * slacks) / state.slacks, solved[len(state.y) :]


def _longest(state: _State, slacks: Floats, duals: Floats, share: float) -> Floats:
    fastest = np.maximum(-slacks / state.slacks, -duals / state.duals).max(axis=0, initial=0.0)
    return np.asarray(np.minimum(1.0, share / fastest))
