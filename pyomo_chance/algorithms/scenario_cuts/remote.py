"""Subproblems on workers. Each worker has its own copy, and is always asked about the same scenarios."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core import Floats, Ints
from ...core.workers.actors import Actors
from ...engines import Settings
from ...program import Program
from .master import ScenarioMaster
from .subproblems import CutChoices, Found, Subproblem, subproblem_for


class _WorkerSubproblems:
    def __init__(self, program: Program, choices: CutChoices, settings: Settings) -> None:
        self._master = ScenarioMaster(program, settings)
        self._subproblems = [
            subproblem_for(self._master, r, choices, settings) for r in self._master.requirements
        ]

    def separate(
        self, index: int, point: Floats, groups: list[Ints], y: Floats, *how: bool
    ) -> tuple[Any, ...]:
        """The cuts go back without their requirement, which holds all scenarios."""
        subproblem, scenarios = self._subproblems[index], np.concatenate(groups)
        self._master.y[scenarios], before = y, subproblem.counts
        found: list[Any] = subproblem.separate(point, groups, *how)
        cuts = [replace(item, requirement=None) for item in found]
        return cuts, subproblem.distances[scenarios], self._master.y[scenarios], subproblem.counts - before


class RemoteSubproblems:
    def __init__(self, master: ScenarioMaster, choices: CutChoices, settings: Settings) -> None:
        assert settings.workers is not None
        self._master, self.counts = master, np.zeros(2, dtype=int)
        parts = (master.program.portable(), choices)
        self._actors = Actors(len(settings.workers), _WorkerSubproblems, lambda _: parts, settings)

    def separate(self, own: Subproblem, point: Floats, groups: list[Ints], *how: bool) -> Found:
        """As `own.separate`, but with up to one cut for each group from each worker."""
        master, count, found = self._master, len(self._actors), list[Any]()
        shares = [[group[group % count == k] for group in groups] for k in range(count)]
        index = master.requirements.index(own.requirement)
        questions = [(index, point, share, master.y[np.concatenate(share)], *how) for share in shares]
        for share, reply in zip(shares, self._actors.call("separate", questions), strict=True):
            scenarios = np.concatenate(share)
            cuts, own.distances[scenarios], master.y[scenarios], counts = reply
            found += [replace(item, requirement=own.requirement) for item in cuts]
            self.counts += counts
        return found
