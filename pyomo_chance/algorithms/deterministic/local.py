"""A local optimum by the NLP engine, with a check of its stationarity.

The engine's tolerances are absolute, so they mean little unless the problem is well scaled near the optimum.
Each pass therefore rescales the variables, the rows and the objective at the last point, and starts there.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Floats, Status, tolerances as tol
from ...engines import Capability, Settings, Solution
from ...engines.scaling import Scaling
from ...program import Problem
from ...program.curvature import start_point
from ...program.feasibility import tolerances

# The engine runs at most this many times.
MAX_PASSES = 5

# No variable's unit is less than this share of the largest value, or of one if that is smaller.
MIN_UNIT_SHARE = 1e-3


def solve_locally(problem: Problem, settings: Settings, start: Floats | None) -> Solution:
    """Search for a local optimum of a smooth continuous problem.

    Returns:
        LOCAL at a stationary point, FEASIBLE at another feasible point, and otherwise FAILED or STOPPED.
    """
    engine = settings.engines.required(Capability.NLP, problem)
    x = start_point(problem.lower, problem.upper) if start is None else start
    units: Floats = np.ones(problem.width)
    first_scaling = Scaling.of(problem)
    scaling = first_scaling
    best = Solution(Status.FAILED)
    for pass_number in range(MAX_PASSES):
        solution = scaling.solve(problem, partial(engine.solve_nlp, settings=settings, start=x, units=units))
        if not solution.has_point:
            return best
        x = solution.x
        if np.abs(x).max() > tol.DIVERGED_SIZE:
            # The search has diverged, so an earlier point is no optimum.
            if best.has_point:
                return replace(best, status=Status.FEASIBLE)
            return best

        is_feasible = problem.satisfies_rows(x, 5 * tol.STRICT_FACTOR)
        if solution.status is Status.STOPPED:
            if is_feasible:
                return solution
            return replace(best, status=Status.STOPPED)
        is_infeasible_after_rescaling = solution.status is Status.INFEASIBLE and pass_number > 0
        if not is_feasible and (best.has_point or is_infeasible_after_rescaling):
            return best

        units = _units_at(x)
        scaling, cost_size = _scaling_at(problem, solution, units)
        if not is_feasible:
            continue

        possible_gain = _first_order_gain(problem, solution, units)
        improvement = best.cost - solution.cost
        is_stationary = possible_gain <= max(tol.GAP * cost_size, tol.NOISE / first_scaling.cost)
        has_stalled = abs(improvement) <= tol.GAP / 10 * cost_size
        if is_stationary or has_stalled:
            return replace(solution, status=Status.LOCAL)
        if improvement < 0:
            return best
        if solution.status is Status.LOCAL and possible_gain <= tol.GAP / first_scaling.cost:
            best = solution
        else:
            best = replace(solution, status=Status.FEASIBLE)
    return best


def _units_at(x: Floats) -> Floats:
    """Each variable's size at x, kept away from zero."""
    if not x.any():
        return np.ones(len(x))
    sizes = np.abs(x)
    min_unit = max(MIN_UNIT_SHARE * min(sizes.max(), 1.0), tol.NOISE)
    return np.maximum(sizes, min_unit)


def _scaling_at(problem: Problem, solution: Solution, units: Floats) -> tuple[Scaling, float]:
    """Scale each function by how much it changes when every free variable moves by its unit.

    Returns:
        The scaling, and the size of the objective: that change plus its value without the constant.
    """
    objective = problem.objective
    moves = units * (problem.lower < problem.upper)
    cost_change = (abs(objective.jacobian(solution.x)) @ moves)[0]
    cost_size = float(cost_change + abs(solution.cost - objective.constant[0]))
    sizes = np.append(abs(problem.rows.jacobian(solution.x)) @ moves, cost_size)
    factors = 1 / np.where((sizes > 1 / tol.HUGE) & (sizes < tol.HUGE), sizes, 1.0)
    return Scaling(factors[:-1], float(factors[-1])), cost_size


def _first_order_gain(problem: Problem, solution: Solution, units: Floats) -> float:
    """How far the objective could still fall, to first order, if each variable moved by up to its unit.

    This adds the reduced costs times the possible moves, and the duals times their rows' slacks.
    """
    x = solution.x
    duals = solution.duals
    reduced_costs = problem.objective.gradient(x) + duals @ problem.rows.jacobian(x)
    moves = np.minimum(np.where(reduced_costs > 0, x - problem.lower, problem.upper - x), units)
    slacks = np.where(duals > 0, problem.row_upper - solution.values, solution.values - problem.row_lower)
    # Rows that leave a variable no interior get duals without limit, so mere rounding must not count.
    is_slack = np.isfinite(slacks) & (np.abs(slacks) > tol.STRICT_FACTOR * tolerances(problem.rows, x))
    with np.errstate(invalid="ignore"):
        return float(np.abs(reduced_costs) @ moves + np.abs(duals) @ np.abs(np.where(is_slack, slacks, 0)))
