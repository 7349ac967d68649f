"""The default discard rule: batches chosen by dual value, and discards that hold taken back."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce

import numpy as np

from ...algorithms.pooling.pool import Pool, State
from ...core import Ended, Floats, NotConvexError
from ...core.arrays import NO_INDICES, spread_sample
from ...program import Program
from .greedy import greedy_step
from .moves import discard_batch
from .restarts import better_neighbour, is_allowed, sample_answers
from .smoothing import Guess, central_guess, guess_from, make_integer, refine

_DIRECT = 100
"""Up to this many discards are found without the help of a subsample."""
_JUMP, _SURE_JUMP = 0.6, 0.95
"""The share of the budget that is discarded at once at a guess, and at a settled one."""
_LEFT_PER_VARIABLE, _MOST_LEFT = 1.0, 0.3
"""At an earlier answer, this many discards are left for the descent, up to this share of all."""
_WARM_SHARE, _WARM_BATCH = 0.1, 0.7
_HUGE = 3000
"""From this many discards on, passes over the data take most of the time, and no single discard matters."""
_WAYPOINTS, _FEW_WAYPOINTS = (0.05, 0.15, 0.3, 0.5), (0.15, 0.5)
"""Smaller shares that are solved on the way there, for the reliability path."""
_BATCH, _QUICK_BATCH = 0.25, 0.5
"""The share of the remaining budget that one round discards."""
_EFFORT = 300
"""The linear solves, or their worth, that local search may use."""
_DISCARDS_PER_VARIABLE = 8
_RESTARTS = 60
_LEAST_SAMPLE, _UNSPENT = 1 / 6, 0.1
"""A subsample has at least the first share of the scenarios, and may leave the second of its budget."""
_FLAT = 1e-6
_PATIENCE = 20
"""Local search ends after this many tries in a row without a gain."""


def discard_fast(pool: Pool, share: float = 1.0) -> None:
    """Spend the allowances, starting from the all-scenario answer, with a `share` of the usual effort."""
    start, integer = pool.confirm(), pool.program.core.integer.any()
    effort = share * _EFFORT // max(pool.solve_cost, pool.look_cost)
    greedy_solves = _room(pool) * max(sum(map(len, start.support)), min(pool.program.core.width, 20))
    ends = list(_descents_from_guesses(pool))
    if not ends:
        pool.restore(start)
        ends.append(_finish(pool))
    if greedy_solves <= 3 * effort and not integer:
        pool.restore(start)
        while greedy_step(pool):
            pool.settle()
        ends.append(_finish(pool))
    best = reduce(lambda a, b: b if b.point.gain_over(a.point) > 0 else a, ends)
    if best.point.shortfall or integer or _is_wasteful(pool, best):
        best = _look_elsewhere(pool, best)
    improve(pool, best, effort)


def _is_wasteful(pool: Pool, state: State) -> bool:
    """With ties, fewer scenarios may fail than were discarded."""
    failing = ((1 - r) * pool.program.scenarios.size for r in state.reliability)
    return any(mass < g.allowance.mass - 1.5 for mass, g in zip(failing, pool.chances, strict=True))


def discard_from_earlier(pool: Pool, earlier: Floats | None) -> bool:
    """Start at the answer for nearly the same model. False if there is none, or if it is of no use."""
    if earlier is None or pool.costs is not None or pool.program.core.integer.any() or not _room(pool):
        return False
    with suppress(Ended, NotConvexError):
        guess = guess_from(pool, earlier) if _room(pool) > _DIRECT / 2 else None
        left = _LEFT_PER_VARIABLE * pool.program.core.width / _room(pool)
        jump(pool, earlier if guess is None else guess.x, (1 - min(left, _MOST_LEFT),))
        descend(pool, batch=_WARM_BATCH, checks=False)
        if not (best := pool.confirm()).point.shortfall and not _is_wasteful(pool, best):
            if guess is None:
                improve(pool, best, _WARM_SHARE * _EFFORT // max(pool.solve_cost, pool.look_cost))
            return True
    return pool.start_again()


def _descents_from_guesses(pool: Pool) -> Iterator[State]:
    if not pool.program.core.integer.any():
        if (guess := _sampled_guess(pool)) is not None:
            is_huge = guess.settled and _room(pool) >= _HUGE
            waypoints = _FEW_WAYPOINTS if is_huge else _WAYPOINTS
            jump(pool, guess.x, (*waypoints, _SURE_JUMP if guess.settled else _JUMP))
            descend(pool, path=True, batch=_QUICK_BATCH if is_huge else _BATCH, checks=not is_huge)
            yield pool.confirm()
    elif (guess := relaxed_guess(pool)) is not None:
        for x in (guess.x, make_integer(pool, guess)):
            if x is not None:
                jump(pool, x, (1.0,))
                yield _finish(pool)


def _look_elsewhere(pool: Pool, best: State) -> State:
    """With ties, integers or clashing scenarios, a gain may need many discards to change at once."""

    def descend_from(x: Floats) -> State:
        jump(pool, x, (1.0,))
        state = _finish(pool)
        return state if state.point.gain_over(best.point) > 0 else best

    count = _RESTARTS if best.point.shortfall else _RESTARTS // (1 + pool.solve_cost // 5)
    is_flat = any((g.spread(best.point.x) < _FLAT * g.spread(g.probe)).all() for g in pool.chances if g.count)
    with suppress(Ended, NotConvexError):  # Where all scenarios tie, they say nothing of what to discard.
        if is_flat and (guess := central_guess(pool)) is not None:
            best = descend_from(guess.x)
    for x in sample_answers(pool, count):
        if best.point.shortfall or (pool.program.core.cost(x) < best.point.cost and is_allowed(pool, x)):
            best = descend_from(x)
    while not best.point.shortfall and (neighbour := better_neighbour(pool, best.point.x)) is not None:
        best, before = descend_from(neighbour), best
        if best is before:
            break
    return best


def _finish(pool: Pool) -> State:
    descend(pool, path=True)
    return pool.confirm()


def relaxed_guess(pool: Pool) -> Guess | None:
    """The answer with all variables continuous."""
    program = pool.stated.relaxed()
    try:
        return _rough_answer(pool, program, 1.0)
    except (Ended, NotConvexError):
        return None


def _sampled_guess(pool: Pool) -> Guess | None:
    """The answer for a subsample, refined on all scenarios. None if that is not worth finding."""
    size, room = pool.program.scenarios.size, max(g.room for g in pool.chances)
    if room <= _DIRECT:
        return None
    program = pool.stated.subsample(spread_sample(size, int(size * max(_LEAST_SAMPLE, _DIRECT / 2 / room))))
    try:
        return refine(pool, _rough_answer(pool, program, program.scenarios.size / size))
    except (Ended, NotConvexError):
        return None


def _rough_answer(pool: Pool, program: Program, share: float) -> Guess:
    rough = pool.variant(program, share)
    guess = _sampled_guess(rough)
    if guess is None or not guess.settled:
        if guess is None:
            rough.solve()
            rough.settle()
        else:
            jump(rough, guess.x, (_JUMP,))
        descend(rough, finish=_UNSPENT if share < 1 else 0.0, batch=_QUICK_BATCH if share < 1 else _BATCH)
        guess = Guess.from_pool(rough)
    pool.master.solves += rough.master.solves
    return guess


def jump(pool: Pool, guess: Floats, shares: tuple[float, ...]) -> None:
    """Discard the scenarios that are worst at the guess, up to each share of the budget in turn."""
    rankings = []
    for group in pool.groups:
        group.set_discarded(NO_INDICES)
        group.tolerance = group.table.tolerances(guess)
        scores = group.scores(guess, group.tolerance)
        worst = pool.program.scenarios.worst(scores, group.allowance.mass)
        rankings.append(worst[: group.affordable(worst)])
        group.focus(scores)
    for share in shares:
        for group, ranking in zip(pool.groups, rankings, strict=True):
            group.set_discarded(ranking[: int(share * len(ranking))])
        pool.seed(guess)
        pool.solve()
        pool.confirm()


def descend(
    pool: Pool,
    rng: np.random.Generator | None = None,
    path: bool = False,
    finish: float = 0.0,
    batch: float = _BATCH,
    rounds: float = math.inf,
    checks: bool = True,
) -> None:
    """Discard in shrinking batches until the budget, or all but a share `finish` of it, is spent.

    Discards that hold are taken back only after a strict gain, so ties cannot make this cycle.
    If the budget runs out with no gain, the rows it was spent on are barred and it is returned.
    A round spends the share `batch` of what is left, and the last of the `rounds` spends all of it.
    Without `checks`, only the watched scenarios are read until the budget is spent.
    """
    best, barred, stalled = pool.point, set[tuple[int, int]](), set[tuple[int, int]]()
    _take_back(pool)
    checked, idle = _room(pool), 0
    while rounds:
        rounds -= 1
        rows = _discard_round(pool, 2 ** min(idle // 2, 30), batch if rounds else 1.0, barred, rng, finish)
        stalled, moved = stalled | rows, bool(rows)
        if moved:
            pool.solve()
            idle += 1
        elif stalled:
            barred, stalled, idle = barred | stalled, set(), 0
            _take_back(pool)
            continue
        if rng is None and (not moved or (checks and checked >= 10 + 2 * _room(pool))):
            unsettled = pool.point
            pool.confirm() if path else pool.settle()
            checked = _room(pool)
            if pool.point is not unsettled and not moved:
                best, moved = pool.point, bool(_take_back(pool))
        if pool.point.gain_over(best) > 0:
            best, barred, stalled, idle = pool.point, set(), set(), 0
            _take_back(pool)
        elif not moved:
            return


def _discard_round(
    pool: Pool,
    least: int,
    batch: float,
    barred: set[tuple[int, int]],
    rng: np.random.Generator | None,
    finish: float,
) -> set[tuple[int, int]]:
    """Discard one batch of each group. Gives the rows that have lost scenarios, as pairs (group, row)."""
    rows = set[tuple[int, int]]()
    for index, group in enumerate(pool.chances):
        if group.room and group.allowance.mass - group.spent > finish * group.allowance.mass:
            size = min(max(int(batch * group.room), least), group.room)
            own = {row for i, row in barred if i == index}
            rows |= {(index, row) for row in discard_batch(pool, index, size, own, rng)}
    return rows


def _room(pool: Pool) -> int:
    return sum(g.room for g in pool.chances)


def _take_back(pool: Pool) -> int:
    count = 0
    for group in pool.chances:
        satisfied = group.satisfied_discards()
        group.take_back(satisfied)
        count += len(satisfied)
    return count


def improve(pool: Pool, best: State, solves: float) -> None:
    """Local search: take some discards back, spend the budget again by perturbed duals, keep gains."""
    rng, discards = np.random.default_rng(0), sum(map(len, best.discarded))
    if discards > _DIRECT:  # The more scenarios are discarded, the less the choice of a few of them matters.
        per_variable = min(1.0, _DISCARDS_PER_VARIABLE * pool.program.core.width / discards)
        solves = int(solves * per_variable * (_DIRECT / discards) ** 2)
    limit, failures = pool.master.solves + solves, 0
    while pool.master.solves < limit and failures < _PATIENCE and any(len(d) for d in best.discarded):
        pool.restore(best)
        for group, support in zip(pool.chances, best.support, strict=True):
            count = int(rng.integers(1, len(support) + 4))
            group.take_back(group.closest_discards(best.point.x, count))
        pool.solve()
        descend(pool, rng)
        if pool.point.gain_over(best.point) > 0:
            pool.settle()
        failures += 1
        if pool.point.gain_over(best.point) > 0:
            best, failures = pool.confirm(), 0
