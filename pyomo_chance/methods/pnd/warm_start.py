"""The warm start of the fast rule, from the last solution of a model whose numbers have changed a little."""

from contextlib import suppress

from ...algorithms.pooling.pool import Pool
from ...core import Floats, NotConvexError, SearchEnded
from .descent import descend, discard_worst_at, wastes_budget
from .exchanges import affordable_solves, exchange_discards
from .smoothed_guess import guess_from_point

# With more discards than this, Newton steps on the smoothed quantile first adapt the last solution.
MAX_DISCARDS_WITHOUT_NEWTON = 50
# One discard for each variable is left for the descent, up to this share of the budget.
MAX_SHARE_FOR_DESCENT = 0.3
# Each round of that descent spends this share of what is left.
WARM_BATCH_SHARE = 0.7
# Without Newton steps, this share of the usual local search follows.
WARM_EFFORT = 0.1


def try_warm_start(pool: Pool, previous_x: Floats | None) -> bool:
    """Search from the last solution, if there is one. If this returns False, nothing is discarded."""
    if previous_x is None or pool.cost_cuts is not None or pool.has_integers or not pool.discards_left:
        return False
    with suppress(SearchEnded, NotConvexError):
        if _search_from(pool, previous_x):
            return True
    pool.take_back_all()
    return False


def _search_from(pool: Pool, previous_x: Floats) -> bool:
    """Discard near the last solution, and return whether the result is feasible and uses the budgets."""
    guess = None
    if pool.discards_left > MAX_DISCARDS_WITHOUT_NEWTON:
        guess = guess_from_point(pool, previous_x)
    x = previous_x if guess is None else guess.x

    share_for_descent = min(pool.program.core.width / pool.discards_left, MAX_SHARE_FOR_DESCENT)
    discard_worst_at(pool, x, (1 - share_for_descent,))
    descend(pool, batch_share=WARM_BATCH_SHARE, check_on_the_way=False)
    best = pool.confirm()
    if best.point.infeasibility or wastes_budget(pool, best):
        return False
    if guess is None:
        exchange_discards(pool, best, affordable_solves(pool, WARM_EFFORT))
    return True
