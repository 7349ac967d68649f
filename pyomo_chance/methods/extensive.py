"""The solver `extensive`: the whole deterministic equivalent in one engine call."""

from dataclasses import dataclass

import numpy as np

from ..algorithms.bounds.big_m import big_m_form
from ..algorithms.deterministic.solving import solve_any
from ..algorithms.recourse.evaluator import RecourseEvaluator
from ..algorithms.recourse.local import RecourseChoices
from ..core import Floats, Report, Status, Stop
from ..engines import Settings
from ..program import Outcome, Program
from ..program.check import with_risks
from ..program.requirements import require_all_scenarios
from ..reductions.extensive import require_small
from .base import Method, Options, Promise, Task, no_reductions, option


@dataclass(frozen=True)
class ExtensiveOptions(Options):
    force: bool = option(False, "Build the extensive form however large it is.")


@dataclass(kw_only=True, repr=False)
class ExtensiveReport(Report):
    """The size of the problem that the engine was given."""

    variables: int = 0
    integer_variables: int = 0
    rows: int = 0


def promise(program: Program, options: ExtensiveOptions) -> Promise:
    if not options.force:
        require_small(program)
    return Promise.PROOF


def run(task: Task) -> Outcome:
    program, settings, core = task.program, task.settings, task.program.core
    form = big_m_form(program, settings)
    problem = form.with_costs_in_the_objective()
    variables, integers, rows = problem.width, int(problem.integer.sum()), len(problem.rows)
    report = ExtensiveReport(variables=variables, integer_variables=integers, rows=rows)
    settings.clock.log(f"{variables:,} variables, {integers:,} integer, {rows:,} rows")
    found = solve_any(problem, settings)
    if found.status is Status.FAILED:
        report.notes.append("The engine found no answer. Bounds on all variables help it.")
    if not found.has_point:
        return Outcome(found.status, report, bound=found.bound)
    x = found.x[: core.width]
    y = None if form.copies is None else _best_recourse(program, x, found.x[form.copies.columns], settings)
    return Outcome(found.status, report, with_risks(program, x, y), found.bound, y)


def _best_recourse(program: Program, x: Floats, y: Floats, settings: Settings) -> Floats:
    """Scenarios that do not count, such as those outside a CVaR's tail, get their best recourse too."""
    recourse, all_count = program.recourse, program.scenarios.mass.all() and program.has_expected_recourse
    if recourse is None or recourse.coupling or program.chances_with_recourse:
        return y
    if all_count or not settings.clock.remaining:
        return y
    try:
        solved = RecourseEvaluator(program, settings.in_overtime(), RecourseChoices()).solve(x, complete=True)
    except Stop:
        return y
    better = solved.costs < program.table(recourse.stage.rows).values(x, y=y)[0]
    return np.where((better & np.isfinite(solved.costs))[:, None], solved.y, y)


_SUMMARY = "The whole deterministic equivalent in one solver call"
METHOD = Method(
    "extensive",
    _SUMMARY,
    ExtensiveOptions,
    promise,
    run,
    no_reductions,
    needs=(require_all_scenarios,),
    is_late=lambda _: True,
)
