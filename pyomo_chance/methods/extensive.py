"""The solver `extensive`: the whole deterministic equivalent in one engine call."""

from dataclasses import dataclass

import numpy as np

from ..algorithms.bounds.big_m import big_m_form
from ..algorithms.deterministic.solving import solve_unknown_convexity
from ..algorithms.recourse.evaluator import RecourseEvaluator
from ..algorithms.recourse.local import RecourseOptions
from ..core import Floats, Report, Status, StopSolve
from ..engines import Settings
from ..program import Outcome, Program
from ..program.check import with_exact_risks
from ..program.requirements import require_all_scenarios
from ..reductions.extensive import require_small
from .base import Method, Options, Promise, Task, no_reductions, option


@dataclass(frozen=True)
class ExtensiveOptions(Options):
    """The options of `extensive`."""

    force: bool = option(False, "Build the extensive form however large it is.")


@dataclass(kw_only=True, repr=False)
class ExtensiveReport(Report):
    """The report of `extensive`, with the size of the problem that the engine was given."""

    variables: int = 0
    integer_variables: int = 0
    rows: int = 0


def promise(program: Program, options: ExtensiveOptions) -> Promise:
    """Promise a proof, or refuse a model whose extensive form is too large."""
    if not options.force:
        require_small(program)
    return Promise.PROOF


def run(task: Task) -> Outcome:
    """Build the extensive form, with big-M rows for the chance constraints, and solve it."""
    program = task.program
    settings = task.settings
    form = big_m_form(program, settings)
    problem = form.with_costs_in_the_objective()
    report = ExtensiveReport(
        variables=problem.width, integer_variables=int(problem.integer.sum()), rows=len(problem.rows)
    )
    settings.clock.log(
        f"{report.variables:,} variables, {report.integer_variables:,} integer, {report.rows:,} constraints"
    )

    solution = solve_unknown_convexity(problem, settings)
    if solution.status is Status.FAILED:
        report.notes.append("The engine found no solution. Bounds on all variables help it.")
    if not solution.has_point:
        return Outcome(solution.status, report, bound=solution.bound)
    x = solution.x[: program.core.width]
    y = None
    if form.copies is not None:
        y = _with_best_recourse(program, x, solution.x[form.copies.columns], settings)
    return Outcome(solution.status, report, with_exact_risks(program, x, y), solution.bound, y)


def _with_best_recourse(program: Program, x: Floats, y: Floats, settings: Settings) -> Floats:
    """Improve the recourse of the scenarios whose cost does not count in the objective.

    The extensive form leaves any feasible recourse in a scenario of probability zero, or outside the tail of
    a CVaR. A user expects the best one there too.
    """
    recourse = program.recourse
    if recourse is None or recourse.coupling or program.chances_with_recourse:
        return y
    all_scenarios_count = program.scenarios.mass.all() and program.has_expected_recourse
    if all_scenarios_count or not settings.clock.remaining:
        return y
    try:
        best = RecourseEvaluator(program, settings.in_overtime(), RecourseOptions()).solve(x, complete=True)
    except StopSolve:
        return y
    current_costs = program.table(recourse.stage.rows).values(x, y=y)[0]
    is_better = (best.costs < current_costs) & np.isfinite(best.costs)
    return np.where(is_better[:, None], best.y, y)


METHOD = Method(
    name="extensive",
    summary="The whole deterministic equivalent in one solver call",
    options=ExtensiveOptions,
    promise=promise,
    run=run,
    reductions=no_reductions,
    needs=(require_all_scenarios,),
    is_late=lambda task: True,
)
