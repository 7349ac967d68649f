"""A relaxation in which huge penalties are merely large.

A price of 1e9 on a shortage only says that there should be none, but it gives cuts that no engine can
hold. An optimum that pays none of the lowered penalties is an optimum of the model as it was written.
"""

import copy
from dataclasses import replace

import numpy as np

from ..core import Floats
from ..program import Program, Rows

_HUGE, _LARGE = 1e5, 1e3
"""A price above the first multiple of the median price is lowered to the second."""


def price_factors(program: Program) -> Floats:
    """For each variable of a scaled program, what its price may be multiplied by. That is mostly one."""
    (lower, _, _), objective = program.columns, program.core.objective.linear
    prices = np.pad(objective.toarray()[0], (0, len(lower) - program.core.width))
    # Only a variable that cannot be negative, and that raises every cost it is in, gives a relaxation.
    fits, weights = lower == 0, np.abs(prices)
    fits[: program.core.width] &= ~program.is_risk
    fits, prices = (
        fits & (prices >= 0),
        weights * np.pad(~program.is_risk, (0, len(lower) - program.core.width)),
    )
    for risk in program.risks:
        rows = risk.rows
        at = np.flatnonzero((rows.factor > 0) & (rows.factor <= rows.width))
        columns, sizes = rows.factor[at] - 1, rows.coefficient[at]
        fits[columns[(sizes < 0) | (rows.feature[at] > 0) | (risk.direction != 1)]] = False
        sizes = np.abs(sizes) * program.table(rows).feature_sizes[rows.feature[at]]
        np.maximum.at(prices, columns, weights[risk.column] * sizes)
    usual = np.quantile(prices[prices > 0], 0.5, method="lower") if prices.any() else 1.0
    return np.where(fits & (prices > _HUGE * usual), _LARGE * usual / np.maximum(prices, usual), 1.0)


def with_lower_prices(program: Program, factors: Floats) -> Program:
    def lowered(given: Rows, only_cost: bool = False) -> Rows:
        rows, is_linear = copy.copy(given), (given.factor > 0) & (given.factor <= given.width)
        at = np.flatnonzero(is_linear & ((given.row == 0) | (not only_cost)))
        rows.coefficient = given.coefficient.copy()
        rows.coefficient[at] *= factors[given.factor[at] - 1]
        return rows

    core, recourse = program.core, program.recourse
    if recourse is not None:
        recourse = replace(recourse, stage=replace(recourse.stage, rows=lowered(recourse.stage.rows, True)))
    risks = tuple(replace(r, rows=lowered(r.rows), rest=r.rest and lowered(r.rest)) for r in program.risks)
    core = replace(core, objective=core.objective.in_units(factors[: core.width]))
    return replace(program, core=core, risks=risks, recourse=recourse)
