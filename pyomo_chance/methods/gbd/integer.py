"""How `gbd` takes integer recourse: by a table of all first stages, by integer cuts, or by bundles."""

import math
from contextlib import suppress
from dataclasses import replace

from ...algorithms.benders.enumeration import Enumeration, is_enumerable
from ...algorithms.benders.integer import IntegerOracle, has_binary_links
from ...algorithms.benders.master import BendersMaster
from ...algorithms.benders.search import BendersSearch
from ...algorithms.cutting_planes.convexity import ConvexityGuard
from ...algorithms.hedging.consensus import require_separable_risk
from ...algorithms.hedging.search import HedgingChoices, ProgressiveHedging, fits_one_bundle
from ...core import Floats, Refusal, Status, gap_closed, status_of
from ...program import Incumbent
from ..base import Task
from .starts import Run, guesses, warm_start

_SHORT = 15.0
"""With more seconds than these, a table of all first stages makes its own answer in time."""


def _takes_table(task: Task) -> bool:
    return task.options.cuts is None and is_enumerable(task.program)


def is_late(task: Task) -> bool:
    return task.program.has_integer_recourse and (
        task.settings.clock.remaining < _SHORT or not _takes_table(task)
    )


class IntegerSearch:
    """`run_relaxed` solves a task with continuous recourse."""

    def __init__(self, task: Task, guard: ConvexityGuard, best: Incumbent, run_relaxed: Run) -> None:
        self._task, self._best, self._run_relaxed = task, best, run_relaxed
        self.oracle = IntegerOracle(
            task.program, task.settings, guard, best, task.options.groups(task.program)
        )

    def run(self) -> Status:
        program, settings = self._task.program, self._task.settings
        if not _takes_table(self._task):
            return self._by_cuts()
        status = status_of(Enumeration(program, self.oracle, settings).run, settings.clock)
        return self._by_bundles(None) if status is Status.FAILED else status

    def _by_cuts(self) -> Status:
        """The model with continuous recourse gives cuts, a bound and a first stage to try.

        Integer L-shaped cuts then close the gap, if the recourse sees only binary variables.
        """
        task, best, program, clock = self._task, self._best, self._task.program, self._task.settings.clock
        relaxed = replace(task, program=program.with_continuous_recourse())
        master = BendersMaster(self.oracle, task.settings, -math.inf, False)
        benders = BendersSearch(self.oracle, master, task.settings, task.options.stabilize)

        def relaxed_search() -> Status:
            start, radius, _ = warm_start(relaxed, self._run_relaxed)
            return benders.run(start, radius, guesses(relaxed))

        try:
            with clock.aside("continuous recourse"):
                status = status_of(relaxed_search, clock)
        finally:  # Its bound holds for the model, but its answer is none.
            point, best.x, best.y, best.cost = best.x, None, None, math.inf
        if status in (Status.INFEASIBLE, Status.STOPPED):
            return status
        has_cuts = has_binary_links(program) and program.core.integer.any()
        if point is None or status is Status.UNBOUNDED or not has_cuts:
            return self._by_bundles(point)
        master.add_cuts(self.oracle.demand_integers())
        return benders.resume(point)

    def _by_bundles(self, point: Floats | None) -> Status:
        """Dual decomposition. One bundle takes all scenarios if they are few, or tied by a risk measure."""
        program, settings, best = self._task.program, self._task.settings, self._best
        choices = HedgingChoices(bundle=program.scenarios.size)
        with suppress(Refusal):
            require_separable_risk(program)
            choices = choices if fits_one_bundle(program) else HedgingChoices()
        hedging = ProgressiveHedging(program, settings, best, choices)
        if point is not None:
            hedging.try_first_stage(point[: program.core.width])
        return Status.OPTIMAL if gap_closed(best.cost, best.bound, settings.rel_gap) else hedging.run()
