"""A program in moderate numbers, for a search whose big-M rows and cuts no engine can scale on its own."""

import copy
from dataclasses import replace

import numpy as np

from ..core import Floats, tolerances as tol
from ..core.arrays import spread_sample
from ..engines.scaling import column_units, row_scales
from ..program import Functions, Outcome, Program, RandomConstraint, Risk, Rows, Stage
from .base import Reduced

_SAMPLED_SCENARIOS = 5
_NARROW = 100.0
"""A variable whose range is this many times smaller than the rows call for keeps its unit."""


def rescale(program: Program) -> Reduced:
    """A linear program gets larger units for its variables, and a nonlinear objective gets a weight."""
    objective = program.core.objective
    weight = float(row_scales(objective)[0]) if objective.terms else 1.0
    units = _units(program)
    if weight == 1 and (units == 1).all():
        return Reduced(program)
    scaled, first = program if (units == 1).all() else _in_units(program, units), program.core.width
    core = replace(scaled.core, objective=scaled.core.objective.scaled(np.array([weight])))

    def invert(found: Outcome) -> Outcome:
        x = None if found.x is None else _from_units(found.x[:first], units[:first])
        y = None if found.y is None else _from_units(found.y, units[first:])
        ray = None if found.ray is None else found.ray[:first] * units[:first]
        multipliers = None if found.multipliers is None else found.multipliers / weight
        return replace(found, x=x, y=y, bound=found.bound / weight, ray=ray, multipliers=multipliers)

    return Reduced(replace(scaled, core=core, sign=program.sign / weight), invert, is_optional=True)


def _from_units(values: Floats, units: Floats) -> Floats:
    """What the search tree's tolerance has left of a zero must not grow with the unit."""
    return np.where((np.abs(values) > tol.TREE) | (units == 1), values, 0.0) * units


def _units(program: Program) -> Floats:
    """One unit for the continuous variables, if the chance rows call for large values of them."""
    parts = [program.core, *([program.recourse.stage] if program.recourse else [])]
    lower, upper, integer = (np.hstack([getattr(p, n) for p in parts]) for n in ("lower", "upper", "integer"))
    if not (program.is_linear and program.chances):
        return np.ones(len(lower))
    scenarios = spread_sample(program.scenarios.size, _SAMPLED_SCENARIOS)
    rows = Functions.stack([program.table(c.rows).take(scenarios).all_functions() for c in program.chances])
    slopes = np.zeros(len(rows))
    np.maximum.at(slopes, rows.entry_rows, np.abs(rows.linear.data) * ~integer[rows.linear.indices])
    telling = (slopes > 0) & (rows.constant != 0)
    size = float(np.median(np.abs(rows.constant[telling]) / slopes[telling])) if telling.any() else 0.0
    return column_units(size * (~integer & (upper - lower > size / _NARROW)))


def _in_units(program: Program, units: Floats) -> Program:
    """Its x and y, times the units, are those of the given program. Its cost is the same."""
    recourse, first = program.recourse, program.core.width

    def rows(given: Rows, divisor: float = 1.0) -> Rows:
        scaled, factors = copy.copy(given), np.pad(units, 1, constant_values=1.0)
        scaled.coefficient = given.coefficient * factors[given.factor] / divisor
        return scaled

    def constraint(given: RandomConstraint) -> RandomConstraint:
        return replace(given, rows=rows(given.rows), recovery=given.recovery and constraint(given.recovery))

    def stage(given: Stage) -> Stage:
        own = np.append(units[first:], 1.0)[: given.count]  # An elastic stage has one more column.
        return replace(given, rows=rows(given.rows), lower=given.lower / own, upper=given.upper / own)

    def risk(given: Risk) -> Risk:
        unit = float(units[given.column])
        rest = None if given.rest is None else rows(given.rest, unit)
        return replace(given, rows=rows(given.rows, unit), multiple=given.multiple / unit, rest=rest)

    if recourse is not None:
        # The rows still bound the links. Their exact values are set in the model's own units.
        recourse = replace(recourse, stage=stage(recourse.stage), elastic=stage(recourse.elastic), links=None)
    return replace(
        program.on(program.scenarios),
        core=program.core.in_units(units[:first]),
        chances=tuple(map(constraint, program.chances)),
        robust=tuple(map(constraint, program.robust)),
        risks=tuple(map(risk, program.risks)),
        recourse=recourse,
        start=None,
    )
