"""The limit on the scenarios that a chance constraint may discard."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class DiscardBudget:
    """How much a chance constraint may discard. Both limits apply, and the default allows nothing.

    Attributes:
        mass: The largest total mass, which is the probability times the number of scenarios.
        count: The largest number of scenarios.
    """

    mass: float = 0.0
    count: float = math.inf

    def scaled(self, share: float) -> DiscardBudget:
        """Return the budget for a subsample that has this share of the scenarios."""
        return DiscardBudget(self.mass * share, self.count * share)
