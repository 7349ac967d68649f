"""What the attempts at a program prove between them, and the report that says so."""

import math
from dataclasses import dataclass, replace

from ..algorithms.sampling.optimism import expected_reliability
from ..core import Clock, Floats, Progress, Status
from ..program import Outcome, Program
from ..program.check import clean_decision, recheck, reliability_of
from .certification import Attempt


@dataclass(frozen=True)
class Verdict:
    """The outcome for the user, and the attempt that it comes from.

    Attributes:
        doubt: A sentence on why its status is weaker than a method has claimed, if it is.
    """

    outcome: Outcome
    source: Attempt
    doubt: str = ""


def verdict_on(program: Program, attempts: list[Attempt], gap: float) -> Verdict:
    """The best answer, with the best bound that no known feasible point contradicts."""
    last, best = attempts[-1], min(attempts, key=lambda attempt: attempt.cost)
    # A simulated mean is no exact cost, so it may well lie beyond the bound.
    if last.outcome.status is Status.UNBOUNDED or last.outcome.estimate is not None:
        return Verdict(last.outcome, last)
    # Where two answers are equally good, the one that comes with a proof has the report that fits.
    proven = (
        a for a in attempts if a.outcome.status is Status.OPTIMAL and a.cost - best.cost <= best.slack(0.0)
    )
    best = next(proven, best)
    if best.outcome.x is None:
        return _without_answer(program, attempts)
    claims = [a.outcome.bound for a in attempts if not a.doubt and a.outcome.bound > -math.inf]
    rival = _cost_of_own_values(program, best, max(claims, default=-math.inf))
    standing = [bound for bound in claims if not replace(best, cost=min(best.cost, rival)).beats(bound)]
    bound, status = min(max(standing, default=-math.inf), best.cost), best.outcome.status
    outcome, doubt = replace(best.outcome, bound=bound), best.doubt
    if any(a.outcome.status is Status.OPTIMAL for a in attempts) and best.cost - bound <= best.slack(gap):
        return Verdict(replace(outcome, status=Status.OPTIMAL), best)
    if status is Status.OPTIMAL:
        status, doubt = Status.FEASIBLE, "A bound was withdrawn, as a feasible point is better than it."
        if len(standing) == len(claims):
            share = (best.cost - bound) / abs(best.cost) if best.cost else math.inf
            doubt = f"The proof stops at a relative gap of {share:.2g}. Accept that with rel_gap=."
    status = Status.STOPPED if last.found.status is Status.STOPPED else status
    return Verdict(replace(outcome, status=status), best, doubt)


def _cost_of_own_values(program: Program, best: Attempt, bound: float) -> float:
    """That of the variables' values before the solve, if they are feasible and might beat the bound."""
    if program.recourse is not None or bound == -math.inf or (x := program.given_decision) is None:
        return math.inf
    cost = program.core.cost(x := clean_decision(program, x))
    return cost if replace(best, cost=cost).beats(bound) and recheck(program, x).holds else math.inf


def _without_answer(program: Program, attempts: list[Attempt]) -> Verdict:
    last, claims = attempts[-1], [a for a in attempts if a.outcome.status is Status.INFEASIBLE]
    # A linear engine's certificate is checked. Any other claim needs a second solve to agree.
    if len(claims) > (0 if program.is_linear_program and program.recourse is None else 1):
        return Verdict(claims[0].outcome, claims[0])
    status = Status.STOPPED if last.found.status is Status.STOPPED else Status.FAILED
    doubt = next((a.doubt for a in reversed(attempts) if a.doubt), "")
    doubt = "One solve found the model infeasible, but no second one has confirmed that." if claims else doubt
    bound = last.outcome.bound if len(attempts) == 1 and not claims else -math.inf
    return Verdict(Outcome(status, last.outcome.report, bound=bound, policy=last.outcome.policy), last, doubt)


def reported(program: Program, verdict: Verdict, clock: Clock) -> Outcome:
    """The verdict's outcome, with its report completed."""
    outcome, source, report = verdict.outcome, verdict.source, verdict.outcome.report
    if program.has_all_scenarios:
        report.scenarios = program.scenarios.size
    report.status = outcome.status.value
    report.notes += [verdict.doubt] if verdict.doubt else []
    if outcome.status is Status.STOPPED and clock.interrupted:
        report.status = "userInterrupt"
    if outcome.x is not None:
        report.objective, report.reliability = program.objective(source.cost), source.reliability
        report.reliability = {
            **report.reliability,
            **(program.horizon.reliability if program.horizon else {}),
            **{chance.name: reliability_of(program, chance, outcome.x) for chance in program.ambiguous},
        }
        report.expected_reliability = _expected_reliability(program, source, outcome.x)
    elif source.found.x is not None and outcome.status is Status.FAILED:
        report.status = "error"
    report.bound, report.seconds = program.objective(outcome.bound), clock.elapsed
    objective = program.objective(math.inf) if report.objective is None else report.objective
    # A method that has proven nothing in the end had no bounds on the way either.
    history = [p if math.isfinite(report.bound) else replace(p, bound=report.bound) for p in source.history]
    report.progress = [*history, Progress(report.seconds, objective, report.bound)]
    return outcome


def _expected_reliability(program: Program, source: Attempt, x: Floats) -> dict[str, float]:
    """Scenarios with weights, or in a tree, are the distribution itself rather than a sample of it."""
    scenarios, report, scaled = program.scenarios, source.outcome.report, source.scaled
    if not program.chances or scenarios.weights is not None or scenarios.nodes:
        return {}
    x = x / scaled.units[: len(x)]
    return expected_reliability(scaled.program, x, source.reliability, report._support_sizes())
