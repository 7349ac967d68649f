"""A relaxation in which huge penalties are merely large.

A cost of 1e9 on a shortage only says that there should be none, but it gives cuts that no engine can
hold. An optimum that pays none of the lowered penalties is an optimum of the model as it was written.
"""

import copy
from dataclasses import replace

import numpy as np

from ..core import Bools, Floats
from ..program import Program, Rows

# A unit cost counts as a huge penalty if it is above this multiple of the median unit cost.
HUGE_PENALTY = 1e5

# A huge penalty is lowered to this multiple of the median unit cost.
LOWERED_PENALTY = 1e3


def penalty_factors(program: Program) -> Floats:
    """Return, for each variable of a scaled program, the factor that lowers its huge penalty, or else 1."""
    lower = program.columns.lower
    padding = (0, len(lower) - program.core.width)
    objective = np.pad(program.core.objective.linear.toarray()[0], padding)
    is_risk = np.pad(program.is_risk, padding)
    unit_costs = np.abs(objective) * ~is_risk
    # Only a variable that cannot be negative, and that raises every cost it is in, gives a relaxation.
    may_lower = (lower == 0) & ~is_risk & (objective >= 0)

    # A variable also has a cost through each risk measure whose loss it is in.
    for risk in program.risks:
        rows = risk.rows
        terms = np.flatnonzero(_is_linear_term(rows))
        columns = rows.factor[terms] - 1
        coefficients = rows.coefficient[terms]
        is_random = rows.feature[terms] > 0
        may_lower[columns[(coefficients < 0) | is_random | (risk.direction != 1)]] = False
        sizes = np.abs(coefficients) * program.table(rows).feature_sizes[rows.feature[terms]]
        np.maximum.at(unit_costs, columns, abs(objective[risk.column]) * sizes)

    median = 1.0
    if unit_costs.any():
        median = np.quantile(unit_costs[unit_costs > 0], 0.5, method="lower")
    is_huge = may_lower & (unit_costs > HUGE_PENALTY * median)
    return np.where(is_huge, LOWERED_PENALTY * median / np.maximum(unit_costs, median), 1.0)


def with_lower_penalties(program: Program, factors: Floats) -> Program:
    """Multiply each variable's cost by its factor: in the objective, the losses and the recourse cost."""
    core = replace(program.core, objective=program.core.objective.in_units(factors[: program.core.width]))
    risks = []
    for risk in program.risks:
        rest = None if risk.rest is None else _lowered(risk.rest, factors)
        risks.append(replace(risk, rows=_lowered(risk.rows, factors), rest=rest))
    recourse = program.recourse
    if recourse is not None:
        rows = _lowered(recourse.stage.rows, factors, only_first_row=True)  # The first row is the cost.
        recourse = replace(recourse, stage=replace(recourse.stage, rows=rows))
    return replace(program, core=core, risks=tuple(risks), recourse=recourse)


def _is_linear_term(rows: Rows) -> Bools:
    """Return which terms have a single variable as their factor. Factor j + 1 is column j."""
    return (rows.factor > 0) & (rows.factor <= rows.width)


def _lowered(rows: Rows, factors: Floats, only_first_row: bool = False) -> Rows:
    """Return a copy of the rows with each linear term multiplied by its variable's factor."""
    is_changed = _is_linear_term(rows)
    if only_first_row:
        is_changed &= rows.row == 0
    lowered = copy.copy(rows)
    lowered.coefficient = rows.coefficient.copy()
    lowered.coefficient[is_changed] *= factors[rows.factor[is_changed] - 1]
    return lowered
