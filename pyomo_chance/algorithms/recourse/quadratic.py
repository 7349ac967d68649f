"""Recourse with linear rows and a convex quadratic cost: a bunch of scenarios is one sparse program."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...core import Floats, tolerances as tol
from ...core.arrays import sums
from ...engines import Settings, qp
from ...engines.scaling import LARGE, cost_scale, row_scales
from ...program import Problem, Stage, Table
from ...program.intervals import Interval
from ...program.semicontinuous import find_pairs, narrowed
from ...program.stage_qp import StageQP
from .base import Batch, StageSolver

_BUNCH_VARIABLES = 4000
_KEPT_BUNCHES = 300
_PENALTY = 1e3
"""The price of breaking a row, as a multiple of the largest marginal cost."""
_FAINT = 1e-3
"""A variable whose switch is on by less than this says nothing about the size of the costs."""


class QuadraticRecourse(StageSolver):
    """Where a binary of `core` switches a variable off, the cost at a fractional x is that of the
    perspective relaxation. It is exact at whole x, and its tangents are the stronger cuts."""

    def __init__(self, stage: Stage, table: Table, settings: Settings, core: Problem) -> None:
        super().__init__(stage, table, settings)
        self._core, self._bunches = core, dict[bytes, _Bunch]()
        self._elastic = False  # An engine takes long to give up, so after that has happened rows may break.

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        stage, size = self.stage, features.shape[1]
        batch = Batch.unsettled(stage, size)
        for at in np.array_split(np.arange(size), min(-(-size * stage.count // _BUNCH_VARIABLES), size)):
            self.settings.clock.check()
            bunch, loose = self._bunch(features[:, at]), None if slack is None else slack[at]
            part = None if self._elastic and slack is None else bunch.solve(x[: stage.first], loose, False)
            if part is None and slack is None:
                self._elastic, part = True, bunch.solve(x[: stage.first], None, True)
            self.engine_solves += 1
            if part is not None:
                batch.fill(at, part)
        return batch

    def _bunch(self, features: Floats) -> _Bunch:
        key = features.tobytes()
        found = self._bunches.get(key) or _Bunch(self.stage, StageQP(self.stage, self._core, features))
        if len(self._bunches) < _KEPT_BUNCHES:
            self._bunches[key] = found
        return found


class _Bunch:
    """Rows are `W y + T x + constant <= 0`, or `== 0`. One with a single y becomes a bound on it."""

    def __init__(self, stage: Stage, whole: StageQP) -> None:
        problem, first, self._stage, self._size = whole.problem, stage.first, stage, whole.size
        self._costs = whole.costs
        costs, hessian = whole.weighted(np.ones(whole.size))
        self._pairs = pairs = find_pairs(problem, hessian)
        self._paired = pairs.columns - first
        self._slopes, self._crossing = costs.linear.toarray()[0, first:], hessian[first:][:, :first]
        self._hessian, self._box = hessian[first:][:, first:], (problem.lower[first:], problem.upper[first:])
        self._scales = row_scales(problem.rows)
        rows = problem.rows.scaled(self._scales)
        self._constants, self._technology = rows.constant, rows.linear[:, :first]
        matrix = rows.linear[:, first:]
        matrix.eliminate_zeros()
        self._equal, counts = problem.row_lower == 0, np.diff(matrix.indptr)
        free = ~np.isin(np.arange(len(rows)), pairs.rows)
        single = free & (counts == 1)
        self._single, self._general = np.flatnonzero(single), np.flatnonzero(free & ~single)
        self._columns, self._factors = (a[matrix.indptr[self._single]] for a in (matrix.indices, matrix.data))
        self._matrix = matrix[self._general]

    def solve(self, x: Floats, slack: Floats | None, elastic: bool) -> Batch | None:
        """The batch's costs include what the perspective adds. They are NaN where a row had to break."""
        stage, size, pairs, paired = self._stage, self._size, self._pairs, self._paired
        height, count = len(stage.constraints), stage.count
        limits = -self._constants - self._technology @ x
        loose = 0.0 if slack is None else np.repeat(slack, height)
        least, most = np.where(self._equal, limits - loose, -np.inf), limits + loose
        slopes, on = self._slopes + self._crossing @ x, np.clip(x[pairs.switches], 0.0, 1.0)
        own = self._box[0].copy(), self._box[1].copy()
        own[0][paired], own[1][paired] = pairs.low * on, pairs.high * on
        lower, upper = narrowed(*own, self._columns, self._factors, least[self._single], most[self._single])
        broken = (lower > upper + tol.SIMPLEX * (1 + np.abs(upper))).reshape(size, count).any(axis=1)
        # A switched y is its switch times a variable that has the range it has when on.
        units = np.ones(size * count)
        units[paired] = on * (on > tol.ROUNDING)
        box = np.clip([np.minimum(lower, upper), upper], *own) * (units > 0) / np.maximum(units, tol.ROUNDING)
        sides = least[self._general], most[self._general]
        found = self._minimise(slopes * units, units, sides, (box[0], box[1]), elastic)
        if found is None:
            return None
        z, duals = found[0], np.zeros(size * height)
        y, duals[self._general] = z * units, found[1]
        values, margin = self._matrix @ y, tol.SIMPLEX * (1 + np.abs(sides[1]))
        broken[self._general[(values > sides[1] + margin) | (values < sides[0] - margin)] // height] = True
        prices = slopes + found[1] @ self._matrix
        reduced = prices + self._hessian @ z
        reduced[np.abs(reduced) < tol.SLOPE * (np.abs(slopes) + np.abs(prices))] = 0.0
        pressed, natural = (np.where(reduced < 0, high, low) for low, high in ((lower, upper), own))
        duals[self._single] = self._bound_duals(reduced * (pressed != natural), pressed, least, most)
        prices += sums(self._columns, duals[self._single] * self._factors, len(prices))
        curvature, perspective = self._hessian.diagonal()[paired], np.zeros((3, size * count))
        best = np.clip(-prices[paired] / curvature, pairs.low, pairs.high)
        gains = (curvature * best / 2 + prices[paired]) * best
        perspective[:, paired] = curvature * z[paired] ** 2 * on * (1 - on) / 2, pairs.switches, gains
        costs = self._costs(np.append(x, y)) + perspective[0].reshape(size, count).sum(axis=1)
        return Batch(
            np.where(broken, np.nan, costs),
            y.reshape(size, count).T,
            np.vstack([np.ones(size), (duals * self._scales).reshape(size, height).T]),
            perspective.reshape(3, size, count).transpose(0, 2, 1) if len(paired) else None,
        )

    def _minimise(
        self, slopes: Floats, units: Floats, sides: Interval, box: Interval, elastic: bool
    ) -> tuple[Floats, Floats] | None:
        hessian, matrix, n = self._hessian.copy(), self._matrix.copy(), len(slopes)
        extent = np.nan_to_num(np.maximum(np.abs(box[0]), np.abs(box[1])), posinf=1.0)
        marginals = np.abs(slopes) + units * hessian.diagonal() * np.minimum(extent, LARGE)
        size = cost_scale(marginals[units > _FAINT])
        hessian.data *= units[hessian.indices] / size
        matrix.data *= units[matrix.indices]
        slopes = slopes / size
        if elastic:
            breaks = sp.eye_array(len(sides[0]), format="csr")
            breaks = sp.hstack([-breaks, breaks[:, sides[0] > -np.inf]])
            matrix, extra = sp.hstack([matrix, breaks], format="csr"), (0, breaks.shape[1])
            slopes = np.pad(slopes, extra, constant_values=_PENALTY * max(marginals.max() / size, 1.0))
            box = np.pad(box[0], extra), np.pad(box[1], extra, constant_values=np.inf)
            hessian.resize(len(slopes), len(slopes))
        found = qp.minimise(hessian, slopes, matrix, sides, box)
        # Smaller multipliers are what an interior-point method leaves on slack rows, and they spoil cuts.
        return found and (np.clip(found[0], *box)[:n], found[1] * size * (np.abs(found[1]) > tol.INTERIOR))

    def _bound_duals(self, reduced: Floats, pressed: Floats, least: Floats, most: Floats) -> Floats:
        """Each variable's reduced cost goes to one row that sets the bound it presses on."""
        columns, factors, rows = self._columns, self._factors, self._single
        duals = -reduced[columns] / factors
        sets = np.flatnonzero(np.where(duals > 0, most[rows], least[rows]) / factors == pressed[columns])
        chosen = np.zeros(len(rows), dtype=bool)
        chosen[sets[np.unique(columns[sets], return_index=True)[1]]] = True
        return np.where(chosen, duals, 0.0)
