"""The solver `ph`: progressive hedging, for recourse that is integer or not convex, and for trees."""

import math
from dataclasses import dataclass, replace

from ..algorithms.hedging.consensus import require_separable_risk
from ..algorithms.hedging.search import HedgingChoices, ProgressiveHedging, is_searched_locally
from ..core import ModelError, Refusal, Report, Status, arguments, status_of
from ..program import Incumbent, Outcome, Program
from .base import Method, Options, Promise, Task, no_reductions, option

_MOST_TERMS = 300_000
"""Bundles do not grow beyond this many terms."""


@dataclass(frozen=True)
class HedgingOptions(Options):
    iterations: int = option(200, "It ends after this many, with the best answer and bound so far.")
    bundle: int | None = option(None, "Scenarios in each subproblem; by default that grows when it stalls.")
    penalty: float = option(1.0, "A factor on the penalties, which are chosen from the costs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.whole_number(self.iterations, "iterations", 1)
        self._check_optional_integers(bundle=1)
        if not 0 < arguments.nonnegative(self.penalty, "penalty") < math.inf:
            raise ModelError(f"penalty must be above 0, not {self.penalty}. Leave it out to have it chosen.")


@dataclass(kw_only=True, repr=False)
class HedgingReport(Report):
    """`bundles` is the number of subproblems in the last iteration."""

    iterations: int = 0
    bundles: int = 0


def promise(program: Program, options: HedgingOptions) -> Promise:
    for chance in program.chances:
        raise Refusal(f"cannot decompose this model: it has ChanceConstraint '{chance.name}'")
    require_separable_risk(program)
    if is_searched_locally(program):
        return Promise.LOCAL
    may_merge = options.bundle is None and program.scenarios.size * program.terms_per_scenario <= _MOST_TERMS
    return Promise.PROOF if may_merge else Promise.SAFE


def run(task: Task) -> Outcome:
    options, best = task.options, Incumbent()
    choices = HedgingChoices(options.iterations, options.bundle, options.penalty, _MOST_TERMS)
    hedging = ProgressiveHedging(task.program, task.settings, best, choices)
    status = status_of(hedging.run, task.settings.clock)
    report = HedgingReport(iterations=hedging.iterations, bundles=hedging.bundles)
    if is_cut_short := status is Status.FEASIBLE and hedging.iterations >= options.iterations:
        report.notes.append(f"It has used its {options.iterations:,} iterations. Raise iterations= to go on.")
    return replace(best.outcome(status, report), is_cut_short=is_cut_short)


_SUMMARY = "Progressive hedging, for any recourse and for trees"
METHOD = Method(
    "ph",
    _SUMMARY,
    HedgingOptions,
    promise,
    run,
    no_reductions,
    is_late=lambda task: task.program.has_integer_recourse,
)
