"""The last step of every solve: the answer is checked against all scenarios, and the report is completed."""

import math
from dataclasses import replace

import numpy as np

from ..core import Clock, Floats, Progress, Status, tolerances as tol
from ..program import Outcome, Program
from ..program.check import clean_answer, recheck


def certify(program: Program, outcome: Outcome, clock: Clock, validated: bool) -> Outcome:
    """An answer that fails is withheld. One that was chosen on held-out samples may miss in sample."""
    report, status = outcome.report, outcome.status
    if outcome.x is None and status in (Status.OPTIMAL, Status.LOCAL, Status.FEASIBLE):
        outcome = replace(outcome, status=Status.FAILED)
    report.scenarios, report.status = program.scenarios.size, outcome.status.value
    if status is Status.STOPPED and clock.interrupted:
        report.status = "userInterrupt"
    if outcome.x is not None:
        outcome = _rechecked(program, outcome, *clean_answer(program, outcome.x, outcome.y), validated)
    report.bound, report.seconds = program.sign * outcome.bound, clock.elapsed
    objective = program.sign * math.inf if report.objective is None else report.objective
    # A method that has proven nothing in the end had no bounds on the way either.
    history = [p if math.isfinite(report.bound) else replace(p, bound=report.bound) for p in clock.history]
    report.progress = [*history, Progress(report.seconds, objective, report.bound)]
    return outcome


def _rechecked(program: Program, outcome: Outcome, x: Floats, y: Floats | None, validated: bool) -> Outcome:
    report, check = outcome.report, recheck(program, x, y)
    missed = [f"the probability of '{name}'" for name in check.missed]
    if faults := [*check.broken, *([] if validated else missed)]:
        report.status = "error"
        report.notes.append(
            f"The answer failed the recheck and was withheld: it violates {', '.join(faults[:3])}. "
            "Badly scaled data is the usual cause."
        )
        return Outcome(Status.FAILED, report)
    if missed:
        report.notes.append(
            f"The answer holds on the held-out samples, but misses {' and '.join(missed)} in sample."
        )
    far = (np.abs(x) > tol.FAR) & np.isinf(np.where(x > 0, program.core.upper, program.core.lower))
    far[list(program.auxiliary)] = False
    if far.any() and outcome.status in (Status.OPTIMAL, Status.LOCAL):
        outcome, report.status = outcome.without_proof(), Status.FEASIBLE.value
        report.notes.append(
            f"'{program.variable_names[far.argmax()]}' is {x[far.argmax()]:.3g}, where engines "
            "cannot tell an optimum from an unbounded model. Give it a bound, or larger units."
        )
    report.objective, report.reliability = program.sign * check.cost, check.reliability
    return replace(outcome, x=x, y=y, bound=min(outcome.bound, check.cost))
