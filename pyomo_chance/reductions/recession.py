"""Two bounded programs that show whether a program is unbounded: its directions, and itself in a box."""

from dataclasses import replace

import numpy as np

from ..core import Floats
from ..program import Functions, Problem, Program, Risk, Stage


def in_box(program: Program, radius: float) -> Program:
    """Replace each infinite bound by one at this distance from the variable's allowed value nearest zero."""
    lower, upper, _ = program.columns
    centre = np.clip(0.0, lower, upper)
    box_lower = np.where(np.isinf(lower), centre - radius, lower)
    box_upper = np.where(np.isinf(upper), centre + radius, upper)
    return _with_bounds(program, box_lower, box_upper)


def recession(program: Program) -> Program:
    """Return the program of recession directions, inside the unit box.

    Its feasible points are directions that keep every scenario feasible, and its cost is their slope.
    Variables of nonlinear terms stay where they are, and integer variables are relaxed.
    """
    lower, upper, _ = program.columns
    may_move = ~np.pad(program.core.nonlinear_columns, (0, len(lower) - program.core.width))
    for rows in program.random_rows:
        may_move[rows.variables(linear=False)] = False

    recourse = program.recourse
    if recourse is not None:
        recourse = replace(
            recourse, stage=_linear_stage(recourse.stage), elastic=_linear_stage(recourse.elastic)
        )
    chances = [
        replace(chance, rows=chance.rows.linear_terms(), probability=1.0) for chance in program.chances
    ]
    robust = [replace(constraint, rows=constraint.rows.linear_terms()) for constraint in program.robust]
    directions = replace(
        program.with_scenarios(program.scenarios),
        core=_cone(program.core),
        chances=tuple(chances),
        robust=tuple(robust),
        risks=tuple(_linear_risk(risk) for risk in program.risks),
        recourse=recourse,
        start=None,
    )
    return _with_bounds(directions, -1.0 * (np.isinf(lower) & may_move), 1.0 * (np.isinf(upper) & may_move))


def _cone(core: Problem) -> Problem:
    """Return the linear terms of a problem's continuous relaxation, with zero for each finite row bound."""
    return replace(
        core.relaxed(),
        objective=Functions.affine(core.objective.linear),
        rows=Functions.affine(core.rows.linear),
        row_lower=np.where(np.isinf(core.row_lower), core.row_lower, 0.0),
        row_upper=np.where(np.isinf(core.row_upper), core.row_upper, 0.0),
    )


def _linear_stage(stage: Stage) -> Stage:
    return replace(stage, rows=stage.rows.linear_terms(), integer=np.zeros(stage.num_recourse, dtype=bool))


def _linear_risk(risk: Risk) -> Risk:
    rest = None if risk.rest is None else risk.rest.linear_terms()
    return replace(risk, rows=risk.rows.linear_terms(), rest=rest)


def _with_bounds(program: Program, lower: Floats, upper: Floats) -> Program:
    """Set the bounds of the variables of both stages. The columns of risk measures stay free."""
    width = program.core.width
    first_lower = np.where(program.is_risk, -np.inf, lower[:width])
    first_upper = np.where(program.is_risk, np.inf, upper[:width])
    recourse = program.recourse
    if recourse is not None:
        stage = replace(recourse.stage, lower=lower[width:], upper=upper[width:])
        # The elastic stage has one more variable, for the largest violation.
        elastic_lower = np.append(lower[width:], 0.0)
        elastic_upper = np.append(upper[width:], np.inf)
        elastic = replace(recourse.elastic, lower=elastic_lower, upper=elastic_upper)
        recourse = replace(recourse, stage=stage, elastic=elastic)
    return replace(program, core=program.core.with_bounds(first_lower, first_upper), recourse=recourse)
