"""The default discard rule: batches chosen by dual value, and discards that hold taken back."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ...algorithms.pooling.pool import Pool, State
from ...core import Ended, Floats, NotConvexError
from ...core.arrays import NO_INDICES, spread_sample
from ...program import Program
from .greedy import greedy_step
from .moves import discard_batch
from .restarts import better_neighbour, is_allowed, sample_answers
from .smoothing import Guess, make_integer, refine

_DIRECT = 100
"""Up to this many discards are found without the help of a subsample."""
_JUMP, _SURE_JUMP = 0.6, 0.95
"""The share of the budget that is discarded at once at a guess, and at a settled one."""
_WAYPOINTS = (0.05, 0.15, 0.3, 0.5)
"""Smaller shares that are solved on the way there, for the reliability path."""
_BATCH = 0.25
"""The share of the remaining budget that one round discards."""
_EFFORT = 300
"""The linear solves, or their worth, that local search may use."""
_RESTARTS = 60
_LEAST_SAMPLE, _UNSPENT = 1 / 6, 0.1
"""A subsample has at least the first share of the scenarios, and may leave the second of its budget."""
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
    # With ties, fewer scenarios may fail than were discarded.
    failing = ((1 - r) * pool.program.scenarios.size for r in best.reliability)
    wasted = any(mass < g.allowance.mass - 1.5 for mass, g in zip(failing, pool.chances, strict=True))
    if best.point.shortfall or wasted or integer:
        best = _look_elsewhere(pool, best)
    improve(pool, best, effort * min(1.0, _DIRECT / max(sum(map(len, best.discarded)), 1)))


def _descents_from_guesses(pool: Pool) -> Iterator[State]:
    if not pool.program.core.integer.any():
        if (guess := _sampled_guess(pool)) is not None:
            _jump(pool, guess.x, (*_WAYPOINTS, _SURE_JUMP if guess.settled else _JUMP))
            yield _finish(pool)
    elif (guess := _relaxed_guess(pool)) is not None:
        for x in (guess.x, make_integer(pool, guess)):
            if x is not None:
                _jump(pool, x, (1.0,))
                yield _finish(pool)


def _look_elsewhere(pool: Pool, best: State) -> State:
    """With ties, integers or clashing scenarios, a gain may need many discards to change at once."""

    def descend_from(x: Floats) -> State:
        _jump(pool, x, (1.0,))
        state = _finish(pool)
        return state if state.point.gain_over(best.point) > 0 else best

    count = _RESTARTS if best.point.shortfall else _RESTARTS // (1 + pool.solve_cost // 5)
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


def _relaxed_guess(pool: Pool) -> Guess | None:
    """The answer with all variables continuous."""
    program = pool.program.relaxed()
    try:
        return _rough_answer(pool, program, 1.0)
    except (Ended, NotConvexError):
        return None


def _sampled_guess(pool: Pool) -> Guess | None:
    """The answer for a subsample, refined on all scenarios. None if that is not worth finding."""
    size, room = pool.program.scenarios.size, max(g.room for g in pool.chances)
    if room <= _DIRECT:
        return None
    program = pool.program.subsample(spread_sample(size, int(size * max(_LEAST_SAMPLE, _DIRECT / 2 / room))))
    try:
        return refine(pool, _rough_answer(pool, program, program.scenarios.size / size))
    except (Ended, NotConvexError):
        return None


def _rough_answer(pool: Pool, program: Program, share: float) -> Guess:
    allowances = [g.allowance.scaled(share) for g in pool.chances]
    rough = Pool(program, allowances, pool.settings, pool.guard, pool.cuts)
    guess = _sampled_guess(rough)
    if guess is None or not guess.settled:
        if guess is None:
            rough.solve()
            rough.settle()
        else:
            _jump(rough, guess.x, (_JUMP,))
        descend(rough, finish=_UNSPENT if share < 1 else 0.0)
        guess = Guess.from_pool(rough)
    pool.master.solves += rough.master.solves
    return guess


def _jump(pool: Pool, guess: Floats, shares: tuple[float, ...]) -> None:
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
    pool: Pool, rng: np.random.Generator | None = None, path: bool = False, finish: float = 0.0
) -> None:
    """Discard in shrinking batches until the budget, or all but a share `finish` of it, is spent.

    Discards that hold are taken back only after a strict gain, so ties cannot make this cycle.
    If the budget runs out with no gain, the rows it was spent on are barred and it is returned.
    """
    best, barred, stalled = pool.point, set[tuple[int, int]](), set[tuple[int, int]]()
    _take_back(pool)
    checked, rounds = _room(pool), 0
    while True:
        rows = _discard_round(pool, 2 ** min(rounds // 2, 30), barred, rng, finish)
        stalled, moved = stalled | rows, bool(rows)
        if moved:
            pool.solve()
            rounds += 1
        elif stalled:
            barred, stalled, rounds = barred | stalled, set(), 0
            _take_back(pool)
            continue
        if rng is None and (not moved or checked >= 10 + 2 * _room(pool)):
            unsettled = pool.point
            pool.confirm() if path else pool.settle()
            checked = _room(pool)
            if pool.point is not unsettled and not moved:
                best, moved = pool.point, bool(_take_back(pool))
        if pool.point.gain_over(best) > 0:
            best, barred, stalled, rounds = pool.point, set(), set(), 0
            _take_back(pool)
        elif not moved:
            return


def _discard_round(
    pool: Pool, least: int, barred: set[tuple[int, int]], rng: np.random.Generator | None, finish: float
) -> set[tuple[int, int]]:
    """Discard one batch of each group. Gives the rows that have lost scenarios, as pairs (group, row)."""
    rows = set[tuple[int, int]]()
    for index, group in enumerate(pool.chances):
        if group.room and group.allowance.mass - group.spent > finish * group.allowance.mass:
            size = min(max(int(_BATCH * group.room), least), group.room)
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
    rng = np.random.default_rng(0)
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
