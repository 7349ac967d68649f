"""For models whose solves are dear: go straight to a guess, discard there, and descend in a few rounds.

A solve is dear with many chance constraints, with hundreds of dense columns, or with many integer variables.
"""

from contextlib import suppress

from ...algorithms.pooling.pool import Pool
from ...core import Ended, Floats, NotConvexError
from .fast import descend, jump
from .integers import discard_with_integers
from .smoothing import central_guess, guess_from

_MANY_CONSTRAINTS, MANY_INTEGERS = 4, 4
_FEW_DISCARDS = 10
"""With no more discards than this, a smoothed quantile says little."""
_JUMP, _BATCH, _ROUNDS = 0.97, 0.6, 12
_DENSE_JUMP, _DENSE_ROUNDS = 0.75, 5


def discard_directly(pool: Pool, earlier: Floats | None) -> bool:
    """False if the model is not of that kind, or if no answer was found. Nothing is then discarded."""
    rooms = [group.room for group in pool.chances if group.room]
    if max(rooms, default=0) <= _FEW_DISCARDS:
        return False
    with suppress(Ended, NotConvexError):
        if pool.program.core.integer.sum() > MANY_INTEGERS:
            if discard_with_integers(pool):
                return True
        elif (pool.is_dense or len(rooms) >= _MANY_CONSTRAINTS) and not pool.program.core.integer.any():
            return _from_the_centre(pool, None if pool.costs else earlier) or pool.start_again()
    return pool.start_again()


def _from_the_centre(pool: Pool, earlier: Floats | None) -> bool:
    if pool.costs is not None or not (
        pool.is_dense or earlier is not None
    ):  # This gives the path its first point, and cuts.
        pool.solve()
        pool.confirm()
    if (guess := (None if earlier is None else guess_from(pool, earlier)) or central_guess(pool)) is None:
        return False
    jump(pool, guess.x, (_DENSE_JUMP if pool.is_dense else _JUMP,))
    descend(pool, path=True, batch=_BATCH, rounds=_DENSE_ROUNDS if pool.is_dense else _ROUNDS)
    return not pool.confirm().point.shortfall
