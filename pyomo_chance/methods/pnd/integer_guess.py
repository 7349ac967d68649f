"""An integer guess of the solution, by cutting planes on the quantiles of the chance constraints.

Rounding changes which scenarios fail, so the discards of the continuous relaxation suit few integer points.
Here an integer problem is solved with tangents of the smoothed quantiles in place of the scenarios. These
cuts are valid if the feasible set of the chance constraints is convex, as it often nearly is.
"""

from dataclasses import replace

import numpy as np

from ...algorithms.deterministic.solving import open_session
from ...algorithms.pooling.pool import Pool
from ...core import Floats
from ...program import Functions
from .smoothed_guess import Guess, SmoothedQuantiles

# The cutting-plane loop solves at most this many integer problems.
MAX_CUTTING_ROUNDS = 40
# Continuous variables reach the boundary only in the limit, so a quantile may stay this share of a spread
# above zero.
ACCEPTED_VIOLATION = 0.02
# The smoothed quantile is no more exact than this relative gap, so a quick search asks for no finer one.
QUICK_GAP = 2e-3
# In a quick search, the first cut goes this share of a spread beyond the quantile. The depth grows by this
# factor in each round, so that few rounds are needed.
FIRST_CUT_DEPTH = 0.01
CUT_DEPTH_GROWTH = 1.5


def integer_point_near(pool: Pool, guess: Guess, quick: bool = False) -> Floats | None:
    """Return an integer point near a continuous guess, or None if the first integer problem has none.

    The point is the last one found, and need not satisfy the chance constraints.

    Args:
        pool: The pool of the integer program.
        guess: The guess, at which the first cuts are made.
        quick: Whether to solve each integer problem only roughly, and to cut ever deeper.
    """
    is_integer = pool.program.core.integer
    quantiles = SmoothedQuantiles(pool, guess.x)
    settings = pool.settings
    if quick:
        settings = replace(settings, rel_gap=max(QUICK_GAP, settings.rel_gap))
    problem = replace(guess.fixed_problem, integer=is_integer)
    session = open_session(problem, settings, linear=False, cuts=pool.linearize)
    accepted_violation = 0.0 if quick or is_integer.all() else ACCEPTED_VIOLATION

    x = None
    for round_number in range(MAX_CUTTING_ROUNDS):
        pool.settings.clock.check()
        depth = 0.0
        if quick:
            depth = FIRST_CUT_DEPTH * CUT_DEPTH_GROWTH**round_number
        if x is None:
            cuts = _quantile_cuts(quantiles, guess.x, depth, above=-np.inf)
        else:
            cuts = _quantile_cuts(quantiles, x, depth, above=accepted_violation)
        if not cuts:
            break
        session.add_rows(Functions.stack(cuts))
        solution = session.solve()
        if not solution.has_point:
            break
        x = solution.x
    return x


def _quantile_cuts(quantiles: SmoothedQuantiles, x: Floats, depth: float, above: float) -> list[Functions]:
    """Return a cut for each quantile above a level, with the smooth gradient and its exact value + depth."""
    cuts = []
    for row, quantile in quantiles.rows_with_exact_quantiles(x):
        if quantile > above and np.isfinite(row.level + quantile):
            cuts.append(row.function(quantile + depth))
    return cuts
