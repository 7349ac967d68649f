"""What to discard next, judged from duals and slacks without solving anything."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ...algorithms.pooling.group import Group
from ...algorithms.pooling.pool import Pool
from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, descending, sums

_PERTURBATION = 0.7
_SLACK_PRICE = 0.3
"""A slack row that may stop an integer variable is priced at up to this share of the mean binding row."""
_TWINS = 1e-4
"""Two scenarios are twins in a row if it differs between them by less than this share of its tolerance."""


@dataclass(frozen=True)
class DiscardOrder:
    """The scenarios that one row would lose, in order.

    Attributes:
        classes: Support scenarios, each with its twins: those that have the same row and so
            must go with it for anything to be gained.
        duals: The dual of each class.
        rest: The slack scenarios that come next.
        gaps: How much the row can move for each scenario that goes.
    """

    row: int
    classes: list[Ints]
    duals: Floats
    rest: Ints
    gaps: Floats


def discard_orders(
    pool: Pool, index: int, horizon: int, rng: np.random.Generator | None = None
) -> Iterator[DiscardOrder]:
    """One order per binding row of a group, of affordable scenarios; `rng` perturbs the duals."""
    group = pool.chances[index]
    scenarios, rows, duals = pool.support(index)
    if pool.program.core.integer.any():
        scenarios, rows, duals = _with_blockers(pool, index, scenarios, rows, duals)
    if rng is not None:
        duals = duals * rng.lognormal(0.0, _PERTURBATION, len(duals))
    kept = group.kept[group.watched]
    tied = group.tied_rows(np.unique(rows))
    for row in np.setdiff1d(rows, tied) if len(tied) < len(np.unique(rows)) else tied:
        mine = rows == row
        values = np.where(kept, group.values[row], -np.inf)
        classes, weights = _twins(group, int(row), values, scenarios[mine], duals[mine])
        sizes = np.array([len(c) for c in classes])
        masses = np.add.reduceat(group.mass[np.concatenate(classes)], np.cumsum(sizes) - sizes)
        order = np.argsort(-weights / masses, kind="stable")
        cheap = order[group.fits(masses, sizes)[order]].tolist()
        if not cheap:
            continue
        top = descending(values, horizon + len(classes))
        top = top[values[top] > -np.inf]
        # Several scenarios in general position are tight at once, yet losing one already helps.
        levels = values[top[len(classes) - 1 :]]
        gaps = np.append(-np.diff(levels), np.zeros(horizon))[:horizon]
        gaps[gaps < group.tolerance[row]] = 0.0
        rest = np.setdiff1d(group.watched[top], np.concatenate(classes), assume_unique=True)
        rest = rest if len(cheap) == len(classes) else NO_INDICES
        yield DiscardOrder(int(row), [classes[i] for i in cheap], weights[cheap], rest, gaps)


def _with_blockers(
    pool: Pool, index: int, scenarios: Ints, rows: Ints, duals: Floats
) -> tuple[Ints, Ints, Floats]:
    """Add the tightest copy of each pooled row: a slack row can be what stops an integer variable."""
    group = pool.chances[index]
    pooled, pooled_rows, _, values = pool.master.pooled(index)
    order = np.argsort(-values, kind="stable")
    _, first = np.unique(pooled_rows[order], return_index=True)
    extra = order[first]
    extra = extra[~np.isin(pooled_rows[extra], rows) & (group.stretch[pooled_rows[extra]] > 0)]
    stretch = group.stretch[pooled_rows[extra]]
    level = _SLACK_PRICE * (duals * group.stretch[rows]).mean() if len(duals) else 1.0
    guesses = level / (stretch - np.minimum(values[extra], 0.0))
    scenarios, rows = np.append(scenarios, pooled[extra]), np.append(rows, pooled_rows[extra])
    return scenarios, rows, np.append(duals, guesses)


def _twins(
    group: Group, row: int, values: Floats, scenarios: Ints, duals: Floats
) -> tuple[list[Ints], Floats]:
    """Support scenarios with their twins, which tie with them here and at an unrelated point."""
    tight = group.watched[values >= values.max() - group.tolerance[row]]
    if len(tight) <= len(scenarios) and set(tight.tolist()) <= set(scenarios.tolist()):
        return list(scenarios[:, None]), duals
    tight = np.union1d(tight, scenarios)
    elsewhere = group.probed(row, tight)
    elsewhere = np.where(np.isfinite(elsewhere), elsewhere, tol.HUGE * (1 + tight))
    order = np.argsort(elsewhere)
    labels = np.empty(len(tight), dtype=np.intp)
    steps = np.diff(ranked := elsewhere[order]) > _TWINS * group.tolerance[row] + tol.NOISE * np.abs(
        ranked[1:]
    )
    labels[order] = np.concatenate([[0], np.cumsum(steps)])
    used, position = np.unique(labels[np.searchsorted(tight, scenarios)], return_inverse=True)
    return [tight[labels == label] for label in used], sums(position, duals)


def discard_batch(
    pool: Pool, index: int, size: int, barred: set[int], rng: np.random.Generator | None
) -> set[int]:
    """Discard about `size` scenarios where they gain most per unit of probability.

    A row's gain is its dual times how far it can then move, looking as far ahead as the budget
    reaches. That is zero for a row that is tight in every scenario, or stuck behind a tie too
    heavy to discard; such a row loses its support only if no other row gains. Returns the rows
    that lost scenarios; those in `barred` lose none.
    """
    group = pool.chances[index]
    options = [o for o in discard_orders(pool, index, 2 * group.room, rng) if o.row not in barred]
    orders = [np.concatenate([*o.classes, o.rest]) for o in options]
    rates = [_rates(group, option, order) for option, order in zip(options, orders, strict=True)]
    gaining = np.sort(np.concatenate([np.zeros(0), *(r[r > 0] for r in rates)]))
    touched, left = set(), size
    for i in sorted(range(len(options)), key=lambda i: (-rates[i][0], -options[i].duals[0])):
        ends = np.cumsum([len(c) for c in options[i].classes])
        if len(gaining):
            count = min(int(np.count_nonzero(rates[i] >= gaining[-min(size, len(gaining))])), left)
        else:
            count = min(int(ends[-1]), left)
        if count <= 0:
            continue
        chosen = orders[i][: ends[np.searchsorted(ends, count)] if count < ends[-1] else count]
        chosen = chosen[group.kept[chosen]]
        if group.affordable(chosen) < len(chosen):
            chosen = options[i].classes[0][group.kept[options[i].classes[0]]]
        if 0 < len(chosen) == group.affordable(chosen):
            group.discard(chosen)
            touched.add(options[i].row)
            left -= len(chosen)
    return touched


def _rates(group: Group, queue: DiscardOrder, order: Ints) -> Floats:
    """The gain per mass of each discard in an order, as slopes of the gain's concave envelope."""
    count = min(group.affordable(order), len(queue.gaps))
    mass = group.mass[order[:count]]
    slopes = scipy.optimize.isotonic_regression(queue.gaps[:count] / mass, weights=mass, increasing=False).x
    return np.asarray(queue.duals.sum() * slopes)
