"""Turns compiled functions back into Pyomo expressions."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from ...program import Functions
from ...program.graph import Algebra
from ...program.numeric import ARITHMETIC, NONSMOOTH_VIA_ABS, SMOOTH_FUNCTIONS

# How each operation of the expression graph acts on Pyomo expressions. Max and min are written with abs.
PYOMO_ALGEBRA: Algebra = {
    **ARITHMETIC,
    **NONSMOOTH_VIA_ABS,
    **{name: getattr(pyo, name) for name in SMOOTH_FUNCTIONS},
}


def pyomo_expressions(functions: Functions, variables: Sequence[Any]) -> list[Any]:
    """Return one Pyomo expression for each function. `variables` has the Var of each column."""
    return functions.symbolic(PYOMO_ALGEBRA, variables, LinearExpression)


def compare_to_zero(body: Any, is_equality: bool) -> Any:
    """Return the Pyomo relation `body == 0` or `body <= 0`."""
    if is_equality:
        return body == 0
    return body <= 0
