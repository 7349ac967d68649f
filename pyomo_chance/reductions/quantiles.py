"""A chance constraint on one row `h(x) + f(data) <= 0` is the row `h(x) + quantile of f <= 0`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import unit_vector
from ..program import Functions, Program, RandomConstraint, Rows
from .base import Reduced, cut_back


def write_quantiles(program: Program) -> Reduced:
    if not any(_is_quantile(program, chance) for chance in program.chances):
        return Reduced(program)
    return Reduced(program.derived(_with_quantiles), partial(cut_back, program))


def at_levels(program: Program, levels: Mapping[RandomConstraint, float]) -> Program:
    """A program whose quantile rows hold for these values of `f`, in place of the quantiles."""
    constants = program.core.rows.constant.copy()
    for chance, level in levels.items():
        constants[program.quantile_rows[chance]] = level
    return replace(program, core=replace(program.core, rows=replace(program.core.rows, constant=constants)))


def _is_quantile(program: Program, chance: RandomConstraint) -> bool:
    rows, width = chance.rows, program.core.width
    is_single = len(rows) == 1 and chance.switch is None and rows.width <= width
    return is_single and bool(rows.has_fixed_left_side(width)[0])


def _with_quantiles(program: Program) -> Program:
    written, core = [c for c in program.chances if _is_quantile(program, c)], program.core
    levels = [program.scenarios.quantile(program.table(c.rows).constants[0], c.probability) for c in written]
    rows = Functions.stack([_left_side(chance.rows) for chance in written])
    places = {chance: len(core.rows) + i for i, chance in enumerate(written)}
    return replace(
        program,
        core=core.with_rows(replace(rows, constant=np.array(levels))),
        row_names=(*program.row_names, *(chance.rows.names[0] for chance in written)),
        chances=tuple(chance for chance in program.chances if chance not in places),
        quantile_rows=places,
    )


def _left_side(rows: Rows) -> Functions:
    first = np.zeros(1, dtype=np.intp)
    return rows.instantiate(unit_vector(len(rows.offsets), 0)[:, None], first, first)
