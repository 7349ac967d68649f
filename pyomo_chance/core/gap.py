"""The gap test: when does a bound prove that an answer is good enough?"""

import math

from . import tolerances as tol

_INSIDE = 0.999
"""A search stops this far inside its gap, so that the cleaned answer is still within it."""


def cutoff(cost: float, gap: float) -> float:
    """The least bound that proves an answer of this cost optimal, within a relative gap."""
    return cost - max(_INSIDE * gap * abs(cost), tol.ABSOLUTE_GAP) if math.isfinite(cost) else cost


def gap_closed(cost: float, bound: float, gap: float) -> bool:
    return cost < math.inf and bound >= cutoff(cost, gap)


def tree_gap_closed(cost: float, bound: float, gap: float) -> bool:
    """The same after a search tree, which stops just at its gap and accepts slightly violated cuts."""
    return gap_closed(cost, bound + tol.TREE, max(1.1 * gap, tol.TREE_GAP))
