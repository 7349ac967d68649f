"""The solver `branch_cut`: branch and cut for chance constraints, with convex recourse and recovery.

Andrea Lodi, Enrico Malaguti, Giacomo Nannicini and Dimitri Thomopulos, "Nonlinear Chance-Constrained
Problems with Applications to Hydro Scheduling".
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.scenario_cuts.lifting import Cuts
from ..algorithms.scenario_cuts.root import Root
from ..algorithms.scenario_cuts.search import CutSearch
from ..algorithms.scenario_cuts.steps import finish, guard_for_cuts, prove
from ..algorithms.scenario_cuts.subproblems import CutChoices
from ..core import ModelError, Refusal, Report, Status, tree_gap_closed
from ..core.arrays import NO_INDICES
from ..engines import Settings
from ..program import Outcome, Program
from ..reductions.expectations import with_expectations
from .base import Method, Options, Promise, RunOther, Task, option

_MOST_SWITCHES = 50_000
# With fewer scenarios than this, `pnd` spends only a proportional share of its local search on a start.
SCENARIOS_FOR_FULL_START_EFFORT = 1000
_HEURISTIC_GAP = 1e-4
"""Local solves cannot support a finer gap than this."""


@dataclass(frozen=True)
class BranchCutOptions(Options):
    cuts: str | None = option(None, "'big_m' or 'lifted'; by default lifted where that needs no more solves.")
    separate: str | None = option(
        None, "Cut for 'all' violated scenarios, one per 'group', or the 'first'; automatic by default."
    )
    heuristic: bool = option(False, "Accept integer or nonconvex recourse, and prove nothing (section 4.3).")
    projection: str = option("linear", "'euclidean' takes every cut from the projection of Theorem 1.")
    fractional: bool | None = option(None, "Separate fractional points at all nodes, or at none (sepFrac).")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(cuts=(None, "big_m", "lifted"), separate=(None, "all", "group", "first"))
        self._check_choices(projection=("linear", "euclidean"), fractional=(None, True, False))
        self._check_choices(heuristic=(True, False))
        if self.mip_solver == "highs":
            raise ModelError(
                "'branch_cut' adds cuts inside the search tree, which HiGHS does not allow. Leave "
                "mip_solver out to use SCIP, or pass 'gurobi'."
            )

    @property
    def choices(self) -> CutChoices:
        lifted = None if self.cuts is None else self.cuts == "lifted"
        euclidean = self.projection == "euclidean"
        return CutChoices(lifted, self.separate, not self.heuristic, euclidean, self.fractional)


@dataclass(kw_only=True, repr=False)
class BranchCutReport(Report):
    """What `branch_cut` did.

    Attributes:
        candidates: The integer points of the master that were judged.
        cuts: Cuts for one scenario; a `lifted_cuts` one holds for all.
        linear_solves, projections: Subproblems solved as a linear program, and calls of (PROJ).
        patterns: Problems solved with the scenarios' modes fixed.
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
    if program.scenarios.size * len(program.chances) > _MOST_SWITCHES:
        raise Refusal(
            f"would need a binary variable for each of {program.scenarios.size:,} scenarios of "
            f"ChanceConstraint '{program.chances[0].name}', and the limit is {_MOST_SWITCHES:,} in all",
            "This method needs fewer scenarios.",
        )
    if options.heuristic:
        return Promise.SAFE
    return (
        Promise.PROOF if program.derived(with_expectations).derived(guard_for_cuts).proven else Promise.LOCAL
    )


def start(task: Task, run_other: RunOther) -> Outcome | None:
    """Ask `pnd` for a first incumbent and a bound, where that takes little time beside the proof."""
    program = task.program
    if not program.chances or task.options.heuristic or program.recourse is not None:
        return None
    effort = program.scenarios.size / SCENARIOS_FOR_FULL_START_EFFORT
    if effort < 1 and (program.cvars or program.core.integer.any()):
        return None
    return run_other("pnd", effort)


def run(task: Task) -> Outcome:
    if task.options.heuristic:
        return _two_phases(task.program, task.options.choices, task.settings)
    search, start = CutSearch(task.program, task.settings, task.options.choices), task.start
    if start is not None and start.status in (Status.UNBOUNDED, Status.INFEASIBLE):
        return Outcome(start.status, _report(search))
    if start is not None and start.x is not None:
        search.offer(start.x, None)
        search.log(start.bound)
        if tree_gap_closed(search.best.cost, start.bound, task.settings.rel_gap):
            return search.best.outcome(Status.OPTIMAL, _report(search))
    status, best = finish(search, lambda: prove(search)), search.best
    if status in (Status.OPTIMAL, Status.INFEASIBLE):
        status = Status.INFEASIBLE if best.bound == math.inf else Status.FAILED
        status = Status.OPTIMAL if tree_gap_closed(best.cost, best.bound, task.settings.rel_gap) else status
    return best.outcome(status, _report(search), task.program.derived(guard_for_cuts).proven)


def _two_phases(program: Program, choices: CutChoices, settings: Settings) -> Outcome:
    """Search with the recourse relaxed, then again from the same cuts with its integer variables."""
    relaxed, settings = _relaxed(program), replace(settings, rel_gap=max(settings.rel_gap, _HEURISTIC_GAP))
    first = search = CutSearch(relaxed, settings, choices)
    with settings.clock.aside("first phase"):
        status = finish(first, lambda: prove(first))
    if relaxed is not program:
        search = CutSearch(program, settings, choices)
        with settings.clock.aside("second phase"):
            status = finish(search, lambda: _restart(first, search))
    if not (status is Status.UNBOUNDED and relaxed is program):
        status = Status.FAILED
    outcome = search.best.outcome(
        status if settings.clock.remaining else Status.STOPPED, _report(search), False
    )
    outcome.report.notes.append("The heuristic's cuts may be invalid, so it proves nothing.")
    return outcome


def _relaxed(program: Program) -> Program:
    """The program in which the recourse that cuts project out is continuous."""
    recourse = program.recourse
    own = np.concatenate([NO_INDICES, *(program.own_variables(m) for c in program.chances for m in c.modes)])
    if recourse is None or not recourse.stage.integer[own].any():
        return program
    integer = recourse.stage.integer & ~np.isin(np.arange(recourse.stage.count), own)
    return replace(program, recourse=replace(recourse, stage=replace(recourse.stage, integer=integer)))


def _restart(first: CutSearch, search: CutSearch) -> Status:
    search.master.y[:] = first.master.y
    root, twins = Root(search), dict(zip(first.master.requirements, search.master.requirements, strict=True))
    root.add(
        search.lifter.add([replace(cut, requirement=twins[cut.requirement]) for cut in first.lifter.found])
    )
    if first.best.x is not None and first.best.y is not None:
        search.alternate(search.master.point(first.best.x, first.best.y))
    return root.branch().status


def _report(search: CutSearch) -> BranchCutReport:
    singles = [item for item in search.lifter.found if isinstance(item, Cuts)]
    counts = [s.counts for s in (*search.subproblems.values(), search.remote) if s is not None]
    linear_solves, projections = sum(counts, np.zeros(2, dtype=int)).tolist()
    return BranchCutReport(
        candidates=search.candidates,
        cuts=sum(len(item.scenarios) for item in singles),
        lifted_cuts=len(search.lifter.found) - len(singles),
        linear_solves=linear_solves,
        projections=projections,
        patterns=search.patterns.solves,
    )


def _is_late(task: Task) -> bool:
    """It is early where `pnd` gives it a start, or its own heuristic for blocks does."""
    program = task.program
    return not program.chances_with_recourse and bool(program.recourse or program.core.integer.any())


_SUMMARY = "Proven optima for chance constraints, by branch and cut"
METHOD = Method("branch_cut", _SUMMARY, BranchCutOptions, promise, run, start=start, is_late=_is_late)
