"""Interval arithmetic on expression graphs, for many scenarios at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import Algebra, Node, Tape
from .numeric import NUMPY

Interval = tuple[Any, Any]


def times(a: Any, b: Any) -> Any:
    """The product of two bounds, in which 0 * inf is 0."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def product(a: Interval, b: Interval) -> Interval:
    corners = np.broadcast_arrays(*(times(p, q) for p in a for q in b))
    return np.min(corners, axis=0), np.max(corners, axis=0)


def _sum(offset: float, coefficients: Sequence[float], args: Sequence[Interval]) -> Interval:
    low: Any = offset
    high: Any = offset
    for c, (a, b) in zip(coefficients, args, strict=True):
        low, high = (low + c * a, high + c * b) if c > 0 else (low + c * b, high + c * a)
    return low, high


def _abs(a: Interval) -> Interval:
    return np.maximum(0.0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    p = exponent[0]
    whole = (p == exponent[1]) & (p == np.round(p))
    even = whole & (p % 2 == 0)
    low, high = (
        np.where(even, size, np.where(whole, end, np.maximum(end, 0.0)))
        for size, end in zip(_abs(base), base, strict=True)
    )
    corners = np.broadcast_arrays(*((b + 0.0) ** e for b in (low, high) for e in exponent))
    pole = (p < 0) & (low < 0) & (high >= 0)
    return (np.where(pole, -np.inf, np.min(corners, axis=0)), np.where(pole, np.inf, np.max(corners, axis=0)))


def _rising(name: str, start: float = -np.inf, end: float = np.inf) -> Callable[..., Interval]:
    return lambda a: (NUMPY[name](np.clip(a[0], start, end)), NUMPY[name](np.clip(a[1], start, end)))


def _tan(a: Interval) -> Interval:
    one_branch = (a[0] > -np.pi / 2) & (a[1] < np.pi / 2)
    return np.where(one_branch, np.tan(a[0]), -np.inf), np.where(one_branch, np.tan(a[1]), np.inf)


INTERVALS: Algebra = {
    **{name: _rising(name) for name in ("exp", "sinh", "tanh", "atan", "asinh")},
    "const": lambda v: (np.float64(v), np.float64(v)),
    "sum": _sum,
    "mul": product,
    "pow": _power,
    "abs": _abs,
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "log": _rising("log", 0.0),
    "asin": _rising("asin", -1.0, 1.0),
    "atanh": _rising("atanh", -1.0, 1.0),
    "acosh": _rising("acosh", 1.0),
    "acos": lambda a: _rising("acos", -1.0, 1.0)(a)[::-1],
    "cosh": lambda a: _rising("cosh")(_abs(a)),
    "sin": lambda a: (np.float64(-1), np.float64(1)),
    "cos": lambda a: (np.float64(-1), np.float64(1)),
    "tan": _tan,
}


def ranges(tape: Tape, lower: Any, upper: Any, data: Any = ()) -> dict[Node, Interval]:
    """An interval around every node's values as x moves in its box."""
    box = {v.value: (lower[v.value], upper[v.value]) for v in tape.variables}
    with np.errstate(all="ignore"):
        return tape.run(INTERVALS, box, [(d, d) for d in data])
