"""The evidence for `unbounded`: a feasible point, and a ray from it that is checked far out."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core import Floats, Status, tolerances as tol
from ..program import Outcome, Program
from ..program.check import clean_answer, recheck, with_risks
from ..program.feasibility import tolerances
from ..reductions.recession import in_box, recession

_RADII = (1e3, 1e6, 1e9)
"""The boxes in which a feasible point is looked for, in turn."""
_STEPS = 100.0 ** np.arange(8)
"""The lengths at which a ray is checked. The last is beyond `tol.FAR`."""
_AT_REST = (tol.INTERIOR, 1e-5, 0.05)
"""A variable that moves by less than such a share of the largest move may only be settling down."""

Solve = Callable[[Program], Outcome]
_Point = tuple[Floats, Floats | None]


def with_ray(program: Program, claim: Outcome, solve: Solve) -> Outcome:
    """The claim with a checked ray. Failing that it is FEASIBLE at some point, or else FAILED."""
    for radius in _RADII:
        if (inside := solve(in_box(program, radius))).x is not None:
            point = clean_answer(program, inside.x, inside.y)
            for ray in _directions(program, point, radius, solve):
                if _is_ray(program, point, ray):
                    return replace(claim, ray=ray[0])
            return Outcome(Status.FEASIBLE, claim.report, point[0], y=point[1])
    return Outcome(Status.FAILED, claim.report)


def _directions(program: Program, point: _Point, radius: float, solve: Solve) -> Iterator[_Point]:
    """The steepest one that suits all scenarios, and then the way in which the optimum follows its box."""
    has_switches = any(chance.switch is not None for chance in program.chances)
    if not has_switches and (steepest := solve(recession(program))).x is not None:
        yield from _cleaned(program, steepest.x, steepest.y)
    near = point
    for factor in (2.0, 4.0):
        if (wider := solve(in_box(program, factor * radius))).x is None:
            return
        far = clean_answer(program, wider.x, wider.y)
        yield from _cleaned(
            program, far[0] - near[0], None if far[1] is None or near[1] is None else far[1] - near[1]
        )
        near = far


def _cleaned(program: Program, x: Floats, y: Floats | None) -> Iterator[_Point]:
    """A direction without its moves towards a bound, and without ever more of its small ones."""
    (lower, upper, _), n = program.columns, program.core.width
    cone = np.where(np.isinf(lower), -np.inf, 0.0), np.where(np.isinf(upper), np.inf, 0.0)
    x = np.clip(x[:n], cone[0][:n], cone[1][:n]) * ~program.is_risk
    y = None if y is None else np.clip(y, cone[0][n:], cone[1][n:])
    largest = max(np.abs(x).max(initial=0.0), 0.0 if y is None else np.abs(y).max(initial=0.0))
    for least in (share * largest for share in _AT_REST if largest):
        yield x / largest * (np.abs(x) > least), None if y is None else y / largest * (np.abs(y) > least)


def _is_ray(program: Program, point: _Point, ray: _Point) -> bool:
    """Whether all points along it hold, and each step of a hundredfold gains no less than the last."""
    recourse, cost, gain = program.recourse, np.inf, 0.0
    if recourse is not None:  # Rational data let an integer point lie along any ray of the relaxation.
        continuous = replace(recourse.stage, integer=np.zeros(recourse.stage.count, dtype=bool))
        program = replace(program, recourse=replace(recourse, stage=continuous))
    for step in (0.0, *_STEPS):
        with np.errstate(all="ignore"):
            y = None if point[1] is None or ray[1] is None else point[1] + step * ray[1]
            x = with_risks(program, point[0] + step * ray[0], y)
            if program.core.cost(x) < -tol.HUGE:
                return True
            check = recheck(program, x, y)
        # A gain must be more than what the tolerances of the cost's own terms could explain.
        noise = tol.LENIENT * tolerances(program.core.objective, x)[0] * (step > 1)
        if not check.holds or cost - check.cost <= max(0.9 * gain, noise):
            return False
        cost, gain = check.cost, cost - check.cost if step > 1 else 0.0
    return True
