"""The solver `cvar_reduction`: an exact CVaR from the tail scenarios only.

Raquel Garcia-Bertrand and Roberto Minguez, "Iterative Scenario Based Reduction Technique for
Stochastic Optimization Using Conditional Value-at-Risk".
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..algorithms.cutting_planes.convexity import refusing_nonconvex
from ..algorithms.tails.one_stage import OneStageTails
from ..algorithms.tails.reduced import Iteration
from ..algorithms.tails.selection import Subset
from ..algorithms.tails.two_stage import TwoStageTails
from ..core import ModelError, Refusal, Report, Status, arguments, status_of
from ..program import Outcome, Program
from ..program.check import clean_decision
from ..program.requirements import require_decomposable, require_means_and_cvars
from ..reductions.base import Reduction
from ..reductions.cvar_approximation import approximate_chances
from ..reductions.expectations import with_expectations, write_expectations
from .base import Method, Options, Promise, RunOther, Task, option, proof_if_convex

_FIRST_B, _DELTA_B = 2.0, 0.5
"""The paper's values."""
_MANY_CHANCES, _MOST_LOSSES = 50, 250_000


@dataclass(frozen=True)
class ReductionOptions(Options):
    rule: str | None = option(None, "'fast', or 'paper' for Algorithm 3.1, which b= or delta_b= also select.")
    b: float | None = option(None, "Algorithm 3.1 starts with b times the tail's scenarios; 2 by default.")
    delta_b: float | None = option(None, "What b grows by when an iteration gains nothing; 0.5 by default.")
    mean_scenario: bool = option(False, "Take each expectation in the mean scenario only (section 3.4).")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(rule=(None, "fast", "paper"), mean_scenario=(True, False))
        for name, number, least in (("b", self.b, 1), ("delta_b", self.delta_b, 0)):
            if number is not None and not least < arguments.nonnegative(number, name) < math.inf:
                raise ModelError(
                    f"{name} must be above {least}, not {number}. Leave it out for the paper's value."
                )
            if number is not None and self.rule == "fast":
                raise ModelError(f"{name}= belongs to rule='paper'. Leave it out, or change the rule.")

    @property
    def reading(self) -> dict[str, Any]:
        return {"average": not self.mean_scenario}

    @property
    def follows_paper(self) -> bool:
        return self.rule == "paper" or self.b is not None or self.delta_b is not None


@dataclass(kw_only=True, repr=False)
class ReductionReport(Report):
    """What `cvar_reduction` did.

    Attributes:
        iterations: Each reduced problem's size, and the bounds after it.
        mean_scenario_error: With `mean_scenario=True`, the true objective less the one optimised.
    """

    iterations: list[Iteration] = field(default_factory=list)
    mean_scenario_error: float | None = None

    def _details(self) -> list[str]:
        largest = max((i.groups for i in self.iterations), default=0)
        lines = [f"{len(self.iterations)} reduced problems, of at most {largest:,} scenarios or groups"]
        if self.mean_scenario_error is not None:
            lines.append(f"error of the mean scenario: {self.mean_scenario_error:.6g}")
        return lines


def promise(program: Program, options: ReductionOptions) -> Promise:
    require_means_and_cvars(program)
    if (count := len(program.chances)) > _MANY_CHANCES and count * program.scenarios.size > _MOST_LOSSES:
        raise Refusal(
            f"would need a CVaR over {program.scenarios.size:,} scenarios for each of {count:,} chance "
            f"constraints, such as '{program.chances[0].name}', and the limit is {_MOST_LOSSES:,} in all",
            "This method needs fewer scenarios.",
        )
    if program.recourse is not None:
        require_decomposable(
            program, integer_recourse=options.mean_scenario or not program.has_expected_recourse
        )
    if options.mean_scenario:  # Convexity then concerns the mean scenario, and is checked in the run.
        return Promise.SAFE if program.chances or _mean_is_inexact(program) else Promise.PROOF
    convex = proof_if_convex(program)
    return Promise.SAFE if program.chances else convex


def reductions(program: Program, options: ReductionOptions) -> list[Reduction]:
    return [approximate_chances] if options.mean_scenario else [write_expectations, approximate_chances]


def delegate(task: Task, run_other: RunOther) -> Outcome | None:
    """Leave the task to `gbd` if it has an exact expectation of recourse, which needs every scenario."""
    options = task.options
    if options.mean_scenario or options.follows_paper or not task.program.has_expected_recourse:
        return None
    outcome = run_other("gbd")
    iterations = [Iteration(0, point.bound, point.objective) for point in task.settings.clock.history]
    note = "The expectation of recourse needs all scenarios, so this used gbd's cuts."
    return replace(outcome, report=ReductionReport(iterations=iterations, notes=[note]))


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    reduced = with_expectations(program, program.scenarios.mean()) if options.mean_scenario else program
    subsets = []
    if options.follows_paper or program.recourse is not None:
        subsets = [
            Subset(reduced, r, options.b or _FIRST_B, options.delta_b or _DELTA_B) for r in reduced.cvars
        ]
    search: OneStageTails | TwoStageTails
    if program.recourse is None:
        search = OneStageTails(reduced, settings, subsets)
    else:
        search = TwoStageTails(reduced, settings, subsets, not options.follows_paper, options.mean_scenario)
    with refusing_nonconvex(program, ", ".join(risk.name for risk in program.risks) or None):
        status = status_of(partial(search.run, options.rel_gap), settings.clock)
    best, report = search.incumbent, ReductionReport(iterations=search.iterations)
    if options.mean_scenario and best.x is not None:
        true_cost = program.core.cost(clean_decision(program, best.x, best.y))
        report.mean_scenario_error = program.sign * (true_cost - best.cost)
    if options.mean_scenario and _mean_is_inexact(program):
        return best.outcome(Status.FAILED if status is Status.UNBOUNDED else status, report).without_proof()
    return best.outcome(status, report, search.guard.proven)


def _mean_is_inexact(program: Program) -> bool:
    return any(risk.is_mean and (risk.multiple or not risk.rows.is_affine_in_data) for risk in program.risks)


def takes_quantiles(program: Program, options: ReductionOptions) -> bool:
    """Without recourse, asking for this method is asking for the safe approximation."""
    return program.recourse is not None


_SUMMARY = "Exact CVaR from the tail scenarios only"
METHOD = Method(
    "cvar_reduction", _SUMMARY, ReductionOptions, promise, run, reductions, takes_quantiles, delegate=delegate
)
