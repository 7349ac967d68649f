"""How `gbd` solves a model with integer recourse, whose cost is not convex in the first stage.

It takes the first of three ways that applies:

1. A first stage with few possible values is enumerated in a table.
2. Recourse that depends only on binary variables gets integer L-shaped cuts.
3. Any other model goes to dual decomposition, which is progressive hedging on bundles of scenarios.
"""

import math
from dataclasses import replace

from ...algorithms.benders.enumeration import Enumeration, is_enumerable
from ...algorithms.benders.integer import IntegerOracle, has_binary_links
from ...algorithms.benders.master import BendersMaster
from ...algorithms.benders.search import BendersSearch
from ...algorithms.cutting_planes.convexity import ConvexityGuard
from ...algorithms.hedging.consensus import inseparable_risks
from ...algorithms.hedging.search import HedgingChoices, ProgressiveHedging, fits_one_bundle
from ...core import Floats, Status, gap_closed, run_search
from ...program import Incumbent
from ..base import Task
from .starts import RunMethod, integer_guesses, warm_start

# With at least this many seconds left, the enumeration finds a solution of its own before the time limit.
MIN_SECONDS_FOR_ENUMERATION = 15.0


def _uses_enumeration(task: Task) -> bool:
    return task.options.cuts is None and is_enumerable(task.program)


def finds_solutions_late(task: Task) -> bool:
    """Say whether `gbd` may reach a time limit before it has any solution."""
    if not task.program.has_integer_recourse:
        return False
    return task.settings.clock.remaining < MIN_SECONDS_FOR_ENUMERATION or not _uses_enumeration(task)


class IntegerRecourseSearch:
    """Solves a two-stage program with integer recourse.

    Args:
        task: The program, the options of `gbd` and the settings.
        guard: Checks the convexity of the nonlinear rows that are cut.
        incumbent: Receives the solutions and the lower bounds.
        run_continuous: Solves a task with continuous recourse, which the warm start may need.

    Attributes:
        oracle: Solves the subproblems, and counts the work for the report.
    """

    def __init__(
        self, task: Task, guard: ConvexityGuard, incumbent: Incumbent, run_continuous: RunMethod
    ) -> None:
        self._task = task
        self._incumbent = incumbent
        self._run_continuous = run_continuous
        num_groups = task.options.num_groups(task.program)
        self.oracle = IntegerOracle(task.program, task.settings, guard, incumbent, num_groups)

    def run(self) -> Status:
        """Search by enumeration if that applies, and else by cuts. Either may hand over to the bundles."""
        if not _uses_enumeration(self._task):
            return self._solve_by_cuts()
        settings = self._task.settings
        enumeration = Enumeration(self._task.program, self.oracle, settings)
        status = run_search(enumeration.run, settings.clock)
        if status is Status.FAILED:
            return self._solve_by_bundles(start=None)
        return status

    def _solve_by_cuts(self) -> Status:
        """Solve with continuous recourse, then close the gap by integer L-shaped cuts if they apply."""
        task = self._task
        program = task.program
        master = BendersMaster(self.oracle, task.settings)
        benders = BendersSearch(self.oracle, master, task.settings, task.options.stabilize)
        status, point = self._solve_relaxation(benders)
        if status in (Status.INFEASIBLE, Status.STOPPED):
            return status

        do_integer_cuts_apply = has_binary_links(program) and program.core.integer.any()
        if point is None or status is Status.UNBOUNDED or not do_integer_cuts_apply:
            return self._solve_by_bundles(start=point)
        master.add_cuts(self.oracle.require_integer_recourse())
        return benders.resume(point)

    def _solve_relaxation(self, benders: BendersSearch) -> tuple[Status, Floats | None]:
        """Solve with continuous recourse, for cuts and a bound. Return the status and best point."""
        clock = self._task.settings.clock
        incumbent = self._incumbent
        relaxed = replace(self._task, program=self._task.program.with_continuous_recourse())

        def search() -> Status:
            start = warm_start(relaxed, self._run_continuous)
            return benders.run(start.x, start.radius, integer_guesses(relaxed))

        try:
            with clock.side_task("continuous recourse"):
                status = run_search(search, clock)
            return status, incumbent.x
        finally:
            # The relaxation's lower bound holds for the model, but its solution does not.
            incumbent.x = None
            incumbent.y = None
            incumbent.cost = math.inf

    def _solve_by_bundles(self, start: Floats | None) -> Status:
        """Solve by dual decomposition, after trying the first stage of `start`."""
        program = self._task.program
        settings = self._task.settings
        incumbent = self._incumbent
        # One bundle takes all scenarios if they are few, or if a risk measure ties them together.
        if inseparable_risks(program) or fits_one_bundle(program):
            choices = HedgingChoices(bundle_size=program.scenarios.size)
        else:
            choices = HedgingChoices()
        hedging = ProgressiveHedging(program, settings, incumbent, choices)
        if start is not None:
            hedging.try_first_stage(start[: program.core.width])
        if gap_closed(incumbent.cost, incumbent.bound, settings.rel_gap):
            return Status.OPTIMAL
        return hedging.run()
