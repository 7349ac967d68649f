"""The two ways in which the fast rule discards: many at once at a guess, and then in shrinking batches."""

import math
from collections.abc import Sequence

import numpy as np

from ...algorithms.pooling.pool import Pool, Snapshot
from ...core import Floats
from ...core.arrays import NO_INDICES
from .batches import discard_batch

# One round of a descent discards this share of what is left of the budget.
BATCH_SHARE = 0.25
# This share takes its place where speed matters more than the choice of single discards.
COARSE_BATCH_SHARE = 0.5

# A row of a chance constraint, as the constraint's position in `Pool.chances` and the row's in that.
RowId = tuple[int, int]


def discard_worst_at(pool: Pool, x: Floats, budget_shares: Sequence[float] = (1.0,)) -> None:
    """Replace all discards by the scenarios that are worst at a guess of the solution, and solve.

    Args:
        pool: The pool.
        x: The guess.
        budget_shares: The shares of each budget to spend. They are solved and confirmed in turn, so each
            feasible one gives the path a point, and the pool is left at the last.
    """
    rankings = []
    for constraint in pool.constraints:
        constraint.set_discarded(NO_INDICES)
        constraint.tolerance = constraint.table.tolerances(x)
        scores = constraint.scores(x, allowed_violation=constraint.tolerance)
        worst = pool.program.scenarios.upper_tail(scores, constraint.budget.mass)
        rankings.append(worst[: constraint.num_affordable(worst)])
        constraint.watch_boundary(scores)
    for share in budget_shares:
        for constraint, ranking in zip(pool.constraints, rankings, strict=True):
            constraint.set_discarded(ranking[: int(share * len(ranking))])
        pool.seed(x)
        pool.solve()
        pool.confirm()


def descend_and_confirm(pool: Pool) -> Snapshot:
    """Spend what is left of the budgets, with points for the path on the way, and return the result."""
    descend(pool, record_path=True)
    return pool.confirm()


def descend(
    pool: Pool,
    *,
    batch_share: float = BATCH_SHARE,
    max_rounds: float = math.inf,
    unspent_share: float = 0.0,
    check_on_the_way: bool = True,
    record_path: bool = False,
    rng: np.random.Generator | None = None,
) -> None:
    """Discard in shrinking batches, with a solve after each, until the budgets are spent.

    Discarded scenarios that hold are taken back, which frees their budget. That happens only after a strict
    gain, so ties cannot make the descent cycle. If the budget runs out without a gain, it is returned, and
    the rows that it was spent on are barred until there is one.

    Args:
        pool: The pool, after a solve.
        batch_share: The share of what is left of each budget that one round spends.
        max_rounds: The limit on the rounds. The last one spends all that is left.
        unspent_share: The share of each budget that may be left over.
        check_on_the_way: Whether all scenarios are checked each time that about half of the remaining
            budget has gone. Otherwise only the watched ones are read until the budget is spent.
        record_path: Whether each check of all scenarios also gives the path a point.
        rng: Makes this a trial descent with randomly perturbed duals, which never checks all scenarios.
    """
    best = pool.point
    barred_rows = set[RowId]()
    fruitless_rows = set[RowId]()  # These have lost scenarios since the last gain.
    fruitless_rounds = 0
    _take_back_satisfied(pool)
    left_at_last_check = pool.discards_left
    rounds_left = max_rounds
    while rounds_left:
        rounds_left -= 1
        share = batch_share if rounds_left else 1.0
        min_size = 2 ** min(fruitless_rounds // 2, 30)  # Ever larger batches get past a long run of ties.
        relaxed_rows = _discard_round(pool, share, min_size, unspent_share, barred_rows, rng)
        has_changed = bool(relaxed_rows)
        if has_changed:
            pool.solve()
            fruitless_rows |= relaxed_rows
            fruitless_rounds += 1
        elif fruitless_rows:
            barred_rows |= fruitless_rows
            fruitless_rows = set()
            fruitless_rounds = 0
            _take_back_satisfied(pool)
            continue

        is_check_due = check_on_the_way and left_at_last_check >= 10 + 2 * pool.discards_left
        if rng is None and (is_check_due or not has_changed):
            has_moved = _check_all_scenarios(pool, record_path)
            left_at_last_check = pool.discards_left
            if has_moved and not has_changed:
                # The last point was too optimistic. At the true one, some discards may hold again.
                best = pool.point
                has_changed = _take_back_satisfied(pool) > 0

        if pool.point.is_better_than(best):
            best = pool.point
            barred_rows = set()
            fruitless_rows = set()
            fruitless_rounds = 0
            _take_back_satisfied(pool)
        elif not has_changed:
            return


def _discard_round(
    pool: Pool,
    batch_share: float,
    min_size: int,
    unspent_share: float,
    barred_rows: set[RowId],
    rng: np.random.Generator | None,
) -> set[RowId]:
    """Discard one batch of each chance constraint, and return the rows that have lost scenarios."""
    relaxed_rows = set[RowId]()
    for index, chance in enumerate(pool.chances):
        discards_left = chance.discards_left
        mass_left = chance.budget.mass - chance.discarded_mass
        if not discards_left or mass_left <= unspent_share * chance.budget.mass:
            continue
        size = min(max(int(batch_share * discards_left), min_size), discards_left)
        own_barred_rows = {row for owner, row in barred_rows if owner == index}
        for row in discard_batch(pool, index, size, own_barred_rows, rng):
            relaxed_rows.add((index, row))
    return relaxed_rows


def _check_all_scenarios(pool: Pool, record_path: bool) -> bool:
    """Make the point hold in all kept scenarios, and return whether that has changed it."""
    before = pool.point
    if record_path:
        pool.confirm()
    else:
        pool.enforce_all()
    return pool.point is not before


def _take_back_satisfied(pool: Pool) -> int:
    """Take back the discarded scenarios that hold at the current point, and return their number."""
    count = 0
    for chance in pool.chances:
        satisfied = chance.satisfied_discards()
        chance.take_back(satisfied)
        count += len(satisfied)
    return count


def wastes_budget(pool: Pool, snapshot: Snapshot) -> bool:
    """Say whether some budget exceeds the failing mass by clearly more than one scenario, as with ties."""
    num_scenarios = pool.program.scenarios.size
    for reliability, chance in zip(snapshot.reliability, pool.chances, strict=True):
        failing_mass = (1 - reliability) * num_scenarios
        if failing_mass < chance.budget.mass - 1.5:
            return True
    return False
