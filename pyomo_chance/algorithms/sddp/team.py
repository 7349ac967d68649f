"""Several passes at once, in threads or on workers. Each member has its own engines and gets all cuts."""

from functools import partial
from typing import Any

import numpy as np

from ...core import Floats, Ints
from ...core.workers.actors import Actors
from ...core.workers.threads import PayingThreads
from ...engines import Settings
from ...program.policy import Cut
from ...reductions.stagewise.graph import PolicyGraph
from .passes import Passes, Trajectories

_THREADED_TERMS = 2000
"""Threads pay for linear stages with this many terms on average. A smaller one is mostly Python's work."""
_SHARED_FROM = 20
"""Fewer paths than this for each member are not shared out."""


class _Member(Passes):
    def iterate(self, others: list[Cut], path: Ints) -> tuple[list[Cut], float]:
        """Take the others' cuts, and pass along a path and back. Gives the new cuts and the path's cost."""
        self.add(others)
        done = self.forward(path[None])
        cuts = self.backward(done.visited, quick=True)
        return cuts or self.backward(done.visited, quick=False), float(done.costs[0])


class Team:
    """`own` is in this process, and always has every cut."""

    def __init__(self, graph: PolicyGraph, cuts: tuple[Cut, ...], settings: Settings) -> None:
        self._graph, self._settings, self.own = graph, settings, _Member(graph, cuts, settings)
        terms = np.mean([len(stage.terms.row) for stage in graph.stages[1:]] or [0])
        is_threaded = terms >= _THREADED_TERMS and all(stage.is_linear for stage in graph.stages)
        self.size = (
            len(settings.workers) if settings.workers else settings.linear_threads if is_threaded else 1
        )
        self._threads, self._members = PayingThreads(), self._hire(cuts)
        self._unseen: list[list[Cut]] = [[] for _ in range(self.size)]

    def _hire(self, cuts: tuple[Cut, ...]) -> Actors | list[_Member]:
        if self._settings.workers:
            return Actors(self.size, _Member, lambda _: (self._graph, cuts), self._settings)
        return [self.own, *(_Member(self._graph, cuts, self._settings) for _ in range(1, self.size))]

    def _call(
        self, members: Actors | list[_Member], method: str, arguments: list[tuple[Any, ...]]
    ) -> list[Any]:
        if isinstance(members, Actors):
            return members.call(method, arguments)
        return self._threads.run(
            [partial(getattr(m, method), *own) for m, own in zip(members, arguments, strict=True)]
        )

    def iterate(self, paths: Ints) -> tuple[list[Cut], list[float]]:
        """One quick pass for each member. Gives the new cuts and the paths' costs."""
        replies = self._call(self._members, "iterate", list(zip(self._unseen, paths, strict=True)))
        self._unseen = [
            [cut for j, (cuts, _) in enumerate(replies) if j != k for cut in cuts] for k in range(self.size)
        ]
        if isinstance(self._members, Actors):
            self.own.add(cut for cuts, _ in replies for cut in cuts)
        else:
            self.own.add(self._unseen[0])
            self._unseen[0] = []
        return [cut for cuts, _ in replies for cut in cuts], [cost for _, cost in replies]

    def learn_from(self, done: Trajectories) -> list[Cut]:
        """An exact backward pass over all the states that were visited."""
        new = self.own.backward(done.visited, quick=False)
        for unseen in self._unseen[not isinstance(self._members, Actors) :]:
            unseen += new
        return new

    def follow(self, paths: Ints, features: Floats | None = None, keeps: bool = False) -> Trajectories:
        """The policy of `own` on these paths. The members are new ones, so that all have just its cuts."""
        if self.size == 1 or len(paths) < _SHARED_FROM * self.size:
            return self.own.forward(paths, features, keeps)
        shares = np.array_split(np.arange(len(paths)), self.size)
        calls = [(paths[at], None if features is None else features[:, at], keeps) for at in shares]
        parts = self._call(self._hire(self.own.cuts), "forward", calls)
        costs, failed_at = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("costs", "failed_at")
        )
        return Trajectories(costs, failed_at, np.vstack([part.values for part in parts]) if keeps else None)
