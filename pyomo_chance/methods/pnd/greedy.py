"""The greedy rule: try each support scenario, and discard the one that gains most.

This is the Discarding part in section 4.3.2 of Jakub Kudela, "Advanced Decomposition Methods in Stochastic
Convex Optimization". Here a scenario goes together with its twins, and gains count per unit of probability.
"""

from dataclasses import dataclass

from ...algorithms.cutting_planes.convexity import convexity_guard
from ...algorithms.pooling.budget import DiscardBudget
from ...algorithms.pooling.master import Point
from ...algorithms.pooling.pool import Pool, Snapshot
from ...core import Ints
from ...core.workers.actors import Actors
from ...engines import Settings
from ...program import Program
from .discard_order import discard_orders

# A row that cannot move is taken to move by this share of its tolerance, so that its dual still ranks it.
TIE_BREAKING_MOVE = 1e-6


@dataclass
class _Candidate:
    """A support scenario that may be discarded, with its twins.

    Attributes:
        chance_index: The chance constraint that would lose them.
        scenarios: The scenario and its twins.
        estimated_gain: The dual times how far the row can move. It breaks ties between equal gains.
        gain_per_mass: The gain of the last trial solve, per unit of discarded mass.
        is_exact: Whether that trial held in all scenarios. Otherwise its gain is an upper bound.
    """

    chance_index: int
    scenarios: Ints
    estimated_gain: float
    gain_per_mass: float = 0.0
    is_exact: bool = False


def discard_greedily(pool: Pool, workers: Actors | None = None) -> None:
    """Spend the budgets one support scenario at a time, and confirm the solution after each."""
    while discard_best_support_scenario(pool, workers):
        pool.confirm()


def discard_best_support_scenario(pool: Pool, workers: Actors | None = None) -> bool:
    """Take steps 1 to 3 of the thesis once. Return False if no support scenario fits in the budget."""
    # Step 1: find the support scenarios.
    candidates = _support_candidates(pool)
    if not candidates:
        return False

    # Step 2: solve without each of them. A single candidate needs no trial.
    best = candidates[0]
    if len(candidates) > 1:
        start = pool.point
        candidates = _try_all(pool, candidates, start, workers)
        best = _best_candidate(pool, candidates, start)

    # Step 3: discard the one that gains most.
    pool.chances[best.chance_index].discard(best.scenarios)
    pool.solve()
    return True


def _support_candidates(pool: Pool) -> list[_Candidate]:
    """Return the support scenarios that fit in the budgets. One that supports several rows is listed once."""
    candidates: dict[tuple[int, bytes], _Candidate] = {}
    for index, chance in enumerate(pool.chances):
        if not chance.discards_left:
            continue
        for order in discard_orders(pool, index, horizon=chance.discards_left):
            distance = order.moves.sum() + TIE_BREAKING_MOVE * chance.tolerance[order.row]
            for twins, dual in zip(order.twin_sets, order.duals, strict=True):
                candidate = _Candidate(index, twins, estimated_gain=float(dual * distance))
                candidates.setdefault((index, twins.tobytes()), candidate)
    return list(candidates.values())


def _try_all(
    pool: Pool, candidates: list[_Candidate], start: Point, workers: Actors | None
) -> list[_Candidate]:
    """Return the candidates with their gains on the watched scenarios. Workers share them equally."""
    if workers is None:
        for candidate in candidates:
            _try_discard(pool, candidate, start, exactly=False)
        return candidates

    snapshot = Snapshot(start, tuple(chance.discarded for chance in pool.chances))
    num_workers = len(workers)
    requests = [(snapshot, candidates[k::num_workers]) for k in range(num_workers)]
    tried = list(candidates)
    for k, reply in enumerate(workers.call("try_all", requests)):
        tried[k::num_workers] = reply
    return tried


def _best_candidate(pool: Pool, candidates: list[_Candidate], start: Point) -> _Candidate:
    """Return the candidate that gains most.

    A gain on the watched scenarios is an upper bound, so only the leader needs a pass over all scenarios.
    """
    while True:
        leader = max(candidates, key=lambda candidate: (candidate.gain_per_mass, candidate.estimated_gain))
        if leader.is_exact:
            return leader
        _try_discard(pool, leader, start, exactly=True)


def _try_discard(pool: Pool, candidate: _Candidate, start: Point, exactly: bool) -> None:
    """Solve without a candidate's scenarios, note its gain over `start` in it, and take them back."""
    chance = pool.chances[candidate.chance_index]
    chance.discard(candidate.scenarios)
    pool.solve()
    if exactly:
        pool.enforce_all()
    chance.take_back(candidate.scenarios)
    candidate.gain_per_mass = pool.point.gain_over(start) / float(chance.mass[candidate.scenarios].sum())
    candidate.is_exact = exactly or all(constraint.watches_all for constraint in pool.constraints)


def remote_pools(pool: Pool) -> Actors | None:
    """Return a copy of the pool on each worker, or None if the solve has no workers."""
    workers = pool.settings.workers
    if not workers:
        return None
    arguments = (pool.original_program.portable(), pool.linearize)
    return Actors(len(workers), _RemotePool, lambda _: arguments, pool.settings)


class _RemotePool:
    """A worker's own pool, on which it tries its share of the candidates."""

    def __init__(self, program: Program, linearize: bool, settings: Settings) -> None:
        budgets = [
            DiscardBudget(program.scenarios.discard_budget(chance.probability)) for chance in program.chances
        ]
        self._pool = Pool(program, budgets, settings, convexity_guard(program), linearize)

    def try_all(self, snapshot: Snapshot, candidates: list[_Candidate]) -> list[_Candidate]:
        """Go to a snapshot, and return the candidates with their gains from there."""
        if not candidates:
            return candidates
        self._pool.restore(snapshot)
        self._pool.enforce_all()
        return _try_all(self._pool, candidates, snapshot.point, workers=None)
