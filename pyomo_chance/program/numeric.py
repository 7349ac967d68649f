"""Values and gradients of expression graphs in NumPy, for many scenarios at once."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import Algebra, Node, Tape


def weighted_sum(offset: float, coefficients: Sequence[float], args: Sequence[Any]) -> Any:
    total: Any = offset
    for coefficient, arg in zip(coefficients, args, strict=True):
        total = total + (arg if coefficient == 1 else coefficient * arg)
    return total


ARITHMETIC: Algebra = {"const": float, "sum": weighted_sum, "mul": operator.mul, "pow": operator.pow}
"""The part of an algebra that Python's operators provide."""

BY_ABS: Algebra = {
    "abs": abs,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}
"""The kinked functions, for a modelling library that has only `abs`."""

# Each smooth function with its derivative, given the argument a and the value v.
_SMOOTH: dict[str, tuple[Callable[..., Any], Callable[[Any, Any], Any]]] = {
    "exp": (np.exp, lambda a, v: v),
    "log": (np.log, lambda a, v: 1 / a),
    "sin": (np.sin, lambda a, v: np.cos(a)),
    "cos": (np.cos, lambda a, v: -np.sin(a)),
    "tan": (np.tan, lambda a, v: 1 + v * v),
    "sinh": (np.sinh, lambda a, v: np.cosh(a)),
    "cosh": (np.cosh, lambda a, v: np.sinh(a)),
    "tanh": (np.tanh, lambda a, v: 1 - v * v),
    "asin": (np.arcsin, lambda a, v: 1 / np.sqrt(1 - a * a)),
    "acos": (np.arccos, lambda a, v: -1 / np.sqrt(1 - a * a)),
    "atan": (np.arctan, lambda a, v: 1 / (1 + a * a)),
    "asinh": (np.arcsinh, lambda a, v: 1 / np.sqrt(a * a + 1)),
    "acosh": (np.arccosh, lambda a, v: 1 / np.sqrt(a * a - 1)),
    "atanh": (np.arctanh, lambda a, v: 1 / (1 - a * a)),
}
SMOOTH_FUNCTIONS = tuple(_SMOOTH)
KINKED_FUNCTIONS = ("abs", "max", "min")

DATA_FUNCTIONS: Algebra = {
    "floor": np.floor,
    "ceil": np.ceil,
    "le": lambda a, b: 1.0 * (a <= b),
    "lt": lambda a, b: 1.0 * (a < b),
    "eq": lambda a, b: 1.0 * (a == b),
    "if": np.where,
}
"""Discontinuous functions, which may be applied to data but not to variables."""

NUMPY: Algebra = {
    **ARITHMETIC,
    **DATA_FUNCTIONS,
    **{name: function for name, (function, _) in _SMOOTH.items()},
    "const": np.float64,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
}


def evaluate(tape: Tape, x: Any, data: Any = ()) -> list[Any]:
    """The value of each root; NaN outside a function's domain."""
    with np.errstate(all="ignore"):
        values = tape.run(NUMPY, x, data)
    return [values[root] for root in tape.roots]


def gradient(tape: Tape, x: Any, data: Any = ()) -> tuple[Any, list[Any]]:
    """The value of a tape's one root and its (sub)gradient, in the order of `tape.variables`."""
    (root,) = tape.roots
    with np.errstate(all="ignore"):
        values = tape.run(NUMPY, x, data)
        adjoint: dict[Node, Any] = {root: 1.0}
        for node in reversed(tape.steps):
            if not node.degree:
                continue
            seed = adjoint[node]
            finite = np.isfinite(seed).all()
            for arg, partial in zip(node.args, _partials(node, values), strict=True):
                if arg.degree:
                    # Taking inf * 0 as 0 gives a norm the subgradient 0 at its apex.
                    share = seed * partial if finite else np.where(partial == 0, 0, seed * partial)
                    adjoint[arg] = adjoint[arg] + share if arg in adjoint else share
    return values[root], [adjoint[v] for v in tape.variables]


def _partials(node: Node, values: dict[Node, Any]) -> Sequence[Any]:
    if node.op == "sum":
        return node.value[1]
    a, b, v = values[node.args[0]], values[node.args[-1]], values[node]
    if node.op == "mul":
        return b, a
    if node.op == "pow":
        return b * a ** (b - 1), v * np.log(a) if node.args[1].degree else 0.0
    if node.op == "abs":
        return (np.sign(a),)
    if node.op in ("max", "min"):
        first = 1.0 * (a == v)
        return first, 1 - first
    return (_SMOOTH[node.op][1](a, v),)
