"""The reduced problem: the model with each CVaR taken over a selection of the scenarios only.

With a threshold eta and the loss f_i of scenario i, a CVaR at the level alpha becomes

    eta + sum of p_i * u_i / (1 - alpha),    where u_i >= f_i(x) - eta and u_i >= 0 for the selected i.

That is a lower bound, and it is exact once the selection holds the tail. This is problem (3.4) to (3.8) in
Garcia-Bertrand and Minguez, "Iterative Scenario Based Reduction Technique for Stochastic Optimization Using
Conditional Value-at-Risk".
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...core import Floats, Status
from ...engines import RebuildingSession, Settings, Solution, set_first_bounds
from ...program import Incumbent, Problem, Program
from ..benders.loop import BendersLoop, Refinement
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import solve


@dataclass(frozen=True)
class Iteration:
    """One reduced problem of `cvar_reduction`.

    Attributes:
        groups: Its size, in scenarios or groups of them.
        bound: The best bound after it, in the sense and the units of the model's objective.
        objective: The objective of the best solution after it.
    """

    groups: int
    bound: float
    objective: float


class Formulation(NamedTuple):
    """A reduced problem for the current selection.

    Attributes:
        problem: What the engine solves. Its first columns and rows are those of `ReducedProblem.base`.
        threshold_columns: The column of each CVaR's threshold, eta.
        num_groups: The number of scenarios, or of groups of them, in the problem.
    """

    problem: Problem
    threshold_columns: list[int]
    num_groups: int


class ReducedProblem(ABC):
    """A `Relaxation` for the Benders loop that is built anew from the selected scenarios before each solve.

    Attributes:
        program: The program to solve.
        settings: The clock, the gap and the engines.
        base: The part of the problem that does not depend on the selection. Cuts are added to it.
        incumbent: The best solution and lower bound so far.
        iterations: A record of each reduced problem that had a solution.
    """

    def __init__(self, program: Program, settings: Settings, base: Problem) -> None:
        self.program = program
        self.settings = settings
        self.base = base
        self.incumbent = Incumbent()
        self.iterations: list[Iteration] = []
        # These describe the last solve.
        self._last_solution = Solution(Status.FAILED)
        self._threshold_columns: list[int] = []
        self._were_integers_relaxed = False

    @abstractmethod
    def _formulate(self) -> Formulation:
        """Build the reduced problem for the current selection."""

    @abstractmethod
    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Judge a solution of the reduced problem on all scenarios, and select the next ones."""

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        """Solve the reduced problem with the bounds and the integer variables of `within`."""
        problem, self._threshold_columns, num_groups = self._formulate()
        is_relaxed = self.base.integer & ~within.integer & (within.lower < within.upper)
        self._were_integers_relaxed = bool(is_relaxed.any())
        if self.base.integer.any() and not within.integer.any():
            problem = problem.relaxed()

        session = RebuildingSession(problem, lambda current, _: solve(current, self.settings))
        set_first_bounds(session, within.lower, within.upper)
        solution = box.solve(session)
        self._last_solution = solution
        if solution.has_point:
            self._record_iteration(num_groups, solution.bound, within)
        return solution

    def describe(self) -> str:
        num_groups = self.iterations[-1].groups if self.iterations else 0
        return f"{num_groups:,} scenarios or groups"

    def _record_iteration(self, num_groups: int, reduced_bound: float, within: Problem) -> None:
        """Record a solve. Its bound counts only if `within` has not narrowed the variables' bounds."""
        lower_bound = self.incumbent.bound
        is_narrowed = (within.lower > self.base.lower).any() or (within.upper < self.base.upper).any()
        if not is_narrowed:
            lower_bound = max(lower_bound, reduced_bound)
        as_objective = self.program.objective
        self.iterations.append(
            Iteration(num_groups, as_objective(lower_bound), as_objective(self.incumbent.cost))
        )

    def _offer(self, cost: float, x: Floats, y: Floats | None = None) -> None:
        """Offer the last solve's point to the incumbent, unless that solve has relaxed integer variables."""
        if not self._were_integers_relaxed and self.incumbent.offer(cost, x, y):
            self.iterations[-1] = replace(self.iterations[-1], objective=self.program.objective(cost))

    def _unbounded_if_feasible(self, loop: BendersLoop) -> Status:
        """Return the status of an integer model whose continuous relaxation is unbounded.

        It only looks for a feasible point, as integer programs in ever larger boxes would take for ever.
        """
        self.base = self.base.with_costs(0.0)
        self.incumbent.cost = math.inf
        status = loop.converge(self.base, gap=0.0, is_subproblem=True).status
        self.incumbent.x = None
        self.incumbent.cost = math.inf
        return Status.UNBOUNDED if status is Status.OPTIMAL else status
