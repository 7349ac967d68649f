"""Generalized Benders decomposition for two-stage convex programs, with its options and its report.

A master problem chooses the first stage, with estimates in place of the recourse cost. The scenarios are
then solved one by one at that first stage, and their duals give cuts that correct the estimates. The master's
optimum is a lower bound and each feasible first stage gives an upper bound, and it ends when they meet.

The method follows chapter 2 of Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex
Optimization".
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...algorithms.benders.master import BendersMaster
from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.benders.search import BendersSearch
from ...algorithms.cutting_planes.convexity import ConvexityGuard, convexity_guard, refusing_nonconvex
from ...algorithms.heuristics.expected_value import expected_value_is_a_bound
from ...algorithms.recourse.local import RecourseOptions
from ...algorithms.recourse.parts import independent_parts
from ...core import Report, Status, run_search
from ...program import Incumbent, Outcome, Program
from ...program.requirements import require_decomposable
from ..base import Method, Options, Promise, Task, option, proof_if_convex
from .integer import IntegerRecourseSearch, finds_solutions_late
from .starts import has_expensive_subproblems, integer_guesses, warm_start

# Each group of scenarios gets its own optimality cut. More groups mean fewer iterations, but a master that is
# slower to solve. By default there are this many groups for each first-stage variable, up to the maximum.
GROUPS_PER_VARIABLE = 10
MAX_GROUPS = 200

# An integer or nonlinear master is expensive, so it gets few groups.
GROUPS_FOR_EXPENSIVE_MASTER = 20

# Expensive subproblems make each iteration expensive, so they get many groups.
GROUPS_FOR_EXPENSIVE_SUBPROBLEMS = 1000


@dataclass(frozen=True)
class BendersOptions(Options):
    """The options of `gbd`."""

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
    def compile_options(self) -> dict[str, Any]:
        """The keywords for the compiler: the wait-and-see bound needs a first stage for each scenario."""
        return {"with_anticipative": self.warm_start == "ws"}

    def num_groups(self, program: Program) -> int:
        """Return the number of groups of scenarios, each of which gets its own optimality cut."""
        if self.cuts == "single":
            return 1
        if self.cuts == "multi":
            return program.scenarios.size
        if self.cuts is not None:
            return int(self.cuts)
        if program.core.integer.any() or not program.core.is_linear:
            return GROUPS_FOR_EXPENSIVE_MASTER
        if has_expensive_subproblems(program):
            return GROUPS_FOR_EXPENSIVE_SUBPROBLEMS
        return min(GROUPS_PER_VARIABLE * program.core.width, MAX_GROUPS)


@dataclass(kw_only=True, repr=False)
class BendersReport(Report):
    """The report of `gbd`.

    Attributes:
        evaluations: At how many first stages the subproblems were solved.
        engine_solves: How many of these subproblems, or bunches of them, needed an engine.
        groups: The number of optimality cuts per evaluation.
        warm_start_bound: The expected-value (EV) or wait-and-see bound that was added as a cut. None if there
            was no such cut, or if it had to be removed.
    """

    evaluations: int = 0
    engine_solves: int = 0
    groups: int = 0
    warm_start_bound: float | None = None

    def _details(self) -> list[str]:
        work = f"{self.evaluations:,} evaluations, {self.engine_solves:,} subproblems for an engine"
        return [f"{work}, {self.groups:,} cut groups"]


def promise(program: Program, options: BendersOptions) -> Promise:
    """Promise a proof for a convex program whose scenarios can be solved one by one, and refuse others."""
    require_decomposable(program, integer_recourse=True)
    return proof_if_convex(program)


def run(task: Task) -> Outcome:
    """Solve a two-stage program by Benders decomposition."""
    program = task.program
    guard = convexity_guard(program)
    incumbent = Incumbent()
    report = BendersReport()

    oracle: BendersOracle
    if program.has_integer_recourse:
        integer_search = IntegerRecourseSearch(task, guard, incumbent, run_continuous=run)
        oracle = integer_search.oracle
        search = integer_search.run
    else:
        oracle = _continuous_oracle(task, guard, incumbent)
        search = partial(_search_with_continuous_recourse, task, oracle, report)
    with refusing_nonconvex(program):
        status = run_search(search, task.settings.clock)

    report.evaluations = oracle.num_evaluations
    report.engine_solves = oracle.engine_solves
    report.groups = oracle.num_estimates
    return incumbent.outcome(status, report, guard.proven)


def _continuous_oracle(task: Task, guard: ConvexityGuard, incumbent: Incumbent) -> BendersOracle:
    """Return an oracle with one cut for each independent part of the second stage, or else for each group."""
    program = task.program
    options = task.options
    parts = None
    if options.cuts is None:
        parts = independent_parts(program)
    num_groups = 1 if parts else options.num_groups(program)
    choices = RecourseOptions(convex=True, bunch=options.bunch, perspective=True)
    return BendersOracle(program, task.settings, guard, incumbent, num_groups, parts, choices)


def _search_with_continuous_recourse(task: Task, oracle: BendersOracle, report: BendersReport) -> Status:
    """Run Kudela's algorithm with a bounding cut (section 2.4), and report what became of that cut."""
    program = task.program
    options = task.options

    # Step 0: find a first point and, if the options ask for it, a lower bound to add to the master as a cut.
    start = warm_start(task, run)
    is_bound_proven = options.warm_start == "ws" or expected_value_is_a_bound(program)
    master = BendersMaster(oracle, task.settings, start.objective_bound, is_bound_proven)
    if is_bound_proven:
        oracle.incumbent.raise_bound(start.objective_bound)

    # Steps 1 and 2: solve the master and the subproblems in turn.
    try:
        search = BendersSearch(oracle, master, task.settings, options.stabilize)
        return search.run(start.x, start.radius, integer_guesses(task))
    finally:
        if master.objective_bound > -math.inf:
            report.warm_start_bound = program.objective(start.objective_bound)
        elif start.objective_bound > -math.inf:
            report.notes.append("The EV cut was left out after a solution reached its value.")


METHOD = Method(
    name="gbd",
    summary="Generalized Benders decomposition, for two stages",
    options=BendersOptions,
    promise=promise,
    run=run,
    is_late=finds_solutions_late,
)
