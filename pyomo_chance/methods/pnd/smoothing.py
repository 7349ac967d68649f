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

from ...algorithms.deterministic import open_session
from ...algorithms.newton import Estimate, TailRow, newton
from ...algorithms.pooling.pool import Pool
from ...algorithms.smooth_tail import ranked_quantile
from ...core import Floats
from ...program import Functions, Problem

_MOST_CUTS = 40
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
        x, fixed, prices = pool.point.x, pool.program.core, []
        for index, group in enumerate(pool.groups):
            spread = group.spread(x)
            scenarios, rows, duals, _ = pool.master.pooled(index)
            rigid = (spread[rows] < _RIGID * group.tolerance[rows]) | (not group.allowance.mass)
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
    found = newton(guess.fixed, lambda x: [row for row, _ in quantiles.at(x)], start, pool.settings)
    prices[active] = found.prices
    return Guess(found.x, prices, guess.fixed, found.settled)


def make_integer(pool: Pool, guess: Guess) -> Floats | None:
    """An integer point near the relaxation's guess, by cutting planes on the quantile.

    Rounding changes which scenarios fail, so the relaxation's discards suit few integer points.
    The cuts are valid if the chance constraints' feasible set is convex, as it often nearly is.
    """
    core, quantiles, found = pool.program.core, _Quantiles(pool, guess.x), None
    session = open_session(replace(guess.fixed, integer=core.integer), pool.settings, False, pool.cuts)
    for _ in range(_MOST_CUTS):
        pool.settings.clock.check()
        slack = -np.inf if found is None else 0.0 if core.integer.all() else _NEARLY
        levels = [(row, plain()) for row, plain in quantiles.at(guess.x if found is None else found)]
        cuts = [row.function(v) for row, v in levels if v > slack and np.isfinite(row.level + v)]
        if not cuts:
            break
        session.add_rows(Functions.stack(cuts))
        if not (solution := session.solve()).has_point:
            break
        found = solution.x
    return found
