"""A local optimum by Ipopt. Its tolerances are absolute, so the problem is rescaled at its answers."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Floats, Status, tolerances as tol
from ...engines import Settings, Solution, ipopt
from ...engines.scaling import Scaling
from ...program import Problem
from ...program.curvature import start_point
from ...program.feasibility import tolerances

_MOST_PASSES = 5
_LEAST_UNIT = 1e-3
"""No variable is measured in less than this share of the largest, or of one."""


def solve_locally(problem: Problem, settings: Settings, start: Floats | None) -> Solution:
    """LOCAL at a stationary point, FEASIBLE at another feasible one, and otherwise FAILED or STOPPED."""
    x = start_point(problem.lower, problem.upper) if start is None else start
    units, best = np.ones(problem.width), Solution(Status.FAILED)
    scaling = first = Scaling.of(problem)
    for _ in range(_MOST_PASSES):
        found = scaling.solve(problem, partial(ipopt.solve, settings=settings, start=x, units=units))
        if not found.has_point or np.abs(found.x).max() > tol.FARTHEST:
            return replace(best, status=Status.FEASIBLE) if found.has_point and best.has_point else best
        x, holds = found.x, problem.holds(found.x, 5 * tol.STRICT)
        if found.status is Status.STOPPED:
            return found if holds else replace(best, status=Status.STOPPED)
        if not holds and (best.has_point or (found.status is Status.INFEASIBLE and scaling is not first)):
            break
        units = np.maximum(
            np.abs(x), max(_LEAST_UNIT * min(np.abs(x).max(), 1.0), tol.NOISE) if x.any() else 1.0
        )
        scaling, size = _scaling_at(problem, found, units)
        if holds:
            gap, gain = _first_order_gain(problem, found, units), best.cost - found.cost
            if gap <= max(tol.GAP * size, tol.NOISE / first.cost) or abs(gain) <= tol.GAP / 10 * size:
                return replace(found, status=Status.LOCAL)
            if gain < 0:
                break
            nearly = found.status is Status.LOCAL and gap <= tol.GAP / first.cost
            best = replace(found, status=Status.LOCAL if nearly else Status.FEASIBLE)
    return best


def _scaling_at(problem: Problem, found: Solution, units: Floats) -> tuple[Scaling, float]:
    """Measure each function by what a move of one unit changes it. Also gives that size of the cost."""
    moves, objective = units * (problem.lower < problem.upper), problem.objective
    size = float((abs(objective.jacobian(found.x)) @ moves)[0] + abs(found.cost - objective.constant[0]))
    sizes = np.append(abs(problem.rows.jacobian(found.x)) @ moves, size)
    factors = 1 / np.where((sizes > 1 / tol.HUGE) & (sizes < tol.HUGE), sizes, 1.0)
    return Scaling(factors[:-1], float(factors[-1])), size


def _first_order_gain(problem: Problem, found: Solution, units: Floats) -> float:
    """What a move of one unit in each variable could still gain."""
    x, duals = found.x, found.duals
    reduced = problem.objective.gradient(x) + duals @ problem.rows.jacobian(x)
    room = np.minimum(np.where(reduced > 0, x - problem.lower, problem.upper - x), units)
    slack = np.where(duals > 0, problem.row_upper - found.values, found.values - problem.row_lower)
    # Rows that leave a variable no interior get multipliers without limit, so mere rounding must not count.
    counts = np.isfinite(slack) & (np.abs(slack) > tol.STRICT * tolerances(problem.rows, x))
    with np.errstate(invalid="ignore"):
        return float(np.abs(reduced) @ room + np.abs(duals) @ np.abs(np.where(counts, slack, 0)))
