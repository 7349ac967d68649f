"""Where the trust-region method starts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...algorithms.deterministic.local import solve_locally
from ...algorithms.deterministic.solving import solve
from ...core import Ended, Floats, Refusal, Status, tolerances as tol
from ...core.arrays import spread_sample
from ...engines import Settings
from ...program import Outcome, Problem, Program
from ...program.check import with_risks
from ...program.curvature import point_across, start_point
from ...reductions.extensive import ExtensiveForm
from ..base import RunOther, Task
from .tuning import Tuner

_SCATTERED = 7
_SAMPLE, _SAMPLE_TERMS = 10, 20_000
_SAME_START = 1e-3


_FEW_FAILURES = 10


def is_too_coarse_to_smooth(program: Program, options: Any) -> bool:
    """Whether so few scenarios may fail, or so many tie, that the kernel jumps from one to the next."""
    failures = max((program.scenarios.most_failures(c.probability) for c in program.chances), default=0)
    if not failures or (options.start, options.shift, options.width) != (None,) * 3:
        return False
    return program.has_discrete_chances or (options.validation is None and failures <= _FEW_FAILURES)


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
        if program.has_wide_chances and all(len(chance.rows) == 1 for chance in program.chances):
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


def starts(task: Task, tuner: Tuner) -> Iterator[Floats]:
    """Another method's answer if there is one. Otherwise local optima for a few scenarios."""
    program, start, settings = task.program, task.start, task.settings
    if start is not None and start.status in (Status.INFEASIBLE, Status.UNBOUNDED) and task.holdout is None:
        raise Ended(start.status)
    if start is not None and start.x is not None:
        tuner.offer(start.x)
        yield with_risks(program, start.x[: program.core.width])
        return
    only_values, seen = task.options.start == "values", list[Floats]()
    sampled = None if only_values else _sampled(program)
    # A method that needs convexity has given the start, so other points would lead to the same places.
    for point in _points(program, 0 if only_values else _SCATTERED if start is None else 1):
        settings.clock.check()
        x = with_risks(program, _onto_linear_rows(program.core, point, settings))
        tuner.offer(x)
        # The sample's local optimum has the right scale, and many points lead to the same one.
        if sampled is not None:
            found = solve_locally(sampled, settings, np.pad(x, (0, sampled.width - len(x))))
            x = with_risks(program, found.x[: len(x)]) if found.status is Status.LOCAL else x
        near_zero = _SAME_START / 100 * np.abs(x).max(initial=0.0)
        if not any(np.allclose(x, other, _SAME_START, near_zero) for other in seen):
            seen.append(x)
            yield x


def _points(program: Program, count: int) -> list[Floats]:
    """The variables' own values, and then a Latin hypercube of points."""
    lower, upper = program.core.lower, program.core.upper
    given = np.nan if program.start is None else program.start
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (len(lower), 1)), axis=1).T
    scattered = [point_across(lower, upper, (rank + 0.5) / count) for rank in ranks]
    return [np.where(np.isnan(given), start_point(lower, upper), given), *scattered]


def _sampled(program: Program) -> Problem | None:
    """The problem in which a few scenarios all hold."""
    count = min(_SAMPLE, _SAMPLE_TERMS // max(program.terms_per_scenario, 1))
    if not count:
        return None
    sample = program.subsample(spread_sample(program.scenarios.size, count))
    chances = tuple(replace(c, probability=1.0) for c in program.chances)
    problem = ExtensiveForm(replace(sample, chances=chances)).problem
    return None if problem.is_kinked else problem


def _onto_linear_rows(core: Problem, point: Floats, settings: Settings) -> Floats:
    """The nearest point, in the l1 norm, that satisfies them. They then hold at every step."""
    point, linear = np.clip(point, core.lower, core.upper), core.linear_part()
    if linear.holds(point, tol.STRICT):
        return point
    found = solve(linear.distance_from(point, np.ones(len(point))), settings).unless_stopped()
    if not found.has_point:
        raise Ended(found.status)
    return found.x[: len(point)]
