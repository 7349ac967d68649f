"""The gap test, which decides whether a lower bound proves a solution optimal.

Costs are minimised, and `gap` is relative to the absolute value of the solution's cost.
"""

import math

from . import tolerances as tol

# A search aims at this share of the requested gap, so that the solution is still within the gap after it
# has been cleaned up.
GAP_SAFETY_FACTOR = 0.999


def cutoff(cost: float, gap: float) -> float:
    """Return the smallest lower bound that proves a solution of this cost optimal within the gap."""
    if not math.isfinite(cost):
        return cost
    return cost - max(GAP_SAFETY_FACTOR * gap * abs(cost), tol.ABSOLUTE_GAP)


def gap_closed(cost: float, bound: float, gap: float) -> bool:
    """Whether a solution exists, and the lower bound proves it optimal within the gap."""
    return cost < math.inf and bound >= cutoff(cost, gap)


def tree_gap_closed(cost: float, bound: float, gap: float) -> bool:
    """Whether the lower bound from a branch-and-bound search proves a solution optimal within the gap.

    The test is slightly lenient, as such a search stops right at its gap and accepts slightly violated cuts.
    """
    return gap_closed(cost, bound + tol.MIP_FEASIBILITY, max(1.1 * gap, tol.TREE_GAP))
