"""Smooth quantiles for joint chance constraints, by an l1-penalty trust-region method.

Alejandra Pena-Ordieres, Daniel Molzahn, Line Roald and Andreas Wachter, "DC Optimal Power Flow with
Joint Chance Constraints".
"""

import math
from dataclasses import dataclass, field

from ...algorithms.cutting_planes.convexity import is_convex
from ...core import ModelError, Refusal, Report, Status, arguments, gap_closed, status_of
from ...program import Outcome, Program, RandomConstraint, Risk
from ...program.requirements import require_means_and_cvars, require_single_stage
from ...reductions.expectations import with_expectations
from ..base import GuaranteeOptions, Method, Promise, Task, no_reductions, option
from .groups import SmoothConstraint
from .penalty import PenaltyMethod, Variant
from .starts import is_too_coarse_to_smooth, start_from_convex_method, starts
from .tuning import Tuner, TuningPass

_MOST_VARIABLES = 5000
_MANY_CHANCES, _MOST_VALUES = 50, 250_000
_SAME_OPTIMUM = 1e-4
"""A start that has converged to within this gap of the best answer vouches for that answer."""


@dataclass(frozen=True)
class SmoothOptions(GuaranteeOptions):
    width: float | None = option(
        None, "The kernel's half-width, in standard deviations of each row; from the data by default."
    )
    shift: float | None = option(
        None, "How far below zero the smooth quantile must be, in the same units; searched by default."
    )
    start: str | None = option(
        None, "'scenario', 'cvar', 'pnd', or 'values' for the variables' own; automatic by default."
    )
    max_iterations: int = option(1000, "Trust-region iterations before it reports a failure to converge.")
    stop: str = option("gain", "'gain' ends where no step gains enough, and 'kkt' by the paper's test (20).")
    hessian: str = option("largest", "'multipliers' weights each scenario's rows as in the paper's (19).")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(start=(None, "scenario", "cvar", "pnd", "values"))
        if self.confidence is not None and self.validation is None:
            raise ModelError(
                "sl1qp needs held-out scenarios for confidence=. Add for example validation=0.4."
            )
        self._check_choices(stop=("gain", "kkt"), hessian=("largest", "multipliers"))
        arguments.whole_number(self.max_iterations, "max_iterations", 1)
        if self.width is not None and not 0 < arguments.nonnegative(self.width, "width") < math.inf:
            raise ModelError(f"width must be above 0, not {self.width}. Leave it out to have it chosen.")
        if self.shift is not None and not (
            isinstance(self.shift, (int, float)) and math.isfinite(self.shift)
        ):
            raise ModelError(
                f"shift must be a number such as 0.1, not {self.shift!r}. Leave it out to search it."
            )

    @property
    def is_automatic(self) -> bool:
        return (self.start, self.shift, self.width) == (None,) * 3 and self.validation is None


@dataclass(kw_only=True, repr=False)
class SmoothReport(Report):
    """What `sl1qp` did. Dicts are by chance constraint.

    Attributes:
        converged: Whether it ended at a stationary point with the targets just met.
        widths, shifts: Those that gave the answer; empty if the start was not improved on.
        trials: Each pass of the search for the shifts.
        kkt_error: The norm (20) at the last point, as a share of the cost's gradient.
    """

    converged: bool = False
    iterations: int = 0
    quadratic_programs: int = 0
    kkt_error: float | None = None
    widths: dict[str, float] = field(default_factory=dict)
    shifts: dict[str, float] = field(default_factory=dict)
    trials: list[TuningPass] = field(default_factory=list)

    def _details(self) -> list[str]:
        lines = self._listed(self.widths, lambda n: f"width {self.widths[n]:.3g}, shift {self.shifts[n]:.3g}")
        work = f"{self.iterations:,} iterations, {self.quadratic_programs:,} quadratic programs"
        return [*lines, f"{len(self.trials)} passes, {work}"]


def promise(program: Program, options: SmoothOptions) -> Promise:
    require_single_stage(program)
    require_means_and_cvars(program)
    core = program.core
    if core.integer.any():
        raise Refusal(
            f"needs continuous variables, and '{program.variable_names[core.integer.argmax()]}' is integer"
        )
    if core.width > _MOST_VARIABLES:
        raise Refusal(
            f"keeps a dense Hessian, which limits it to {_MOST_VARIABLES:,} variables, not {core.width:,}"
        )
    count, size = len(program.chances), program.scenarios.size
    if (
        count > _MANY_CHANCES
        and count * size > _MOST_VALUES
        and is_convex(program.derived(with_expectations))
    ):
        raise Refusal(
            f"would smooth {size:,} scenarios for each of {count:,} chance constraints, such as "
            f"'{program.chances[0].name}', and for a convex model the limit is {_MOST_VALUES:,} in all",
            "This method needs fewer scenarios.",
        )
    return Promise.LOCAL


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    # Steps are taken with the expectations as rows, but points are judged with their exact values.
    tuner, smooth = Tuner(program, task.holdout, settings.clock), program.derived(with_expectations)
    solvers, converged = list[PenaltyMethod](), list[float]()

    def search() -> Status:
        for x in starts(task, tuner):
            sources: tuple[RandomConstraint | Risk, ...] = (*smooth.random_constraints, *smooth.risks)
            groups = [SmoothConstraint(smooth, source, options.width) for source in sources]
            variant = Variant(options.stop == "kkt", options.hessian == "multipliers")
            solvers.append(PenaltyMethod(smooth, groups, x, settings, variant))
            if tuner.tune(solvers[-1], options.shift, options.max_iterations):
                converged.append(tuner.best.cost)
        return Status.LOCAL

    status, best, report = status_of(search, settings.clock), tuner.best, _report(tuner, solvers)
    report.converged = any(gap_closed(cost, best.cost, _SAME_OPTIMUM) for cost in converged)
    # An answer of pnd that no smooth step has beaten is a local optimum already.
    is_settled = task.start is not None and task.start.status is Status.LOCAL and tuner.best_pass is None
    is_settled &= is_too_coarse_to_smooth(program, options) and report.iterations < options.max_iterations
    if status is Status.LOCAL and not (report.converged or is_settled):
        shifted = options.shift is not None and report.iterations < options.max_iterations
        cause = "The given shift misses the probability" if shifted else "The method did not converge"
        effect = "no feasible point was found" if best.x is None else "this is the best feasible point it met"
        status, report.notes = Status.FEASIBLE, [f"{cause}; {effect}."]
    return best.outcome(status, report)


def _report(tuner: Tuner, solvers: list[PenaltyMethod]) -> SmoothReport:
    report = SmoothReport(trials=tuner.passes, kkt_error=solvers[-1].kkt_error if solvers else None)
    report.iterations = sum(solver.iterations for solver in solvers)
    report.quadratic_programs = sum(solver.programs for solver in solvers)
    if tuner.best_pass is not None:
        report.widths, report.shifts = tuner.best_pass.widths, tuner.best_pass.shifts
    if tuner.holdout is not None and tuner.best.x is not None:
        report.validation = tuner.holdout.measure(tuner.best.x)[0]
    return report


_SUMMARY = "Smooth quantiles by trust-region steps, for many joint or nonconvex rows"
METHOD = Method(
    "sl1qp",
    _SUMMARY,
    SmoothOptions,
    promise,
    run,
    no_reductions,
    lambda _, given: given.is_automatic,
    start=start_from_convex_method,
)
