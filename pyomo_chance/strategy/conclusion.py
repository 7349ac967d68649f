"""What the checked runs of one solve prove together: its solution, its bound and its termination status."""

import math
from dataclasses import dataclass, replace

from ..core import Status
from ..program import Outcome, Program
from ..program.check import check_solution, clean_first_stage
from .certification import CheckedRun


@dataclass(frozen=True)
class Conclusion:
    """The outcome for the user.

    Attributes:
        outcome: The solution, the bound and the status that have passed all checks.
        source: The run that the solution and the report come from.
        doubt: A sentence on why the status is weaker than a method has reported, if it is.
    """

    outcome: Outcome
    source: CheckedRun
    doubt: str = ""


def conclude(program: Program, runs: list[CheckedRun], gap: float) -> Conclusion:
    """Combine the best solution with the best bound that no known feasible point refutes."""
    last = runs[-1]
    # A simulated mean is no exact cost, so it may well lie beyond the bound.
    if last.outcome.status is Status.UNBOUNDED or last.outcome.estimate is not None:
        return Conclusion(last.outcome, last)
    best = _best_run(runs)
    if best.outcome.x is None:
        return _without_solution(program, runs)

    bounds = [run.outcome.bound for run in runs if not run.failure and run.outcome.bound > -math.inf]
    valid_bounds = _unrefuted(program, best, bounds)
    bound = min(max(valid_bounds, default=-math.inf), best.cost)
    has_proof = any(run.outcome.status is Status.OPTIMAL for run in runs)
    if has_proof and best.cost - bound <= best.absolute_gap(gap):
        return Conclusion(replace(best.outcome, status=Status.OPTIMAL, bound=bound), best)

    status = best.outcome.status
    doubt = best.failure
    if status is Status.OPTIMAL:
        status = Status.FEASIBLE
        if len(valid_bounds) < len(bounds):
            doubt = "A bound was withdrawn, as a feasible point is better than it."
        else:
            relative_gap = (best.cost - bound) / abs(best.cost) if best.cost else math.inf
            doubt = f"The proof stops at a relative gap of {relative_gap:.2g}. Accept that with rel_gap=."
    if last.raw.status is Status.STOPPED:
        status = Status.STOPPED
    return Conclusion(replace(best.outcome, status=status, bound=bound), best, doubt)


def _best_run(runs: list[CheckedRun]) -> CheckedRun:
    """Return the cheapest run. Of two that are equally good, one with a proof has the report that fits."""
    cheapest = min(runs, key=lambda run: run.cost)
    for run in runs:
        if run.outcome.status is Status.OPTIMAL and run.cost - cheapest.cost <= cheapest.absolute_gap(0.0):
            return run
    return cheapest


def _unrefuted(program: Program, best: CheckedRun, bounds: list[float]) -> list[float]:
    """Return the bounds that neither the best solution nor the variables' values before the solve refute."""
    cost = best.cost
    if bounds and program.recourse is None and program.given_decision is not None:
        x = clean_first_stage(program, program.given_decision)
        given_cost = program.core.cost(x)
        # The check of all scenarios is expensive, so it is made only if these values would matter.
        if best.refutes(max(bounds), given_cost) and check_solution(program, x).is_feasible:
            cost = min(cost, given_cost)
    return [bound for bound in bounds if not best.refutes(bound, cost)]


def _without_solution(program: Program, runs: list[CheckedRun]) -> Conclusion:
    """Conclude that the program is infeasible if that is proven, and otherwise that the solve has failed."""
    infeasible = [run for run in runs if run.outcome.status is Status.INFEASIBLE]
    # A linear engine's Farkas certificate has been checked. In any other case a second solve must agree.
    has_certificate = program.is_linear_program and program.recourse is None
    if len(infeasible) >= 2 or (infeasible and has_certificate):
        return Conclusion(infeasible[0].outcome, infeasible[0])

    last = runs[-1]
    status = Status.STOPPED if last.raw.status is Status.STOPPED else Status.FAILED
    failures = [run.failure for run in runs if run.failure]
    doubt = ""
    if infeasible:
        doubt = "One solve found the model infeasible, but no second one has confirmed that."
    elif failures:
        doubt = failures[-1]
    bound = -math.inf
    if len(runs) == 1 and not infeasible:
        bound = last.outcome.bound
    outcome = Outcome(status, last.outcome.report, bound=bound, policy=last.outcome.policy)
    return Conclusion(outcome, last, doubt)
