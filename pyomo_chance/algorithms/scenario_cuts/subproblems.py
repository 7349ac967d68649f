"""The interface of the separation problems, which do steps 6 to 12 of Algorithm 1.

A subproblem decides whether a point of the master lies in a scenario's feasible set. If it does not, the
subproblem finds a cut that separates the two. `direct` and `projected` have the two kinds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core import Floats, Ints
from .cuts import CutList
from .master import Requirement, ScenarioMaster

# A cut's slopes are about one over the variables' scales, and loose bounds must not make them vanish in an
# engine. So the scales shrink together until the smallest is at most this.
MAX_SMALLEST_SCALE = 1e3
# For the same reason no scale exceeds this, and none that is estimated is this many times below another.
MAX_SCALE = 1e5


@dataclass(frozen=True)
class CutChoices:
    """The variants of the method. None leaves a choice to the search.

    Attributes:
        lifted: Whether cuts are lifted; by default only where that takes no further solves.
        separate: Cut for "all" violated scenarios, for one per "group", or for the "first". The default is
            "first" where a linear program gives cuts that are lifted for free, and otherwise "all".
        convex: False to trust local solves of rows that are not convex.
        euclidean: Whether every cut comes from the Euclidean projection, as in Theorem 1.
        fractional: Whether subproblems are solved at fractional points; by default only at the root. False
            also keeps the tree from trying known cuts there.
    """

    lifted: bool | None = None
    separate: str | None = None
    convex: bool = True
    euclidean: bool = False
    fractional: bool | None = None


class Subproblem(ABC):
    """The separation problem of one requirement, for all scenarios.

    Attributes:
        lifts_for_free: Whether all cuts come as families, without further solves.
        scales: The unit in which each linking variable's distance is measured.
        distances: How far the last point tried was from each scenario's set. They only rank the scenarios.
    """

    lifts_for_free: bool
    scales: Floats

    def __init__(self, master: ScenarioMaster, requirement: Requirement) -> None:
        self._master = master
        self.requirement = requirement
        self.distances = np.zeros(requirement.table.size)

    @property
    def solve_counts(self) -> Ints:
        """The number of linear programs and the number of projections that have been solved."""
        return np.zeros(2, dtype=int)

    @abstractmethod
    def separate(self, point: Floats, groups: list[Ints], all_violated: bool, thorough: bool) -> CutList:
        """Return cuts that separate a point from scenarios' sets, and store any feasible recourse found.

        Args:
            point: A point of the master.
            groups: The scenarios to check, in groups.
            all_violated: Cut for all violated scenarios, and not only for the first of each group.
            thorough: Go on until each scenario has feasible recourse, unless there is a cut. Otherwise a
                scenario may be passed because the tangents of its rows hold.
        """

    def update_distances(self, point: Floats, scenarios: Ints) -> None:
        """Set `distances` for some scenarios, and store feasible recourse where there is some."""
        self.separate(point, [scenarios], all_violated=True, thorough=False)


def linking_ranges(master: ScenarioMaster, requirement: Requirement, default: float) -> Floats:
    """Return the distance between each linking variable's bounds, or a default if that is 0 or infinite."""
    bounds = master.scenario_bounds
    ranges = (bounds.upper - bounds.lower)[requirement.linking_variables]
    return np.where((ranges > 0) & (ranges < np.inf), ranges, default)


def capped_scales(scales: Floats) -> Floats:
    """Shrink the variables' scales so that they respect `MAX_SMALLEST_SCALE` and `MAX_SCALE`."""
    if not len(scales):
        return scales
    shrinkage = max(float(scales.min()) / MAX_SMALLEST_SCALE, 1.0)
    return np.minimum(scales / shrinkage, MAX_SCALE)
