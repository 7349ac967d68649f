"""The option `validation=`: discard for as long as the solution holds on the held-out samples."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...algorithms.pooling.pool import Pool
from ...core import tolerances as tol
from .path import ReliabilityPath

# The bisection of the budgets ends after this many rounds at the latest.
MAX_BISECTION_ROUNDS = 60
# While no feasible solution is known, each budget grows by this factor in each round.
BUDGET_GROWTH = 1.3
# The first round of bisection raises a budget by at most this share. The limit doubles in each round.
FIRST_STEP_SHARE = 0.01


def discard_while_validated(pool: Pool, path: ReliabilityPath, discard_more: Callable[[Pool], None]) -> None:
    """Bisect each budget between the best solution that passes validation and the nearest that fails.

    While none has failed the budget grows, also past what the probability allows in the model's own sample.

    Args:
        pool: The pool, after a first search.
        path: The solutions so far. It validates each new one.
        discard_more: The rule that spends what is left of the budgets.
    """
    _grow_budgets_until_feasible(pool, path, discard_more)
    largest_passing_mass = [0.0] * len(pool.chances)
    for round_number in range(MAX_BISECTION_ROUNDS):
        if path.best is None:
            return
        max_step_share = FIRST_STEP_SHARE * 2**round_number
        has_changed = False
        for index, chance in enumerate(pool.chances):
            if path.steps[-1].passes[index]:
                largest_passing_mass[index] = max(largest_passing_mass[index], chance.budget.mass)
            mass = _next_budget_mass(pool, path, index, largest_passing_mass[index], max_step_share)
            has_changed |= abs(mass - chance.budget.mass) > tol.INTEGRALITY
            chance.budget = replace(chance.budget, mass=mass + tol.SCENARIO_COUNT)
        if not has_changed:
            return
        pool.restore(path.best)
        pool.enforce_all()
        discard_more(pool)
        pool.confirm()


def _grow_budgets_until_feasible(
    pool: Pool, path: ReliabilityPath, discard_more: Callable[[Pool], None]
) -> None:
    """If the probability is out of reach in the model's own sample, discard more, up to about half of it."""
    num_scenarios = pool.program.scenarios.size
    while not path.steps and any(chance.budget.mass < num_scenarios / 2 for chance in pool.chances):
        for chance in pool.chances:
            mass = min(BUDGET_GROWTH * chance.budget.mass + 1, num_scenarios - 1)
            chance.budget = replace(chance.budget, mass=mass)
        discard_more(pool)
        pool.confirm()


def _next_budget_mass(
    pool: Pool, path: ReliabilityPath, index: int, largest_passing_mass: float, max_step_share: float
) -> float:
    """Return the next mass to try for one chance constraint, or the passing one if no other can help."""
    assert path.best is not None and path.best_step is not None
    best_mass = path.best_step.discarded_mass[index]
    failing_masses = [step.discarded_mass[index] for step in path.steps if not step.passes[index]]
    high = min((mass for mass in failing_masses if mass > best_mass), default=math.inf)
    low = best_mass
    if largest_passing_mass < high:
        low = max(best_mass, largest_passing_mass)

    # A row can stop an integer variable without being in the support.
    may_bind = len(path.best.support[index]) > 0 or pool.has_integers
    may_discard_more = len(path.best.discarded[index]) < pool.chances[index].budget.count
    if not (may_bind and may_discard_more and high - low > 1):
        return low
    max_next_mass = low + 1 + low * max_step_share
    all_but_one = max(pool.program.scenarios.size - 1, low)
    return min((low + high) / 2, max_next_mass, all_but_one)
