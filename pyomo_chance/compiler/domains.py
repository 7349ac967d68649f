"""Derives variable bounds from roots and logarithms, so that engines stay where these are defined.

For example, `log(2*x - d)` with a random `d` gives the bound `x >= max(d) / 2`.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..core import Floats, tolerances as tol
from ..program.forms import Form
from ..program.graph import NONLINEAR, Node, Tape
from .reader import Compiler


def narrow_to_domains(bounds: Floats, forms: Iterable[Form], compiler: Compiler) -> None:
    """Tighten bounds in place, so that each root and logarithm of one variable has a nonnegative argument.

    Args:
        bounds: A row (lower, upper, integer) for each column.
        forms: Forms that must be defined in every scenario.
        compiler: Gives the scenarios.
    """
    nonlinear_factors = set()
    for form in forms:
        for feature, factor in form.terms:
            if factor.degree == NONLINEAR and not (feature.random and factor.random):
                nonlinear_factors.add(factor)
    for argument in dict.fromkeys(_nonnegative_arguments(nonlinear_factors)):
        _narrow_to_nonnegative(bounds, argument, compiler)


def _nonnegative_arguments(expressions: set[Node]) -> Iterator[Node]:
    """Yield the linear arguments of the logarithms and fractional powers in some expressions."""
    for node in Tape(expressions).steps:
        is_root = node.op == "pow" and node.args[1].op == "const" and not node.args[1].value.is_integer()
        if (is_root or node.op == "log") and node.args[0].degree == 1:
            yield node.args[0]


def _narrow_to_nonnegative(bounds: Floats, argument: Node, compiler: Compiler) -> None:
    """Add the bound that `argument >= 0` implies, if the argument is `slope * variable + offset(data)`."""
    terms = compiler.forms.expand(argument).terms
    variable_terms = [(term, coefficient) for term, coefficient in terms.items() if term[1].degree]
    (feature, variable), slope = variable_terms[0]
    if len(variable_terms) > 1 or feature.random or variable.op != "var":
        return
    # Each scenario has its own recourse, which the data of the other scenarios do not bound.
    if argument.random and variable.recourse:
        return

    offset_terms = {term: coefficient for term, coefficient in terms.items() if not term[1].degree}
    offset = compiler.forms.to_node(Form(offset_terms))
    if not offset.random:
        min_offset = offset.value
    elif compiler.scenarios().mass.all():
        min_offset, _ = compiler.feature_range(offset)
    else:  # The minimum might come from a scenario with probability zero.
        return

    column = variable.value
    limit = min_offset / abs(slope)
    is_integer = bounds[column, 2]
    if is_integer:
        limit = np.floor(limit + tol.RELATIVE)
    if slope > 0:
        bounds[column, 0] = max(bounds[column, 0], 0.0 - limit)  # Unlike -limit, this is never -0.0.
    else:
        bounds[column, 1] = min(bounds[column, 1], limit)
