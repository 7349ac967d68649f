"""A point near the optimum of a CVaR problem, so that few scenarios are in doubt about being in the tail."""

from functools import partial

import numpy as np

from ...core import Floats
from ...core.arrays import stratified_indices
from ...engines import Settings
from ...program import Problem, Program
from ...program.curvature import start_point
from ...reductions.risk_rows import with_tail
from ..cutting_planes.lazy_rows import with_robust_rows
from ..deterministic.solving import solve
from ..smoothing.newton import Estimate, TailRow, central_point, estimate_duals_at, take_newton_steps
from ..smoothing.smooth_tail import ranked_cvar

# The first sample is solved exactly, so it has at most this many scenarios and copies of each CVaR's rows.
MAX_FIRST_SAMPLE_SCENARIOS = 200
MAX_FIRST_SAMPLE_ROWS = 5000

# Of the constraints that must hold in every scenario, the guess sees a sample of about this many rows.
SAMPLED_ROBUST_ROWS = 500

# Each sample for the Newton steps is this many times as large as the one before.
SAMPLE_GROWTH = 12

# A sample whose tail has fewer scenarios than this for each variable is too noisy to be worth a step.
MIN_TAIL_SCENARIOS_PER_VARIABLE = 10


def first_guess(program: Program, settings: Settings) -> Floats:
    """Return the exact solution for a small sample, refined by Newton steps on ever larger ones.

    The Newton steps minimise a smoothed CVaR. Integers are relaxed, and the point need not be feasible.
    """
    num_scenarios = program.scenarios.size
    num_robust_rows = sum(len(constraint.rows) for constraint in program.robust)
    robust_sample = stratified_indices(num_scenarios, 1 + SAMPLED_ROBUST_ROWS // max(num_robust_rows, 1))
    base = with_robust_rows(program.core.relaxed(), program, robust_sample)

    estimate = _estimate_from_centre(program, base, settings)
    if estimate is None:
        estimate = _estimate_from_sample(program, base, settings)
    if estimate is None:
        return start_point(base.lower, base.upper)

    thinnest_tail = min(1 - risk.level for risk in program.risks)
    for sample_size in (num_scenarios // SAMPLE_GROWTH**2, num_scenarios // SAMPLE_GROWTH):
        if sample_size * thinnest_tail >= MIN_TAIL_SCENARIOS_PER_VARIABLE * base.width:
            sample = program.subsample(stratified_indices(num_scenarios, sample_size))
            estimate = take_newton_steps(base, partial(_smoothed_tails, sample), estimate, settings)
    return take_newton_steps(base, partial(_smoothed_tails, program), estimate, settings).x


def _estimate_from_centre(program: Program, base: Problem, settings: Settings) -> Estimate | None:
    """Start from a central point of the constraints if the losses have many variables, and else return None.

    A small sample says nothing where the losses have about as many variables as it has scenarios.
    """
    num_variables = max(len(risk.rows.variables()) for risk in program.risks)
    has_many_variables = num_variables > MAX_FIRST_SAMPLE_SCENARIOS // 2
    if not has_many_variables or program.scenarios.size <= MAX_FIRST_SAMPLE_SCENARIOS:
        return None
    x = central_point(base, settings)
    if x is None:
        return None
    return estimate_duals_at(base, partial(_smoothed_tails, program), x, settings)


def _estimate_from_sample(program: Program, base: Problem, settings: Settings) -> Estimate | None:
    """Return the solution for a small sample with each CVaR's dual. None if it fails or scenarios are few."""
    num_scenarios = program.scenarios.size
    if num_scenarios <= MAX_FIRST_SAMPLE_SCENARIOS:
        return None
    rows_per_scenario = max(len(risk.rows) for risk in program.risks)
    sample_size = min(MAX_FIRST_SAMPLE_SCENARIOS, max(MAX_FIRST_SAMPLE_ROWS // rows_per_scenario, 2))
    sample = program.subsample(stratified_indices(num_scenarios, sample_size))
    probabilities = sample.scenarios.mass / sample.scenarios.size

    problem = base
    defining_rows = []
    for risk in program.risks:
        losses = sample.table(risk.rows).all_functions()
        scenario_of_loss = np.repeat(np.arange(sample.scenarios.size), len(risk.rows))
        problem = with_tail(problem, risk, losses, scenario_of_loss, probabilities)
        defining_rows.append(len(problem.rows) - 1)
    solution = solve(problem, settings)
    if not solution.has_point:
        return None
    return Estimate(solution.x[: base.width], np.maximum(solution.duals[defining_rows], 0.0))


def _smoothed_tails(program: Program, x: Floats) -> list[TailRow]:
    """Return for each CVaR the row `smoothed CVaR <= its column` at x."""
    scenarios = program.scenarios
    rows = []
    for risk in program.risks:
        table = program.table(risk.rows)
        tail_mass = scenarios.size * (1 - risk.level)
        # The losses get no name, so that this large array is freed before the next is made.
        tail = ranked_cvar(table.max_over_rows(x)[0], scenarios, tail_mass, len(x))
        rows.append(TailRow(tail, table, x, np.ones(len(risk.rows)), risk.column))
    return rows
