"""Many integer variables: choose them on the smoothed quantile, and then discard with them fixed."""

from dataclasses import replace

from ...algorithms.pooling.pool import Pool
from .fast import descend, jump, relaxed_guess
from .restarts import better_neighbour, is_allowed
from .smoothing import central_guess, make_integer, quantile_tangents

_GAP = 2e-3
"""The smoothed quantile is no more exact than this, so neither need its integer problems be."""
_MOST_MOVES = 30


def discard_with_integers(pool: Pool) -> bool:
    """False if no answer was found."""
    guess = (None if pool.costs else central_guess(pool)) or relaxed_guess(pool)
    x = None if guess is None else make_integer(pool, guess, _GAP)
    if x is None:
        return False
    for _ in range(_MOST_MOVES if is_allowed(pool, x) else 0):
        if (neighbour := better_neighbour(pool, x, quantile_tangents(pool, x))) is None:
            break
        x = neighbour
    stated = pool.stated
    fixed = pool.variant(
        replace(stated, core=stated.core.with_integers_at(x[: stated.core.width])), listens=True
    )
    jump(fixed, x, (1.0,))
    descend(fixed)
    pool.master.solves += fixed.master.solves
    return not fixed.confirm().point.shortfall
