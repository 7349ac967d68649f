"""The solver `gbd`: generalized Benders decomposition.

Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization", chapter 2.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..algorithms.benders.master import BendersMaster
from ..algorithms.benders.oracle import BendersOracle
from ..algorithms.benders.search import BendersSearch
from ..algorithms.convexity import convexity_guard, refusing_nonconvex
from ..algorithms.expected_value import expected_value, expected_value_is_a_bound, wait_and_see
from ..algorithms.recourse.local import RecourseChoices
from ..algorithms.recourse.parts import independent_parts
from ..core import Floats, ModelError, Report, Status, status_of
from ..core.arrays import spread_sample
from ..engines import Solution
from ..program import Incumbent, Outcome, Program
from ..program.requirements import require_decomposable
from .base import Method, Options, Promise, Task, option, proof_if_convex

_GUESS_SECONDS, _GUESS_GAP = 15.0, 2e-3
_SAMPLE_FROM, _SAMPLE_GAP = 3000, 1e-5
"""With more scenarios than this, the start is the answer for a tenth of them, to this gap."""
_MEAN_RADIUS = 0.2
_GROUPS_PER_VARIABLE, _MOST_GROUPS, _GROUPS_IF_DEAR = 10, 200, 20


@dataclass(frozen=True)
class BendersOptions(Options):
    cuts: Any = option(None, "'single', 'multi' (one per scenario), or a number of groups; else automatic.")
    bunch: int | None = option(None, "Scenarios in each subproblem that a nonlinear engine is given.")
    warm_start: str | None = option(None, "'ev' or 'ws' add that lower bound as a cut; 'none' starts cold.")
    stabilize: bool = option(True, "Keep the master's steps in a trust region.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.cuts, str):
            self._one_of(cuts=("single", "multi"))
        else:
            self._whole_or_none(cuts=1)
        self._whole_or_none(bunch=1)
        self._one_of(warm_start=(None, "ev", "ws", "none"), stabilize=(True, False))

    @property
    def reading(self) -> dict[str, Any]:
        return {"with_anticipative": self.warm_start == "ws"}

    def groups(self, program: Program) -> int:
        """More cuts per iteration mean fewer iterations, but a master that is slower to solve."""
        if self.cuts is not None:
            return {"single": 1, "multi": program.scenarios.size}.get(self.cuts) or int(self.cuts)
        if program.core.integer.any() or not program.core.is_linear:
            return _GROUPS_IF_DEAR
        return min(_GROUPS_PER_VARIABLE * program.core.width, _MOST_GROUPS)


@dataclass(kw_only=True, repr=False)
class BendersReport(Report):
    """What `gbd` did.

    Attributes:
        evaluations: How often all subproblems were solved.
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
    require_decomposable(program)
    return proof_if_convex(program)


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    guard, report, best = convexity_guard(program), BendersReport(), Incumbent()
    parts = independent_parts(program) if options.cuts is None else None
    choices = RecourseChoices(convex=True, bunch=options.bunch, perspective=True)
    oracle = BendersOracle(
        program, settings, guard, best, 1 if parts else options.groups(program), parts, choices
    )

    def search() -> Status:
        start, radius, floor = _warm_start(task)
        proven = options.warm_start == "ws" or expected_value_is_a_bound(program)
        master = BendersMaster(oracle, settings, floor, proven)
        best.raise_bound(floor if proven else -math.inf)
        try:
            return BendersSearch(oracle, master, settings, options.stabilize).run(
                start, radius, _guesses(task)
            )
        finally:
            if master.floor > -math.inf:
                report.warm_start_bound = program.objective(floor)
            elif floor > -math.inf:
                report.notes.append("The EV cut was left out in a restart, as an answer reached its value.")

    with refusing_nonconvex(program):
        status = status_of(search, settings.clock)
    report.evaluations, report.groups = oracle.evaluations, oracle.shares
    report.engine_solves = oracle.evaluator.engine_solves if oracle.evaluator else 0
    return best.outcome(status, report, guard.proven)


def _guesses(task: Task) -> Iterator[Floats]:
    """The integer answer for the mean scenario is often close to the best."""
    settings, mean = task.settings, Solution(Status.FAILED)
    if task.options.warm_start != "none":
        with suppress(ModelError), settings.clock.at_most(_GUESS_SECONDS):
            mean = expected_value(
                task.program, replace(settings, rel_gap=max(settings.rel_gap / 2, _GUESS_GAP))
            )
    if mean.has_point:
        yield mean.x[: task.program.core.width]


def _warm_start(task: Task) -> tuple[Floats | None, float, float]:
    """A first point, a trust radius for it, and the value of the bounding cut (section 2.4)."""
    program, settings, kind = task.program, task.settings, task.options.warm_start
    size, width, floor = program.scenarios.size, program.core.width, -math.inf
    if kind is None and size > _SAMPLE_FROM:
        sample = program.relaxed().subsample(spread_sample(size, size // 10))
        with settings.clock.aside("a tenth of the scenarios"):
            x = run(Task(sample, task.options, replace(settings, rel_gap=_SAMPLE_GAP))).x
        if x is not None:
            return x[:width], 1 / math.sqrt(size / 10), floor
    mean = Solution(Status.FAILED)
    with suppress(ModelError):  # A function of the data may be undefined at their mean.
        mean = mean if kind == "none" else expected_value(program.relaxed(), settings)
    if kind == "ev":
        floor = mean.bound
    elif kind == "ws" and program.anticipative is not None:
        foreseen = program.anticipative.objective(wait_and_see(program.anticipative, settings, convex=True))
        floor = (foreseen - program.offset) / program.sign
    floor = floor if math.isfinite(floor) else -math.inf
    return (mean.x[:width], _MEAN_RADIUS, floor) if mean.has_point else (None, 1.0, floor)


METHOD = Method("gbd", "Generalized Benders decomposition, for two stages", BendersOptions, promise, run)
