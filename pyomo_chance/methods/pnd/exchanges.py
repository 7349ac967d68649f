"""Local search by random exchanges: take a few discards back, and spend their budget in another way."""

import numpy as np

from ...algorithms.pooling.pool import Pool, Snapshot
from .descent import descend

# Local search may use this many linear solves, or their worth.
LOCAL_SEARCH_SOLVES = 300
# It ends after this many exchanges in a row without a gain.
MAX_FAILED_EXCHANGES = 20
# The more scenarios are discarded, the less the choice of a few of them matters. So above this many
# discards the search gets fewer solves.
MAX_DISCARDS_FOR_FULL_EFFORT = 100
# It then gets fewer again if there are more than this many discards for each variable.
FULL_EFFORT_DISCARDS_PER_VARIABLE = 8


def affordable_solves(pool: Pool, effort: float) -> float:
    """Return how many solves of this pool's master a share `effort` of the usual local search pays for."""
    return effort * LOCAL_SEARCH_SOLVES // max(pool.solve_cost, pool.evaluation_cost)


def exchange_discards(pool: Pool, best: Snapshot, max_solves: float) -> None:
    """Try random exchanges from the best solution, and confirm each one that gains.

    The random numbers have a fixed seed, so that runs repeat exactly.
    """
    rng = np.random.default_rng(0)
    solve_limit = pool.master.num_solves + _solves_worth_spending(pool, best, max_solves)
    num_failures = 0
    while pool.master.num_solves < solve_limit and num_failures < MAX_FAILED_EXCHANGES:
        if not any(len(discarded) for discarded in best.discarded):
            return
        if _try_exchange(pool, best, rng):
            best = pool.confirm()
            num_failures = 0
        else:
            num_failures += 1


def _solves_worth_spending(pool: Pool, best: Snapshot, max_solves: float) -> float:
    """Return the part of `max_solves` that exchanges are worth. It falls as the number of discards grows."""
    num_discards = sum(len(discarded) for discarded in best.discarded)
    if num_discards <= MAX_DISCARDS_FOR_FULL_EFFORT:
        return max_solves
    share_by_variables = min(1.0, FULL_EFFORT_DISCARDS_PER_VARIABLE * pool.program.core.width / num_discards)
    return int(max_solves * share_by_variables * (MAX_DISCARDS_FOR_FULL_EFFORT / num_discards) ** 2)


def _try_exchange(pool: Pool, best: Snapshot, rng: np.random.Generator) -> bool:
    """Take back the discards that fail by least, descend by perturbed duals, and say whether that gains."""
    pool.restore(best)
    for chance, support in zip(pool.chances, best.support, strict=True):
        count = int(rng.integers(1, len(support) + 4))
        chance.take_back(chance.closest_discards(best.point.x, count))
    pool.solve()
    descend(pool, rng=rng)
    if not pool.point.is_better_than(best.point):
        return False
    pool.enforce_all()  # A gain on the watched scenarios may vanish on all of them.
    return pool.point.is_better_than(best.point)
