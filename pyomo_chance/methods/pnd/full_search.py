"""The full search of the fast rule: descend from a good guess, and then improve by local search."""

from ...algorithms.pooling.pool import Pool, Snapshot
from .descent import COARSE_BATCH_SHARE, descend, descend_and_confirm, discard_worst_at, wastes_budget
from .exchanges import affordable_solves, exchange_discards
from .greedy import discard_best_support_scenario
from .integer_guess import integer_point_near
from .restarts import try_restarts
from .subsample_guess import SHARE_AT_ROUGH_GUESS, guess_from_relaxation, guess_from_subsample

# This share of the budget is discarded at once at a guess where the Newton steps have converged.
SHARE_AT_CONVERGED_GUESS = 0.95
# These smaller shares are solved on the way there, only to give the reliability path its points.
PATH_SHARES = (0.05, 0.15, 0.3, 0.5)

# From this many discards on, passes over the data take most of the time, and no single discard matters.
# The descent is then coarse, and the path has fewer points.
MIN_DISCARDS_FOR_COARSE_DESCENT = 3000
COARSE_PATH_SHARES = (0.15, 0.5)


def search_in_full(pool: Pool, effort: float) -> None:
    """Spend the budgets, starting from the solution in which all scenarios hold.

    Args:
        pool: The pool, solved with nothing discarded.
        effort: The share of the usual local search to spend. The greedy rule may take three times that.
    """
    start = pool.confirm()
    max_solves = affordable_solves(pool, effort)
    is_greedy_cheap = _estimated_greedy_solves(pool, start) <= 3 * max_solves

    # Descend from each guess or, if there is none, from the start.
    if pool.has_integers:
        results = _descend_from_relaxation(pool)
    else:
        results = _descend_from_subsample(pool)
    if not results:
        pool.restore(start)
        results.append(descend_and_confirm(pool))
    if is_greedy_cheap and not pool.has_integers:
        results.append(_descend_greedily(pool, start))

    # Improve the best result.
    best = _best_of(results)
    if best.point.infeasibility or pool.has_integers or wastes_budget(pool, best):
        best = try_restarts(pool, best)
    exchange_discards(pool, best, max_solves)


def _descend_from_subsample(pool: Pool) -> list[Snapshot]:
    """Return the result of a descent from a subsample's guess, or no result if there is no such guess."""
    guess = guess_from_subsample(pool)
    if guess is None:
        return []
    share = SHARE_AT_CONVERGED_GUESS if guess.converged else SHARE_AT_ROUGH_GUESS
    if guess.converged and pool.discards_left >= MIN_DISCARDS_FOR_COARSE_DESCENT:
        discard_worst_at(pool, guess.x, (*COARSE_PATH_SHARES, share))
        descend(pool, batch_share=COARSE_BATCH_SHARE, check_on_the_way=False, record_path=True)
        return [pool.confirm()]
    discard_worst_at(pool, guess.x, (*PATH_SHARES, share))
    return [descend_and_confirm(pool)]


def _descend_from_relaxation(pool: Pool) -> list[Snapshot]:
    """Return the results of descents from the continuous relaxation, and from an integer point near it."""
    guess = guess_from_relaxation(pool)
    if guess is None:
        return []
    starts = [guess.x]
    integer_x = integer_point_near(pool, guess)
    if integer_x is not None:
        starts.append(integer_x)
    results = []
    for x in starts:
        discard_worst_at(pool, x)
        results.append(descend_and_confirm(pool))
    return results


def _estimated_greedy_solves(pool: Pool, start: Snapshot) -> int:
    """Return about how many solves the greedy rule takes: one for each support scenario of each discard.

    The support may grow on the way, so it counts as at least one scenario for each variable, up to 20.
    """
    support_size = sum(len(support) for support in start.support)
    return pool.discards_left * max(support_size, min(pool.program.core.width, 20))


def _descend_greedily(pool: Pool, start: Snapshot) -> Snapshot:
    """Run the greedy rule from the start, and then spend the budget of its discards that hold anyway."""
    pool.restore(start)
    while discard_best_support_scenario(pool):
        pool.enforce_all()
    return descend_and_confirm(pool)


def _best_of(results: list[Snapshot]) -> Snapshot:
    """Return the best result. Of several that differ only by rounding, it is the first."""
    best = results[0]
    for result in results[1:]:
        if result.point.is_better_than(best.point):
            best = result
    return best
