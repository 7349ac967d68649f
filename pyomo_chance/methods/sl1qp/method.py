"""The solver `sl1qp`: smooth quantiles for joint chance constraints, by an l1-penalty trust-region method.

A chance constraint says that a quantile of each scenario's largest row is at most zero. A kernel estimate of
that quantile is smooth in the scenarios' values, so the model becomes a nonlinear program with one row for
each chance constraint. Its l1 penalty function is minimised by sequential quadratic programming in a trust
region. An outer loop shifts each smooth quantile until the plain one just meets its limit.

Alejandra Pena-Ordieres, Daniel Molzahn, Line Roald and Andreas Wachter, "DC Optimal Power Flow with
Joint Chance Constraints". The numbers of equations in this package are theirs.
"""

from dataclasses import dataclass, field

from ...algorithms.cutting_planes.convexity import is_convex
from ...core import Refusal, Report, Status, gap_closed, run_search
from ...program import Outcome, Program, RandomConstraint, Risk
from ...program.requirements import require_means_and_cvars, require_single_stage
from ...reductions.expectations import with_expectations
from ..base import Method, Promise, Task, no_reductions
from .options import SmoothOptions
from .penalty import PenaltyMethod, Variant
from .smooth_constraint import SmoothConstraint
from .starts import is_too_coarse_to_smooth, start_from_convex_method, starting_points
from .tuning import Tuner, TuningPass

# The Hessian is a dense matrix, so a model with more variables than this is refused.
MAX_VARIABLES = 5000
# A convex model, which other methods can solve, is refused if it has more than this many chance constraints
# and more than this many scenarios times chance constraints.
MANY_CHANCE_CONSTRAINTS = 50
MAX_SMOOTHED_VALUES = 250_000
# A start that has converged to within this relative gap of the best solution vouches for that solution.
SAME_OPTIMUM_GAP = 1e-4


@dataclass(kw_only=True, repr=False)
class SmoothReport(Report):
    """The report of `sl1qp`. The dicts are by chance constraint.

    Attributes:
        converged: Whether it has ended at a stationary point with the probabilities just met.
        iterations: The trust-region iterations from all starts.
        quadratic_programs: The quadratic programs solved in them.
        kkt_error: The norm of the Lagrangian's gradient at the last point, as a share of the cost's gradient.
        widths, shifts: Those that gave the solution; empty if the start was not improved on.
        trials: Each pass of the search for the shifts.
    """

    converged: bool = False
    iterations: int = 0
    quadratic_programs: int = 0
    kkt_error: float | None = None
    widths: dict[str, float] = field(default_factory=dict)
    shifts: dict[str, float] = field(default_factory=dict)
    trials: list[TuningPass] = field(default_factory=list)

    def _details(self) -> list[str]:
        def describe(name: str) -> str:
            return f"width {self.widths[name]:.3g}, shift {self.shifts[name]:.3g}"

        work = f"{self.iterations:,} iterations, {self.quadratic_programs:,} quadratic programs"
        return [*self._listed(self.widths, describe), f"{len(self.trials)} passes, {work}"]


def promise(program: Program, options: SmoothOptions) -> Promise:
    """Promise a local optimum for a continuous model without recourse, unless it is too large."""
    require_single_stage(program)
    require_means_and_cvars(program)
    core = program.core
    if core.integer.any():
        name = program.variable_names[core.integer.argmax()]
        raise Refusal(f"needs continuous variables, and '{name}' is integer")
    if core.width > MAX_VARIABLES:
        raise Refusal(
            f"keeps a dense Hessian, which limits it to {MAX_VARIABLES:,} variables, not {core.width:,}"
        )
    num_chances = len(program.chances)
    num_scenarios = program.scenarios.size
    is_large = num_chances > MANY_CHANCE_CONSTRAINTS and num_chances * num_scenarios > MAX_SMOOTHED_VALUES
    if is_large and is_convex(program.derived(with_expectations)):
        raise Refusal(
            f"would smooth {num_scenarios:,} scenarios for each of {num_chances:,} chance constraints, "
            f"such as '{program.chances[0].name}', and for a convex model the limit is "
            f"{MAX_SMOOTHED_VALUES:,} in all",
            "This method needs fewer scenarios.",
        )
    return Promise.LOCAL


def takes_quantiles(program: Program, options: SmoothOptions) -> bool:
    """Allow exact quantile rows in place of chance constraints, unless an option asks for smoothing."""
    return options.is_automatic and options.validation is None


def run(task: Task) -> Outcome:
    """Tune and solve the smooth problem from each starting point, and return the best feasible point."""
    options = task.options
    settings = task.settings
    # Steps are taken with the expectations as rows, but the tuner judges points with their exact values.
    tuner = Tuner(task.program, task.holdout, settings.clock)
    program = task.program.derived(with_expectations)
    sources: list[RandomConstraint | Risk] = [*program.random_constraints, *program.risks]
    variant = Variant(kkt_test=options.stop == "kkt", weighted_hessian=options.hessian == "multipliers")
    solvers: list[PenaltyMethod] = []
    converged_costs: list[float] = []

    def search() -> Status:
        for x in starting_points(task, tuner):
            constraints = [SmoothConstraint(program, source, options.width) for source in sources]
            solver = PenaltyMethod(program, constraints, x, settings, variant)
            solvers.append(solver)
            if tuner.tune(solver, options.shift, options.max_iterations):
                converged_costs.append(tuner.best.cost)
        return Status.LOCAL

    status = run_search(search, settings.clock)
    report = _report(tuner, solvers)
    report.converged = any(gap_closed(cost, tuner.best.cost, SAME_OPTIMUM_GAP) for cost in converged_costs)
    if status is Status.LOCAL and not report.converged and not _start_is_local_optimum(task, tuner, report):
        status = Status.FEASIBLE
        report.notes = [_note_on_failure(options, report, has_solution=tuner.best.x is not None)]
    return tuner.best.outcome(status, report)


def _start_is_local_optimum(task: Task, tuner: Tuner, report: SmoothReport) -> bool:
    """Whether the solution is that of `pnd`, a local optimum already, which no smooth step has beaten."""
    if task.start is None or task.start.status is not Status.LOCAL or tuner.best_pass is not None:
        return False
    return (
        is_too_coarse_to_smooth(task.program, task.options)
        and report.iterations < task.options.max_iterations
    )


def _note_on_failure(options: SmoothOptions, report: SmoothReport, has_solution: bool) -> str:
    """Say why the result is not a local optimum, and what it is instead."""
    if options.shift is not None and report.iterations < options.max_iterations:
        cause = "The given shift misses the probability"
    else:
        cause = "The method did not converge"
    if has_solution:
        return f"{cause}; this is the best feasible point that it found."
    return f"{cause}; no feasible point was found."


def _report(tuner: Tuner, solvers: list[PenaltyMethod]) -> SmoothReport:
    """Gather the work of all starts, and the tuning that gave the best point."""
    report = SmoothReport(
        iterations=sum(solver.num_iterations for solver in solvers),
        quadratic_programs=sum(solver.num_quadratic_programs for solver in solvers),
        trials=tuner.passes,
    )
    if solvers:
        report.kkt_error = solvers[-1].kkt_error
    if tuner.best_pass is not None:
        report.widths = tuner.best_pass.widths
        report.shifts = tuner.best_pass.shifts
    if tuner.holdout is not None and tuner.best.x is not None:
        report.validation = tuner.holdout.measure(tuner.best.x)[0]
    return report


METHOD = Method(
    name="sl1qp",
    summary="Smooth quantiles by trust-region steps, for many joint or nonconvex constraints",
    options=SmoothOptions,
    promise=promise,
    run=run,
    reductions=no_reductions,
    takes_quantiles=takes_quantiles,
    start=start_from_convex_method,
)
