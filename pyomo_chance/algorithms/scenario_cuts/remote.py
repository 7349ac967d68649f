"""Separation on worker processes.

Each worker has its own copy of the subproblems, and is always asked about the same scenarios.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core import Floats, Ints
from ...core.workers.actors import Actors
from ...engines import Settings
from ...program import Program
from .cuts import CutList
from .master import ScenarioMaster
from .projected import subproblem_for
from .subproblems import CutChoices, Subproblem


class _Reply(NamedTuple):
    """A worker's result for the scenarios that it was asked about.

    Attributes:
        cuts: The cuts, with None for their requirement, because that holds the data of all scenarios.
        distances: The scenarios' new `Subproblem.distances`.
        y: Their new known recourse.
        solve_counts: What the call has added to `Subproblem.solve_counts`.
    """

    cuts: CutList
    distances: Floats
    y: Floats
    solve_counts: Ints


class _WorkerSubproblems:
    """The subproblems of all requirements, as they live on one worker."""

    def __init__(self, program: Program, choices: CutChoices, settings: Settings) -> None:
        self._master = ScenarioMaster(program, settings)
        self._subproblems = [
            subproblem_for(self._master, requirement, choices, settings)
            for requirement in self._master.requirements
        ]

    def separate(
        self, index: int, point: Floats, groups: list[Ints], y: Floats, all_violated: bool, thorough: bool
    ) -> _Reply:
        """Run `Subproblem.separate` for requirement `index`, with `y` as these scenarios' known recourse."""
        subproblem = self._subproblems[index]
        scenarios = np.concatenate(groups)
        self._master.y[scenarios] = y
        counts_before = subproblem.solve_counts
        cuts: list[Any] = subproblem.separate(point, groups, all_violated, thorough)
        return _Reply(
            cuts=[replace(item, requirement=None) for item in cuts],
            distances=subproblem.distances[scenarios],
            y=self._master.y[scenarios],
            solve_counts=subproblem.solve_counts - counts_before,
        )


class RemoteSubproblems:
    """Shares the scenarios of a separation among the workers, and gathers their results.

    Attributes:
        solve_counts: The number of linear programs and the number of projections that workers have solved.
    """

    def __init__(self, master: ScenarioMaster, choices: CutChoices, settings: Settings) -> None:
        assert settings.workers is not None
        self._master = master
        self.solve_counts = np.zeros(2, dtype=int)
        arguments = (master.program.portable(), choices)
        self._actors = Actors(len(settings.workers), _WorkerSubproblems, lambda _: arguments, settings)

    def separate(
        self, subproblem: Subproblem, point: Floats, groups: list[Ints], all_violated: bool, thorough: bool
    ) -> CutList:
        """Do the work of `subproblem.separate` on the workers. Each of them may cut for each group."""
        master = self._master
        index = master.requirements.index(subproblem.requirement)
        num_workers = len(self._actors)
        requests = []
        scenarios_by_worker = []
        for worker in range(num_workers):
            its_groups = [group[group % num_workers == worker] for group in groups]
            scenarios = np.concatenate(its_groups)
            scenarios_by_worker.append(scenarios)
            requests.append((index, point, its_groups, master.y[scenarios], all_violated, thorough))

        replies = self._actors.call("separate", requests)
        cuts: CutList = []
        for scenarios, reply in zip(scenarios_by_worker, replies, strict=True):
            subproblem.distances[scenarios] = reply.distances
            master.y[scenarios] = reply.y
            self.solve_counts += reply.solve_counts
            cuts += [replace(item, requirement=subproblem.requirement) for item in reply.cuts]
        return cuts
