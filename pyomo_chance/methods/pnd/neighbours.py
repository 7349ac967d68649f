"""The search among a point's neighbours, which differ from it in one or two variables."""

import numpy as np

from ...algorithms.pooling.pool import Pool
from ...core import Floats, Ints, tolerances as tol
from ...program import Functions, Problem, no_rows
from .smoothed_guess import SmoothedQuantiles

# At most this many neighbours are checked against the scenarios in one search.
MAX_NEIGHBOURS = 1500
# If there are more pairs of variables than about this, this many of them are drawn at random.
MAX_PAIRS = 20_000
# A quantile's tangent may be wrong by this share of a spread at a neighbour.
TANGENT_ERROR = 0.1


def better_neighbour(pool: Pool, x: Floats, screen: Functions | None = None) -> Floats | None:
    """Return a feasible neighbour that costs less than a point, or None if none is found.

    A neighbour has one integer variable moved by one, or one continuous variable moved to a bound, or the
    values of two variables swapped. They are tried by falling gain, as estimated from the gradient of the
    cost, and the first feasible one is returned. If there are more than `MAX_NEIGHBOURS`, the largest gains
    are left out.

    Args:
        pool: Gives the constraints and the budgets. It is not changed.
        x: The point.
        screen: The `quantile_tangents` at x. A neighbour at which one is clearly positive is not tried.
    """
    core = pool.program.core
    gradient = core.objective.gradient(x)
    columns, new_values = _moves(core, x, gradient)
    # A move of one variable names it twice, so each of the two counts half.
    steps = (new_values - x[columns]) / np.where(columns[0] == columns[1], 2, 1)
    cost_changes = (steps * gradient[columns]).sum(axis=0)
    is_promising = cost_changes < -tol.RELATIVE * np.abs(gradient).max()
    if screen is not None and len(screen):
        for value, slopes in zip(screen.values(x), screen.linear.toarray(), strict=True):
            is_promising &= value + (steps * slopes[columns]).sum(axis=0) < TANGENT_ERROR

    best_first = np.flatnonzero(is_promising)[np.argsort(cost_changes[is_promising], kind="stable")]
    cost = core.cost(x)
    for move in best_first[-MAX_NEIGHBOURS:]:
        pool.settings.clock.check()
        neighbour = x.copy()
        neighbour[columns[:, move]] = new_values[:, move]
        neighbour = np.clip(np.where(core.integer, np.round(neighbour), neighbour), core.lower, core.upper)
        if core.cost(neighbour) < cost - tol.RELATIVE * abs(cost) and is_feasible(pool, neighbour):
            return neighbour
    return None


def _moves(core: Problem, x: Floats, gradient: Floats) -> tuple[Ints, Floats]:
    """Return two (2, moves) arrays: the two columns that each move sets, and their new values."""
    cheaper_bound = np.where(gradient > 0, core.lower, core.upper)
    cheaper_integer = np.clip(x - np.sign(gradient), core.lower, core.upper)
    targets = np.where(core.integer, cheaper_integer, cheaper_bound)
    single = np.flatnonzero(np.isfinite(targets))

    if len(x) ** 2 > 2 * MAX_PAIRS:
        first, second = np.random.default_rng(0).integers(len(x), size=(2, MAX_PAIRS))
    else:
        first, second = np.triu_indices(len(x), 1)
    columns = np.hstack([[single, single], [first, second]])
    new_values = np.hstack([[targets[single], targets[single]], [x[second], x[first]]])
    return columns, new_values


def quantile_tangents(pool: Pool, x: Floats) -> Functions:
    """Return each chance constraint's quantile as a linear function near a point, in units of its spread."""
    tangents = [no_rows(len(x))]
    for row, quantile in SmoothedQuantiles(pool, x).rows_with_exact_quantiles(x):
        if np.isfinite(row.level + quantile):
            tangents.append(row.function(quantile).tangents(x))
    return Functions.stack(tangents)


def is_feasible(pool: Pool, x: Floats) -> bool:
    """Say whether a point satisfies the deterministic rows, and its failing scenarios fit in the budgets."""
    for constraint in pool.constraints:
        failing_mass = constraint.mass[constraint.table.violated_scenarios(x)]
        budget = constraint.budget
        if failing_mass.sum() > budget.mass or np.count_nonzero(failing_mass) > budget.count:
            return False
    return pool.core.satisfies_rows(x)
