"""The branch-and-bound search over twin node families, as outlined in section 1.1 of Mijangos' paper.

All clusters branch alike, so one node stands for a whole family, and the search is an ordinary tree over the
integer variables of the first stage. `NodeProblems` gives each node its bound.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core import Clock, Floats, Status, tolerances as tol
from ...program import Incumbent, Problem
from .nodes import NodeProblems

# A fractional solution is rounded, in search of an incumbent, at one in this many nodes.
NODES_PER_ROUNDING = 30

# Each of these is added before rounding down. The later ones are tried only while there is no incumbent.
ROUNDING_OFFSETS = (0.5, 0.8, 1 - tol.INTEGRALITY)

# The search plunges into a child while its bound is within this share of the open gap of the least bound.
PLUNGE_SHARE = 0.3

# A variable's score is the product of the gains on its two sides. This is added to each, so that a side
# without a gain does not hide the other.
MIN_SCORE = 1e-4

# The two sides of a branching, as rows of the arrays of penalties and of pseudo-costs.
DOWN = 0
UP = 1


class Branching(NamedTuple):
    """The branching that has created a node.

    Attributes:
        side: `DOWN` or `UP`.
        column: The variable that was branched on.
        distance: How far the new bound moves that variable from its value at the parent.
        parent_bound: The parent's lower bound.
    """

    side: int
    column: int
    distance: float
    parent_bound: float


@dataclass(order=True)
class Node:
    """A twin node family. Nodes are ordered by their lower bound alone.

    Attributes:
        bound: A lower bound on the cost of any solution in the node.
        lower, upper: The bounds on the first stage. Nodes share these arrays, so they are never written to.
        branching: The branching that has created the node, if any has.
    """

    bound: float
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    branching: Branching | None = field(default=None, compare=False)


class PseudoCosts:
    """The mean rise of the lower bound per unit that each variable was pushed down, and up."""

    def __init__(self, width: int) -> None:
        self._sums = np.zeros((2, width))
        self._counts = np.zeros((2, width))

    def observe(self, branching: Branching, child_bound: float) -> None:
        """Record the lower bound that a branching has led to."""
        if branching.parent_bound == -math.inf:
            return
        rise = child_bound - branching.parent_bound
        if math.isfinite(rise) and branching.distance > tol.INTEGRALITY:
            self._sums[branching.side, branching.column] += rise / branching.distance
            self._counts[branching.side, branching.column] += 1

    def scores(self, x: Floats, penalties: Floats) -> Floats:
        """Score each variable for branching at x: by the penalties if there are any, else by pseudo-costs."""
        mean_rate = self._sums.sum() / max(self._counts.sum(), 1)
        if mean_rate == 0:
            mean_rate = 1.0
        if penalties.any():
            rises = penalties
        else:
            rates = np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1), mean_rate)
            rises = np.array([x - np.floor(x), np.ceil(x) - x]) * rates
        return np.asarray((rises / mean_rate + MIN_SCORE).prod(axis=0))


class TwinNodeTree:
    """Searches the tree of twin node families, and raises the incumbent's bound as it goes.

    Attributes:
        num_nodes: The number of nodes explored so far.
    """

    def __init__(self, core: Problem, problems: NodeProblems, incumbent: Incumbent, clock: Clock) -> None:
        self._core = core
        self._problems = problems
        self._incumbent = incumbent
        self._clock = clock
        self._pseudo_costs = PseudoCosts(core.width)
        self._current = Node(-math.inf, core.lower, core.upper)
        self._open_nodes: list[Node] = []  # This is a heap.
        self._min_pruned_bound = math.inf
        self.num_nodes = 0

    @property
    def lower_bound(self) -> float:
        """The lower bound on the model's optimum, which is valid at any moment of the search."""
        tree_bound = min(self._min_pruned_bound, self._current.bound, self._min_open_bound)
        # At the root, the Benders loop raises the incumbent's bound before the node has one.
        return max(tree_bound, self._incumbent.bound)

    @property
    def _min_open_bound(self) -> float:
        return self._open_nodes[0].bound if self._open_nodes else math.inf

    def run(self) -> Status:
        """Explore nodes until none is left. The caller must check that this has closed the gap."""
        while self._current.bound < math.inf or self._open_nodes:
            self._clock.check()
            children = []
            if self._current.bound < self._problems.cutoff:
                children = self._explore(self._current)
            if not children:
                self._min_pruned_bound = min(self._min_pruned_bound, self._current.bound)
            self._current = self._select_next(children)
            self._incumbent.raise_bound(self.lower_bound)
            progress = f"{self.num_nodes:,} nodes"
            self._clock.record_progress(self._incumbent.cost, self._incumbent.bound, progress)
        return Status.OPTIMAL

    def _select_next(self, children: list[Node]) -> Node:
        """Queue the children and return the next node, which has an infinite bound if none is left.

        The least bound goes first, but a promising child is followed, which keeps the solves warm.
        """
        if not children:
            if self._open_nodes:
                return heapq.heappop(self._open_nodes)
            return replace(self._current, bound=math.inf)

        first_child = children[0]
        for child in children[1:]:
            heapq.heappush(self._open_nodes, child)
        plunge_limit = math.inf
        if self._min_open_bound > -math.inf:
            plunge_limit = (1 - PLUNGE_SHARE) * self._min_open_bound + PLUNGE_SHARE * self._problems.cutoff
        if first_child.bound <= plunge_limit:
            return first_child
        return heapq.heappushpop(self._open_nodes, first_child)

    def _explore(self, node: Node) -> list[Node]:
        """Bound a node, look for an incumbent in it, and return its children unless it is pruned."""
        problems = self._problems
        self.num_nodes += 1
        any_point = np.clip(0.0, node.lower, node.upper)
        if not (node.lower < node.upper)[self._core.integer].any():
            node.bound = max(node.bound, problems.solve_fixed(any_point))
            return []

        solution, penalties = problems.solve_relaxed(node.lower, node.upper, is_root=self.num_nodes == 1)
        node.bound = max(node.bound, solution.bound)
        if node.branching is not None:
            self._pseudo_costs.observe(node.branching, min(node.bound, self._incumbent.cost))

        x = solution.x if solution.has_point else any_point
        if node.bound < problems.cutoff:
            self._look_for_incumbent(x)
        if node.bound >= problems.cutoff:  # A new incumbent lowers the cutoff.
            return []

        penalised_bound = self._fix_by_penalties(node, solution.bound, penalties)
        return self._branch(node, x, penalties, penalised_bound)

    def _look_for_incumbent(self, x: Floats) -> None:
        """Solve the fixed problem at x if x is integer, and now and then at its roundings otherwise."""
        problems = self._problems
        if self._core.is_integral(x):
            problems.solve_fixed(x)
            return
        if self.num_nodes % NODES_PER_ROUNDING != 1:
            return
        offsets = ROUNDING_OFFSETS if self._incumbent.x is None else ROUNDING_OFFSETS[:1]
        for offset in offsets:
            rounded = np.where(self._core.integer, np.floor(x + offset), x)
            if problems.may_improve(rounded) and problems.solve_fixed(rounded) < math.inf:
                return

    def _fix_by_penalties(self, node: Node, bound: float, penalties: Floats) -> float:
        """Fix each binary whose other value would reach the cutoff.

        Returns:
            The relaxation's `bound` plus the penalties of the values that have been fixed.
        """
        cutoff = self._problems.cutoff
        while bound < cutoff:
            is_side_pruned = (bound + penalties >= cutoff) & (node.lower < node.upper)
            if not is_side_pruned.any():
                break
            self._min_pruned_bound = min(self._min_pruned_bound, cutoff)
            columns = np.flatnonzero(is_side_pruned.any(axis=0))
            values = is_side_pruned[DOWN, columns].astype(int)
            node.lower = node.lower.copy()
            node.upper = node.upper.copy()
            node.lower[columns] = values
            node.upper[columns] = values
            bound += penalties[values, columns].sum()
        node.bound = max(node.bound, bound)
        return bound

    def _branch(self, node: Node, x: Floats, penalties: Floats, penalised_bound: float) -> list[Node]:
        """Return two children, the more promising first, or the node again if it has no free integer left."""
        is_free = self._core.integer & (node.lower < node.upper)
        if not is_free.any():
            return [replace(node, branching=None)]

        x = np.clip(x, node.lower, node.upper)
        is_fractional = is_free & (np.abs(x - np.round(x)) > tol.INTEGRALITY)
        is_candidate = is_fractional if is_fractional.any() else is_free
        scores = self._pseudo_costs.scores(x, penalties)
        column = int(np.where(is_candidate, scores, -1.0).argmax())
        value = x[column]
        split = min(math.floor(value + tol.INTEGRALITY), node.upper[column] - 1)
        bounds = np.maximum(penalised_bound + penalties[:, column], node.bound)

        down_upper = node.upper.copy()
        down_upper[column] = split
        down = Node(bounds[DOWN], node.lower, down_upper, Branching(DOWN, column, value - split, node.bound))
        up_lower = node.lower.copy()
        up_lower[column] = split + 1
        up = Node(bounds[UP], up_lower, node.upper, Branching(UP, column, split + 1 - value, node.bound))

        # The sort is stable, so the nearer side comes first if the bounds are equal.
        nearer_first = [up, down] if value - split >= 0.5 else [down, up]
        return sorted(nearer_first)
