"""The options of `gbd`, its report, and its search for continuous recourse.

Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization", chapter 2.
"""

import math
from dataclasses import dataclass
from typing import Any

from ...algorithms.benders.master import BendersMaster
from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.benders.search import BendersSearch
from ...algorithms.cutting_planes.convexity import convexity_guard, refusing_nonconvex
from ...algorithms.heuristics.expected_value import expected_value_is_a_bound
from ...algorithms.recourse.local import RecourseChoices
from ...algorithms.recourse.parts import independent_parts
from ...core import Report, Status, status_of
from ...program import Incumbent, Outcome, Program
from ...program.requirements import require_decomposable
from ..base import Method, Options, Promise, Task, option, proof_if_convex
from .integer import IntegerSearch, is_late
from .starts import guesses, is_dear, warm_start

_GROUPS_PER_VARIABLE, _MOST_GROUPS = 10, 200
_GROUPS_IF_DEAR_MASTER, _GROUPS_IF_DEAR_STAGE = 20, 1000


@dataclass(frozen=True)
class BendersOptions(Options):
    cuts: Any = option(None, "'single', 'multi' (one per scenario), or a number of groups; else automatic.")
    bunch: int | None = option(None, "Scenarios in each subproblem that a nonlinear engine is given.")
    warm_start: str | None = option(None, "'ev' or 'ws' add that lower bound as a cut; 'none' starts cold.")
    stabilize: bool = option(True, "Keep the master's steps in a trust region.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.cuts, str):
            self._check_choices(cuts=("single", "multi"))
        else:
            self._check_optional_integers(cuts=1)
        self._check_optional_integers(bunch=1)
        self._check_choices(warm_start=(None, "ev", "ws", "none"), stabilize=(True, False))

    @property
    def reading(self) -> dict[str, Any]:
        return {"with_anticipative": self.warm_start == "ws"}

    def groups(self, program: Program) -> int:
        """More cuts per iteration mean fewer iterations, but a master that is slower to solve."""
        if self.cuts is not None:
            return {"single": 1, "multi": program.scenarios.size}.get(self.cuts) or int(self.cuts)
        if program.core.integer.any() or not program.core.is_linear:
            return _GROUPS_IF_DEAR_MASTER
        if is_dear(program):
            return _GROUPS_IF_DEAR_STAGE
        return min(_GROUPS_PER_VARIABLE * program.core.width, _MOST_GROUPS)


@dataclass(kw_only=True, repr=False)
class BendersReport(Report):
    """What `gbd` did.

    Attributes:
        evaluations: At how many first stages the subproblems were solved.
        engine_solves: How many of these subproblems, or bunches, needed an engine.
        groups: The number of optimality cuts per evaluation.
        warm_start_bound: The EV or wait-and-see value that was added as a cut, unless it had to go again.
    """

    evaluations: int = 0
    engine_solves: int = 0
    groups: int = 0
    warm_start_bound: float | None = None

    def _details(self) -> list[str]:
        work = f"{self.evaluations:,} evaluations, {self.engine_solves:,} subproblems for an engine"
        return [f"{work}, {self.groups:,} cut groups"]


def promise(program: Program, options: BendersOptions) -> Promise:
    require_decomposable(program, integer_recourse=True)
    return proof_if_convex(program)


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    if program.has_integer_recourse:
        return _with_integer_recourse(task)
    guard, report, best = convexity_guard(program), BendersReport(), Incumbent()
    parts = independent_parts(program) if options.cuts is None else None
    choices = RecourseChoices(convex=True, bunch=options.bunch, perspective=True)
    oracle = BendersOracle(
        program, settings, guard, best, 1 if parts else options.groups(program), parts, choices
    )

    def search() -> Status:
        start, radius, floor = warm_start(task, run)
        proven = options.warm_start == "ws" or expected_value_is_a_bound(program)
        master = BendersMaster(oracle, settings, floor, proven)
        best.raise_bound(floor if proven else -math.inf)
        try:
            return BendersSearch(oracle, master, settings, options.stabilize).run(
                start, radius, guesses(task)
            )
        finally:
            if master.floor > -math.inf:
                report.warm_start_bound = program.objective(floor)
            elif floor > -math.inf:
                report.notes.append("The EV cut was left out in a restart, as an answer reached its value.")

    with refusing_nonconvex(program):
        status = status_of(search, settings.clock)
    report.evaluations, report.groups = oracle.evaluations, oracle.shares
    report.engine_solves = oracle.engine_solves
    return best.outcome(status, report, guard.proven)


def _with_integer_recourse(task: Task) -> Outcome:
    guard, best = convexity_guard(task.program), Incumbent()
    search = IntegerSearch(task, guard, best, run)
    with refusing_nonconvex(task.program):
        status = status_of(search.run, task.settings.clock)
    oracle = search.oracle
    report = BendersReport(
        evaluations=oracle.evaluations, engine_solves=oracle.engine_solves, groups=oracle.shares
    )
    return best.outcome(status, report, guard.proven)


_SUMMARY = "Generalized Benders decomposition, for two stages"
METHOD = Method("gbd", _SUMMARY, BendersOptions, promise, run, is_late=is_late)
