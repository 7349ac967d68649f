"""The solver `ph`: progressive hedging, for recourse that is integer or not convex, and for scenario trees.

Each bundle of scenarios is solved as a model of its own, and Lagrange multipliers on the variables that they
share are raised until the bundles agree. See Rockafellar and Wets, "Scenarios and Policy Aggregation in
Optimization Under Uncertainty". The iteration itself is in `algorithms.hedging.search`.
"""

import math
from dataclasses import dataclass, replace

from ..algorithms.hedging.consensus import inseparable_risks
from ..algorithms.hedging.search import HedgingChoices, ProgressiveHedging, is_searched_locally
from ..core import ModelError, Refusal, Report, Status, arguments, run_search
from ..program import Incumbent, Outcome, Program
from .base import Method, Options, Promise, Task, no_reductions, option

# Bundles are not merged beyond this many terms. A smaller model can end as one bundle, and so with a proof.
MAX_TERMS_PER_BUNDLE = 300_000


@dataclass(frozen=True)
class HedgingOptions(Options):
    """The options of `ph`."""

    iterations: int = option(200, "The search ends after this many, with the best solution and bound so far.")
    bundle: int | None = option(None, "Scenarios in each subproblem; by default it grows if progress stalls.")
    penalty: float = option(1.0, "A factor on the penalties, which are chosen from the costs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.check_integer(self.iterations, "iterations", 1)
        self._check_optional_integers(bundle=1)
        if not 0 < arguments.check_nonnegative(self.penalty, "penalty") < math.inf:
            raise ModelError(f"penalty must be above 0, not {self.penalty}. Leave it out to have it chosen.")


@dataclass(kw_only=True, repr=False)
class HedgingReport(Report):
    """The report of `ph`.

    Attributes:
        iterations: The number of iterations of progressive hedging.
        bundles: The number of subproblems in the last iteration.
    """

    iterations: int = 0
    bundles: int = 0


def promise(program: Program, options: HedgingOptions) -> Promise:
    """Say what kind of solution `ph` gives, or refuse a program whose scenarios cannot be separated."""
    if program.chances:
        raise Refusal(f"cannot decompose this model: it has ChanceConstraint '{program.chances[0].name}'")
    risks = inseparable_risks(program)
    if risks:
        raise Refusal(
            f"cannot split the {risks[0].name} among the scenarios, "
            "as it is not a plain term of the objective"
        )
    if is_searched_locally(program):
        return Promise.LOCAL
    num_terms = program.scenarios.size * program.terms_per_scenario
    if options.bundle is None and num_terms <= MAX_TERMS_PER_BUNDLE:
        return Promise.PROOF
    return Promise.SAFE


def run(task: Task) -> Outcome:
    """Solve a program by progressive hedging."""
    options = task.options
    choices = HedgingChoices(
        max_iterations=options.iterations,
        bundle_size=options.bundle,
        penalty_factor=options.penalty,
        max_terms_per_bundle=MAX_TERMS_PER_BUNDLE,
    )
    incumbent = Incumbent()
    hedging = ProgressiveHedging(task.program, task.settings, incumbent, choices)
    status = run_search(hedging.run, task.settings.clock)

    report = HedgingReport(iterations=hedging.num_iterations, bundles=hedging.num_bundles)
    gave_up_proof = status is Status.FEASIBLE and hedging.num_iterations >= options.iterations
    if gave_up_proof:
        report.notes.append(
            f"Progressive hedging has used its {options.iterations:,} iterations. Raise iterations= to go on."
        )
    return replace(incumbent.outcome(status, report), gave_up_proof=gave_up_proof)


def finds_solutions_late(task: Task) -> bool:
    """Say whether `ph` may reach a time limit before it has any solution."""
    return task.program.has_integer_recourse


METHOD = Method(
    name="ph",
    summary="Progressive hedging, for any recourse and for trees",
    options=HedgingOptions,
    promise=promise,
    run=run,
    reductions=no_reductions,
    is_late=finds_solutions_late,
)
