"""Shortcuts for models whose solves are expensive: discard nearly all at one guess, and descend briefly.

A solve is expensive with many chance constraints, with random coefficients for hundreds of variables, or
with many integer variables. The full search takes too many solves for these.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ...algorithms.pooling.pool import Pool
from ...core import Floats, NotConvexError, SearchEnded
from ...program import Program
from .descent import descend, discard_worst_at
from .exchanges import exchange_discards
from .integer_guess import integer_point_near
from .neighbours import better_neighbour, is_feasible, quantile_tangents
from .smoothed_guess import guess_from_centre, guess_from_point
from .subsample_guess import guess_from_relaxation


class Schedule(NamedTuple):
    """How a shortcut spends the budget.

    Attributes:
        share_at_guess: The share that is discarded at once at the guess.
        batch_share: The share of the rest that each round of the descent discards.
        num_rounds: The number of these rounds.
    """

    share_at_guess: float
    batch_share: float
    num_rounds: int


# If no constraint may discard more than this, a smoothed quantile says little, and no shortcut applies.
FEW_DISCARDS = 10

# Many chance constraints: from this many on, the shortcut applies, with this schedule.
MANY_CONSTRAINTS = 4
MANY_CONSTRAINTS_SCHEDULE = Schedule(share_at_guess=0.97, batch_share=0.6, num_rounds=12)
# The local search that follows may use this many linear solves, divided by the number of constraints.
MANY_CONSTRAINTS_SOLVES = 600

# Many variables: from this many discards times variables on, the full search takes many seconds.
MANY_DISCARDS_TIMES_VARIABLES = 25_000
# The rounds of the descent times the square of the number of variables are about this.
ROUNDS_TIMES_VARIABLES_SQUARED = 2.4e6
# The number of rounds stays within these limits.
MIN_ROUNDS = 4
MAX_ROUNDS = 25
# This many discards for each variable are left for the descent.
DESCENT_DISCARDS_PER_VARIABLE = 0.4
# The batches shrink at the rate that would leave this share of those discards after one more round.
FINAL_UNSPENT_SHARE = 0.01

# Many integer variables: with more than this many, the shortcut applies.
MANY_INTEGERS = 4
# The quantile of joint rows or of discrete data is a rougher guide, so it takes more than this many.
MANY_INTEGERS_WITH_ROUGH_QUANTILE = 25
# The integer guess moves to a better neighbour at most this many times.
MAX_NEIGHBOUR_MOVES = 30


def try_shortcut(pool: Pool, previous_x: Floats | None) -> bool:
    """Take a shortcut if one applies. If this returns False, nothing is discarded.

    Args:
        pool: A pool with nothing discarded.
        previous_x: The model's last solution, if only some of its numbers have changed since.
    """
    if all(chance.discards_left <= FEW_DISCARDS for chance in pool.chances):
        return False
    with suppress(SearchEnded, NotConvexError):
        if _take_shortcut(pool, previous_x):
            return True
    pool.take_back_all()
    return False


def _take_shortcut(pool: Pool, previous_x: Floats | None) -> bool:
    """Choose the shortcut, and return whether there is one that has found a feasible solution."""
    if pool.has_integers:
        return has_many_integers(pool.program) and _search_with_many_integers(pool)
    if pool.cost_cuts is not None:
        previous_x = None  # It has no values for the columns that stand for the costs.
    if _has_many_variables(pool):
        return _search_with_many_variables(pool, previous_x)
    if sum(chance.discards_left > 0 for chance in pool.chances) >= MANY_CONSTRAINTS:
        return _search_with_many_constraints(pool, previous_x)
    return False


def has_many_integers(program: Program) -> bool:
    """Say whether a program has so many integer variables that it takes the shortcut for them."""
    num_integers = int(program.core.integer.sum())
    has_joint_rows = any(len(chance.rows) > 1 for chance in program.chances)
    if program.has_discrete_chances or has_joint_rows:
        return num_integers > MANY_INTEGERS_WITH_ROUGH_QUANTILE
    return num_integers > MANY_INTEGERS


def _has_many_variables(pool: Pool) -> bool:
    work = pool.discards_left * pool.program.core.width
    return pool.program.has_many_random_coefficients and work >= MANY_DISCARDS_TIMES_VARIABLES


def _search_with_many_constraints(pool: Pool, previous_x: Floats | None) -> bool:
    """Descend from a guess and, on a cold start, try some exchanges. Return whether that is feasible."""
    if previous_x is None:
        pool.solve()  # This gives the path its first point, and any costs their first cuts.
        pool.confirm()
    if not _descend_from_guess(pool, previous_x, MANY_CONSTRAINTS_SCHEDULE):
        return False
    best = pool.confirm()
    if best.point.infeasibility:
        return False
    if previous_x is None:
        exchange_discards(pool, best, MANY_CONSTRAINTS_SOLVES // (len(pool.chances) * pool.solve_cost))
    return True


def _search_with_many_variables(pool: Pool, previous_x: Floats | None) -> bool:
    """Descend from a guess in as few rounds as the size calls for. Return whether that is feasible."""
    if pool.cost_cuts is not None:
        pool.solve()  # This gives the costs their first cuts.
        pool.confirm()
    if not _descend_from_guess(pool, previous_x, _many_variables_schedule(pool)):
        return False
    return not pool.confirm().point.infeasibility


def _many_variables_schedule(pool: Pool) -> Schedule:
    """Return the schedule. With few discards per variable the guess is poor, so the descent gets more."""
    num_variables = pool.program.core.width
    num_discards = pool.discards_left
    affordable_rounds = ROUNDS_TIMES_VARIABLES_SQUARED / num_variables**2
    num_rounds = int(affordable_rounds * max(num_variables / num_discards, 1.0))
    num_rounds = min(max(num_rounds, MIN_ROUNDS), MAX_ROUNDS)
    share_for_descent = min(DESCENT_DISCARDS_PER_VARIABLE * num_variables / num_discards, 1.0)
    batch_share = 1 - FINAL_UNSPENT_SHARE ** (1 / (num_rounds + 1))
    return Schedule(1 - share_for_descent, batch_share, num_rounds)


def _descend_from_guess(pool: Pool, previous_x: Floats | None, schedule: Schedule) -> bool:
    """Take Newton steps to a guess, and spend the budgets from there. Return False if there is no guess."""
    guess = None
    if previous_x is not None:
        guess = guess_from_point(pool, previous_x)
    if guess is None:
        guess = guess_from_centre(pool)
    if guess is None:
        return False
    discard_worst_at(pool, guess.x, (schedule.share_at_guess,))
    descend(pool, batch_share=schedule.batch_share, max_rounds=schedule.num_rounds, record_path=True)
    return True


def _search_with_many_integers(pool: Pool) -> bool:
    """Choose the integer variables first, and discard with them fixed. Return whether that is feasible."""
    x = _choose_integers(pool)
    if x is None:
        return False
    program = pool.original_program
    fixed_core = program.core.with_integers_fixed(x[: program.core.width])
    fixed_pool = pool.for_program(replace(program, core=fixed_core), record=True)
    discard_worst_at(fixed_pool, x)
    descend(fixed_pool)
    pool.master.num_solves += fixed_pool.master.num_solves
    return not fixed_pool.confirm().point.infeasibility


def _choose_integers(pool: Pool) -> Floats | None:
    """Find an integer point on the smoothed quantiles and, if it is feasible, move to better neighbours."""
    guess = None
    if pool.cost_cuts is None:
        guess = guess_from_centre(pool)
    if guess is None:
        guess = guess_from_relaxation(pool)
    if guess is None:
        return None
    x = integer_point_near(pool, guess, quick=True)
    if x is None or not is_feasible(pool, x):
        return x
    for _ in range(MAX_NEIGHBOUR_MOVES):
        neighbour = better_neighbour(pool, x, screen=quantile_tangents(pool, x))
        if neighbour is None:
            break
        x = neighbour
    return x
