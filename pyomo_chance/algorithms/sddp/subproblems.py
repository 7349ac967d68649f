"""The subproblems of all stages with their cuts, which the forward and the backward pass share.

A *node* of a stage is a case with a future cost of its own. If the next stage's outcomes are independent of
the past, a stage has one node. In a Markov chain or a tree, it has one for each of its outcomes.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints, SearchEnded, Status
from ...core.arrays import indices_by_label
from ...engines import Settings
from ...program.policy import Cut
from ...reductions.stagewise.graph import PolicyGraph
from .node import Node, StageSolutions

# In a stage with at least this many outcomes, a quick backward pass solves only a few of them.
MIN_OUTCOMES_FOR_SAMPLING = 16


class FirstStageSolution(NamedTuple):
    """The optimum of the first stage with its cuts.

    Attributes:
        x: A value for each of the program's columns, which is zero for those of later stages.
        cost: The first stage's own cost, without the future cost.
        lower_bound: The bound on the optimal total cost that the cuts prove.
    """

    x: Floats
    cost: float
    lower_bound: float


class Subproblems:
    """Holds a `Node`, with its engine and its cuts, for each node that has been visited or has a cut.

    Attributes:
        select_cuts: Whether engines drop their dominated cuts. It is off until the first backward pass, so
            that a given policy is run with all of its cuts.
        stages_seen_infeasible: The stages in which a subproblem has been infeasible.
    """

    def __init__(self, graph: PolicyGraph, cuts: Iterable[Cut], settings: Settings) -> None:
        self.graph = graph
        self.settings = settings
        self.select_cuts = False
        self.stages_seen_infeasible: set[int] = set()
        self._nodes_by_stage: list[dict[int, Node]] = [{} for _ in graph.stages]
        self._cached_first_stage: StageSolutions | None = None
        self.add_cuts(cuts)

    @property
    def num_solves(self) -> int:
        """The number of subproblems solved so far."""
        return sum(node.num_solves for nodes in self._nodes_by_stage for node in nodes.values())

    def node(self, t: int, number: int) -> Node:
        """Return a node of stage t, ready to solve with all cuts so far."""
        node = self._get_or_create(t, number)
        node.load_new_cuts(self.select_cuts)
        return node

    def _get_or_create(self, t: int, number: int) -> Node:
        nodes = self._nodes_by_stage[t]
        if number not in nodes:
            nodes[number] = Node(self.graph.stages[t], self.settings)
        return nodes[number]

    def active_cuts(self) -> tuple[Cut, ...]:
        """Return the cuts that the engines hold, after bringing these up to date."""
        cuts: list[Cut] = []
        for t, nodes in enumerate(self._nodes_by_stage):
            for number in nodes:
                cuts += self.node(t, number).future.active_cuts
        return tuple(cuts)

    def add_cuts(self, cuts: Iterable[Cut]) -> list[Cut]:
        """Give each cut to its node, and return those that were new there."""
        new_cuts = []
        for cut in cuts:
            if not self._get_or_create(cut.stage, cut.node).future.add(cut):
                continue
            new_cuts.append(cut)
            if cut.is_feasibility:
                self.stages_seen_infeasible.add(cut.stage + 1)
            if cut.stage == 0:
                self._cached_first_stage = None
        return new_cuts

    def solve_first_stage(self) -> FirstStageSolution:
        """Solve the first stage, unless it is bounded and has had no new cut since its last solve.

        Raises:
            SearchEnded: With the status INFEASIBLE, if its constraints and cuts leave no decision.
        """
        stage = self.graph.stages[0]
        node = self.node(0, 0)
        solutions = self._cached_first_stage
        if solutions is None or solutions.values[0] == -np.inf:
            solutions = node.decide(np.zeros((0, 1)), stage.outcomes)
            self._cached_first_stage = solutions
        value = solutions.values[0]
        if value == np.inf:
            raise SearchEnded(Status.INFEASIBLE)
        x = np.zeros(self.graph.width)
        x[stage.own] = solutions.y[:-1, 0]
        lower_bound = -np.inf
        if self.gives_lower_bounds(0, node):
            lower_bound = float(value - solutions.gaps[0])
        return FirstStageSolution(x, cost=value - solutions.y[-1, 0], lower_bound=lower_bound)

    def gives_lower_bounds(self, t: int, node: Node) -> bool:
        """Return whether a node's values bound the true cost from stage t on.

        They do not while theta is fixed at zero for lack of a cut, except in the last stage.
        """
        return node.future.has_lower_bound or t == len(self.graph.chain)

    def may_sample_outcomes(self, t: int) -> bool:
        """Return whether stage t has many outcomes, and the duals of one bound the values of all others."""
        graph = self.graph
        stage = graph.stages[t]
        has_one_node = t == len(graph.chain) or graph.chain.probabilities[t].shape[0] == 1
        return stage.num_outcomes >= MIN_OUTCOMES_FOR_SAMPLING and has_one_node and stage.has_fixed_recourse

    def solve_by_node(
        self, t: int, outcomes: Ints, solve: Callable[[Node, Ints], StageSolutions]
    ) -> StageSolutions:
        """Solve subproblems of stage t, each with the cuts of the node that its outcome leads to.

        Args:
            outcomes: The outcome of each subproblem.
            solve: Takes a node and the positions in `outcomes` that lead to it, and solves those subproblems.
        """
        numbers = self.graph.chain.node_before(t, outcomes)
        if len(numbers) == 1 or not numbers.any():
            return solve(self.node(t, int(numbers[0])), np.arange(len(numbers)))
        solutions = StageSolutions.empty(self.graph.stages[t], len(numbers))
        for positions in indices_by_label(numbers):
            node = self.node(t, int(numbers[positions[0]]))
            solutions.fill(positions, solve(node, positions))
        return solutions
