"""Values and gradients of expression graphs in NumPy, for many scenarios at once.

Each input of a tape is a number, or an array with one number per scenario. The results broadcast.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Algebra, Node, Tape


def weighted_sum(offset: float, coefficients: Sequence[float], args: Sequence[Any]) -> Any:
    """Return `offset + sum(coefficients[i] * args[i])`, for any values that support `+` and `*`."""
    total: Any = offset
    for coefficient, arg in zip(coefficients, args, strict=True):
        if coefficient == 1:
            total = total + arg
        else:
            total = total + coefficient * arg
    return total


class _SmoothFunction(NamedTuple):
    """A differentiable function of one argument. `derivative` takes the argument and the function's value."""

    function: Callable[..., Any]
    derivative: Callable[[Any, Any], Any]


# The differentiable functions of one argument, by the name of their operation.
SMOOTH_DEFINITIONS = {
    "exp": _SmoothFunction(np.exp, lambda arg, value: value),
    "log": _SmoothFunction(np.log, lambda arg, value: 1 / arg),
    "sin": _SmoothFunction(np.sin, lambda arg, value: np.cos(arg)),
    "cos": _SmoothFunction(np.cos, lambda arg, value: -np.sin(arg)),
    "tan": _SmoothFunction(np.tan, lambda arg, value: 1 + value * value),
    "sinh": _SmoothFunction(np.sinh, lambda arg, value: np.cosh(arg)),
    "cosh": _SmoothFunction(np.cosh, lambda arg, value: np.sinh(arg)),
    "tanh": _SmoothFunction(np.tanh, lambda arg, value: 1 - value * value),
    "asin": _SmoothFunction(np.arcsin, lambda arg, value: 1 / np.sqrt(1 - arg * arg)),
    "acos": _SmoothFunction(np.arccos, lambda arg, value: -1 / np.sqrt(1 - arg * arg)),
    "atan": _SmoothFunction(np.arctan, lambda arg, value: 1 / (1 + arg * arg)),
    "asinh": _SmoothFunction(np.arcsinh, lambda arg, value: 1 / np.sqrt(arg * arg + 1)),
    "acosh": _SmoothFunction(np.arccosh, lambda arg, value: 1 / np.sqrt(arg * arg - 1)),
    "atanh": _SmoothFunction(np.arctanh, lambda arg, value: 1 / (1 - arg * arg)),
}

# The names of the differentiable functions.
SMOOTH_FUNCTIONS = tuple(SMOOTH_DEFINITIONS)

# The names of the functions that are continuous but have a kink.
NONSMOOTH_FUNCTIONS = ("abs", "max", "min")

# The part of an algebra that Python's operators provide.
ARITHMETIC: Algebra = {"const": float, "sum": weighted_sum, "mul": operator.mul, "pow": operator.pow}

# The nonsmooth functions, for a modelling library that has `abs` but no `max` or `min`.
NONSMOOTH_VIA_ABS: Algebra = {
    "abs": abs,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}

# The discontinuous functions, which may be applied to data but not to variables.
DATA_FUNCTIONS: Algebra = {
    "floor": np.floor,
    "ceil": np.ceil,
    "le": lambda a, b: 1.0 * (a <= b),
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
    "if": np.where,
}

# Every operation, on NumPy numbers and arrays.
NUMPY: Algebra = {
    **ARITHMETIC,
    **DATA_FUNCTIONS,
    **{name: definition.function for name, definition in SMOOTH_DEFINITIONS.items()},
    "const": np.float64,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
}


def evaluate(tape: Tape, x: Any, data: Any = ()) -> list[Any]:
    """Return the value of each root of a tape, with NaN outside a function's domain.

    `x` and `data` are the inputs of `Tape.run`.
    """
    with np.errstate(all="ignore"):
        values = tape.run(NUMPY, x, data)
    return [values[root] for root in tape.roots]


def gradient(tape: Tape, x: Any, data: Any = ()) -> tuple[Any, list[Any]]:
    """Differentiate a tape with one root by reverse-mode automatic differentiation.

    Returns:
        The root's value, and its partial derivative for each of `tape.variables`. At a kink these form a
        subgradient.
    """
    (root,) = tape.roots
    with np.errstate(all="ignore"):
        values = tape.run(NUMPY, x, data)
        # A node's adjoint is the derivative of the root with respect to that node.
        adjoints: dict[Node, Any] = {root: 1.0}
        for node in reversed(tape.steps):
            if not node.degree:
                continue
            adjoint = adjoints[node]
            is_finite = np.isfinite(adjoint).all()
            for arg, partial in zip(node.args, _partial_derivatives(node, values), strict=True):
                if not arg.degree:
                    continue
                contribution = adjoint * partial
                if not is_finite:
                    # Taking inf * 0 as 0 gives a norm the subgradient 0 at its apex.
                    contribution = np.where(partial == 0, 0, contribution)
                if arg in adjoints:
                    adjoints[arg] = adjoints[arg] + contribution
                else:
                    adjoints[arg] = contribution
    return values[root], [adjoints[variable] for variable in tape.variables]


def _partial_derivatives(node: Node, values: dict[Node, Any]) -> Sequence[Any]:
    """Return the derivative of one operation with respect to each of its operands."""
    if node.op == "sum":
        _, coefficients = node.value
        return coefficients
    first = values[node.args[0]]
    last = values[node.args[-1]]
    result = values[node]
    if node.op == "mul":
        return last, first
    if node.op == "pow":
        by_base = last * first ** (last - 1)
        if not node.args[1].degree:
            return by_base, 0.0
        return by_base, result * np.log(first)
    if node.op == "abs":
        return (np.sign(first),)
    if node.op in ("max", "min"):
        first_is_active = 1.0 * (first == result)
        return first_is_active, 1 - first_is_active
    return (SMOOTH_DEFINITIONS[node.op].derivative(first, result),)
