"""Several SDDP passes at once, in threads or on workers.

Each member of the team has its own engines and follows its own path. Before each iteration it receives the
cuts that the others have made.
"""

from functools import partial
from typing import Any

import numpy as np

from ...core import Floats, Ints
from ...core.workers.actors import Actors
from ...core.workers.threads import AdaptiveThreads
from ...engines import Settings
from ...program.policy import Cut
from ...reductions.stagewise.graph import PolicyGraph
from .forward import Trajectories
from .passes import Passes

# Threads pay for linear stages with at least this many terms on average. A smaller stage spends most of its
# time in Python, which threads cannot share.
MIN_TERMS_FOR_THREADS = 2000

# A simulation is shared out only if each member gets at least this many paths, as each needs new engines.
MIN_PATHS_PER_MEMBER = 20


class Team:
    """Runs the passes of SDDP on one or more members, and exchanges their cuts.

    Attributes:
        size: The number of members, and so of the paths in one call of `forward_and_backward`.
        leader: Passes in this process that always have every cut. Without workers, the leader is also the
            first member. With workers, it comes in addition to them.
    """

    def __init__(self, graph: PolicyGraph, cuts: tuple[Cut, ...], settings: Settings) -> None:
        self._graph = graph
        self._settings = settings
        self.leader = Passes(graph, cuts, settings)
        self.size = _team_size(graph, settings)
        self._threads = AdaptiveThreads()
        self._members = self._create_members(cuts)
        self._unseen_cuts: list[list[Cut]] = [[] for _ in range(self.size)]

    def _create_members(self, cuts: tuple[Cut, ...]) -> Actors | list[Passes]:
        if self._settings.workers:
            return Actors(self.size, Passes, lambda _: (self._graph, cuts), self._settings)
        others = [Passes(self._graph, cuts, self._settings) for _ in range(1, self.size)]
        return [self.leader, *others]

    def _call_each(
        self, members: Actors | list[Passes], method: str, arguments: list[tuple[Any, ...]]
    ) -> list[Any]:
        """Call a method of `Passes` on all members at once, each with its own arguments."""
        if isinstance(members, Actors):
            return members.call(method, arguments)
        pairs = zip(members, arguments, strict=True)
        return self._threads.run([partial(getattr(member, method), *own) for member, own in pairs])

    def forward_and_backward(self, paths: Ints) -> tuple[list[Cut], list[float]]:
        """Let each member run one iteration on its own path. Return the new cuts and the paths' costs."""
        arguments = list(zip(self._unseen_cuts, paths, strict=True))
        replies = self._call_each(self._members, "forward_and_backward", arguments)
        new_cuts: list[Cut] = []
        self._unseen_cuts = [[] for _ in range(self.size)]
        for author, (cuts, _) in enumerate(replies):
            new_cuts += cuts
            for member, unseen in enumerate(self._unseen_cuts):
                if member != author:
                    unseen += cuts
        if isinstance(self._members, Actors):
            self.leader.subproblems.add_cuts(new_cuts)
        else:
            self.leader.subproblems.add_cuts(self._unseen_cuts[0])
            self._unseen_cuts[0] = []
        return new_cuts, [cost for _, cost in replies]

    def backward(self, trajectories: Trajectories) -> list[Cut]:
        """Let the leader solve every outcome at every trial state, and return the new cuts."""
        new_cuts = self.leader.backward(trajectories)
        first_other_member = 0 if isinstance(self._members, Actors) else 1
        for unseen in self._unseen_cuts[first_other_member:]:
            unseen += new_cuts
        return new_cuts

    def simulate(
        self, paths: Ints, features: Floats | None = None, keep_values: bool = False
    ) -> Trajectories:
        """Simulate the leader's policy on these paths.

        Many paths are shared among new members, so that all have exactly the leader's cuts. The result then
        has no trial states.

        Args:
            paths: The outcome of each stage after the first, with the shape (paths, stages - 1).
            features: Data to use in place of those of the outcomes, with the shape (all features, paths).
            keep_values: Whether to keep the values of all variables.
        """
        if self.size == 1 or len(paths) < MIN_PATHS_PER_MEMBER * self.size:
            return self.leader.forward(paths, features, keep_values)
        arguments = []
        for share in np.array_split(np.arange(len(paths)), self.size):
            own_features = None if features is None else features[:, share]
            arguments.append((paths[share], own_features, keep_values))
        members = self._create_members(self.leader.subproblems.active_cuts())
        parts = self._call_each(members, "forward", arguments)
        costs = np.concatenate([part.costs for part in parts])
        failed_at = np.concatenate([part.failed_at for part in parts])
        if not keep_values:
            return Trajectories(costs, failed_at, None)
        return Trajectories(costs, failed_at, np.vstack([part.values for part in parts]))


def _team_size(graph: PolicyGraph, settings: Settings) -> int:
    """Return the number of workers, or else of threads if the stages are large enough for them."""
    if settings.workers:
        return len(settings.workers)
    term_counts = [len(stage.terms.row) for stage in graph.stages[1:]]
    is_large = bool(term_counts) and np.mean(term_counts) >= MIN_TERMS_FOR_THREADS
    if is_large and all(stage.is_linear for stage in graph.stages):
        return settings.linear_threads
    return 1
