"""The quadratic program (18) at one point."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...algorithms.smoothing.smooth_tail import SmoothTail
from ...core import Clock, Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, sums
from ...engines import qp
from ...program import Functions, Problem, no_rows
from ...program.quadratic import hessian_at
from .groups import SmoothConstraint, Snapshot
from .working_set import WorkingSet, kinked_scenarios, scenario_caps

_NEAR = 0.5
"""A rigid row is in the model from the start if it is within this many of its scales of its limit."""
_LARGEST = 1e8
"""Stands for an infinite value or slope of a row."""

RowWeights = tuple[Any, Any, Any]
"""The paper's mu-bar: scenarios, rows, and the share that each such row has in its scenario's multiplier."""


@dataclass(frozen=True)
class Iterate:
    """A point. `violations` has that of each smooth row and, last, the largest of all other rows."""

    x: Floats
    cost: float
    views: list[Snapshot]
    violations: Floats

    def merit(self, penalties: Floats) -> float:
        """The l1 penalty function (16)."""
        total = self.cost + float(penalties @ self.violations)
        return total if np.isfinite(total) else np.inf


@dataclass(frozen=True)
class Multipliers:
    """Those of the smooth rows and the nonlinear ones, and the `RowWeights` by constraint, as (19) needs."""

    smooth: Floats
    curved: Floats
    rows: dict[int, RowWeights] = field(default_factory=dict)


@dataclass(frozen=True)
class Step:
    """The answer of the quadratic program.

    Attributes:
        value: The model's objective without penalties, less the cost at the point.
        slacks, prices: The violation that is left and the multiplier, for each penalty.
        levels, curved: The model's values of the smooth rows and of the nonlinear ones.
        kkt_error: The norm (20) of the Lagrangian's gradient at the point, or the complementarity
            if that is larger, as a share of the cost's gradient.
    """

    move: Floats
    value: float
    slacks: Floats
    prices: Floats
    levels: Floats
    curved: Floats
    multipliers: Multipliers
    kkt_error: float


@dataclass(frozen=True)
class _Block:
    """The rows of one working set. These come from its pairs `rigid`, then `capped`, then `rivals`."""

    rows: Functions
    rigid: Ints
    capped: Ints = field(default_factory=lambda: NO_INDICES)
    rivals: Ints = field(default_factory=lambda: NO_INDICES)
    kink_of_rival: Ints = field(default_factory=lambda: NO_INDICES)
    kink_weights: Floats = field(default_factory=lambda: np.zeros(0))


class QuadraticModel:
    """Moves are in `units`. Its columns are the move, a slack for each penalty, and the kinks z."""

    def __init__(
        self,
        core: Problem,
        curved: Functions,
        sets: list[WorkingSet],
        point: Iterate,
        units: Floats,
        last: Multipliers,
        clock: Clock,
    ) -> None:
        self._clock = clock
        self._core, self._sets, self.point, self._units, x = core, sets, point, units, point.x
        self._slope, self._curved = core.objective.gradient(x) * units, self._linearised(curved)
        self._linear = core.linear_part()
        self._linear_rows = self._linearised(self._linear.rows)
        self._gradients = np.zeros((len(sets), len(x)))
        self._curvature: Floats = np.zeros((len(x), len(x)))
        self._bands: dict[int, sp.csr_array] = {}
        self._cache: dict[int, Functions] = {}
        parts = [core.objective, *([curved.total(last.curved)] if len(last.curved) else [])]
        for i, (own, view) in enumerate(zip(sets, point.views, strict=True)):
            near = np.flatnonzero(view.peaks > -_NEAR)
            own.include(view.peak_scenarios[near], own.group.rigid[near])
            if view.smooth is not None and len(view.smooth.scenarios):
                parts += self._add_smooth_row(i, view.smooth, last)
        total = Functions.stack(parts).total(np.ones(len(parts))).widen(len(x))
        if total.terms:
            self._curvature += hessian_at(total, x, tol.DIFFERENCE * units).toarray() * units * units[:, None]
        self._curvature = convexified(self._curvature)

    def _add_smooth_row(self, i: int, smooth: SmoothTail, last: Multipliers) -> list[Functions]:
        """Set a smooth row's gradient and add its term of (19). Returns the rest of its Hessian, as rows."""
        group, price = self._sets[i].group, last.smooth[i]
        rows = self._rows(group, smooth.scenarios, self.point.views[i].top[smooth.scenarios])
        gradients = self._bands[i] = self._linearised(rows).linear
        self._gradients[i] = smooth.slopes @ gradients
        if group.column is not None:
            self._gradients[i, group.column] -= self._units[group.column] / group.scales[0]
        if price <= 0:
            return []
        if i in last.rows:
            scenarios, which, shares = (
                part[np.isin(last.rows[i][0], smooth.scenarios)] for part in last.rows[i]
            )
            at = (np.searchsorted(smooth.scenarios, scenarios), np.arange(len(shares)))
            weights = sp.csr_array((shares, at), shape=(len(smooth.scenarios), len(shares)))
            weighted = weights @ self._linearised(self._rows(group, scenarios, which)).linear
            gradients = sp.csr_array(sp.diags_array(1 - weights.sum(axis=1)) @ gradients + weighted)
        columns, curvature = smooth.hessian(gradients)
        self._curvature[np.ix_(columns, columns)] += price * curvature
        return [rows.total(price * smooth.slopes)]

    def _rows(self, group: SmoothConstraint, scenarios: Ints, rows: Ints) -> Functions:
        return group.table.functions(scenarios, rows).scaled(1 / group.scales[rows])

    def _linearised(self, rows: Functions) -> Functions:
        """The rows' tangents, as functions of the move."""
        x, slopes = self.point.x, rows.jacobian(self.point.x)
        data = np.nan_to_num(slopes.data * self._units[slopes.indices], posinf=_LARGEST, neginf=-_LARGEST)
        linear = sp.csr_array((data, slopes.indices, slopes.indptr), (len(rows), len(x)))
        return Functions(np.nan_to_num(rows.values(x), posinf=_LARGEST), linear)

    def _pair_rows(self, i: int) -> Functions:
        own, rows = self._sets[i], self._cache.get(i, no_rows(len(self._units)))
        if len(rows) < len(own):
            scenarios, which = (part[len(rows) :] for part in own.pairs())
            rows = self._cache[i] = Functions.stack(
                [rows, self._linearised(self._rows(own.group, scenarios, which))]
            )
        return rows

    def _block(self, i: int, radius: float, first_kink: int) -> _Block:
        own, view, rows = self._sets[i], self.point.views[i], self._pair_rows(i)
        group, (scenarios, which) = own.group, own.pairs()
        is_rigid = np.isin(which, group.rigid)
        rigid = np.intersect1d(np.flatnonzero(is_rigid), group.counts(scenarios))
        parts = [rows.take(rigid).minus_columns(len(self._units) + len(self._sets))]
        if view.smooth is None or i not in self._bands:
            return _Block(parts[0], rigid)
        (sampled, stride), caps = kinked_scenarios(view), scenario_caps(group, view, radius)[scenarios]
        capped = np.flatnonzero(~is_rigid & (caps < np.inf) & group.is_joint)
        parts.append(Functions(rows.constant[capped] - caps[capped], rows.linear[capped]))
        # These rows are (18d), with z as the amount by which another row overtakes the scenario's largest.
        rivals = np.flatnonzero(~is_rigid & np.isin(scenarios, sampled) & (which != view.top[scenarios]))
        at = np.searchsorted(view.smooth.scenarios, scenarios[rivals])
        kinks, kink = np.unique(at, return_inverse=True)
        slopes = sp.csr_array(rows.linear[rivals] - self._bands[i][at])
        lead = Functions(rows.constant[rivals] - view.worst[scenarios[rivals]], slopes)
        parts.append(lead.minus_columns(first_kink + kink))
        return _Block(Functions.stack(parts), rigid, capped, rivals, kink, stride * view.smooth.slopes[kinks])

    def solve(self, penalties: Floats, radius: float, errors: tuple[Any, Any] = (0.0, 0.0)) -> Step | None:
        """`errors` are added to the smooth and to the nonlinear rows, for a second-order correction."""
        n, count, x, blocks = len(self._units), len(self._sets), self.point.x, list[_Block]()
        for i in range(count):
            blocks.append(self._block(i, radius, n + count + 1 + sum(len(b.kink_weights) for b in blocks)))
        kinks = sp.block_diag([sp.csr_array((0, 0)), *(b.kink_weights[None, :] for b in blocks)])
        levels = np.maximum(np.array([view.level for view in self.point.views]) + errors[0], -_LARGEST / 100)
        smooth = sp.hstack(
            [sp.csr_array(self._gradients), -sp.eye_array(count, count + 1), kinks], format="csr"
        )
        curved = replace(self._curved, constant=self._curved.constant + errors[1])
        limited = [Functions.affine(smooth, levels), curved.minus_columns(n + count)]
        limited += [block.rows for block in blocks]
        room = [(end - x) / self._units for end in (self._core.lower, self._core.upper)]
        problem = Problem.box(np.maximum(room[0], -radius), np.minimum(room[1], radius))
        problem = problem.with_columns(smooth.shape[1] - n, 0.0, np.inf).with_rows(Functions.stack(limited))
        problem = problem.with_rows(self._linear_rows, self._linear.row_lower, self._linear.row_upper)
        size = np.abs(self._slope).max(initial=0.0) or penalties.max()
        if (found := self._minimise(problem, np.concatenate([self._slope, penalties]), size)) is None:
            return None
        (z, duals), move = found, found[0][:n]
        prices, multipliers, binding = self._read_multipliers(duals, blocks)
        residual = self._slope + (binding @ problem.rows.linear)[:n]
        error = np.abs(residual) * np.minimum(np.where(residual > 0, -room[0], room[1]), 1.0)
        values = problem.rows.values(np.where((np.arange(len(z)) - n) // (count + 1) == 0, z, 0.0))
        ends = np.where(binding > 0, problem.row_upper, problem.row_lower)
        slackness = np.abs(binding) @ np.abs(np.where(np.isfinite(ends), ends, values) - values)
        return Step(
            move * self._units,
            float(self._slope @ move + move @ self._curvature @ move / 2),
            np.where(z[n : n + count + 1] > tol.SIMPLEX, z[n : n + count + 1], 0.0),
            prices,
            levels + self._gradients @ move + kinks @ z[n + count + 1 :],
            curved.values(move),
            multipliers,
            float(max(error.max(initial=0.0), slackness) / size),
        )

    def _minimise(self, problem: Problem, costs: Floats, size: float) -> tuple[Floats, Floats] | None:
        rows, box = problem.rows, (problem.lower, problem.upper)
        curvature = sp.csr_array(self._curvature / size)
        curvature.resize(problem.width, problem.width)
        costs = np.pad(costs, (0, problem.width - len(costs))) / size
        sides = (problem.row_lower - rows.constant, problem.row_upper - rows.constant)
        for accuracy in (tol.INTERIOR, tol.FALLBACK):
            if found := qp.minimise(curvature, costs, rows.linear, sides, box, accuracy, self._clock):
                return np.clip(found[0], *box), found[1] * size
        return None

    def _read_multipliers(self, duals: Floats, blocks: list[_Block]) -> tuple[Floats, Multipliers, Floats]:
        """The price of each penalty, the multipliers for the next model, and the duals without the caps'."""
        count, binding = len(blocks), duals.copy()
        start, least = count + len(self._curved), tol.DUAL * duals.max(initial=0.0)
        multipliers = Multipliers(duals[:count], np.maximum(duals[count:start], 0.0))
        hard = duals[count:start].sum()
        for i, (own, block) in enumerate(zip(self._sets, blocks, strict=True)):
            mine = binding[start : (start := start + len(block.rows))]
            own.ages[np.concatenate([block.rigid, block.capped, block.rivals])[mine > least]] = 0.0
            rigid, capped, rivals = np.split(mine, np.cumsum([len(block.rigid), len(block.capped)]))
            hard, capped[:] = hard + rigid.sum(), 0.0  # The caps belong to the trust region.
            if len(rivals) and duals[i] > least:
                scenarios, rows = (part[block.rivals] for part in own.pairs())
                shares = np.clip(rivals / (duals[i] * block.kink_weights[block.kink_of_rival]), 0.0, 1.0)
                tops, rest = np.unique(scenarios), np.maximum(1 - sums(block.kink_of_rival, shares), 0.0)
                rows = np.append(rows, self.point.views[i].top[tops])
                multipliers.rows[i] = (np.append(scenarios, tops), rows, np.append(shares, rest))
        return np.append(duals[:count], hard), multipliers, binding


def convexified(matrix: Floats) -> Floats:
    """Negative eigenvalues become zero, as in (21). The paper does this to a matrix of scenarios by
    scenarios; here it is done after multiplying out, where the matrix is small."""
    coupled = np.flatnonzero(np.count_nonzero(matrix, axis=0) > (matrix.diagonal() != 0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(coupled, coupled)])
    result = np.diag(np.maximum(matrix.diagonal(), 0.0))
    result[np.ix_(coupled, coupled)] = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return result
