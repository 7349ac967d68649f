"""The result that a method returns, and the incumbent that it keeps while it searches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..core import Floats, Report, Status
from .duals import Duals
from .policy import Policy


@dataclass(frozen=True)
class Outcome:
    """A method's result, in the columns and units of the program that it was given, before certification.

    Attributes:
        status: The status that the method reports.
        report: The method's statistics and notes.
        x: The first-stage solution, or None if there is none.
        bound: A proven lower bound on the program's optimal cost.
        y: The recourse values, with shape (scenarios, recourse variables).
        duals: The duals. No method sets them: `strategy` computes them on request for a certified solution.
        ray: For an unbounded program, the first-stage part of a direction in which the cost falls without
            limit. It is `strategy` that finds and checks one.
        gave_up_proof: Whether the method abandoned a proof because of the time that it would take.
        policy: For a multistage program, the cuts that decide the later stages.
        estimate: The policy's mean cost on simulated paths, if there are too many paths to give `y` for all.
    """

    status: Status
    report: Report
    x: Floats | None = None
    bound: float = -math.inf
    y: Floats | None = None
    duals: Duals | None = None
    ray: Floats | None = None
    gave_up_proof: bool = False
    policy: Policy | None = None
    estimate: float | None = None

    def without_proof(self) -> Outcome:
        """Return what this outcome says about a model if it was found for a restriction of that model.

        A solution stays feasible and an unbounded program stays unbounded. A lower bound, optimality and
        infeasibility do not carry over.
        """
        status = self.status
        if status not in (Status.STOPPED, Status.UNBOUNDED):
            status = Status.FAILED if self.x is None else Status.FEASIBLE
        return replace(self, status=status, bound=-math.inf)


@dataclass
class Incumbent:
    """The best feasible solution that a search has found, and the best lower bound that it has proven.

    Attributes:
        x, y: The solution, as in `Outcome`.
        cost: Its objective value, or infinity while there is none.
        bound: The lower bound.
    """

    x: Floats | None = None
    y: Floats | None = None
    cost: float = math.inf
    bound: float = -math.inf

    def offer(self, cost: float, x: Floats, y: Floats | None = None) -> bool:
        """Keep a feasible solution if it is the best so far, and return whether it is."""
        is_better = cost < self.cost
        if is_better:
            self.cost = cost
            self.x = x
            self.y = y
        return is_better

    def raise_bound(self, bound: float) -> None:
        """Keep a proven lower bound if it is the best so far."""
        self.bound = max(self.bound, bound)

    def outcome(self, status: Status, report: Report, exact: bool = True) -> Outcome:
        """Build the result of a search, with a status that is consistent with the incumbent.

        Args:
            status: How the search ended.
            report: The method's report.
            exact: Whether the search's bounds are valid. If not, as for a nonconvex problem, an optimum is
                only local, infeasibility is not proven, and no bound is returned.
        """
        has_solution = self.x is not None
        if status is Status.UNBOUNDED:
            return Outcome(status, report)
        if status is Status.INFEASIBLE and exact and not has_solution:
            return Outcome(status, report)

        if status is not Status.STOPPED and not has_solution:
            status = Status.FAILED
        elif status is Status.OPTIMAL and not exact:
            status = Status.LOCAL
        elif status in (Status.INFEASIBLE, Status.FAILED):
            status = Status.FEASIBLE
        bound = self.bound if exact else -math.inf
        return Outcome(status, report, x=self.x, bound=bound, y=self.y)
