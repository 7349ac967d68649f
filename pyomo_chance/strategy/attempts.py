"""A certified solve: one attempt after another, until a result passes its checks or no fallback is left."""

from dataclasses import replace

from ..core import EngineError, Refusal, Report, Status
from ..engines import Settings
from ..methods.base import Method, Options, Task
from ..program import Outcome, Program
from .attempt_log import NUMERICAL_ERRORS, AttemptLog, failure_of
from .certification import CheckedRun, check_run
from .choice import CHANCE, run_candidates
from .ranking import ChoiceOptions
from .rays import NO_RAY, with_ray
from .reporting import with_complete_report
from .rescaling import Plan, Planner


def solve_certified(
    method: Method, program: Program, options: Options, settings: Settings, effort: float = 1.0
) -> Outcome:
    """Solve a program, and check the status and the solution before they are reported.

    Args:
        effort: The share of its usual local search that the method spends.

    Returns:
        The outcome in the program's own units, with a complete report.

    Raises:
        Refusal: The method does not fit the program.
    """
    task = Task(program, options, settings, effort=effort)
    log = AttemptLog()
    planner = Planner(method, task, log)
    for plan in planner.plans():
        try:
            with settings.clock.limited_to(plan.seconds):
                planner.add(plan, _attempt(method, task, plan, log))
        except Refusal:
            if plan.is_required:
                raise
    conclusion = planner.conclusion()
    conclusion.outcome.report.attempts = log.attempts
    return with_complete_report(program, conclusion, settings.clock)


def _attempt(method: Method, task: Task, plan: Plan, log: AttemptLog) -> CheckedRun:
    """Run the method on the plan's scaled program, and check the result on the user's program."""
    scaled_task = replace(task, program=plan.scaled.program, settings=plan.settings)
    clock = task.settings.clock
    clock.sign = scaled_task.program.sign
    clock.offset = scaled_task.program.offset
    clock.history = []
    log.setup = plan.setup

    failure = ""
    try:
        if method is CHANCE:
            outcome = run_candidates(scaled_task, log)
        else:
            outcome = log.run(method, scaled_task)
    except NUMERICAL_ERRORS as error:
        outcome = Outcome(Status.FAILED, Report())
        failure = failure_of(error)

    if outcome.status is Status.UNBOUNDED and not plan.scaled.is_relaxed:
        with clock.side_task("looking for a ray"):
            outcome = with_ray(scaled_task.program, outcome, lambda other: _solve_aside(other, task))
        if outcome.status is not Status.UNBOUNDED:
            failure = NO_RAY
            if not clock.remaining:
                outcome = replace(outcome, status=Status.STOPPED)

    run = check_run(task.program, plan.scaled, outcome, is_validated=task.options.held_out is not None)
    run = replace(run, failure=failure or run.failure, history=clock.history)
    log.reject(outcome, run.failure)
    return run


def _solve_aside(program: Program, task: Task) -> Outcome:
    """Solve an auxiliary program of the search for a ray, with whichever method fits it."""
    options = task.options.converted(Options).converted(ChoiceOptions)
    try:
        return CHANCE.run(Task(program, options, task.settings))
    except (Refusal, EngineError):
        return Outcome(Status.FAILED, Report())
