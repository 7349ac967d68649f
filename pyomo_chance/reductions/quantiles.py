"""Quantile rows: a chance constraint on one row `h(x) + f(data) <= 0` is `h(x) + quantile of f <= 0`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import unit_vector
from ..program import Functions, Program, RandomConstraint, Rows
from .base import Reduced, without_added_columns


def write_quantiles(program: Program) -> Reduced:
    """Replace each chance constraint of the form `h(x) + f(data) <= 0` by an ordinary row of the core."""
    if not any(_is_quantile(program, chance) for chance in program.chances):
        return Reduced(program)
    return Reduced(program.derived(_with_quantiles), partial(without_added_columns, program))


def at_levels(program: Program, levels: Mapping[RandomConstraint, float]) -> Program:
    """Return a program whose quantile rows have these values of `f` in place of the quantiles."""
    constants = program.core.rows.constant.copy()
    for chance, level in levels.items():
        constants[program.quantile_rows[chance]] = level
    rows = replace(program.core.rows, constant=constants)
    return replace(program, core=replace(program.core, rows=rows))


def _is_quantile(program: Program, chance: RandomConstraint) -> bool:
    """Whether a chance constraint is one row, without recourse and without random coefficients."""
    width = program.core.width
    if len(chance.rows) != 1 or chance.switch is not None or chance.rows.width > width:
        return False
    return bool(chance.rows.has_fixed_left_side(width)[0])


def _with_quantiles(program: Program) -> Program:
    """Return the program with its quantile rows appended to the core's rows."""
    written = [chance for chance in program.chances if _is_quantile(program, chance)]
    quantiles = []
    for chance in written:
        random_part = program.table(chance.rows).constants[0]
        quantiles.append(program.scenarios.quantile(random_part, chance.probability))
    left_sides = Functions.stack([_left_side(chance.rows) for chance in written])
    positions = {chance: len(program.core.rows) + i for i, chance in enumerate(written)}
    return replace(
        program,
        core=program.core.with_rows(replace(left_sides, constant=np.array(quantiles))),
        row_names=(*program.row_names, *(chance.rows.names[0] for chance in written)),
        chances=tuple(chance for chance in program.chances if chance not in positions),
        quantile_rows=positions,
    )


def _left_side(rows: Rows) -> Functions:
    """Return h: the row with all its random features at zero. The first feature is the constant one."""
    features = unit_vector(len(rows.feature_offsets), 0)[:, None]
    first = np.zeros(1, dtype=np.intp)
    return rows.instantiate(features, first, first)
