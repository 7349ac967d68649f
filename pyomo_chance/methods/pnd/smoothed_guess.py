"""Guesses of the solution from a smoothed quantile, which tell the fast rule what to discard first.

Discarding moves x slowly, as each step is decided by the few support scenarios. But a chance constraint
also says that a quantile of its worst row is at most zero. A weighted mean of the scenarios that are ranked
around the budget is a far less noisy picture of that quantile, and a few Newton steps on it find the right
region.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.pooling.constraint import SampledConstraint
from ...algorithms.pooling.pool import Pool
from ...algorithms.smoothing.newton import (
    Estimate,
    TailRow,
    central_point,
    estimate_duals_at,
    take_newton_steps,
)
from ...algorithms.smoothing.smooth_tail import ranked_quantile
from ...core import Bools, Floats
from ...core.arrays import stratified_indices
from ...program import Problem

# In the Newton steps, a sample of about this many rows stands for a constraint that can discard nothing.
NUM_SAMPLED_ROWS = 500
# Discarding cannot relax a row whose spread is less than this many of its tolerances.
MIN_RELAXABLE_SPREAD = 10


@dataclass(frozen=True)
class Guess:
    """A guess of the solution, with what it takes to refine it on more scenarios.

    Attributes:
        x: The point.
        duals: For each chance constraint, the cost of moving all of its rows by their spread.
        fixed_problem: The objective, the deterministic rows, and scenario rows that discarding cannot relax.
        converged: Whether the problem with the smoothed quantiles has its optimum here.
    """

    x: Floats
    duals: Floats
    fixed_problem: Problem
    converged: bool = False


class SmoothedQuantiles:
    """The chance constraints that may still discard, each as one smooth row `quantile <= 0`.

    The quantile is that of the scenarios' scores. These measure each row in units of its spread at
    `reference_x`, where the constraints' tolerances are reset too.
    """

    def __init__(self, pool: Pool, reference_x: Floats) -> None:
        self._scenarios = pool.program.scenarios
        self._chances = [chance for chance in pool.chances if chance.discards_left]
        for chance in self._chances:
            chance.tolerance = chance.table.tolerances(reference_x)
        self._spreads = [chance.spread(reference_x) for chance in self._chances]

    def rows(self, x: Floats) -> list[TailRow]:
        """Return the smooth rows at a point."""
        rows = []
        for chance, spread in zip(self._chances, self._spreads, strict=True):
            scores = chance.scores(x, chance.tolerance, spread)
            rows.append(self._smooth_row(chance, scores, x, spread))
        return rows

    def rows_with_exact_quantiles(self, x: Floats) -> list[tuple[TailRow, float]]:
        """Return each smooth row at a point, with the quantile that it approximates."""
        pairs = []
        for chance, spread in zip(self._chances, self._spreads, strict=True):
            scores = chance.scores(x, chance.tolerance, spread)
            row = self._smooth_row(chance, scores, x, spread)
            probability = 1 - _tail_mass(chance) / self._scenarios.size
            pairs.append((row, self._scenarios.quantile(scores, probability)))
        return pairs

    def _smooth_row(self, chance: SampledConstraint, scores: Floats, x: Floats, spread: Floats) -> TailRow:
        tail = ranked_quantile(scores, self._scenarios, _tail_mass(chance), len(x))
        return TailRow(tail, chance.table, x, spread)


def _tail_mass(chance: SampledConstraint) -> float:
    return min(chance.budget.mass, chance.budget.count)


def guess_at_pool_point(pool: Pool) -> Guess:
    """Return a pool's last solution as a guess, with the duals and the fixed rows that its master shows."""
    x = pool.point.x
    fixed_problem = pool.core
    duals = []
    for index, constraint in enumerate(pool.constraints):
        spread = constraint.spread(x)
        pooled = pool.master.pooled_rows(index)
        is_fixed = _cannot_be_relaxed(constraint, spread)[pooled.rows]
        fixed_rows = constraint.table.functions(pooled.scenarios[is_fixed], pooled.rows[is_fixed])
        fixed_problem = fixed_problem.with_rows(fixed_rows)
        duals.append(float(np.maximum(pooled.duals, 0) @ (spread[pooled.rows] * ~is_fixed)))
    return Guess(x, np.array(duals[: len(pool.chances)]), fixed_problem)


def _cannot_be_relaxed(constraint: SampledConstraint, spread: Floats) -> Bools:
    """Mark all rows if there is no budget, and otherwise those of a joint constraint that hardly vary."""
    if not constraint.budget.mass:
        return np.ones(len(spread), dtype=bool)
    if len(spread) == 1:
        return np.zeros(1, dtype=bool)
    return spread < MIN_RELAXABLE_SPREAD * constraint.tolerance


def refine_guess(pool: Pool, guess: Guess) -> Guess:
    """Take Newton steps on the pool's scenarios, from a guess that was made on other scenarios."""
    may_discard = _may_discard(pool)
    if not guess.duals[may_discard].any():
        return replace(guess, converged=False)
    quantiles = SmoothedQuantiles(pool, guess.x)
    start = Estimate(guess.x, guess.duals[may_discard])
    estimate = take_newton_steps(guess.fixed_problem, quantiles.rows, start, pool.settings)
    duals = guess.duals.copy()
    duals[may_discard] = estimate.duals
    return Guess(estimate.x, duals, guess.fixed_problem, estimate.converged)


def guess_from_centre(pool: Pool) -> Guess | None:
    """Take Newton steps from a point well inside the bounds. No single scenario decides where they lead."""
    x = central_point(_fixed_problem(pool), pool.settings)
    if x is None:
        return None
    return guess_from_point(pool, x)


def guess_from_point(pool: Pool, x: Floats) -> Guess | None:
    """Take Newton steps from a point that comes without duals. Return None if none can be estimated."""
    fixed_problem = _fixed_problem(pool)
    quantiles = SmoothedQuantiles(pool, x)
    start = estimate_duals_at(fixed_problem, quantiles.rows, x, pool.settings)
    if start is None:
        return None
    estimate = take_newton_steps(fixed_problem, quantiles.rows, start, pool.settings)
    duals = np.zeros(len(pool.chances))
    duals[_may_discard(pool)] = estimate.duals
    return Guess(estimate.x, duals, fixed_problem, estimate.converged)


def _may_discard(pool: Pool) -> Bools:
    return np.array([chance.discards_left > 0 for chance in pool.chances], dtype=bool)


def _fixed_problem(pool: Pool) -> Problem:
    """Return the relaxed core, with a sample of the rows of each constraint that can discard nothing."""
    problem = pool.core.relaxed()
    for constraint in pool.constraints:
        if constraint.discards_left:
            continue
        table = constraint.table
        sample = stratified_indices(table.size, 1 + NUM_SAMPLED_ROWS // len(table.rows))
        kept_sample = sample[constraint.kept[sample]]
        problem = problem.with_rows(table.take(kept_sample).all_functions())
    return problem
