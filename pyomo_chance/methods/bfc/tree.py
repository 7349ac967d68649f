"""The search over twin node families (section 1.1). Clusters branch alike, so a node stands for a family."""

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Clock, Floats, Status, tolerances as tol
from ...program import Incumbent, Problem
from .nodes import NodeProblems

_ROUND_EVERY = 30
_ROUNDING_POINTS = (0.5, 0.8, 1 - tol.INTEGRALITY)
"""What is added before rounding down. The later ones are tried only while there is no answer."""
_PLUNGE = 0.3
"""A child is followed while its bound is within this share of the open gap of the best bound."""
_LEAST_SCORE = 1e-4


@dataclass(order=True)
class Node:
    """`move` has the side (0 is down), column and distance of the branching, and the bound before it."""

    bound: float
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    move: tuple[int, int, float, float] | None = field(default=None, compare=False)


class PseudoCosts:
    """The mean rise of the bound per unit that a variable was pushed down, and up."""

    def __init__(self, width: int) -> None:
        self._sums, self._counts = np.zeros((2, width)), np.zeros((2, width))

    def observe(self, side: int, column: int, distance: float, rise: float) -> None:
        if math.isfinite(rise) and distance > tol.INTEGRALITY:
            self._sums[side, column] += rise / distance
            self._counts[side, column] += 1

    def scores(self, x: Floats, penalties: Floats) -> Floats:
        usual = self._sums.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1), usual)
        rises = penalties if penalties.any() else np.array([x - np.floor(x), np.ceil(x) - x]) * rates
        return np.asarray((rises / usual + _LEAST_SCORE).prod(axis=0))


class TwinNodeTree:
    def __init__(self, core: Problem, problems: NodeProblems, best: Incumbent, clock: Clock) -> None:
        self._core, self._problems, self._best, self._clock = core, problems, best, clock
        self._open, self._current = list[Node](), Node(-math.inf, core.lower, core.upper)
        self._closed = math.inf  # This is the least bound of all that has been pruned.
        self._costs, self.nodes = PseudoCosts(core.width), 0

    @property
    def bound(self) -> float:
        """At the root, the Benders loop raises the incumbent's bound before the node has one."""
        least = min(self._closed, self._current.bound, *(node.bound for node in self._open[:1]))
        return max(least, self._best.bound)

    def run(self) -> Status:
        """Best bound first, but a child is followed while it is promising, which keeps the solves warm."""
        while self._current.bound < math.inf or self._open:
            self._clock.check()
            children = self._explore(self._current) if self._current.bound < self._problems.cutoff else []
            if not children:
                self._closed = min(self._closed, self._current.bound)
            for child in children[1:]:
                heapq.heappush(self._open, child)
            least = self._open[0].bound if self._open else math.inf
            limit = (1 - _PLUNGE) * least + _PLUNGE * self._problems.cutoff if least > -math.inf else math.inf
            if children and children[0].bound <= limit:
                self._current = children[0]
            elif children:
                self._current = heapq.heappushpop(self._open, children[0])
            else:
                self._current = (
                    heapq.heappop(self._open) if self._open else replace(self._current, bound=math.inf)
                )
            self._best.raise_bound(self.bound)
            self._clock.step(self._best.cost, self._best.bound, f"{self.nodes:,} nodes")
        return Status.OPTIMAL

    def _explore(self, node: Node) -> list[Node]:
        problems, self.nodes, origin = self._problems, self.nodes + 1, np.clip(0.0, node.lower, node.upper)
        if not (node.lower < node.upper)[self._core.integer].any():
            node.bound = max(node.bound, problems.fix(origin))
            return []
        found, penalties = problems.relax(node.lower, node.upper, root=self.nodes == 1)
        node.bound, x = max(node.bound, found.bound), found.x if found.has_point else origin
        if node.move is not None and node.move[3] > -math.inf:
            self._costs.observe(*node.move[:3], min(node.bound, self._best.cost) - node.move[3])
        if node.bound < problems.cutoff:
            self._look_for_incumbent(x)
        if node.bound >= problems.cutoff:
            return []
        return self._branch(node, x, penalties, self._fix_by_penalties(node, found.bound, penalties))

    def _look_for_incumbent(self, x: Floats) -> None:
        if self._core.is_whole(x):
            self._problems.fix(x)
        elif self.nodes % _ROUND_EVERY == 1:
            for up in _ROUNDING_POINTS[: None if self._best.x is None else 1]:
                rounded = np.where(self._core.integer, np.floor(x + up), x)
                if self._problems.may_improve(rounded) and self._problems.fix(rounded) < math.inf:
                    break

    def _fix_by_penalties(self, node: Node, bound: float, penalties: Floats) -> float:
        """Fix each binary whose other value is too dear. Gives the bound with these penalties."""
        cutoff = self._problems.cutoff
        while bound < cutoff and (dear := (bound + penalties >= cutoff) & (node.lower < node.upper)).any():
            at, self._closed = np.flatnonzero(dear.any(axis=0)), min(self._closed, cutoff)
            node.lower, node.upper = node.lower.copy(), node.upper.copy()
            node.lower[at] = node.upper[at] = dear[0, at]
            bound += penalties[dear[0, at].astype(int), at].sum()
        node.bound = max(node.bound, bound)
        return bound

    def _branch(self, node: Node, x: Floats, penalties: Floats, bound: float) -> list[Node]:
        """Two children, the more promising first."""
        x, free = np.clip(x, node.lower, node.upper), self._core.integer & (node.lower < node.upper)
        if not free.any():
            return [replace(node, move=None)]
        fractional = free & (np.abs(x - np.round(x)) > tol.INTEGRALITY)
        scores = self._costs.scores(x, penalties)
        j = int(np.where(fractional if fractional.any() else free, scores, -1.0).argmax())
        split = min(math.floor(x[j] + tol.INTEGRALITY), node.upper[j] - 1)
        lower, upper = node.lower.copy(), node.upper.copy()
        bounds = np.maximum(bound + penalties[:, j], node.bound)
        lower[j], upper[j] = split + 1, split
        down = Node(bounds[0], node.lower, upper, (0, j, x[j] - split, node.bound))
        up = Node(bounds[1], lower, node.upper, (1, j, split + 1 - x[j], node.bound))
        return sorted([up, down] if x[j] - split >= 0.5 else [down, up])
