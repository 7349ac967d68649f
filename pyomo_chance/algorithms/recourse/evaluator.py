"""Every scenario's best second stage for one first stage, in this process or on the workers."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal
from ...core.arrays import NO_INDICES
from ...core.workers.actors import Actors
from ...engines import Settings
from ...program import Program
from .local import LocalEvaluator, RecourseChoices, RecourseValues
from .parts import Parts


def unbounded_recourse(scenarios: Bools) -> Refusal:
    cause = f"needs a best recourse, but its cost falls without limit in scenario {scenarios.argmax()}"
    return Refusal(cause, "Bounds on the Vars of the ScenarioBlock prevent that.", instead=("extensive",))


class RecourseEvaluator:
    """With workers, each keeps a share of the scenarios.

    Args:
        parts, groups: To get the expected cost of each of these parts in each group, with a group
            number for each scenario.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        choices: RecourseChoices,
        parts: Parts | None = None,
        groups: Ints = NO_INDICES,
    ) -> None:
        size, self.engine_solves = program.scenarios.size, 0
        # The weights of the scenarios in each group, with a row per group.
        weights = sp.csc_array((program.scenarios.mass / size, (groups, np.arange(size)))) if parts else None
        self._solver: Actors | LocalEvaluator
        if settings.workers is None or size < 2:
            self._solver = LocalEvaluator(program, choices, parts, weights, settings)
            return
        shares = np.array_split(np.arange(size), min(len(settings.workers), size))

        def arguments(k: int) -> tuple[Any, ...]:
            own = None if weights is None else weights[:, shares[k]]
            return program.subsample(shares[k]).portable(), choices, parts, own

        self._solver = Actors(len(shares), LocalEvaluator, arguments, settings)

    def solve(self, x: Floats, complete: bool = False) -> RecourseValues:
        """Unless `complete`, scenarios may be left unsettled once one is found infeasible."""
        if isinstance(self._solver, LocalEvaluator):
            found = self._solver.solve(x, complete)
        else:
            shares = self._solver.call("solve", [(x, complete)] * len(self._solver))
            costs, y, violations, slopes = (
                np.concatenate([getattr(share, name) for share in shares])
                for name in ("costs", "y", "violations", "slopes")
            )
            parts, solves = np.sum([s.parts for s in shares], axis=0), sum(s.engine_solves for s in shares)
            found = RecourseValues(costs, y, violations, slopes, parts, solves)
        self.engine_solves = found.engine_solves
        return found
