"""The thesis' Discarding part (section 4.3.2): try each support scenario, and discard the best."""

from dataclasses import dataclass

from ...algorithms.cutting_planes.convexity import convexity_guard
from ...algorithms.pooling.group import Allowance
from ...algorithms.pooling.master import Point
from ...algorithms.pooling.pool import Pool, State
from ...core import Ints
from ...core.workers.actors import Actors
from ...engines import Settings
from ...program import Program
from .moves import discard_orders

_TIE_BREAK = 1e-6
"""Among rows that cannot move, this share of their tolerance still ranks them by their duals."""


@dataclass
class _Candidate:
    index: int
    scenarios: Ints
    estimate: float
    """Breaks ties between equal gains: positive unless the row has nowhere to move."""
    rate: float = 0.0
    confirmed: bool = False


class _RemotePool:
    """A worker's own pool."""

    def __init__(self, program: Program, cuts: bool, settings: Settings) -> None:
        allowances = [Allowance(program.scenarios.budget(c.probability)) for c in program.chances]
        self._pool = Pool(program, allowances, settings, convexity_guard(program), cuts)

    def tried(self, state: State, candidates: list[_Candidate]) -> list[_Candidate]:
        if candidates:
            self._pool.restore(state)
            self._pool.settle()
        for candidate in candidates:
            _try(self._pool, candidate, state.point, confirm=False)
        return candidates


def actors_for(pool: Pool) -> Actors | None:
    workers, parts = pool.settings.workers, (pool.stated.portable(), pool.cuts)
    return Actors(len(workers), _RemotePool, lambda _: parts, pool.settings) if workers else None


def discard_greedily(pool: Pool, actors: Actors | None = None) -> None:
    """Spend the allowances, one support scenario (with its twins) at a time."""
    while greedy_step(pool, actors):
        pool.confirm()


def greedy_step(pool: Pool, actors: Actors | None = None) -> bool:
    """Steps 1 to 3, with gains counted per unit of probability. False if nothing can go."""
    start, candidates = pool.point, _candidates(pool)
    if not candidates:
        return False
    if len(candidates) > 1 and actors is not None:
        state, count = State(start, tuple(g.discarded for g in pool.chances), (), ()), len(actors)
        replies = actors.call("tried", [(state, candidates[k::count]) for k in range(count)])
        for k, tried in enumerate(replies):
            candidates[k::count] = tried
    elif len(candidates) > 1:
        for candidate in candidates:
            _try(pool, candidate, start, confirm=False)
    # A gain on the watched scenarios is an upper bound, so only a winner needs the full pass.
    while not (best := max(candidates, key=lambda t: (t.rate, t.estimate))).confirmed and len(candidates) > 1:
        _try(pool, best, start, confirm=True)
    pool.chances[best.index].discard(best.scenarios)
    pool.solve()
    return True


def _candidates(pool: Pool) -> list[_Candidate]:
    candidates: dict[tuple[int, bytes], _Candidate] = {}
    for index, group in enumerate(pool.chances):
        for queue in discard_orders(pool, index, group.room) if group.room else ():
            for scenarios, dual in zip(queue.classes, queue.duals, strict=True):
                estimate = float(dual * (queue.gaps.sum() + _TIE_BREAK * group.tolerance[queue.row]))
                candidates.setdefault((index, scenarios.tobytes()), _Candidate(index, scenarios, estimate))
    return list(candidates.values())


def _try(pool: Pool, candidate: _Candidate, start: Point, confirm: bool) -> None:
    group = pool.chances[candidate.index]
    group.discard(candidate.scenarios)
    pool.solve()
    if confirm:
        pool.settle()
    group.take_back(candidate.scenarios)
    candidate.rate = pool.point.gain_over(start) / float(group.mass[candidate.scenarios].sum())
    candidate.confirmed = confirm or all(g.is_whole for g in pool.groups)
