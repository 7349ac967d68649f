"""For models whose solves are dear: go straight to a guess, discard there, and descend in a few rounds.

A solve is dear with many chance constraints, with hundreds of dense columns, or with many integer variables.
"""

from contextlib import suppress

from ...algorithms.pooling.pool import Pool
from ...core import Ended, Floats, NotConvexError
from ...program import Program
from .fast import descend, improve, jump
from .integers import discard_with_integers
from .smoothing import central_guess, guess_from

_MANY_CONSTRAINTS = 4
_MANY_INTEGERS, _MANY_IF_ROUGH = 4, 25
"""The quantile of joint rows or of discrete data is a rougher guide, so it needs the second number."""
_EFFORT = 600
"""The solves that local search may use, times the number of chance constraints."""
_FEW_DISCARDS = 10
"""With no more discards than this, a smoothed quantile says little."""
_WIDE_WORK = 25_000
"""From this many discards times variables on, the full search of a wide model takes many seconds."""
_SCHEDULE = (0.97, 0.6, 12)
"""The share of the budget that is discarded at the guess, that of the rest in each round, and the rounds."""
_ROUNDS_WORK, _LEAST_ROUNDS, _MOST_ROUNDS = 2.4e6, 4, 25
"""The rounds of a wide model, times its variables squared, are about the first number."""
_LEFT_PER_VARIABLE, _UNSPENT = 0.4, 0.01
"""The discards that are left for its descent, and the share of these that the last round spends."""


def discard_directly(pool: Pool, earlier: Floats | None) -> bool:
    """False if the model is not of that kind, or if no answer was found. Nothing is then discarded."""
    rooms, core = [group.room for group in pool.chances if group.room], pool.program.core
    if max(rooms, default=0) <= _FEW_DISCARDS:
        return False
    is_wide = pool.program.has_wide_chances and sum(rooms) * core.width >= _WIDE_WORK
    with suppress(Ended, NotConvexError):
        if core.integer.any():
            found = has_many_integers(pool.program) and discard_with_integers(pool)
        else:
            is_dear = is_wide or len(rooms) >= _MANY_CONSTRAINTS
            found = is_dear and _from_a_guess(pool, None if pool.costs else earlier, is_wide)
        if found:
            return True
    return pool.start_again()


def has_many_integers(program: Program) -> bool:
    is_rough = program.has_discrete_chances or any(len(chance.rows) > 1 for chance in program.chances)
    return bool(program.core.integer.sum() > (_MANY_IF_ROUGH if is_rough else _MANY_INTEGERS))


def _from_a_guess(pool: Pool, earlier: Floats | None, is_wide: bool) -> bool:
    if pool.costs is not None or not (is_wide or earlier is not None):
        pool.solve()  # This gives the path its first point, and the costs their first cuts.
        pool.confirm()
    if (guess := (None if earlier is None else guess_from(pool, earlier)) or central_guess(pool)) is None:
        return False
    share, batch, rounds = _wide_schedule(pool) if is_wide else _SCHEDULE
    jump(pool, guess.x, (share,))
    descend(pool, path=True, batch=batch, rounds=rounds)
    if not (best := pool.confirm()).point.shortfall and not is_wide and earlier is None:
        improve(pool, best, _EFFORT // (len(pool.chances) * pool.solve_cost))
    return not best.point.shortfall


def _wide_schedule(pool: Pool) -> tuple[float, float, int]:
    """With few discards for each variable the guess is poor, so the descent gets more of them."""
    width, room = pool.program.core.width, sum(group.room for group in pool.chances)
    rounds = min(max(int(_ROUNDS_WORK / width**2 * max(width / room, 1.0)), _LEAST_ROUNDS), _MOST_ROUNDS)
    return 1 - min(_LEFT_PER_VARIABLE * width / room, 1.0), 1 - _UNSPENT ** (1 / (rounds + 1)), rounds
