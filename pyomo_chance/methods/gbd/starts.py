"""Where `gbd` begins: a first point, a bounding cut, and integer points that are worth trying."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algorithms.deterministic.solving import solve
from ...algorithms.heuristics.expected_value import solve_expected_value_problem, wait_and_see_cost
from ...algorithms.heuristics.kernel_search import kernel_search, suits_kernel_search
from ...core import Floats, ModelError, Status
from ...core.arrays import stratified_indices
from ...engines import Solution
from ...program import Outcome, Program
from ...reductions.extensive import ExtensiveForm
from ..base import Task

# The mean scenario's integer program gives only a guess, so it gets no finer gap and no more time than this.
MIN_GUESS_GAP = 2e-3
MAX_GUESS_SECONDS = 15.0

# From this many terms in each scenario, a pass over the subproblems takes far longer than a master solve.
MIN_TERMS_OF_EXPENSIVE_SUBPROBLEM = 200

# From this many scenarios on, the start is the solution for a tenth of them, to this gap.
MIN_SCENARIOS_FOR_SAMPLE = 3001
SAMPLE_GAP = 1e-5

# With expensive subproblems, a sample is used from fewer scenarios on, and is solved to a wider gap.
MIN_EXPENSIVE_SCENARIOS_FOR_SAMPLE = 100
EXPENSIVE_SAMPLE_GAP = 1e-2

# A linear stage with this many terms starts from a sample, if it has more than one scenario. It has many
# random data, whose variation within a scenario the mean would smooth away.
MIN_TERMS_FOR_SAMPLE = 2000

# Few scenarios give few cuts in each iteration, so a linear sample within both of these limits is solved in
# its extensive form.
MAX_EXTENSIVE_SCENARIOS = 49
MAX_EXTENSIVE_TERMS = 100_000

# The first trust radius, where no sample size says how far off the start may be.
DEFAULT_RADIUS = 0.2

# The first trust radius around the user's own values, which are mostly the solution of a similar model.
RADIUS_AROUND_USER_VALUES = 0.02

RunMethod = Callable[[Task], Outcome]


class Start(NamedTuple):
    """The start of the Benders loop.

    Attributes:
        x: The first point to try, or None to start from any feasible one.
        radius: The first radius of the trust region, relative to the variables' sizes.
        objective_bound: The value of the bounding cut, or minus infinity for no such cut.
    """

    x: Floats | None
    radius: float
    objective_bound: float = -math.inf


def has_expensive_subproblems(program: Program) -> bool:
    """Say whether a pass over the subproblems takes far longer than a solve of the master."""
    return program.terms_per_scenario >= MIN_TERMS_OF_EXPENSIVE_SUBPROBLEM


def warm_start(task: Task, run: RunMethod) -> Start:
    """Choose the start: the user's values, the solution for a sample, or that for the mean scenario.

    Args:
        task: A task of `gbd`. If its option `warm_start` is set, the first two choices are passed over.
        run: Solves the task on a sample of the scenarios.
    """
    if task.options.warm_start is None:
        user_values = _user_values(task)
        if user_values is not None:
            return Start(user_values, RADIUS_AROUND_USER_VALUES)
        start = _start_from_sample(task, run)
        if start is not None:
            return start
    return _start_from_mean_scenario(task)


def integer_guesses(task: Task) -> Iterator[Floats]:
    """Yield first stages whose integer values are worth trying. Each is computed only when it is asked for.

    The integer solution for the mean scenario is often close to the best, unless the relaxation is weak. A
    kernel search takes its place where that suits the model.
    """
    program = task.program
    settings = task.settings
    user_values = _user_values(task)
    if user_values is not None:
        yield user_values
    if task.options.warm_start == "none":
        return

    mean_solution = Solution(Status.FAILED)
    with suppress(ModelError):  # A function of the data may be undefined at their mean.
        if suits_kernel_search(program, settings):
            yield from kernel_search(program, settings)
            return
        rough_settings = replace(settings, rel_gap=max(settings.rel_gap / 2, MIN_GUESS_GAP))
        with settings.clock.limited_to(MAX_GUESS_SECONDS):
            mean_solution = solve_expected_value_problem(program, rough_settings)
    if mean_solution.has_point:
        yield mean_solution.x[: program.core.width]


def _user_values(task: Task) -> Floats | None:
    """Return the variables' current values within their bounds, if `warmstart=True` and all have one."""
    if not task.options.warmstart:
        return None
    values = task.program.given_decision
    if values is None:
        return None
    return np.clip(values, task.program.core.lower, task.program.core.upper)


def _start_from_sample(task: Task, run: RunMethod) -> Start | None:
    """Start from the relaxed solution for a tenth of the scenarios, if they are many or large. Else None."""
    program = task.program
    num_scenarios = program.scenarios.size
    if has_expensive_subproblems(program):
        are_many = num_scenarios >= MIN_EXPENSIVE_SCENARIOS_FOR_SAMPLE
    else:
        are_many = num_scenarios >= MIN_SCENARIOS_FOR_SAMPLE
    are_large = program.terms_per_scenario >= MIN_TERMS_FOR_SAMPLE and program.is_linear and num_scenarios > 1
    if not (are_many or are_large):
        return None

    sample = program.relaxed().subsample(stratified_indices(num_scenarios, max(num_scenarios // 10, 1)))
    with task.settings.clock.side_task("a tenth of the scenarios"):
        x = _solve_sample(replace(task, program=sample), run)
    if x is None:
        return None
    # The error of a sample's solution shrinks with the root of the sample's size.
    radius = 1 / math.sqrt(num_scenarios / 10) if are_many else DEFAULT_RADIUS
    return Start(x[: program.core.width], radius)


def _solve_sample(task: Task, run: RunMethod) -> Floats | None:
    """Return a solution that begins with the sample's first stage, or None if none was found."""
    program = task.program
    num_scenarios = program.scenarios.size
    num_terms = num_scenarios * program.terms_per_scenario
    is_small = num_scenarios <= MAX_EXTENSIVE_SCENARIOS and num_terms <= MAX_EXTENSIVE_TERMS
    if program.is_linear and (is_small or num_scenarios == 1):
        solution = solve(ExtensiveForm(program).problem, task.settings)
        return solution.x if solution.has_point else None

    gap = EXPENSIVE_SAMPLE_GAP if has_expensive_subproblems(program) else SAMPLE_GAP
    return run(replace(task, settings=replace(task.settings, rel_gap=gap))).x


def _start_from_mean_scenario(task: Task) -> Start:
    """Start from the relaxed expected-value problem, with the bounding cut that the options ask for.

    Its value is the expected-value optimum (2.4.4) or the wait-and-see optimum (2.4.2) of Kudela's thesis.
    """
    program = task.program
    kind = task.options.warm_start
    mean_solution = Solution(Status.FAILED)
    if kind != "none":
        with suppress(ModelError):  # A function of the data may be undefined at their mean.
            mean_solution = solve_expected_value_problem(program.relaxed(), task.settings)

    objective_bound = -math.inf
    if kind == "ev":
        objective_bound = mean_solution.bound
    elif kind == "ws" and program.anticipative is not None:
        # The two programs state their costs differently, so the value passes through the user's objective.
        cost = wait_and_see_cost(program.anticipative, task.settings, convex=True)
        objective_bound = (program.anticipative.objective(cost) - program.offset) / program.sign
    if not math.isfinite(objective_bound):
        objective_bound = -math.inf

    if not mean_solution.has_point:
        return Start(x=None, radius=1.0, objective_bound=objective_bound)
    return Start(mean_solution.x[: program.core.width], DEFAULT_RADIUS, objective_bound)
