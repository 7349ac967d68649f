"""A guess of the answer from a smoothed quantile, which tells the fast rule what to discard first.

Discarding moves x slowly, as each step is decided by the few support scenarios. A weighted mean of the
scenarios ranked around the budget is a far less noisy picture of the quantile, and a few Newton steps on
it find the right region.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...algorithms.deterministic.solving import open_session
from ...algorithms.pooling.pool import Pool
from ...algorithms.smoothing.newton import Estimate, TailRow, central_estimate, central_point, newton
from ...algorithms.smoothing.smooth_tail import ranked_quantile
from ...core import Floats
from ...core.arrays import spread_sample
from ...program import Functions, Problem, no_rows

_MOST_CUTS = 40
_FIRST_DEPTH, _DEEPENING = 0.01, 1.5
"""How far beyond the quantile a cut goes, as a share of the spread, and how that grows from cut to cut."""
_ROBUST_ROWS = 500
_RIGID = 10
"""Discarding cannot relax a row that varies by less than this many of its tolerances."""
_NEARLY = 0.02
"""Continuous variables reach the boundary only in the limit, so this share of a spread may be missing."""


@dataclass(frozen=True)
class Guess:
    """A point, with what it takes to refine it on more scenarios.

    Attributes:
        prices: For each chance constraint, the cost of moving all its rows by their spread.
        fixed: The deterministic rows, and the scenario rows that discarding does not relax.
        settled: Whether the smoothed quantile has its optimum here.
    """

    x: Floats
    prices: Floats
    fixed: Problem
    settled: bool = False

    @staticmethod
    def from_pool(pool: Pool) -> Guess:
        x, fixed, prices = pool.point.x, pool.core, []
        for index, group in enumerate(pool.groups):
            spread = group.spread(x)
            scenarios, rows, duals, _ = pool.master.pooled(index)
            rigid = ((spread[rows] < _RIGID * group.tolerance[rows]) & (len(spread) > 1)) | (
                not group.allowance.mass
            )
            fixed = fixed.with_rows(group.table.functions(scenarios[rigid], rows[rigid]))
            prices.append(float(np.maximum(duals, 0) @ (spread[rows] * ~rigid)))
        return Guess(x, np.array(prices[: len(pool.chances)]), fixed)


class _Quantiles:
    """The chance constraints that may still discard, with each row measured by its spread at one point."""

    def __init__(self, pool: Pool, x: Floats) -> None:
        self._scenarios, self._groups = pool.program.scenarios, [g for g in pool.chances if g.room]
        for group in self._groups:
            group.tolerance = group.table.tolerances(x)
        self._spreads = [group.spread(x) for group in self._groups]

    def rows(self, x: Floats) -> list[TailRow]:
        return [row for row, _ in self.at(x)]

    def at(self, x: Floats) -> Iterator[tuple[TailRow, Callable[[], float]]]:
        """Each one's smoothed quantile, with a function that gives its plain one."""
        for group, spread in zip(self._groups, self._spreads, strict=True):
            scores = group.scores(x, group.tolerance, spread)
            mass = min(group.allowance.mass, group.allowance.count)
            tail = ranked_quantile(scores, self._scenarios, mass, len(x))
            plain = partial(self._scenarios.quantile, scores, 1 - mass / self._scenarios.size)
            yield TailRow(tail, group.table, x, spread), plain


def refine(pool: Pool, guess: Guess) -> Guess:
    """Take Newton steps on the pool's scenarios."""
    active, prices = np.flatnonzero([g.room > 0 for g in pool.chances]), guess.prices.copy()
    if not prices[active].any():
        return replace(guess, settled=False)
    quantiles, start = _Quantiles(pool, guess.x), Estimate(guess.x, prices[active])
    found = newton(guess.fixed, quantiles.rows, start, pool.settings)
    prices[active] = found.prices
    return Guess(found.x, prices, guess.fixed, found.settled)


def central_guess(pool: Pool) -> Guess | None:
    """Newton steps from a point inside the bounds. No scenario's own row has a say in where they lead."""
    x = central_point(_fixed_rows(pool), pool.settings)
    return None if x is None else guess_from(pool, x)


def _fixed_rows(pool: Pool) -> Problem:
    """The core, with a sample of the rows that hold in every scenario."""
    fixed = pool.core.relaxed()
    for group in (g for g in pool.groups if not g.room):
        scenarios = spread_sample(group.table.size, 1 + _ROBUST_ROWS // len(group.table.rows))
        fixed = fixed.with_rows(group.table.take(scenarios[group.kept[scenarios]]).all_functions())
    return fixed


def guess_from(pool: Pool, x: Floats) -> Guess | None:
    """Newton steps from a point that comes without prices."""
    fixed, quantiles, active = (
        _fixed_rows(pool),
        _Quantiles(pool, x),
        np.array([g.room > 0 for g in pool.chances]),
    )
    if (start := central_estimate(fixed, quantiles.rows, x, pool.settings)) is None:
        return None
    found, prices = newton(fixed, quantiles.rows, start, pool.settings), np.zeros(len(active))
    prices[active] = found.prices
    return Guess(found.x, prices, fixed, found.settled)


def quantile_tangents(pool: Pool, x: Floats) -> Functions:
    """Each chance constraint's quantile as a linear function near a point, in units of its spread."""
    levels = [(row, plain()) for row, plain in _Quantiles(pool, x).at(x)]
    rows = [row.function(level).tangents(x) for row, level in levels if np.isfinite(row.level + level)]
    return Functions.stack([no_rows(len(x)), *rows])


def make_integer(pool: Pool, guess: Guess, gap: float | None = None) -> Floats | None:
    """An integer point near the relaxation's guess, by cutting planes on the quantile.

    Rounding changes which scenarios fail, so the relaxation's discards suit few integer points.
    The cuts are valid if the chance constraints' feasible set is convex, as it often nearly is.
    With a `gap`, each problem is solved only that far, and cuts go ever deeper so that few are needed.
    """
    core, quantiles, found = pool.program.core, _Quantiles(pool, guess.x), None
    settings = (
        pool.settings if gap is None else replace(pool.settings, rel_gap=max(gap, pool.settings.rel_gap))
    )
    session = open_session(replace(guess.fixed, integer=core.integer), settings, False, pool.cuts)
    for count in range(_MOST_CUTS):
        pool.settings.clock.check()
        slack = -np.inf if found is None else 0.0 if core.integer.all() or gap else _NEARLY
        levels = [(row, plain()) for row, plain in quantiles.at(guess.x if found is None else found)]
        depth = 0.0 if gap is None else _FIRST_DEPTH * _DEEPENING**count
        cuts = [row.function(v + depth) for row, v in levels if v > slack and np.isfinite(row.level + v)]
        if not cuts:
            break
        session.add_rows(Functions.stack(cuts))
        if not (solution := session.solve()).has_point:
            break
        found = solution.x
    return found
