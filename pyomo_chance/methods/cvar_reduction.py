"""The solver `cvar_reduction`: an exact CVaR from the tail scenarios only.

A CVaR depends only on its worst scenarios. So a reduced problem with some of the scenarios gives a lower
bound, and its solution, judged on all of them, gives an upper bound and a better choice of scenarios. The
search ends when the bounds meet. The reduced problems are in `algorithms.tails`.

The method follows Raquel Garcia-Bertrand and Roberto Minguez, "Iterative Scenario Based Reduction Technique
for Stochastic Optimization Using Conditional Value-at-Risk".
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
from ..core import ModelError, Refusal, Report, Status, arguments, run_search
from ..program import Outcome, Program
from ..program.check import clean_first_stage
from ..program.requirements import require_decomposable, require_means_and_cvars
from ..reductions.base import Reduction
from ..reductions.cvar_approximation import approximate_chances
from ..reductions.expectations import with_expectations, write_expectations
from .base import Method, Options, Promise, RunOther, Task, option, proof_if_convex

# The paper's values: the first subset is b times as large as the tail, and b grows by delta_b when it stalls.
DEFAULT_B = 2.0
DEFAULT_DELTA_B = 0.5

# Each chance constraint becomes a CVaR with a loss in every scenario. A model is refused if it exceeds both
# this number of chance constraints and this number of such losses.
MAX_CHANCE_CONSTRAINTS = 50
MAX_LOSSES = 250_000


@dataclass(frozen=True)
class ReductionOptions(Options):
    """The options of `cvar_reduction`."""

    rule: str | None = option(None, "'fast', or 'paper' for Algorithm 3.1, which b= or delta_b= also select.")
    b: float | None = option(None, "Algorithm 3.1 starts with b times the tail's scenarios; 2 by default.")
    delta_b: float | None = option(None, "What b grows by when an iteration gains nothing; 0.5 by default.")
    mean_scenario: bool = option(False, "Take each expectation in the mean scenario only (section 3.4).")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(rule=(None, "fast", "paper"), mean_scenario=(True, False))
        self._check_paper_parameter("b", self.b, above=1)
        self._check_paper_parameter("delta_b", self.delta_b, above=0)

    def _check_paper_parameter(self, name: str, value: float | None, above: int) -> None:
        """Raise a `ModelError` if a parameter of the paper's rule is out of range, or given for the other."""
        if value is None:
            return
        if not above < arguments.check_nonnegative(value, name) < math.inf:
            raise ModelError(
                f"{name} must be above {above}, not {value}. Leave it out for the paper's value."
            )
        if self.rule == "fast":
            raise ModelError(f"{name}= belongs to rule='paper'. Leave it out, or change the rule.")

    @property
    def compile_options(self) -> dict[str, Any]:
        """The keywords for the compiler, which must not average what the mean scenario is to replace."""
        return {"average": not self.mean_scenario}

    @property
    def follows_paper(self) -> bool:
        """Whether the scenarios are selected by the paper's Algorithm 3.1, and not by the fast rule."""
        return self.rule == "paper" or self.b is not None or self.delta_b is not None


@dataclass(kw_only=True, repr=False)
class ReductionReport(Report):
    """The report of `cvar_reduction`.

    Attributes:
        iterations: Each reduced problem's size, and the bounds after it.
        mean_scenario_error: With `mean_scenario=True`, the true objective less the one optimised.
    """

    iterations: list[Iteration] = field(default_factory=list)
    mean_scenario_error: float | None = None

    def _details(self) -> list[str]:
        largest = max((iteration.groups for iteration in self.iterations), default=0)
        lines = [f"{len(self.iterations)} reduced problems, of at most {largest:,} scenarios or groups"]
        if self.mean_scenario_error is not None:
            lines.append(f"error of the mean scenario: {self.mean_scenario_error:.6g}")
        return lines


def promise(program: Program, options: ReductionOptions) -> Promise:
    """Promise a proof unless a chance constraint or an expectation is approximated, or refuse the program."""
    require_means_and_cvars(program)
    _require_few_chance_constraints(program)
    if program.recourse is not None:
        # An exact expectation of recourse needs Benders cuts, and these need continuous recourse.
        may_be_integer = options.mean_scenario or not program.has_expected_recourse
        require_decomposable(program, integer_recourse=may_be_integer)

    if options.mean_scenario:
        # Convexity then concerns the mean scenario, and is checked in the run.
        if program.chances or _is_mean_scenario_inexact(program):
            return Promise.SAFE
        return Promise.PROOF
    exact_promise = proof_if_convex(program)
    return Promise.SAFE if program.chances else exact_promise


def _require_few_chance_constraints(program: Program) -> None:
    """Refuse a program whose chance constraints would become too many CVaRs over too many scenarios."""
    num_chances = len(program.chances)
    num_scenarios = program.scenarios.size
    if num_chances > MAX_CHANCE_CONSTRAINTS and num_chances * num_scenarios > MAX_LOSSES:
        raise Refusal(
            f"would need a CVaR over {num_scenarios:,} scenarios for each of {num_chances:,} chance "
            f"constraints, such as '{program.chances[0].name}', and the limit is {MAX_LOSSES:,} in all",
            "This method needs fewer scenarios.",
        )


def _is_mean_scenario_inexact(program: Program) -> bool:
    """Say whether an expectation has recourse or is nonlinear in the data, and so needs all scenarios."""
    expectations = [risk for risk in program.risks if risk.is_mean]
    return any(risk.multiple or not risk.rows.is_affine_in_data for risk in expectations)


def reductions(program: Program, options: ReductionOptions) -> list[Reduction]:
    """Replace chance constraints by CVaRs, and write out expectations unless the mean scenario takes them."""
    if options.mean_scenario:
        return [approximate_chances]
    return [write_expectations, approximate_chances]


def takes_quantiles(program: Program, options: ReductionOptions) -> bool:
    """Say whether a chance constraint may become an exact quantile row, in place of a CVaR.

    Without recourse it may not, as asking for this method is then asking for the safe approximation.
    """
    return program.recourse is not None


def delegate(task: Task, run_other: RunOther) -> Outcome | None:
    """Leave the task to `gbd` if it has an exact expectation of recourse, which needs every scenario."""
    options = task.options
    if options.mean_scenario or options.follows_paper or not task.program.has_expected_recourse:
        return None
    outcome = run_other("gbd")
    history = task.settings.clock.history
    iterations = [Iteration(groups=0, bound=step.bound, objective=step.objective) for step in history]
    note = "The expectation of recourse needs all scenarios, so this used gbd's cuts."
    return replace(outcome, report=ReductionReport(iterations=iterations, notes=[note]))


def run(task: Task) -> Outcome:
    """Solve a program by a sequence of reduced problems."""
    program = task.program
    options = task.options

    # Step 1 of Algorithm 3.1 selects the first scenarios. The search repeats steps 2 to 4: it solves the
    # reduced problem, judges its solution on all scenarios, and selects again.
    search = _prepare_search(task)
    risk_names = ", ".join(risk.name for risk in program.risks)
    with refusing_nonconvex(program, risk_names or None):
        status = run_search(partial(search.run, options.rel_gap), task.settings.clock)

    # Step 5 reports the best solution.
    incumbent = search.incumbent
    report = ReductionReport(iterations=search.iterations)
    if options.mean_scenario and incumbent.x is not None:
        true_cost = program.core.cost(clean_first_stage(program, incumbent.x, incumbent.y))
        report.mean_scenario_error = program.sign * (true_cost - incumbent.cost)
    if options.mean_scenario and _is_mean_scenario_inexact(program):
        # The search has solved an approximation, whose bounds and unboundedness say nothing of the model.
        if status is Status.UNBOUNDED:
            status = Status.FAILED
        return incumbent.outcome(status, report).without_proof()
    return incumbent.outcome(status, report, search.guard.proven)


def _prepare_search(task: Task) -> OneStageTails | TwoStageTails:
    """Return the search for one or for two stages, with its first subsets of scenarios if it uses any."""
    program = task.program
    options = task.options
    has_recourse = program.recourse is not None
    if options.mean_scenario:
        program = with_expectations(program, program.scenarios.mean())

    subsets = []
    if options.follows_paper or has_recourse:
        b = DEFAULT_B if options.b is None else options.b
        delta_b = DEFAULT_DELTA_B if options.delta_b is None else options.delta_b
        subsets = [Subset(program, risk, b, delta_b) for risk in program.cvars]

    if not has_recourse:
        return OneStageTails(program, task.settings, subsets)
    return TwoStageTails(
        program,
        task.settings,
        subsets,
        accumulate=not options.follows_paper,
        mean_scenario=options.mean_scenario,
    )


METHOD = Method(
    name="cvar_reduction",
    summary="Exact CVaR from the tail scenarios only",
    options=ReductionOptions,
    promise=promise,
    run=run,
    reductions=reductions,
    takes_quantiles=takes_quantiles,
    delegate=delegate,
)
