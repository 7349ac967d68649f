"""Guesses of the solution from an easier program: a subsample of the scenarios, or the relaxation.

`guess_from_subsample` and `_solve_roughly` call each other. A subsample with many discards starts from a
subsample of its own, and on the way back each guess is refined by Newton steps on the next larger sample.
"""

from ...algorithms.pooling.pool import Pool
from ...core import NotConvexError, SearchEnded
from ...core.arrays import stratified_indices
from ...program import Program
from .descent import COARSE_BATCH_SHARE, descend, discard_worst_at
from .smoothed_guess import Guess, guess_at_pool_point, refine_guess

# Up to this many discards are found without a subsample. A subsample keeps at least half as many.
MAX_DISCARDS_WITHOUT_SUBSAMPLE = 100
# A subsample has at least this share of the scenarios.
MIN_SUBSAMPLE_SHARE = 1 / 6
# The descent on a subsample only gives a guess, so it may leave this share of its budget.
SUBSAMPLE_UNSPENT_SHARE = 0.1
# This share of the budget is discarded at once at a guess where the Newton steps have not converged.
SHARE_AT_ROUGH_GUESS = 0.6


def guess_from_subsample(pool: Pool) -> Guess | None:
    """Solve a subsample, and refine that on all scenarios. Return None if it fails or is not worth it."""
    num_discards = max(chance.discards_left for chance in pool.chances)
    if num_discards <= MAX_DISCARDS_WITHOUT_SUBSAMPLE:
        return None
    num_scenarios = pool.program.scenarios.size
    share = max(MIN_SUBSAMPLE_SHARE, MAX_DISCARDS_WITHOUT_SUBSAMPLE / 2 / num_discards)
    subsample = pool.original_program.subsample(stratified_indices(num_scenarios, int(num_scenarios * share)))
    try:
        guess = _solve_roughly(pool, subsample, scenario_share=subsample.scenarios.size / num_scenarios)
        return refine_guess(pool, guess)
    except (SearchEnded, NotConvexError):
        return None


def guess_from_relaxation(pool: Pool) -> Guess | None:
    """Solve with all variables continuous. Return None if that fails."""
    relaxation = pool.original_program.relaxed()
    try:
        return _solve_roughly(pool, relaxation, scenario_share=1.0)
    except (SearchEnded, NotConvexError):
        return None


def _solve_roughly(parent: Pool, program: Program, scenario_share: float) -> Guess:
    """Solve an easier program in a pool of its own, without local search. The parent counts the solves."""
    pool = parent.for_program(program, scenario_share)
    guess = guess_from_subsample(pool)
    if guess is None or not guess.converged:
        if guess is None:
            pool.solve()
            pool.enforce_all()
        else:
            discard_worst_at(pool, guess.x, (SHARE_AT_ROUGH_GUESS,))
        if scenario_share < 1:
            descend(pool, batch_share=COARSE_BATCH_SHARE, unspent_share=SUBSAMPLE_UNSPENT_SHARE)
        else:
            descend(pool)
        guess = guess_at_pool_point(pool)
    parent.master.num_solves += pool.master.num_solves
    return guess
