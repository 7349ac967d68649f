"""The solver `branch_cut`: branch and cut for chance constraints, with convex recourse and recovery.

A master problem has the model's deterministic part, and a binary variable for each scenario that says
whether the chance constraint holds there. Branch and bound searches it in a single tree. At each integer
point, the scenarios that should hold are checked, and one that does not gives a cut that is tied to its
binary variable. The algorithm itself is in `algorithms/scenario_cuts`, beginning at `steps.branch_and_cut`.

Andrea Lodi, Enrico Malaguti, Giacomo Nannicini and Dimitri Thomopulos, "Nonlinear Chance-Constrained
Problems with Applications to Hydro Scheduling".
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.scenario_cuts.cuts import ScenarioCuts
from ..algorithms.scenario_cuts.root import Root
from ..algorithms.scenario_cuts.search import CutSearch
from ..algorithms.scenario_cuts.steps import branch_and_cut, finish_search, require_valid_cuts
from ..algorithms.scenario_cuts.subproblems import CutChoices
from ..core import Refusal, Report, Status, tree_gap_closed
from ..engines import Settings
from ..program import Outcome, Program
from ..reductions.expectations import with_expectations
from .base import Method, Options, Promise, RunOther, Task, option

# A model is refused if the master would have more binary variables than this for its scenarios.
MAX_SWITCHES = 50_000
# With fewer scenarios than this, `pnd` spends only a proportional share of its local search on a start.
SCENARIOS_FOR_FULL_START_EFFORT = 1000
# The heuristic's local solves cannot support a finer relative gap than this.
MIN_HEURISTIC_GAP = 1e-4


@dataclass(frozen=True)
class BranchCutOptions(Options):
    """The options of `branch_cut`, most of which choose among the paper's variants."""

    cuts: str | None = option(None, "'big_m' or 'lifted'; by default lifted where that needs no more solves.")
    separate: str | None = option(
        None, "Cut for 'all' violated scenarios, one per 'group', or the 'first'; automatic by default."
    )
    heuristic: bool = option(False, "Accept integer or nonconvex recourse, and give up the proof.")
    projection: str = option("linear", "'euclidean' takes every cut from the paper's Euclidean projection.")
    fractional: bool | None = option(
        None, "Separate fractional points at all nodes (True), or at none (False)."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(
            cuts=(None, "big_m", "lifted"),
            separate=(None, "all", "group", "first"),
            projection=("linear", "euclidean"),
            fractional=(None, True, False),
            heuristic=(True, False),
        )

    @property
    def choices(self) -> CutChoices:
        """These options as the algorithm takes them."""
        lifted = None if self.cuts is None else self.cuts == "lifted"
        # The check lets 0, 1 and NumPy's booleans pass, but the algorithm compares by identity.
        fractional = None if self.fractional is None else bool(self.fractional)
        return CutChoices(
            lifted=lifted,
            separate=self.separate,
            convex=not self.heuristic,
            euclidean=self.projection == "euclidean",
            fractional=fractional,
        )


@dataclass(kw_only=True, repr=False)
class BranchCutReport(Report):
    """The report of `branch_cut`, with counts of its work.

    Attributes:
        candidates: The integer points of the master that were checked.
        cuts: The cuts for single scenarios.
        lifted_cuts: The cuts that hold for all scenarios at once.
        linear_solves: The subproblems solved as linear programs.
        projections: The engine calls for Euclidean projections. One call serves many scenarios.
        patterns: The problems solved with a fixed choice of the scenarios that hold.
    """

    candidates: int = 0
    cuts: int = 0
    lifted_cuts: int = 0
    linear_solves: int = 0
    projections: int = 0
    patterns: int = 0

    def _details(self) -> list[str]:
        return [
            f"{self.candidates:,} candidates, {self.cuts:,} cuts, {self.lifted_cuts:,} lifted cuts",
            f"{self.linear_solves:,} linear subproblems, {self.projections:,} projections",
            f"{self.patterns:,} patterns solved",
        ]


def promise(program: Program, options: BranchCutOptions) -> Promise:
    """Promise a proof for a model that is proven convex. Refuse one that is too large, or not convex."""
    if program.scenarios.size * len(program.chances) > MAX_SWITCHES:
        raise Refusal(
            f"would need a binary variable for each of {program.scenarios.size:,} scenarios of "
            f"ChanceConstraint '{program.chances[0].name}', and the limit is {MAX_SWITCHES:,} in all",
            "This method needs fewer scenarios.",
        )
    if options.heuristic:
        return Promise.SAFE
    if program.derived(with_expectations).derived(require_valid_cuts).proven:
        return Promise.PROOF
    return Promise.LOCAL


def start_from_pnd(task: Task, run_other: RunOther) -> Outcome | None:
    """Ask `pnd` for a first incumbent and a bound, where that takes little time beside the proof."""
    program = task.program
    if not program.chances or task.options.heuristic or program.recourse is not None:
        return None
    effort = program.scenarios.size / SCENARIOS_FOR_FULL_START_EFFORT
    if effort < 1 and (program.cvars or program.core.integer.any()):
        return None
    return run_other("pnd", effort)


def finds_first_solution_late(task: Task) -> bool:
    """Whether neither `pnd` nor the method's own heuristic for blocks provides an early solution."""
    program = task.program
    if program.chances_with_recourse:
        return False
    return program.recourse is not None or bool(program.core.integer.any())


def run(task: Task) -> Outcome:
    """Take the start as the incumbent, and search the tree unless the start's own bound proves it optimal."""
    if task.options.heuristic:
        return _two_phase_heuristic(task.program, task.options.choices, task.settings)
    search = CutSearch(task.program, task.settings, task.options.choices)
    best = search.best
    gap = task.settings.rel_gap

    start = task.start
    if start is not None and start.status in (Status.UNBOUNDED, Status.INFEASIBLE):
        return Outcome(start.status, _report(search))
    if start is not None and start.x is not None:
        search.offer(start.x, None)
        search.record_progress(start.bound)
        if tree_gap_closed(best.cost, start.bound, gap):
            return best.outcome(Status.OPTIMAL, _report(search))

    status = finish_search(search, lambda: branch_and_cut(search))
    if status in (Status.OPTIMAL, Status.INFEASIBLE):
        # The tree only looks for points that beat the incumbent, so the bound says what has been proven.
        if tree_gap_closed(best.cost, best.bound, gap):
            status = Status.OPTIMAL
        elif best.bound == math.inf:
            status = Status.INFEASIBLE
        else:
            status = Status.FAILED
    return best.outcome(status, _report(search), exact=task.program.derived(require_valid_cuts).proven)


def _two_phase_heuristic(program: Program, choices: CutChoices, settings: Settings) -> Outcome:
    """Run the heuristic for integer or nonconvex recourse, from section 4.3 of the paper.

    The first phase searches with the recourse relaxed and solved locally. If the recourse has integer
    variables, a second phase searches again with them, and starts from the cuts of the first.
    """
    settings = replace(settings, rel_gap=max(settings.rel_gap, MIN_HEURISTIC_GAP))
    relaxed = _with_continuous_own_recourse(program)
    first_phase = CutSearch(relaxed, settings, choices)
    with settings.clock.side_task("first phase"):
        status = finish_search(first_phase, lambda: branch_and_cut(first_phase))

    search = first_phase
    if relaxed is not program:
        search = CutSearch(program, settings, choices)
        with settings.clock.side_task("second phase"):
            status = finish_search(search, lambda: _second_phase(first_phase, search))

    is_unbounded = status is Status.UNBOUNDED and relaxed is program
    if not settings.clock.remaining:
        status = Status.STOPPED
    elif not is_unbounded:
        status = Status.FAILED  # With an incumbent, `outcome` reports this as feasible.
    outcome = search.best.outcome(status, _report(search), exact=False)
    outcome.report.notes.append("The heuristic's cuts may be invalid, so it proves nothing.")
    return outcome


def _with_continuous_own_recourse(program: Program) -> Program:
    """Relax the integer recourse that cuts project out. If there is none, return the program itself."""
    recourse = program.recourse
    if recourse is None:
        return program
    is_own = np.zeros(recourse.stage.num_recourse, dtype=bool)
    for chance in program.chances:
        for mode in chance.modes:
            is_own[program.own_variables(mode)] = True
    if not (recourse.stage.integer & is_own).any():
        return program
    stage = replace(recourse.stage, integer=recourse.stage.integer & ~is_own)
    return replace(program, recourse=replace(recourse, stage=stage))


def _second_phase(first_phase: CutSearch, search: CutSearch) -> Status:
    """Search with integer recourse, starting from the first phase's recourse, cuts and solution."""
    search.master.y[:] = first_phase.master.y
    root = Root(search)
    counterparts = dict(zip(first_phase.master.requirements, search.master.requirements, strict=True))
    cuts = [replace(item, requirement=counterparts[item.requirement]) for item in first_phase.lifter.cuts]
    root.add_cuts(search.lifter.add(cuts))
    relaxed_best = first_phase.best
    if relaxed_best.x is not None and relaxed_best.y is not None:
        search.improve_integer_recourse(search.master.point(relaxed_best.x, relaxed_best.y))
    return root.search_tree().status


def _report(search: CutSearch) -> BranchCutReport:
    """Count the work that a search has done, here and on its workers."""
    single_cuts = [item for item in search.lifter.cuts if isinstance(item, ScenarioCuts)]
    solve_counts = np.zeros(2, dtype=int)
    for subproblem in search.subproblems.values():
        solve_counts += subproblem.solve_counts
    if search.remote is not None:
        solve_counts += search.remote.solve_counts
    linear_solves, projections = solve_counts.tolist()
    return BranchCutReport(
        candidates=search.num_candidates,
        cuts=sum(len(item.scenarios) for item in single_cuts),
        lifted_cuts=len(search.lifter.cuts) - len(single_cuts),
        linear_solves=linear_solves,
        projections=projections,
        patterns=search.patterns.num_solves,
    )


METHOD = Method(
    name="branch_cut",
    summary="Proven optima for chance constraints, by branch and cut",
    options=BranchCutOptions,
    promise=promise,
    run=run,
    start=start_from_pnd,
    needs_lazy_cuts=True,
    is_late=finds_first_solution_late,
)
