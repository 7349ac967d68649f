"""The two passes: forward along paths with the cuts so far, and backward to make new cuts at their states.

Pereira and Pinto, "Multi-Stage Stochastic Optimization Applied to Energy Planning".
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields

import numpy as np

from ...core import Ended, Floats, Ints, Status
from ...core.arrays import groups_of, spans, sums
from ...engines import Settings
from ...program.policy import Cut
from ...reductions.stagewise.graph import PolicyGraph
from .node import Node, Solved

_SAMPLED_FROM, _SAMPLED = 16, 4
"""Of at least the first number of outcomes, a quick pass solves the second and bounds the rest."""
_GOLDEN = 0.6180339887
"""Its multiples spread evenly over the unit interval."""
_DENSE_SHARE = 10
"""All outcomes of a Markov stage are solved if they are at most this many times those that can follow."""


@dataclass
class Trajectories:
    """What a policy has done on some paths.

    Attributes:
        costs: Each path's total: +inf if the policy had no feasible decision on it, and -inf if one was
            made in an artificial box.
        failed_at: The stage in which that happened, or -1.
        values: All of the program's columns on each path, if they were kept. NaN from a failure on.
        visited: For each stage but the last that was reached, its distinct nodes and outgoing states.
    """

    costs: Floats
    failed_at: Ints
    values: Floats | None
    visited: list[tuple[Ints, Floats]] = field(default_factory=list)


class Passes:
    """It holds an engine for each node that it has met."""

    def __init__(self, graph: PolicyGraph, cuts: Iterable[Cut], settings: Settings) -> None:
        self._graph, self._settings, self._nodes = graph, settings, [dict[int, Node]() for _ in graph.stages]
        self._selects, self._turns = False, [0] * len(graph.stages)
        self._first: Solved | None = None
        self._incomplete = set[int]()  # Stored multipliers cannot show which outcomes are infeasible.
        self.add(cuts)

    @property
    def cuts(self) -> tuple[Cut, ...]:
        """Those that the engines hold."""
        return tuple(
            cut
            for t, nodes in enumerate(self._nodes)
            for k in nodes
            for cut in self._ready(t, k).future.active
        )

    @property
    def solves(self) -> int:
        return sum(node.solves for nodes in self._nodes for node in nodes.values())

    def _node(self, stage: int, number: int) -> Node:
        if number not in self._nodes[stage]:
            self._nodes[stage][number] = Node(self._graph.stages[stage], self._settings)
        return self._nodes[stage][number]

    def _ready(self, stage: int, number: int) -> Node:
        (node := self._node(stage, number)).refresh(self._selects)
        return node

    def add(self, cuts: Iterable[Cut]) -> list[Cut]:
        """Gives those that say anything new."""
        new = [cut for cut in cuts if self._node(cut.stage, cut.node).future.add(cut)]
        self._incomplete.update(cut.stage + 1 for cut in new if cut.is_feasibility)
        self._first = None if any(cut.stage == 0 for cut in new) else self._first
        return new

    def first_stage(self) -> tuple[Floats, float]:
        """The first decision over the program's first columns, and the bound that the cuts prove."""
        stage, node = self._graph.stages[0], self._ready(0, 0)
        if self._first is None or self._first.values[0] == -np.inf:
            self._first = node.decide(np.zeros((0, 1)), stage.outcomes)
        if self._first.values[0] == np.inf:
            raise Ended(Status.INFEASIBLE)
        x = np.zeros(self._graph.width)
        x[stage.own] = self._first.y[:-1, 0]
        return x, float(self._first.values[0] - self._first.gaps[0]) if self._has_floor(0, node) else -np.inf

    def _has_floor(self, stage: int, node: Node) -> bool:
        return node.future.has_floor or stage == len(self._graph.chain)

    def _by_node(self, stage: int, outcomes: Ints, solve: Callable[[Node, Ints], Solved]) -> Solved:
        """Each outcome's problem has the cuts of the node that it leads to."""
        nodes = self._graph.chain.node_before(stage, outcomes)
        if len(nodes) == 1 or not nodes.any():
            return solve(self._ready(stage, int(nodes[0])), np.arange(len(nodes)))
        solved = Solved.empty(self._graph.stages[stage], len(nodes))
        for at in groups_of(nodes):
            part = solve(self._ready(stage, int(nodes[at[0]])), at)
            for name in (f.name for f in fields(Solved)):
                getattr(solved, name)[..., at] = getattr(part, name)
        return solved

    def forward(self, paths: Ints, features: Floats | None = None, keeps: bool = False) -> Trajectories:
        """`features` has all of them for each path, if they are not those of its outcomes."""
        graph, size, (x, _) = self._graph, len(paths), self.first_stage()
        assert self._first is not None
        cost, states = self._first.values[0] - self._first.y[-1, 0], x[graph.states[0], None]
        done = Trajectories(
            np.full(size, cost), np.full(size, -1), np.full((size, graph.width), np.nan) if keeps else None
        )
        if done.values is not None:
            done.values[:, : graph.stages[0].own.max(initial=-1) + 1] = x[
                : graph.stages[0].own.max(initial=-1) + 1
            ]
        # Paths with the same past share one problem, and `history` has the number of that past.
        alive, history = np.arange(size), np.zeros(size, dtype=np.intp)
        nodes: Ints = history[:1]
        for t in range(1, len(graph.stages)):
            done.visited.append((nodes, states))
            stage, outcomes = graph.stages[t], paths[alive, t - 1]
            first = shared = np.arange(len(alive))
            if features is None and len(alive) > 1:
                _, first, shared = np.unique(history * stage.outcomes.shape[1] + outcomes, True, True)
            data = (
                stage.outcomes[:, outcomes[first]]
                if features is None
                else features[np.ix_(stage.features, alive)]
            )
            solved = self._decide(t, outcomes[first], states[:, history[first]], data)
            done.costs[alive] += np.where(solved.values < np.inf, solved.values - solved.y[-1], 0.0)[shared]
            if done.values is not None:
                done.values[np.ix_(alive, stage.own)] = np.where(
                    solved.values < np.inf, solved.y[:-1], np.nan
                ).T[shared]
            nodes, states, history = (
                graph.chain.node_before(t, outcomes[first]),
                solved.y[stage.outgoing],
                shared,
            )
            if not (holds := solved.values < np.inf).all():
                done.failed_at[alive[~holds[shared]]] = t
                self._incomplete.add(t)
                alive, history = alive[holds[shared]], (np.cumsum(holds) - 1)[shared[holds[shared]]]
                nodes, states = nodes[holds], states[:, holds]
                if not len(alive):
                    break
        done.costs[done.failed_at >= 0] = np.inf
        return done

    def _decide(self, t: int, outcomes: Ints, states: Floats, data: Floats) -> Solved:
        self._settings.clock.check()
        stores = len(outcomes) == 1 and self._is_sampled(t)
        return self._by_node(
            t,
            outcomes,
            lambda node, at: node.decide(states[:, at], data[:, at], stores and self._has_floor(t, node)),
        )

    def _is_sampled(self, t: int) -> bool:
        """Whether one outcome's multipliers bound the others, of which there are many."""
        graph, count = self._graph, self._graph.stages[t].outcomes.shape[1]
        is_alone = t == len(graph.chain) or graph.chain.probabilities[t].shape[0] == 1
        return count >= _SAMPLED_FROM and is_alone and graph.stages[t].has_fixed_recourse

    def backward(self, visited: list[tuple[Ints, Floats]], quick: bool) -> list[Cut]:
        """A `quick` pass has one state in each stage, and need not solve every outcome there."""
        new, self._selects = list[Cut](), True
        for t in range(len(visited), 0, -1):
            self._settings.clock.check()
            nodes, states = visited[t - 1]
            if len(nodes) > 1:
                at = np.unique(np.vstack([nodes, states]), axis=1, return_index=True)[1]
                nodes, states = nodes[at], states[:, at]
            new += self.add(self._cuts(t, nodes, states, quick))
        return new

    def _cuts(self, t: int, nodes: Ints, states: Floats, quick: bool) -> list[Cut]:
        """For the nodes before stage t, each at its own state. Other nodes get one where it comes free."""
        stage, matrix = self._graph.stages[t], self._graph.chain.probabilities[t - 1]
        counts = np.diff(matrix.indptr)
        if (
            quick
            and matrix.shape[1] <= _DENSE_SHARE * counts[nodes[0]]
            and (len(counts) == 1 or matrix.nnz > matrix.shape[1])
        ):
            outcomes = np.arange(matrix.shape[1])
            solved = self._estimates(t, states) if self._is_sampled(t) else None
            solved = solved or self._values(t, outcomes, np.repeat(states, len(outcomes), axis=1))
            nodes, states = np.arange(len(counts)), np.repeat(states, len(counts), axis=1)
            entries, problems = np.arange(matrix.nnz), matrix.indices
        else:
            entries = spans(matrix.indptr[nodes], counts[nodes])
            solved = self._values(t, matrix.indices[entries], np.repeat(states, counts[nodes], axis=1))
            problems = np.arange(len(entries))
        owners, values = np.repeat(np.arange(len(nodes)), counts[nodes]), solved.values[problems]
        cuts, is_open = list[Cut](), np.zeros(len(nodes), dtype=bool)
        if not (is_finite := np.isfinite(values)).all():
            is_open[owners[~is_finite]], values = True, np.where(is_finite, values, 0.0)
            for e in np.flatnonzero(solved.distances[problems]):
                i, k = problems[e], owners[e]
                cuts.append(
                    Cut(
                        t - 1,
                        int(nodes[k]),
                        float(solved.distances[i]),
                        solved.slopes[:, i],
                        states[:, k],
                        True,
                    )
                )
            cuts.sort(key=lambda cut: -cut.value)
        weights = self._graph.measure.stage_weights(owners, matrix.data[entries], values)
        means, starts = sums(owners, weights * values), np.cumsum(counts[nodes]) - counts[nodes]
        slopes = (
            np.add.reduceat(solved.slopes[:, problems] * weights, starts, axis=1)
            if len(stage.incoming)
            else states
        )
        return cuts + [
            Cut(t - 1, int(nodes[k]), float(means[k]), slopes[:, k], states[:, k])
            for k in np.flatnonzero(~is_open)
        ]

    def _values(self, t: int, outcomes: Ints, states: Floats) -> Solved:
        """Lower bounds on the values of these outcomes. One whose future has no cut yet has none."""
        stage = self._graph.stages[t]

        def solve(node: Node, at: Ints) -> Solved:
            own, data = states[:, at], stage.outcomes[:, outcomes[at]]
            solved = node.solve(own, data, whole=False)
            if stage.is_integer:
                node.strengthen(solved, own, data)
            if not self._has_floor(t, node):
                solved.values[solved.values < np.inf] = -np.inf
            return solved

        return self._by_node(t, outcomes, solve)

    def _estimates(self, t: int, state: Floats) -> Solved | None:
        """Solve a few outcomes, in turn, and bound all by the multipliers so far. None if one has no optimum.

        Philpott and Guan, "On the Convergence of Stochastic Dual Dynamic Programming and Related Methods".
        """
        stage, node, count = self._graph.stages[t], self._ready(t, 0), self._graph.stages[t].outcomes.shape[1]
        if not self._has_floor(t, node) or t in self._incomplete:
            return None
        offsets = stage.offsets(np.repeat(state, count, axis=1), stage.outcomes)
        # The chosen outcomes are spread evenly from the cheapest to the dearest.
        order = np.argsort(node.duals.best(offsets)[0]) if node.duals.duals.size else np.arange(count)
        self._turns[t] += 1
        chosen = order[
            ((np.arange(_SAMPLED) + self._turns[t] * _GOLDEN % 1) * count / _SAMPLED).astype(np.intp)
        ]
        found = node.solve(
            np.repeat(state, len(chosen), axis=1), stage.outcomes[:, chosen], False, stores=True
        )
        if not np.isfinite(found.values).all():
            return None
        solved = Solved.empty(stage, count)
        solved.values, best = node.duals.best(offsets)
        solved.slopes = stage.slopes(node.duals.duals[:, best], stage.outcomes)
        return solved
