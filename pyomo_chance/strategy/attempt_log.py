"""The one list of attempts of a solve, which becomes `report.attempts`."""

from dataclasses import replace

import numpy as np

from ..core import Attempt, EngineError, Refusal, Report, Status
from ..methods.base import Method, Retry, Task
from ..program import Outcome
from .pipeline import run_method

# The exceptions after which the same model may still be solved in other units.
NUMERICAL_ERRORS = (EngineError, np.linalg.LinAlgError)


class AttemptLog:
    """Runs methods and records each run, so that no fallback hides the failure that has led to it.

    Attributes:
        attempts: The runs so far, in order.
        setup: Describes the scaling of the runs that follow.
    """

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []
        self.setup = ""
        self._reports: list[Report] = []

    def run(self, method: Method, task: Task) -> Outcome:
        """Run a method, and once more with other options if it asks for that.

        Raises:
            Refusal: The method does not fit. That is an attempt only if the method had already started.
        """
        method.require_fit(task.program, task.options)
        try:
            return self._run_once(method, task, self.setup)
        except Retry as retry:
            changes = [f"{name}={value!r}" for name, value in retry.options.items()]
            task = replace(task, options=replace(task.options, **retry.options))
        return self._run_once(method, task, ", ".join([self.setup, *changes]))

    def reject(self, outcome: Outcome, failure: str) -> None:
        """Record why the attempt that has given this outcome is not accepted. The first reason stands."""
        for position, report in enumerate(self._reports):
            if report is outcome.report and not self.attempts[position].failure:
                self.attempts[position] = replace(self.attempts[position], failure=failure)

    def _run_once(self, method: Method, task: Task, setup: str) -> Outcome:
        started = task.settings.clock.elapsed
        try:
            outcome = run_method(method, task)
        except (Refusal, Retry, *NUMERICAL_ERRORS) as error:
            self._record(method, task, setup, started, Outcome(Status.FAILED, Report()), failure_of(error))
            raise
        self._record(method, task, setup, started, outcome)
        return outcome

    def _record(
        self, method: Method, task: Task, setup: str, started: float, outcome: Outcome, failure: str = ""
    ) -> None:
        """Append the attempt that has started at this time, with its numbers in the user's units."""
        program = task.program
        cost = outcome.estimate
        if cost is None and outcome.x is not None:
            with np.errstate(all="ignore"):  # The solution is not checked yet, so its cost may be undefined.
                cost = program.core.cost(outcome.x[: program.core.width])
        objective = None if cost is None else float(program.objective(cost))
        attempt = Attempt(
            method=method.name,
            setup=setup,
            status=outcome.status.value,
            objective=objective,
            bound=float(program.objective(outcome.bound)),
            seconds=task.settings.clock.elapsed - started,
            failure=failure,
        )
        self.attempts.append(attempt)
        self._reports.append(outcome.report)


def failure_of(error: Exception) -> str:
    """Return the sentence that says why an attempt has ended with this exception."""
    if isinstance(error, Refusal):
        return f"The method {error.cause}."
    if isinstance(error, Retry):
        return error.reason
    return f"An engine failed: {error}"
