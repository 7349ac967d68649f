"""The solver `chance`, which tries the ranked methods until one fits and ends with a solution or a proof."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ..core import Refusal, Status
from ..methods.base import Method, Promise, Task, no_reductions
from ..program import Outcome, Program
from .attempt_log import AttemptLog
from .ranking import Candidate, ChoiceOptions, ranked_candidates
from .registry import METHODS


def candidates(program: Program, options: ChoiceOptions) -> Iterator[Candidate]:
    """Yield the ranked methods that can work with the engines that the user has named."""
    for candidate in ranked_candidates(program, options):
        if METHODS[candidate.name].suits_engines(options):
            yield candidate


def promise(program: Program, options: ChoiceOptions) -> Promise:
    """Return the promise of the first candidate that fits."""
    refusals = {}
    for candidate in candidates(program, options):
        method = METHODS[candidate.name]
        try:
            return method.require_fit(program, options.converted(method.options))
        except Refusal as refusal:
            refusals[candidate.name] = refusal
    raise _nothing_fits(refusals)


def run_candidates(task: Task, log: AttemptLog) -> Outcome:
    """Try the candidates in turn, and return the best solution with the best bound.

    Raises:
        Refusal: No method fits. It lists what each one objects to.
    """
    clock = task.settings.clock
    refusals: dict[str, Refusal] = {}
    failed: set[str] = set()
    outcomes: list[Outcome] = []
    notes: list[str] = []
    is_out_of_time = False
    for candidate in candidates(task.program, task.options):
        name = candidate.name
        if name in refusals or name in failed:
            continue
        try:
            outcome = _run_candidate(candidate, task, log)
        except Refusal as refusal:
            refusals[name] = refusal
            clock.log(f"'{name}' {refusal.cause}")
            continue
        outcomes.append(outcome)
        # A method may stop a little before the time limit, to finish off its solution.
        has_met_limit = outcome.status is Status.STOPPED and candidate.seconds == math.inf
        is_out_of_time = has_met_limit or not clock.remaining
        if is_out_of_time or outcome.status not in (Status.STOPPED, Status.FAILED):
            break
        if outcome.status is Status.FAILED:
            failed.add(name)
            notes.append(f"'{name}' found no solution.")
        else:
            notes.append(f"'{name}' did not finish its proof in time.")
        log.reject(outcome, notes[-1])
    if not outcomes:
        raise _nothing_fits(refusals)
    best = _best_outcome(task.program, outcomes, is_out_of_time)
    best.report.notes = notes + best.report.notes
    return best


def _run_candidate(candidate: Candidate, task: Task, log: AttemptLog) -> Outcome:
    method = METHODS[candidate.name]
    task.settings.clock.log(f"trying '{candidate.name}', because {candidate.reason}")
    with task.settings.clock.limited_to(candidate.seconds):
        outcome = log.run(method, replace(task, options=task.options.converted(method.options)))
    outcome.report.method = candidate.name
    outcome.report.reason = candidate.reason
    return outcome


def _best_outcome(program: Program, outcomes: list[Outcome], is_out_of_time: bool) -> Outcome:
    """Return the best solution with the best bound. A proof wins, and of equal solutions the later one."""

    def cost(outcome: Outcome) -> float:
        return math.inf if outcome.x is None else program.core.cost(outcome.x)

    best = outcomes[-1]
    if best.status is not Status.OPTIMAL:
        best = min(reversed(outcomes), key=cost)
        if is_out_of_time:
            best = replace(best, status=Status.STOPPED)
        elif best.status is Status.STOPPED:
            # It has met only the limit that we gave it, and not the user's.
            status = Status.FAILED if best.x is None else Status.FEASIBLE
            best = replace(best, status=status)
    gave_up_proof = best.gave_up_proof or any(outcome.status is Status.STOPPED for outcome in outcomes)
    return replace(best, bound=max(outcome.bound for outcome in outcomes), gave_up_proof=gave_up_proof)


def _nothing_fits(refusals: Mapping[str, Refusal]) -> Refusal:
    lines = [
        f"\n  {name}: it {refusal.cause}. {refusal.remedy}".rstrip() for name, refusal in refusals.items()
    ]
    remedy = "Change what one of them objects to:" + "".join(lines)
    return Refusal("finds no method that fits this model", remedy)


# Each candidate makes its own checks and reductions, so `chance` itself has none.
CHANCE = Method(
    name="chance",
    summary="Chooses a method from the model's structure and size",
    options=ChoiceOptions,
    promise=promise,
    run=lambda task: run_candidates(task, AttemptLog()),
    reductions=no_reductions,
    takes_quantiles=lambda program, options: False,
    needs=(),
)
