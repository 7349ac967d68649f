"""Interval arithmetic on expression graphs, for many scenarios at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import Algebra, Node, Tape
from .numeric import NUMPY

# The pair (lower end, upper end). Each end is a number or an array, and may be infinite.
Interval = tuple[Any, Any]


def multiply_bounds(a: Any, b: Any) -> Any:
    """Multiply two bounds elementwise, with the convention that 0 * inf is 0."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def interval_product(a: Interval, b: Interval) -> Interval:
    """Return the range of the product of two intervals."""
    corners = np.broadcast_arrays(
        multiply_bounds(a[0], b[0]),
        multiply_bounds(a[0], b[1]),
        multiply_bounds(a[1], b[0]),
        multiply_bounds(a[1], b[1]),
    )
    return np.min(corners, axis=0), np.max(corners, axis=0)


def _sum(offset: float, coefficients: Sequence[float], args: Sequence[Interval]) -> Interval:
    """Return the range of `offset + sum(coefficients[i] * args[i])`."""
    low: Any = offset
    high: Any = offset
    for coefficient, (arg_low, arg_high) in zip(coefficients, args, strict=True):
        if coefficient > 0:
            low = low + coefficient * arg_low
            high = high + coefficient * arg_high
        else:
            low = low + coefficient * arg_high
            high = high + coefficient * arg_low
    return low, high


def _abs(arg: Interval) -> Interval:
    low, high = arg
    return np.maximum(0.0, np.maximum(low, -high)), np.maximum(-low, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    """Return the range of `base ** exponent`, over the part of the base where that is defined."""
    min_exponent, max_exponent = exponent
    is_integer = (min_exponent == max_exponent) & (min_exponent == np.round(min_exponent))
    is_even = is_integer & (min_exponent % 2 == 0)

    # An even power depends only on |base|, and a fractional power is defined only for base >= 0.
    abs_low, abs_high = _abs(base)
    low = np.where(is_even, abs_low, np.where(is_integer, base[0], np.maximum(base[0], 0.0)))
    high = np.where(is_even, abs_high, np.where(is_integer, base[1], np.maximum(base[1], 0.0)))

    # Adding zero turns -0.0 into 0.0, whose negative powers are +inf.
    low = low + 0.0
    high = high + 0.0
    corners = np.broadcast_arrays(
        low**min_exponent, low**max_exponent, high**min_exponent, high**max_exponent
    )
    has_pole = (min_exponent < 0) & (low < 0) & (high >= 0)
    return (
        np.where(has_pole, -np.inf, np.min(corners, axis=0)),
        np.where(has_pole, np.inf, np.max(corners, axis=0)),
    )


def _monotone(name: str, domain: Interval = (-np.inf, np.inf)) -> Callable[[Interval], Interval]:
    """Return the function that applies the operation `name` to both ends, clipped to its domain.

    That gives the range of an increasing function, and the range with its ends swapped for a decreasing one.
    """
    function = NUMPY[name]
    return lambda arg: (function(np.clip(arg[0], *domain)), function(np.clip(arg[1], *domain)))


def _tan(arg: Interval) -> Interval:
    low, high = arg
    on_main_branch = (low > -np.pi / 2) & (high < np.pi / 2)
    return np.where(on_main_branch, np.tan(low), -np.inf), np.where(on_main_branch, np.tan(high), np.inf)


# Every operation that may be applied to variables, on intervals.
INTERVALS: Algebra = {
    **{name: _monotone(name) for name in ("exp", "sinh", "tanh", "atan", "asinh")},
    "const": lambda value: (np.float64(value), np.float64(value)),
    "sum": _sum,
    "mul": interval_product,
    "pow": _power,
    "abs": _abs,
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "log": _monotone("log", domain=(0.0, np.inf)),
    "asin": _monotone("asin", domain=(-1.0, 1.0)),
    "atanh": _monotone("atanh", domain=(-1.0, 1.0)),
    "acosh": _monotone("acosh", domain=(1.0, np.inf)),
    "acos": lambda arg: _monotone("acos", domain=(-1.0, 1.0))(arg)[::-1],
    "cosh": lambda arg: _monotone("cosh")(_abs(arg)),
    "sin": lambda arg: (np.float64(-1), np.float64(1)),
    "cos": lambda arg: (np.float64(-1), np.float64(1)),
    "tan": _tan,
}


def node_ranges(tape: Tape, lower: Any, upper: Any, data: Any = ()) -> dict[Node, Interval]:
    """Return, for every node of a tape, an interval that contains its values for `lower <= x <= upper`.

    Args:
        tape: The expressions.
        lower, upper: The bounds of the variables, indexed by column.
        data: One value, or one array over scenarios, for each of `tape.features`.
    """
    box = {node.value: (lower[node.value], upper[node.value]) for node in tape.variables}
    with np.errstate(all="ignore"):
        return tape.run(INTERVALS, box, [(value, value) for value in data])
