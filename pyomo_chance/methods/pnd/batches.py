"""The choice of one batch of discards, where they gain most per unit of probability."""

import numpy as np
import scipy

from ...algorithms.pooling.constraint import SampledConstraint
from ...algorithms.pooling.pool import Pool
from ...core import Floats, Ints
from .discard_order import DiscardOrder, discard_orders


def discard_batch(
    pool: Pool, index: int, size: int, barred_rows: set[int], rng: np.random.Generator | None
) -> set[int]:
    """Discard about `size` scenarios of one chance constraint, and return the rows that have lost some.

    A row's gain is its dual times how far it can then move, looking as far ahead as the budget reaches.
    That is zero for a row that is tight in every scenario, or stuck behind a tie that is too heavy to
    discard. Such a row loses its support only if no other row gains.

    Args:
        pool: The pool, after a solve.
        index: The chance constraint's position in `pool.chances`.
        size: The number of scenarios to aim for. Twins may add to it.
        barred_rows: The rows for which nothing is discarded.
        rng: If given, the duals are perturbed at random.
    """
    chance = pool.chances[index]
    all_orders = discard_orders(pool, index, horizon=2 * chance.discards_left, rng=rng)
    orders = [order for order in all_orders if order.row not in barred_rows]
    queues = [np.concatenate([*order.twin_sets, order.slack_scenarios]) for order in orders]
    rates = [_gain_rates(chance, order, queue) for order, queue in zip(orders, queues, strict=True)]
    min_rate = _rate_that_fills_batch(rates, size)

    relaxed_rows = set()
    size_left = size
    best_rows_first = sorted(range(len(orders)), key=lambda i: (-rates[i][0], -orders[i].duals[0]))
    for i in best_rows_first:
        if min_rate is None:
            num_wanted = sum(len(twins) for twins in orders[i].twin_sets)
        else:
            num_wanted = int(np.count_nonzero(rates[i] >= min_rate))
        count = min(num_wanted, size_left)
        if count <= 0:
            continue
        chosen = _front_of_queue(chance, orders[i], queues[i], count)
        if len(chosen) and chance.num_affordable(chosen) == len(chosen):
            chance.discard(chosen)
            relaxed_rows.add(orders[i].row)
            size_left -= len(chosen)
    return relaxed_rows


def _gain_rates(chance: SampledConstraint, order: DiscardOrder, queue: Ints) -> Floats:
    """Return the gain per mass of each affordable discard in a row's queue.

    The rates are the slopes of the concave envelope of the total gain. So they never rise, and a discard
    that only clears the way to a large move gets its share of that move.
    """
    count = min(chance.num_affordable(queue), len(order.moves))
    mass = chance.mass[queue[:count]]
    slopes = scipy.optimize.isotonic_regression(order.moves[:count] / mass, weights=mass, increasing=False).x
    return np.asarray(order.duals.sum() * slopes)


def _rate_that_fills_batch(rates: list[Floats], size: int) -> float | None:
    """Return the lowest of the `size` highest positive rates of all rows, or None if no row gains."""
    positive_by_row = [row_rates[row_rates > 0] for row_rates in rates]
    positive = np.sort(np.concatenate([np.zeros(0), *positive_by_row]))
    if not len(positive):
        return None
    return float(positive[-min(size, len(positive))])


def _front_of_queue(chance: SampledConstraint, order: DiscardOrder, queue: Ints, count: int) -> Ints:
    """Return the kept ones of the first `count` scenarios in a row's queue, without splitting twins.

    If the budget does not allow all of them, return only the first support scenario with its twins.
    """
    ends_of_sets = np.cumsum([len(twins) for twins in order.twin_sets])
    if count < ends_of_sets[-1]:
        count = ends_of_sets[np.searchsorted(ends_of_sets, count)]
    chosen = queue[:count]
    chosen = chosen[chance.kept[chosen]]  # Another row may already have discarded some of them.
    if chance.num_affordable(chosen) == len(chosen):
        return chosen
    first_set = order.twin_sets[0]
    return first_set[chance.kept[first_set]]
