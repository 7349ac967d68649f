"""Points from elsewhere, for where discarding one support at a time cannot see a gain."""

from collections.abc import Iterator

import numpy as np

from ...algorithms.deterministic.solving import solve
from ...algorithms.pooling.pool import Pool
from ...core import Floats, NotConvexError, tolerances as tol
from ...program import Functions
from ...program.check import clean_decision

_MOST_NEIGHBOURS, _MOST_PAIRS = 1500, 20_000
_NEARLY = 0.1
"""A quantile's tangent may be this far off at a neighbour, as a share of the spread."""
_MOST_TERMS = 5_000_000
"""The sampled problems together have at most this many terms."""
_LEAST_RISK = 0.005
"""A sample has up to three scenarios that may fail, as if the risk were at least this."""


def is_allowed(pool: Pool, x: Floats) -> bool:
    """Whether a point is feasible, with its failing scenarios within the allowances."""
    for group in pool.groups:  # Most points fail by so much that a small sample shows it.
        pilot, allowed = group.table.pilot, group.allowance.mass / group.table.size
        equal = pool.program.scenarios.weights is None
        if equal and pilot.failures(x).mean() > allowed + 4 * np.sqrt(allowed / pilot.size):
            return False
    for group in pool.groups:
        failing = group.mass[group.table.failures(x)]
        if failing.sum() > group.allowance.mass or np.count_nonzero(failing) > group.allowance.count:
            return False
    return pool.core.holds(x)


def better_neighbour(pool: Pool, x: Floats, screen: Functions | None = None) -> Floats | None:
    """The best allowed point that is one step, one bound or one exchange of two values away.

    Only the points are tried at which the linear rows `screen` are nearly at most zero.
    """
    core, n = pool.program.core, len(x)
    slope = core.objective.gradient(x)
    ends = np.where(slope > 0, core.lower, core.upper)
    targets = np.where(core.integer, np.clip(x - np.sign(slope), core.lower, core.upper), ends)
    single, rng = np.flatnonzero(np.isfinite(targets)), np.random.default_rng(0)
    i, j = rng.integers(n, size=(2, _MOST_PAIRS)) if n * n > 2 * _MOST_PAIRS else np.triu_indices(n, 1)
    # A move sets two columns. A step of one variable names it twice, and counts each half.
    columns, values = np.hstack([[single, single], [i, j]]), np.hstack([[targets[single]] * 2, [x[j], x[i]]])
    steps = (values - x[columns]) / (1 + (columns[0] == columns[1]))
    gains = (steps * slope[columns]).sum(axis=0)
    worth = gains < -tol.RELATIVE * np.abs(slope).max()
    for level, row in zip(screen.values(x), screen.linear.toarray(), strict=True) if screen else ():
        worth &= level + (steps * row[columns]).sum(axis=0) < _NEARLY
    for move in np.flatnonzero(worth)[np.argsort(gains[worth], kind="stable")][-_MOST_NEIGHBOURS:]:
        pool.settings.clock.check()
        point = x.copy()
        point[columns[:, move]] = values[:, move]
        point = np.clip(np.where(core.integer, np.round(point), point), core.lower, core.upper)
        if core.cost(point) < core.cost(x) - tol.RELATIVE * abs(core.cost(x)) and is_allowed(pool, point):
            return point
    return None


def sample_answers(pool: Pool, count: int) -> Iterator[Floats]:
    """The optima for a few scenarios drawn at random. Some draws miss all the troublesome ones."""
    program, rng, seen = pool.program, np.random.default_rng(0), set[bytes]()
    risk = max(min(g.allowance.mass for g in pool.chances) / program.scenarios.size, _LEAST_RISK)
    left = _MOST_TERMS // max(sum(len(g.table.rows.row) for g in pool.groups), 1)
    for _ in range(count):
        size = int(np.ceil(rng.uniform(0.3, 1.0) * (3 / risk)))
        if (left := left - min(size, program.scenarios.size)) < 0:
            return
        drawn = np.unique(rng.choice(program.scenarios.size, size, p=program.scenarios.weights))
        if drawn.tobytes() in seen:
            continue
        seen.add(drawn.tobytes())
        problem = pool.core
        for group in pool.groups:
            problem = problem.with_rows(group.table.take(drawn).all_functions())
        try:
            found = solve(problem, pool.settings)
        except NotConvexError:
            continue
        if found.has_point:
            yield clean_decision(program, found.x)
