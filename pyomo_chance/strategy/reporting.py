"""The fields that every solver's report has, filled in from the conclusion of a solve."""

import math
from dataclasses import replace

from ..algorithms.sampling.optimism import expected_reliability
from ..core import Clock, Floats, Progress, Status
from ..program import Outcome, Program
from ..program.check import reliability_of
from .certification import CheckedRun
from .conclusion import Conclusion


def with_complete_report(program: Program, conclusion: Conclusion, clock: Clock) -> Outcome:
    """Return the conclusion's outcome, after filling in its report."""
    outcome = conclusion.outcome
    source = conclusion.source
    report = outcome.report
    if program.has_all_scenarios:
        report.scenarios = program.scenarios.size
    if conclusion.doubt:
        report.notes.append(conclusion.doubt)

    report.status = status_text(outcome.status, clock)
    if outcome.x is not None:
        report.objective = program.objective(source.cost)
        report.reliability = _reliability(program, source, outcome.x)
        report.expected_reliability = _expected_reliability(program, source, outcome.x)
    elif source.raw.x is not None and outcome.status is Status.FAILED:
        report.status = "error"  # The method's solution was withheld.
    report.bound = program.objective(outcome.bound)
    report.seconds = clock.elapsed

    history = source.history
    if not math.isfinite(report.bound):
        # A method that has proven nothing in the end had no valid bounds on the way either.
        history = [replace(point, bound=report.bound) for point in history]
    objective = program.objective(math.inf) if report.objective is None else report.objective
    report.progress = [*history, Progress(report.seconds, objective, report.bound)]
    return outcome


def status_text(status: Status, clock: Clock) -> str:
    """Return the name of Pyomo's termination condition, which tells Ctrl-C from the time limit."""
    if status is Status.STOPPED and clock.interrupted:
        return "userInterrupt"
    return status.value


def _reliability(program: Program, source: CheckedRun, x: Floats) -> dict[str, float]:
    """Return the probability with which each of the user's chance constraints holds in sample."""
    reliability = dict(source.reliability)
    if program.horizon is not None:
        reliability.update(program.horizon.reliability)
    for chance in program.ambiguous:
        reliability[chance.name] = reliability_of(program, chance, x)
    return reliability


def _expected_reliability(program: Program, source: CheckedRun, x: Floats) -> dict[str, float]:
    """Estimate each chance constraint's reliability on new data, if the scenarios are a sample.

    Scenarios with weights, or in a tree, are the distribution itself.
    """
    if not program.chances or program.scenarios.weights is not None or program.scenarios.nodes:
        return {}
    scaled_x = x / source.scaled.units[: len(x)]
    support_sizes = source.outcome.report._support_sizes()
    return expected_reliability(source.scaled.program, scaled_x, source.reliability, support_sizes)
