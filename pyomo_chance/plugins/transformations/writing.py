"""Compiled functions as Pyomo expressions again."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from ...program import Functions
from ...program.graph import Algebra
from ...program.numeric import ARITHMETIC, BY_ABS, SMOOTH_FUNCTIONS

_PYOMO: Algebra = {**ARITHMETIC, **BY_ABS, **{name: getattr(pyo, name) for name in SMOOTH_FUNCTIONS}}


def expressions(functions: Functions, variables: Sequence[Any]) -> list[Any]:
    return functions.symbolic(_PYOMO, variables, LinearExpression)
