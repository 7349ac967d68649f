"""The forms of Pyomo's nonlinear operators: division, powers, functions, max, min and conditions.

In this module `owner` describes the component that holds the expression, for error messages.
"""

import math
from typing import Any

from pyomo.common.numeric_types import value
from pyomo.core import expr as pe

from ..core import ModelError, UnsupportedModelError
from ..program.forms import Form, FormAlgebra
from ..program.numeric import DATA_FUNCTIONS, NUMPY


def constant_form(number: Any, forms: FormAlgebra, owner: str) -> Form:
    """Return the form of a number, or raise a ModelError if it is not one."""
    try:
        return forms.constant(float(number))
    except (TypeError, ValueError):
        raise ModelError(f"{owner} contains {number!r}. Use numbers only.") from None


def nonlinear_form(node: Any, args: list[Form], forms: FormAlgebra, owner: str) -> Form:
    """Return the form of a nonlinear Pyomo expression node, given the forms of its arguments.

    Raises:
        UnsupportedModelError: If the node is discontinuous in the variables, or an external function of
            anything but constants.
    """
    if isinstance(node, pe.DivisionExpression):
        return _quotient(node, args, forms, owner)
    if isinstance(node, pe.PowExpression):
        return forms.power(*args)
    if isinstance(node, pe.MaxExpression):
        return extremum("max", args, forms)
    if isinstance(node, pe.MinExpression):
        return extremum("min", args, forms)
    if isinstance(node, pe.UnaryFunctionExpression):
        form = _unary_function(node.getname(), args[0], forms)
        if form is not None:
            return form
    if isinstance(node, pe.Expr_ifExpression):
        condition, then, otherwise = args
        return _if_then_else(condition, then, otherwise, forms)
    if isinstance(node, pe.RelationalExpression) and not any(arg.has_variables for arg in args):
        return _condition(node, args, forms)
    if isinstance(node, pe.ExternalFunctionExpression) and None not in map(forms.constant_value, args):
        return constant_form(value(node), forms, owner)
    raise UnsupportedModelError(
        f"{owner} contains '{node}', which no method can handle: it jumps as the "
        "variables change, or is an external function. Model it with integer variables and "
        "linear constraints, or with Pyomo's own smooth functions."
    )


def extremum(op: str, args: list[Form], forms: FormAlgebra) -> Form:
    """Return the "max" or "min" of some forms, as a balanced binary tree so that the graph stays shallow."""
    half = len(args) // 2
    if not half:
        return args[0]
    return forms.apply(op, extremum(op, args[:half], forms), extremum(op, args[half:], forms))


def _quotient(node: Any, args: list[Form], forms: FormAlgebra, owner: str) -> Form:
    """Return a quotient as the product with the divisor's inverse."""
    dividend, divisor = args
    number = forms.constant_value(divisor)
    if number == 0:
        raise ModelError(f"{owner} divides by '{node.args[1]}', which is zero. Change its value.")
    if number is None:
        inverse = forms.power(divisor, forms.constant(-1.0))
    else:
        inverse = forms.constant(1 / number)
    return forms.multiply(dividend, inverse)


def _unary_function(name: str, arg: Form, forms: FormAlgebra) -> Form | None:
    """Apply one of Pyomo's functions by its name. Return None if it is not supported for this argument."""
    if name == "sqrt":
        return forms.power(arg, forms.constant(0.5))
    if name == "log10":
        return forms.scale(forms.apply("log", arg), 1 / math.log(10))
    is_discontinuous = name in DATA_FUNCTIONS and arg.has_variables
    if is_discontinuous or name not in NUMPY:
        return None
    return forms.apply(name, arg)


def _condition(node: Any, args: list[Form], forms: FormAlgebra) -> Form:
    """Return a comparison without variables as a form that is 1 where it holds and 0 elsewhere."""
    if isinstance(node, pe.EqualityExpression):
        return forms.apply("eq", *args)
    if len(args) == 2:
        return _less_than(args[0], args[1], node.strict, forms)
    lower, body, upper = args
    above_lower = _less_than(lower, body, node.strict[0], forms)
    below_upper = _less_than(body, upper, node.strict[1], forms)
    return forms.multiply(above_lower, below_upper)


def _less_than(left: Form, right: Form, strict: bool, forms: FormAlgebra) -> Form:
    op = "lt" if strict else "le"
    return forms.apply(op, left, right)


def _if_then_else(condition: Form, then: Form, otherwise: Form, forms: FormAlgebra) -> Form:
    """Return the form of an `Expr_if`."""
    number = forms.constant_value(condition)
    if number is not None:
        return then if number else otherwise
    if not (then.has_variables or otherwise.has_variables):
        return forms.apply("if", condition, then, otherwise)
    # As a factor of 0 or 1, the condition is an ordinary random coefficient, and linear branches stay linear.
    opposite = forms.subtract(forms.constant(1.0), condition)
    return forms.add((forms.multiply(condition, then), forms.multiply(opposite, otherwise)))
