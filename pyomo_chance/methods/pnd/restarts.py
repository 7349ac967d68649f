"""Restarts from other points, for models in which discarding one support at a time cannot see a gain.

With ties, integer variables or scenarios that contradict each other, a gain may need many discards to change
at once. A restart discards what is worst at another point, and descends from there.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...algorithms.deterministic.solving import solve
from ...algorithms.pooling.pool import Pool, Snapshot
from ...core import Floats, NotConvexError, SearchEnded
from ...program.check import clean_first_stage
from .descent import descend_and_confirm, discard_worst_at
from .neighbours import better_neighbour, is_feasible
from .smoothed_guess import guess_from_centre

# This many tiny samples are solved, or fewer if solves are expensive and a feasible solution is known.
NUM_TINY_SAMPLES = 60
# The problems of all tiny samples together have at most this many terms.
MAX_SAMPLED_TERMS = 5_000_000
# A tiny sample grows as the failure probability falls, but only until that probability is this small.
MIN_FAILURE_PROBABILITY = 0.005
# All scenarios tie at a point if each row's spread there is below this share of its typical spread.
TIED_SPREAD_SHARE = 1e-6


def try_restarts(pool: Pool, best: Snapshot) -> Snapshot:
    """Restart from the centre, from optima of tiny samples and from neighbours. Return the best result."""
    num_samples = NUM_TINY_SAMPLES
    if not best.point.infeasibility:
        num_samples //= 1 + pool.solve_cost // 5

    if _all_scenarios_tie(pool, best.point.x):  # They then say nothing of what to discard.
        with suppress(SearchEnded, NotConvexError):
            guess = guess_from_centre(pool)
            if guess is not None:
                best = _restart(pool, guess.x, best)

    for x in _optima_of_tiny_samples(pool, num_samples):
        if best.point.infeasibility or (pool.program.core.cost(x) < best.point.cost and is_feasible(pool, x)):
            best = _restart(pool, x, best)

    while not best.point.infeasibility:
        neighbour = better_neighbour(pool, best.point.x)
        if neighbour is None:
            break
        result = _restart(pool, neighbour, best)
        if result is best:
            break
        best = result
    return best


def _restart(pool: Pool, x: Floats, best: Snapshot) -> Snapshot:
    """Descend from a point. Return the result if it is better than `best`, and otherwise `best` itself."""
    discard_worst_at(pool, x)
    result = descend_and_confirm(pool)
    if result.point.is_better_than(best.point):
        return result
    return best


def _all_scenarios_tie(pool: Pool, x: Floats) -> bool:
    """Say whether some chance constraint with discards has the same values in all scenarios at a point."""
    for chance in pool.chances:
        if not chance.num_discarded:
            continue
        if (chance.spread(x) < TIED_SPREAD_SHARE * chance.spread(chance.typical_point)).all():
            return True
    return False


def _optima_of_tiny_samples(pool: Pool, num_samples: int) -> Iterator[Floats]:
    """Yield the optima for a few scenarios drawn at random. Some draws miss all the troublesome ones.

    A sample is so small that it has, on average, up to three scenarios of those that may fail.
    """
    scenarios = pool.program.scenarios
    rng = np.random.default_rng(0)
    smallest_budget = min(chance.budget.mass for chance in pool.chances)
    failure_probability = max(smallest_budget / scenarios.size, MIN_FAILURE_PROBABILITY)
    terms_per_scenario = sum(len(constraint.table.rows.row) for constraint in pool.constraints)
    scenarios_left = MAX_SAMPLED_TERMS // max(terms_per_scenario, 1)
    seen_samples = set[bytes]()
    for _ in range(num_samples):
        size = int(np.ceil(rng.uniform(0.3, 1.0) * (3 / failure_probability)))
        scenarios_left -= min(size, scenarios.size)
        if scenarios_left < 0:
            return
        sample = np.unique(rng.choice(scenarios.size, size, p=scenarios.weights))
        if sample.tobytes() in seen_samples:
            continue
        seen_samples.add(sample.tobytes())

        problem = pool.core
        for constraint in pool.constraints:
            problem = problem.with_rows(constraint.table.take(sample).all_functions())
        try:
            solution = solve(problem, pool.settings)
        except NotConvexError:
            continue
        if solution.has_point:
            yield clean_first_stage(pool.program, solution.x)
