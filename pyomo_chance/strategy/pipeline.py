"""One run of a method: reduce the program, prepare the task, run, and invert the reductions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..core import Report, Status, StopSolve
from ..methods.base import Method, Retry, RunOther, Task
from ..program import Outcome
from ..reductions.base import Reduction
from .registry import METHODS
from .safety_net import with_safety_net
from .validation import holdout_for


def run_method(method: Method, task: Task) -> Outcome:
    """Run a method that fits once, on a scaled program. The outcome is not yet certified.

    Raises:
        Refusal: Something in the method's way has shown only during the run.
    """
    presolved = method.presolved(task.program, task.options)
    task = replace(task, program=presolved.program)
    outcome = with_safety_net(method, task, lambda: _delegate_or_run(method, task))
    return presolved.invert(outcome)


def _delegate_or_run(method: Method, task: Task) -> Outcome:
    delegated = method.delegate(task, _other_methods(task))
    if delegated is not None:
        return delegated
    return _reduce_and_run(method, task, method.reductions(task.program, task.options))


def _reduce_and_run(method: Method, task: Task, reductions: Sequence[Reduction]) -> Outcome:
    """Apply the reductions in order, run the method, and invert them in the opposite order."""
    if not reductions:
        return _start_and_run(method, task)
    reduced = reductions[0](task.program)
    outcome = _reduce_and_run(method, replace(task, program=reduced.program), reductions[1:])
    return reduced.invert(outcome)


def _start_and_run(method: Method, task: Task) -> Outcome:
    """Run the method with the start and the held-out scenarios that it asks for."""
    start = None
    try:
        with task.settings.clock.side_task("start"):
            start = method.start(task, _other_methods(task))
        holdout = holdout_for(task.program, task.options, task.settings)
        return method.run(replace(task, start=start, holdout=holdout))
    except StopSolve:
        # Time was up before the method had anything to report. The start will do, unless it needs validating.
        if start is None or task.options.held_out is not None:
            return Outcome(Status.STOPPED, Report())
        return Outcome(Status.STOPPED, Report(), start.x, y=start.y)


def _other_methods(task: Task) -> RunOther:
    """Return the function by which a method runs another one on the task's program."""

    def run_other(name: str, effort: float = 1.0, **options: Any) -> Outcome:
        other = METHODS[name]
        other_task = Task(task.program, other.options(**options), task.settings, effort=effort)
        other.require_fit(other_task.program, other_task.options)
        try:
            return run_method(other, other_task)
        except Retry as retry:
            return run_other(name, effort, **(options | retry.options))

    return run_other
