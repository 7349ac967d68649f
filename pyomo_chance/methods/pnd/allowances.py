"""Discarding until the answer stops holding on held-out samples."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...algorithms.pooling.pool import Pool
from ...core import tolerances as tol
from .path import ReliabilityPath

_MOST_ROUNDS = 60
_GROWTH, _FIRST_STEP = 1.3, 0.01
"""How an allowance grows while there is no answer, and the share of it that the first step upwards adds."""


def discard_while_valid(pool: Pool, path: ReliabilityPath, resume: Callable[[Pool], None]) -> None:
    """Bisect each allowance between the best answer that holds and the nearest that does not.

    While none has failed the allowance grows, also past what the model's own sample permits.
    """
    size = pool.program.scenarios.size
    while not path.steps and any(g.allowance.mass < size / 2 for g in pool.chances):
        for group in pool.chances:  # The sample's own probability is out of reach.
            group.allowance = replace(group.allowance, mass=min(_GROWTH * group.allowance.mass + 1, size - 1))
        resume(pool)
        pool.confirm()
    harmless = [0.0] * len(pool.chances)  # The largest allowances that have left the answer valid.
    for attempt in range(_MOST_ROUNDS):
        if path.best is None:
            return
        moved = False
        for i, group in enumerate(pool.chances):
            if path.steps[-1].holds[i]:
                harmless[i] = max(harmless[i], group.allowance.mass)
            mass = _next_allowance(pool, path, i, harmless[i], _FIRST_STEP * 2**attempt)
            moved |= abs(mass - group.allowance.mass) > tol.INTEGRALITY
            group.allowance = replace(group.allowance, mass=mass + tol.MASS)
        if not moved:
            return
        pool.restore(path.best)
        pool.settle()
        resume(pool)
        pool.confirm()


def _next_allowance(pool: Pool, path: ReliabilityPath, i: int, harmless: float, step: float) -> float:
    assert path.best is not None and path.best_step is not None
    spent = path.best_step.spent[i]
    high = min((s.spent[i] for s in path.steps if not s.holds[i] and s.spent[i] > spent), default=math.inf)
    low = max(spent, harmless if harmless < high else 0.0)
    binds = len(path.best.support[i]) or pool.program.core.integer.any()
    if binds and high - low > 1 and len(path.best.discarded[i]) < pool.chances[i].allowance.count:
        return min((low + high) / 2, low + 1 + low * step, max(pool.program.scenarios.size - 1, low))
    return low
