"""Integer recourse after a first stage with few possible values: the master is a table of them all.

The table holds each scenario's best cut at each point. The point with the least bound gets one more batch of
its scenarios solved, until it is rejected or proven: first relaxed, then whole to a loose gap, then exactly.
Most are rejected after a small part of a pass, as in Blanchot et al., "The Benders by Batch Algorithm".
"""

import math

import numpy as np

from ...core import Ended, Floats, Ints, Status, gap_closed, tolerances as tol
from ...engines import Settings
from ...program import Program
from ...program.check import clean_answer
from .integer import IntegerOracle

_MOST_POINTS, _MOST_CELLS = 2**17, 2**24
"""The table has at most so many points, and so many pairs of a point and a scenario."""
_LEAST_BATCH, _FEWEST_BATCHES = 8, 8
"""A point's batches double in size from the first number, but a pass has at least the second."""
_RELAXED, _LOOSE, _EXACT, _DONE = range(4)


def is_enumerable(program: Program) -> bool:
    """It takes a linear first stage whose only risk measure is the expected recourse, in the objective."""
    core, is_decision = program.core, ~program.is_risk
    if len(program.risks) != 1 or program.robust or not (program.has_expected_recourse and program.is_linear):
        return False
    risk, counts = program.risks[0], (core.upper - core.lower + 1)[is_decision]
    slope = risk.multiple * core.objective.gradient(core.lower)[risk.column]
    if core.rows.uses()[risk.column] or slope <= 0 or not (counts >= 1).all():
        return False
    is_few = np.log2(counts).sum() <= math.log2(min(_MOST_POINTS, _MOST_CELLS / program.scenarios.size))
    return bool(is_few and (core.integer | (core.lower == core.upper))[is_decision].all())


def _feasible_points(program: Program) -> Floats:
    core, lower = program.core, np.where(program.is_risk, 0.0, program.core.lower)
    counts = np.where(program.is_risk, 1, core.upper - lower + 1).astype(np.intp)
    points = lower + np.arange(counts.prod())[:, None] // (np.cumprod(counts) // counts) % counts
    values = core.rows.constant + points @ core.rows.linear.T
    excess = np.maximum(values - core.row_upper, core.row_lower - values)
    return points[(excess <= tol.SIMPLEX * (1 + abs(core.rows.constant))).all(axis=1)]


def _costs(program: Program, points: Floats) -> tuple[Floats, Floats]:
    """Each point's cost without its recourse, and the weight of each scenario's recourse cost."""
    core, (risk,), origin = program.core, program.risks, np.zeros(program.core.width)
    slopes, shares = core.objective.gradient(origin), program.scenarios.mass / program.scenarios.size
    assert risk.rest is not None
    means, first = program.table(risk.rest).mean_features(shares)[:, None], np.zeros(1, dtype=np.intp)
    rest = risk.rest.instantiate(means, first, first).widen(core.width)
    own = points @ slopes + slopes[risk.column] * (rest.constant + points @ rest.gradient(origin))
    return core.cost(origin) + own, slopes[risk.column] * risk.multiple * shares


class Enumeration:
    """It uses the oracle's evaluators and its incumbent."""

    def __init__(self, program: Program, oracle: IntegerOracle, settings: Settings) -> None:
        self._program, self._oracle, self._settings, self._best = program, oracle, settings, oracle.incumbent
        self._points, size = _feasible_points(program), program.scenarios.size
        self._own, self._weights = _costs(program, self._points)
        points, self._order = len(self._points), np.random.default_rng(0).permutation(size)
        # A floor under each scenario's cost at each point.
        self._floors = np.full((size, points), -tol.HUGE)
        # How many solves each point has had, and its cost as far as they tell.
        self._solves, self._estimates = np.zeros(points, dtype=np.intp), np.full(points, np.inf)
        self._first, self._y, self._gaps = dict[int, int](), dict[int, Floats](), dict[int, Floats]()

    def run(self) -> Status:
        best, clock, point = self._best, self._settings.clock, len(self._points) - 1
        halfway = clock.remaining / 2
        while point >= 0:
            clock.check()
            self._step(point)
            bounds = self._own + self._weights @ self._floors
            point = int(bounds.argmin())
            if bounds[point] == math.inf:
                break
            best.raise_bound(float(bounds[point]) if bounds[point] > -tol.FARTHEST else -math.inf)
            clock.step(best.cost, best.bound, f"{len(self._first):,} points tried")
            if gap_closed(best.cost, best.bound, self._settings.rel_gap) or self._phase(point) == _DONE:
                return Status.OPTIMAL
            # The search has no answer until near its end, which a time limit may not wait for.
            if best.x is None and clock.remaining < halfway:
                point = self._most_promising(point)
        return Status.INFEASIBLE

    def _phase(self, point: int) -> int:
        return int(self._solves[point]) // len(self._order)

    def _most_promising(self, otherwise: int) -> int:
        estimates = np.where(self._own < np.inf, self._estimates, np.inf)
        return int(estimates.argmin()) if estimates.min() < np.inf else otherwise

    def _step(self, point: int) -> None:
        """Points begin with different scenarios, so that all get cuts."""
        if point not in self._first:
            self._first[point] = self._oracle.evaluations * _LEAST_BATCH
            self._oracle.evaluations += 1
        size, solves, phase = len(self._order), int(self._solves[point]), self._phase(point)
        count = min(max(min(solves, size // _FEWEST_BATCHES), _LEAST_BATCH), size - solves % size)
        self._solves[point] += count
        solved = self._order[(self._first[point] + np.arange(solves % size + count)) % size]
        if phase == _RELAXED:
            self._solve_relaxed(point, np.sort(solved[-count:]))
            share = max(self._weights[solved].sum() / self._weights.sum(), tol.MASS)
            self._estimates[point] = (
                self._own[point] + self._weights[solved] @ self._floors[solved, point] / share
            )
        else:
            self._solve_whole(point, np.sort(solved[-count:]), phase)

    def _solve_relaxed(self, point: int, batch: Ints) -> None:
        assert self._oracle.evaluator is not None
        x = self._points[point]
        found = self._oracle.evaluator.solve(x, True, batch)
        if not (found.costs[batch] > -math.inf).all():
            raise Ended(Status.FAILED)
        if len(at := np.flatnonzero(found.infeasible)):
            violations = found.violations[at, None] + found.slopes[at] @ (self._points - x).T
            self._own[(violations > tol.LENIENT * tol.VIOLATED).any(axis=0)] = self._own[point] = math.inf
        at = np.flatnonzero(np.isfinite(found.costs))
        planes = found.slopes[at] @ (self._points - x).T
        planes += found.costs[at, None]
        self._floors[at] = np.maximum(self._floors[at], planes, out=planes)

    def _solve_whole(self, point: int, batch: Ints, phase: int) -> None:
        gaps = self._gaps.setdefault(point, np.full(len(self._weights), np.inf))
        at, evaluator = batch[gaps[batch] > 0], self._oracle.loose if phase == _LOOSE else self._oracle.exact
        found = evaluator.solve(self._points[point], True, at)
        if found.infeasible.any():
            self._own[point] = math.inf
            return
        if not np.isfinite(found.costs[at]).all():
            raise Ended(Status.FAILED)
        gaps[at], self._floors[at, point] = found.gaps[at], found.costs[at] - found.gaps[at]
        self._y.setdefault(point, np.zeros(found.y.shape))[at] = found.y[at]
        if self._phase(point) >= _EXACT:
            x, y = clean_answer(self._program, self._points[point], self._y[point].copy())
            self._best.offer(self._program.core.cost(x), x, y)
