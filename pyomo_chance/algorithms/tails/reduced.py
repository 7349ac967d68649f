"""The reduced problem (3.4) to (3.8) of Garcia-Bertrand and Minguez, which the Benders loop refines."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from ...core import Floats, Status
from ...engines import Rebuilt, Settings, Solution, set_first_bounds
from ...program import Incumbent, Problem, Program
from ..benders.loop import BendersLoop, Refinement
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import solve


@dataclass(frozen=True)
class Iteration:
    """The size of one reduced problem, in scenarios or groups of them, and the bounds after it."""

    groups: int
    bound: float
    objective: float


class ReducedProblem(ABC):
    """A `Relaxation` that is built anew from the selected scenarios before each solve.

    Attributes:
        fixed: The rows that do not depend on the selection.
    """

    def __init__(self, program: Program, settings: Settings, fixed: Problem) -> None:
        self.program, self.settings, self.fixed, self.incumbent = program, settings, fixed, Incumbent()
        self.iterations: list[Iteration] = []
        self._thresholds: list[int] = []
        self._is_relaxed = False

    @abstractmethod
    def _build(self) -> tuple[Problem, list[int], int]:
        """The problem, the column of each CVaR's threshold, and the number of scenarios or groups in it."""

    @abstractmethod
    def refine(self, point: Floats, within: Problem) -> Refinement: ...

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        problem, self._thresholds, groups = self._build()
        self._is_relaxed = bool((self.fixed.integer & ~within.integer & (within.lower < within.upper)).any())
        problem = problem.relaxed() if self.fixed.integer.any() and not within.integer.any() else problem
        session = Rebuilt(problem, lambda current, _: solve(current, self.settings))
        set_first_bounds(session, within.lower, within.upper)
        self._last = found = box.solve(session)
        if found.has_point:
            best, objective = self.incumbent, self.program.objective
            is_part = (within.lower > self.fixed.lower).any() or (within.upper < self.fixed.upper).any()
            bound = best.bound if is_part else max(best.bound, found.bound)
            self.iterations.append(Iteration(groups, objective(bound), objective(best.cost)))
        return found

    def _unbounded_if_feasible(self, loop: BendersLoop) -> Status:
        """For an unbounded relaxation. Integer programs in ever larger boxes would take for ever."""
        self.fixed, self.incumbent.cost = self.fixed.with_costs(0.0), math.inf
        status = loop.converge(self.fixed, 0.0, local=True).status
        self.incumbent.x, self.incumbent.cost = None, math.inf
        return Status.UNBOUNDED if status is Status.OPTIMAL else status

    def describe(self) -> str:
        return f"{self.iterations[-1].groups if self.iterations else 0:,} scenarios or groups"

    def _offer(self, cost: float, x: Floats, y: Floats | None = None) -> None:
        if not self._is_relaxed and self.incumbent.offer(cost, x, y):
            self.iterations[-1] = replace(self.iterations[-1], objective=self.program.objective(cost))
