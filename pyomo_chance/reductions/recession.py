"""Two bounded programs that show whether a program is unbounded: its directions, and itself in a box."""

from dataclasses import replace

import numpy as np

from ..core import Floats
from ..program import Functions, Program, Stage


def in_box(program: Program, radius: float) -> Program:
    """No variable may go further than this from the point of its range that is nearest zero."""
    lower, upper, _ = program.columns
    centre = np.clip(0.0, lower, upper)
    low, high = (
        np.where(np.isinf(lower), centre - radius, lower),
        np.where(np.isinf(upper), centre + radius, upper),
    )
    return _within(program, low, high)


def recession(program: Program) -> Program:
    """Its feasible points are directions that keep every scenario feasible, and its cost is their slope.

    Variables of nonlinear terms stay where they are, and integer variables are relaxed.
    """
    core, recourse, (lower, upper, _) = program.core, program.recourse, program.columns
    free = ~np.pad(core.curved_columns, (0, len(lower) - core.width))
    for rows in program.random_rows:
        free[rows.variables(linear=False)] = False
    sides = [np.where(np.isinf(side), side, 0.0) for side in (core.row_lower, core.row_upper)]
    cone = replace(core.relaxed(), row_lower=sides[0], row_upper=sides[1])
    cone = replace(
        cone, objective=Functions.affine(core.objective.linear), rows=Functions.affine(core.rows.linear)
    )

    def stage(given: Stage) -> Stage:
        return replace(given, rows=given.rows.linear_terms(), integer=np.zeros(given.count, dtype=bool))

    directions = replace(
        program.on(program.scenarios),
        core=cone,
        chances=tuple(replace(c, rows=c.rows.linear_terms(), probability=1.0) for c in program.chances),
        robust=tuple(replace(c, rows=c.rows.linear_terms()) for c in program.robust),
        risks=tuple(
            replace(r, rows=r.rows.linear_terms(), rest=r.rest and r.rest.linear_terms())
            for r in program.risks
        ),
        recourse=recourse and replace(recourse, stage=stage(recourse.stage), elastic=stage(recourse.elastic)),
        start=None,
    )
    return _within(directions, -1.0 * (np.isinf(lower) & free), 1.0 * (np.isinf(upper) & free))


def _within(program: Program, lower: Floats, upper: Floats) -> Program:
    """The bounds are for all variables of both stages. The columns of risk measures stay free."""
    core, recourse, n = program.core, program.recourse, program.core.width
    core = core.within(
        np.where(program.is_risk, -np.inf, lower[:n]), np.where(program.is_risk, np.inf, upper[:n])
    )
    if recourse is not None:
        stage = replace(recourse.stage, lower=lower[n:], upper=upper[n:])
        elastic = replace(
            recourse.elastic, lower=np.append(lower[n:], 0.0), upper=np.append(upper[n:], np.inf)
        )
        recourse = replace(recourse, stage=stage, elastic=elastic)
    return replace(program, core=core, recourse=recourse)
