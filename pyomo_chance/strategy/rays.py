"""The evidence for `unbounded`: a feasible point, and a ray from it that is checked far out."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core import Floats, Status, tolerances as tol
from ..program import Outcome, Program
from ..program.check import check_solution, clean_solution, with_exact_risks
from ..program.feasibility import tolerances
from ..reductions.recession import in_box, recession

NO_RAY = "The objective kept improving, so the model may be unbounded, but no ray shows that."

# A feasible point is looked for in boxes of these radii, in turn.
BOX_RADII = (1e3, 1e6, 1e9)
# A ray is checked at these lengths. The last is beyond `tol.UNBOUNDED_SIZE`.
RAY_LENGTHS = 100.0 ** np.arange(8)
# A variable that moves by less than such a share of the largest move may only be settling down.
NEGLIGIBLE_MOVES = (tol.INTERIOR_POINT, 1e-5, 0.05)

Solve = Callable[[Program], Outcome]


class Vector(NamedTuple):
    """A point or a direction: its first-stage part, and its recourse part with a row for each scenario."""

    x: Floats
    y: Floats | None


def with_ray(program: Program, outcome: Outcome, solve: Solve) -> Outcome:
    """Look for the ray that proves an UNBOUNDED outcome.

    Args:
        solve: Solves the auxiliary programs.

    Returns:
        The outcome with its ray. Without a ray the status is FEASIBLE, or FAILED if there is no point either.
    """
    for radius in BOX_RADII:
        point = _optimum_in_box(program, radius, solve)
        if point is None:
            continue
        for direction in _directions(program, point, radius, solve):
            if _is_ray(program, point, direction):
                return replace(outcome, ray=direction.x)
        return Outcome(Status.FEASIBLE, outcome.report, point.x, y=point.y)
    return Outcome(Status.FAILED, outcome.report)


def _optimum_in_box(program: Program, radius: float, solve: Solve) -> Vector | None:
    outcome = solve(in_box(program, radius))
    if outcome.x is None:
        return None
    return Vector(*clean_solution(program, outcome.x, outcome.y))


def _directions(program: Program, point: Vector, radius: float, solve: Solve) -> Iterator[Vector]:
    """Yield the steepest direction that suits all scenarios, then the optimum's moves as its box grows."""
    has_switched_blocks = any(chance.switch is not None for chance in program.chances)
    if not has_switched_blocks:
        steepest = solve(recession(program))
        if steepest.x is not None:
            yield from _cleaned(program, Vector(steepest.x, steepest.y))
    near = point
    for growth in (2.0, 4.0):
        far = _optimum_in_box(program, growth * radius, solve)
        if far is None:
            return
        y_move = None if far.y is None or near.y is None else far.y - near.y
        yield from _cleaned(program, Vector(far.x - near.x, y_move))
        near = far


def _cleaned(program: Program, direction: Vector) -> Iterator[Vector]:
    """Yield a direction normalised, without its moves towards a bound and ever more of its small moves."""
    lower, upper, _ = program.columns
    width = program.core.width
    min_move = np.where(np.isinf(lower), -np.inf, 0.0)
    max_move = np.where(np.isinf(upper), np.inf, 0.0)
    x = np.clip(direction.x[:width], min_move[:width], max_move[:width]) * ~program.is_risk
    largest = np.abs(x).max(initial=0.0)
    y = direction.y
    if y is not None:
        y = np.clip(y, min_move[width:], max_move[width:])
        largest = max(largest, np.abs(y).max(initial=0.0))
    if not largest:
        return
    for share in NEGLIGIBLE_MOVES:
        threshold = share * largest
        y_part = None if y is None else y / largest * (np.abs(y) > threshold)
        yield Vector(x / largest * (np.abs(x) > threshold), y_part)


def _is_ray(program: Program, point: Vector, direction: Vector) -> bool:
    """Whether all points along it are feasible, and each hundredfold step gains about as much as the last."""
    recourse = program.recourse
    if recourse is not None:
        # Rational data let an integer point lie along any ray of the relaxation.
        continuous = replace(recourse.stage, integer=np.zeros(recourse.stage.num_recourse, dtype=bool))
        program = replace(program, recourse=replace(recourse, stage=continuous))
    last_cost = np.inf
    last_gain = 0.0
    for length in (0.0, *RAY_LENGTHS):
        with np.errstate(all="ignore"):
            y = None if point.y is None or direction.y is None else point.y + length * direction.y
            x = with_exact_risks(program, point.x + length * direction.x, y)
            if program.core.cost(x) < -tol.HUGE:
                return True
            check = check_solution(program, x, y)
        gain = last_cost - check.cost
        min_gain = 0.0
        if length > 1:
            # A gain must be more than what the tolerances of the cost's own terms could explain.
            noise = tol.LENIENT_FACTOR * tolerances(program.core.objective, x)[0]
            min_gain = max(0.9 * last_gain, noise)
            last_gain = gain
        if not check.is_feasible or gain <= min_gain:
            return False
        last_cost = check.cost
    return True
