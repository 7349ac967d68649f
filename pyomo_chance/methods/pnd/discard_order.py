"""The order in which each binding row would lose its scenarios, judged from duals and slacks alone.

If a row loses its tightest scenario, it can move until the next one is tight. The cost then falls by about
the row's dual times that move. Both rules choose their discards from this estimate, which needs no solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...algorithms.pooling.constraint import SampledConstraint
from ...algorithms.pooling.master import PooledRows
from ...algorithms.pooling.pool import Pool
from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, largest_indices_sorted, sum_by_label

# Random exchanges multiply each dual by a lognormal factor with this sigma.
DUAL_PERTURBATION = 0.7
# A slack row that may stop an integer variable gets a dual of up to this share of the mean binding row's.
SLACK_ROW_DUAL_SHARE = 0.3
# Two scenarios are twins in a row if it differs between them by less than this share of its tolerance.
TWIN_TOLERANCE = 1e-4


@dataclass(frozen=True)
class DiscardOrder:
    """The scenarios that one row of a chance constraint would lose, in order.

    Attributes:
        row: The row.
        twin_sets: Its support scenarios that fit in the budget, by falling dual per mass. Each comes with its
            twins, which have the same row and so must go with it for anything to be gained.
        duals: The total dual of each of those sets.
        slack_scenarios: The scenarios that come next, tightest first. There are none if some support
            scenario does not fit in the budget, as the row cannot get past that one.
        moves: How much further the row can move with each scenario that it loses.
    """

    row: int
    twin_sets: list[Ints]
    duals: Floats
    slack_scenarios: Ints
    moves: Floats


def discard_orders(
    pool: Pool, index: int, horizon: int, rng: np.random.Generator | None = None
) -> Iterator[DiscardOrder]:
    """Yield an order for each binding row of one chance constraint that can lose a scenario.

    Rows that are tight in every scenario are passed over, unless there are no others.

    Args:
        pool: The pool, after a solve.
        index: The chance constraint's position in `pool.chances`.
        horizon: The number of discards to look ahead, which is the length of each order's `moves`.
        rng: If given, the duals are perturbed at random.
    """
    chance = pool.chances[index]
    support = pool.support(index)
    if pool.has_integers:
        support = _with_slack_rows(chance, support, pool.master.pooled_rows(index))
    duals = support.duals
    if rng is not None:
        duals = duals * rng.lognormal(0.0, DUAL_PERTURBATION, len(duals))

    rows = np.unique(support.rows)
    tied_rows = chance.tied_rows(rows)
    if len(tied_rows) < len(rows):
        rows = np.setdiff1d(rows, tied_rows)

    is_kept = chance.kept[chance.watched]
    for row in rows.tolist():
        in_row = support.rows == row
        values = np.where(is_kept, chance.values[row], -np.inf)
        order = _order_for_row(chance, row, values, support.scenarios[in_row], duals[in_row], horizon)
        if order is not None:
            yield order


def _order_for_row(
    chance: SampledConstraint, row: int, values: Floats, support: Ints, duals: Floats, horizon: int
) -> DiscardOrder | None:
    """Return the order of one row, or None if none of its support scenarios fits in the budget.

    `values` has the row's value in each watched scenario, and -inf in those that are not kept.
    """
    twin_sets, set_duals = _group_twins(chance, row, values, support, duals)
    all_twins = np.concatenate(twin_sets)
    sizes = np.array([len(twins) for twins in twin_sets])
    masses = np.add.reduceat(chance.mass[all_twins], np.cumsum(sizes) - sizes)
    ranking = np.argsort(-set_duals / masses, kind="stable")
    affordable = ranking[chance.fits_in_budget(masses, sizes)[ranking]].tolist()
    if not affordable:
        return None

    tightest = largest_indices_sorted(values, horizon + len(twin_sets))
    tightest = tightest[values[tightest] > -np.inf]
    # Several scenarios in general position are tight at once, yet losing one of them already helps. So the
    # moves are measured from the last of the support on.
    levels = values[tightest[len(twin_sets) - 1 :]]
    moves = np.append(-np.diff(levels), np.zeros(horizon))[:horizon]
    moves[moves < chance.tolerance[row]] = 0.0

    slack_scenarios = NO_INDICES
    if len(affordable) == len(twin_sets):
        slack_scenarios = np.setdiff1d(chance.watched[tightest], all_twins, assume_unique=True)
    affordable_sets = [twin_sets[i] for i in affordable]
    return DiscardOrder(row, affordable_sets, set_duals[affordable], slack_scenarios, moves)


def _with_slack_rows(chance: SampledConstraint, support: PooledRows, pooled: PooledRows) -> PooledRows:
    """Add the tightest pooled copy of each row that is not in the support.

    A slack row can be what stops an integer variable. It has no dual, so it gets a made-up one, which is
    the smaller the more slack it has.
    """
    scales = chance.infeasibility_scale
    tightest_first = np.argsort(-pooled.values, kind="stable")
    _, first_of_each_row = np.unique(pooled.rows[tightest_first], return_index=True)
    added = tightest_first[first_of_each_row]
    added = added[~np.isin(pooled.rows[added], support.rows) & (scales[pooled.rows[added]] > 0)]

    scaled_dual = 1.0
    if len(support.duals):
        scaled_dual = SLACK_ROW_DUAL_SHARE * (support.duals * scales[support.rows]).mean()
    slacks = -np.minimum(pooled.values[added], 0.0)
    made_up_duals = scaled_dual / (scales[pooled.rows[added]] + slacks)
    return PooledRows(
        scenarios=np.append(support.scenarios, pooled.scenarios[added]),
        rows=np.append(support.rows, pooled.rows[added]),
        duals=np.append(support.duals, made_up_duals),
        values=np.append(support.values, pooled.values[added]),
    )


def _group_twins(
    chance: SampledConstraint, row: int, values: Floats, support: Ints, duals: Floats
) -> tuple[list[Ints], Floats]:
    """Return each support scenario of a row together with its twins, and the total dual of each such set.

    Twins are recognised by having the same value both at the current point and at an unrelated one.
    """
    tight = chance.watched[values >= values.max() - chance.tolerance[row]]
    if len(tight) <= len(support) and set(tight.tolist()) <= set(support.tolist()):
        return list(support[:, None]), duals  # Only the support is tight, so each stands alone.

    tight = np.union1d(tight, support)
    elsewhere = chance.values_at_typical_point(row, tight)
    # A scenario whose row is undefined there gets a value of its own, and so has no twin.
    elsewhere = np.where(np.isfinite(elsewhere), elsewhere, tol.HUGE * (1 + tight))
    order = np.argsort(elsewhere)
    ranked = elsewhere[order]
    starts_new_set = np.diff(ranked) > TWIN_TOLERANCE * chance.tolerance[row] + tol.NOISE * np.abs(ranked[1:])
    labels = np.empty(len(tight), dtype=np.intp)
    labels[order] = np.concatenate([[0], np.cumsum(starts_new_set)])

    support_labels, set_of_support = np.unique(labels[np.searchsorted(tight, support)], return_inverse=True)
    return [tight[labels == label] for label in support_labels], sum_by_label(set_of_support, duals)
