"""The starting points of the trust-region method.

A convex model starts from the solution of another method. Any other model starts from several local optima
of a problem with only a few scenarios.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...algorithms.deterministic.local import solve_locally
from ...algorithms.deterministic.solving import solve
from ...core import Floats, Refusal, SearchEnded, Status, tolerances as tol
from ...core.arrays import stratified_indices
from ...engines import Settings
from ...program import Outcome, Problem, Program
from ...program.check import with_exact_risks
from ...program.curvature import point_across, start_point
from ...reductions.extensive import ExtensiveForm
from ..base import RunOther, Task
from .options import SmoothOptions
from .tuning import Tuner

# Besides the variables' own values, a model that is not convex is tried from this many points.
NUM_SCATTERED_POINTS = 7
# The problem that turns these into starts has at most this many scenarios, and this many terms in all.
MAX_SAMPLE_SIZE = 10
MAX_SAMPLE_TERMS = 20_000
# Two starts that agree within this relative tolerance count as one.
SAME_START_TOLERANCE = 1e-3
# If at most this many scenarios may fail, there is little to smooth.
FEW_FAILURES = 10


def is_too_coarse_to_smooth(program: Program, options: SmoothOptions) -> bool:
    """Whether so few scenarios may fail, or so many tie, that the kernel jumps from one to the next.

    It is never so if the user has chosen a start, a shift or a width.
    """
    scenarios = program.scenarios
    max_failures = max((scenarios.max_failures(chance.probability) for chance in program.chances), default=0)
    if max_failures == 0 or not options.is_automatic:
        return False
    return program.has_discrete_chances or (options.validation is None and max_failures <= FEW_FAILURES)


def start_from_convex_method(task: Task, run_other: RunOther) -> Outcome | None:
    """Return the solution of a method that needs convexity, or None to start from points of our own."""
    program = task.program
    options = task.options
    if options.start == "values":
        return None
    if options.start is not None:
        return _convex_start(options.start, run_other)
    try:
        if is_too_coarse_to_smooth(program, options):
            return run_other("pnd", validation=options.validation)
        if program.cvars:
            return _convex_start("cvar", run_other)
        if program.has_many_random_coefficients and all(len(chance.rows) == 1 for chance in program.chances):
            return _convex_start("pnd", run_other)
        outcome = _convex_start("scenario", run_other)
        if outcome.status is Status.FAILED:
            # Not all scenarios can hold together, so some must be discarded.
            return _convex_start("pnd", run_other)
        return outcome
    except Refusal:
        return None


def _convex_start(kind: str, run_other: RunOther) -> Outcome:
    """Solve for one value of the option `start`: "cvar", "pnd" or "scenario"."""
    if kind == "cvar":
        return run_other("cvar_reduction")
    if kind == "pnd":
        return run_other("pnd", effort=0.0)
    return run_other("pnd", effort=0.0, discard=0)


def starting_points(task: Task, tuner: Tuner) -> Iterator[Floats]:
    """Yield another method's solution if there is one, and otherwise points of our own.

    Points on the way are offered to the tuner, so that the result is never worse than a feasible start.

    Raises:
        SearchEnded: If the other method or the linear rows show that the model has no optimum.
    """
    start = task.start
    if start is not None and start.status in (Status.INFEASIBLE, Status.UNBOUNDED) and task.holdout is None:
        raise SearchEnded(start.status)
    if start is not None and start.x is not None:
        tuner.offer(start.x)
        yield with_exact_risks(task.program, start.x[: task.program.core.width])
    else:
        yield from _own_starts(task, tuner)


def _own_starts(task: Task, tuner: Tuner) -> Iterator[Floats]:
    """Yield the distinct local optima for a few scenarios, or only the variables' values if that is asked."""
    program = task.program
    settings = task.settings
    if task.options.start == "values":
        sample_problem = None
        num_scattered = 0
    else:
        sample_problem = _sample_problem(program)
        # If a method that needs convexity has accepted the model, more points would lead to the same places.
        num_scattered = NUM_SCATTERED_POINTS if task.start is None else 1

    seen: list[Floats] = []
    for point in _initial_points(program, num_scattered):
        settings.clock.check()
        x = with_exact_risks(program, _onto_linear_rows(program.core, point, settings))
        tuner.offer(x)
        # The sample's local optimum has the right scale, and many points lead to the same one.
        if sample_problem is not None:
            solution = solve_locally(sample_problem, settings, np.pad(x, (0, sample_problem.width - len(x))))
            if solution.status is Status.LOCAL:
                x = with_exact_risks(program, solution.x[: len(x)])
        near_zero = SAME_START_TOLERANCE / 100 * np.abs(x).max(initial=0.0)
        if not any(np.allclose(x, other, rtol=SAME_START_TOLERANCE, atol=near_zero) for other in seen):
            seen.append(x)
            yield x


def _initial_points(program: Program, num_scattered: int) -> list[Floats]:
    """Return the variables' own values, and then a Latin hypercube sample of points within the bounds."""
    lower = program.core.lower
    upper = program.core.upper
    own_values = start_point(lower, upper)
    if program.start is not None:
        own_values = np.where(np.isnan(program.start), own_values, program.start)
    # Each variable visits each of `num_scattered` stretches of its range once, in an order of its own.
    stretches = np.random.default_rng(0).permuted(np.tile(np.arange(num_scattered), (len(lower), 1)), axis=1)
    scattered = [point_across(lower, upper, (stretch + 0.5) / num_scattered) for stretch in stretches.T]
    return [own_values, *scattered]


def _sample_problem(program: Program) -> Problem | None:
    """Return the problem in which a few scenarios must all hold, or None if it is too large or has kinks."""
    sample_size = min(MAX_SAMPLE_SIZE, MAX_SAMPLE_TERMS // max(program.terms_per_scenario, 1))
    if sample_size == 0:
        return None
    sample = program.subsample(stratified_indices(program.scenarios.size, sample_size))
    certain = tuple(replace(chance, probability=1.0) for chance in program.chances)
    problem = ExtensiveForm(replace(sample, chances=certain)).problem
    if problem.is_nonsmooth:
        return None
    return problem


def _onto_linear_rows(core: Problem, point: Floats, settings: Settings) -> Floats:
    """Return the nearest point, in the l1 norm, that satisfies the linear rows. All steps keep them."""
    point = np.clip(point, core.lower, core.upper)
    linear = core.linear_part()
    if linear.satisfies_rows(point, tol.STRICT_FACTOR):
        return point
    solution = solve(linear.with_distance_objective(point, np.ones(len(point))), settings).raise_if_stopped()
    if not solution.has_point:
        raise SearchEnded(solution.status)
    return solution.x[: len(point)]
