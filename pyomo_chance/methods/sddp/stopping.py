"""The rules that end the training of `sddp`.

A rule looks at a `TrainingProgress` and says whether to stop, and which status the solve then has. To add
one, subclass `StoppingRule` and list it in `stopping_rules`.

Training asks the rules after each iteration. If one is met, the policy is evaluated:

- If the tree can be listed, the policy is run on every path and the rules are asked again, this time with
  the exact cost. Training ends if a rule is met then.
- Otherwise the policy is simulated. Training ends, unless the simulation finds infeasible paths that give
  new cuts. A rule with `is_limit` ends it even then.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from ...core import Status, gap_closed, tree_gap_closed
from ...reductions.stagewise.graph import PolicyGraph
from ..base import Task

# The bound is compared over at least this many iterations before it counts as stalled.
MIN_STALL_WINDOW = 20

# The window has at least this many iterations for each outcome of a stage, as an iteration visits only one.
STALL_WINDOW_PER_OUTCOME = 4

# The relative gain below which the bound counts as stalled, unless the user gives `rel_gap`.
DEFAULT_STALL_GAP = 1e-4


@dataclass
class TrainingProgress:
    """What the stopping rules know of the training. Costs are those of the scaled, minimising program.

    Attributes:
        iterations: The number of forward and backward passes so far.
        lower_bound: The best lower bound on the optimal cost.
        bound_history: The lower bound after each iteration on a sampled path. It starts anew when a cut comes
            from an infeasible or unbounded subproblem, since a flat bound then says nothing of convergence.
        path_costs: The cost of each path that these iterations have sampled.
        exact_cost: The current policy's cost over all paths of the tree, or None if that is not known. It is
            +inf if the policy is infeasible on a path, and otherwise -inf if a subproblem was unbounded.
        is_out_of_cuts: Whether a backward pass over all paths has left the policy as it was.
        is_out_of_time: Whether the time limit or Ctrl-C has interrupted the training.
    """

    iterations: int = 0
    lower_bound: float = -math.inf
    bound_history: list[float] = field(default_factory=list)
    path_costs: list[float] = field(default_factory=list)
    exact_cost: float | None = None
    is_out_of_cuts: bool = False
    is_out_of_time: bool = False


class StoppingRule(ABC):
    """A reason to end the training.

    Attributes:
        name: What `report.stopping_rule` shows if this rule ends the training.
        is_limit: Whether the rule limits the effort, and does not test convergence. After a limit, training
            never resumes, and the solve is not repeated in other units for want of a proof.
    """

    name: ClassVar[str]
    is_limit: ClassVar[bool] = False

    @abstractmethod
    def is_met(self, progress: TrainingProgress) -> bool:
        """Return whether training should stop. It may be called several times for one iteration."""

    @abstractmethod
    def status(self, progress: TrainingProgress) -> Status:
        """Return the status of a solve that this rule has ended. OPTIMAL needs an exact cost as its proof."""


class TimeLimit(StoppingRule):
    """Stops when the time is up, or after Ctrl-C. The clock interrupts the pass that is running."""

    name = "time limit"
    is_limit = True

    def is_met(self, progress: TrainingProgress) -> bool:
        return progress.is_out_of_time

    def status(self, progress: TrainingProgress) -> Status:
        return Status.STOPPED


@dataclass(frozen=True)
class GapClosed(StoppingRule):
    """Stops when the policy's exact cost is within `rel_gap` of the lower bound, which proves it optimal."""

    name = "gap"
    rel_gap: float

    def is_met(self, progress: TrainingProgress) -> bool:
        if progress.exact_cost is None or progress.exact_cost == -math.inf:
            return False
        return gap_closed(progress.exact_cost, progress.lower_bound, self.rel_gap)

    def status(self, progress: TrainingProgress) -> Status:
        return Status.OPTIMAL


class NoNewCut(StoppingRule):
    """Stops when a backward pass over all paths finds no new cut, so that the bound cannot rise any more.

    The policy is optimal if the gap that is left is within the engines' tolerances. With integer stages it
    may be much larger.
    """

    name = "bound stalled"

    def is_met(self, progress: TrainingProgress) -> bool:
        return progress.is_out_of_cuts

    def status(self, progress: TrainingProgress) -> Status:
        assert progress.exact_cost is not None
        if tree_gap_closed(progress.exact_cost, progress.lower_bound, gap=0.0):
            return Status.OPTIMAL
        return Status.FEASIBLE


@dataclass(frozen=True)
class IterationLimit(StoppingRule):
    """Stops after `max_iterations` iterations."""

    name = "iterations"
    is_limit = True
    max_iterations: int

    def is_met(self, progress: TrainingProgress) -> bool:
        return progress.iterations >= self.max_iterations

    def status(self, progress: TrainingProgress) -> Status:
        return Status.FEASIBLE


@dataclass(frozen=True)
class BoundStalled(StoppingRule):
    """Stops when the last `window` iterations have raised the bound by less than the share `rel_gap`.

    That proves nothing, so the rule gives way where the exact cost is known. On a tree that can be listed, it
    only brings the next pass over all paths forward.
    """

    name = "bound stalled"
    window: int
    rel_gap: float

    def is_met(self, progress: TrainingProgress) -> bool:
        if progress.exact_cost is not None or len(progress.bound_history) <= self.window:
            return False
        earlier_bound = progress.bound_history[-1 - self.window]
        return earlier_bound > -math.inf and gap_closed(progress.lower_bound, earlier_bound, self.rel_gap)

    def status(self, progress: TrainingProgress) -> Status:
        return Status.FEASIBLE


def stopping_rules(task: Task, graph: PolicyGraph) -> list[StoppingRule]:
    """Return the rules for one solve. If several are met at once, the first of them counts."""
    stall_window = max(MIN_STALL_WINDOW, STALL_WINDOW_PER_OUTCOME * graph.max_outcomes)
    stall_gap = DEFAULT_STALL_GAP if task.options.rel_gap is None else task.settings.rel_gap
    return [
        TimeLimit(),
        GapClosed(task.settings.rel_gap),
        NoNewCut(),
        IterationLimit(task.options.iterations),
        BoundStalled(stall_window, stall_gap),
    ]


def first_rule_met(rules: Iterable[StoppingRule], progress: TrainingProgress) -> StoppingRule | None:
    """Return the first rule that says to stop, or None if training should go on."""
    for rule in rules:
        if rule.is_met(progress):
            return rule
    return None
