"""Is a function convex? Proofs by composition rules and eigenvalues, refutation by probing."""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints, tolerances as tol
from ..core.arrays import spread_sample
from .functions import Atoms, Functions, Terms
from .graph import Node, Tape
from .intervals import Interval, ranges
from .quadratic import hessian, is_semidefinite

Shape = tuple[Any, Any]
"""Whether something is known to be (convex, concave); one flag per scenario if it holds data."""

_PROBED_ROWS = 40
_PROBED_COLUMNS = 60
_PROBED_TERMS = 2000
_PROBE_RADII = (0.5, 2.0, 2.0, 2.0, 10.0, 10.0, 100.0, 1000.0)
_PROBE_STEP = 1e-4
_CLEARLY_NEGATIVE = 1e-3
"""Differences only estimate a Hessian, so an eigenvalue must be below minus this share of the largest."""


class Convexity(IntEnum):
    PROVEN = 0
    ASSUMED = 1
    REFUTED = 2


def classify(functions: Functions, lower: Floats, upper: Floats, probe: bool = True) -> Ints:
    """The `Convexity` of each row over a box."""
    classes = np.full(len(functions), int(Convexity.PROVEN))
    doubtful = np.zeros(len(functions), dtype=bool)  # These rows have an unproven term that is not quadratic.
    for terms in functions.terms:
        failed = ~convex_entries(terms, lower, upper)
        classes[terms.row[failed]] = Convexity.ASSUMED
        doubtful[terms.row[failed & ~terms.atoms.quadratic[terms.atom]]] = True
    for i in np.flatnonzero((classes == Convexity.ASSUMED) & ~doubtful):
        row = functions.take(np.array([i]))
        squares = tuple(t.select(t.atoms.quadratic[t.atom]) for t in row.terms)
        free = sp.diags_array(1.0 * (lower < upper)[: row.width])
        matrix = hessian(replace(row, terms=tuple(t for t in squares if len(t.row))))
        if is_semidefinite(sp.csr_array(free @ matrix @ free)):
            classes[i] = Convexity.PROVEN
        elif row.is_quadratic:
            classes[i] = Convexity.REFUTED
    rows = np.flatnonzero(classes == Convexity.ASSUMED)
    if probe and len(rows):
        rows = rows[spread_sample(len(rows), _PROBED_ROWS)]
        classes[rows[_has_negative_curvature(functions.take(rows), lower, upper)]] = Convexity.REFUTED
    return classes


def convex_entries(terms: Terms, lower: Floats, upper: Floats) -> Bools:
    """Which entries are convex on their own."""
    left, right = terms.atoms.pairs[terms.atom].T
    convex: Bools = (left == right) & (terms.weight > 0)
    for tape, entries, data in terms.by_atom():
        up, down = _Rules(tape, terms.lookup(lower), terms.lookup(upper), data).shapes[tape.roots[0]]
        convex[entries] = np.where(terms.weight[entries] > 0, up, down)
    return convex | (terms.weight == 0)


class _Rules:
    """The composition rules of convex analysis, applied from the leaves up."""

    def __init__(self, tape: Tape, lower: Any, upper: Any, data: Any) -> None:
        self.width = 1 + max(v.value for v in tape.variables)
        self.range: dict[Node, Interval] = ranges(tape, lower, upper, data)
        self.shapes: dict[Node, Shape] = {}
        for node in (*tape.features, *tape.variables, *tape.steps):
            self.shapes[node] = (np.True_, np.True_) if node.degree < 2 else self._shape(node)

    def _shape(self, node: Node) -> Shape:
        if node.op == "sum":
            parts = [self._times(a, c) for a, c in zip(node.args, node.value[1], strict=True)]
            return _all(p[0] for p in parts), _all(p[1] for p in parts)
        first, last = node.args[0], node.args[-1]
        if node.op == "mul":
            for factor, other in ((first, last), (last, first)):
                if not factor.degree:
                    return self._times(other, self.range[factor][0])
            return self._is_perspective(first, last) | self._is_perspective(last, first), np.False_
        if node.op in ("max", "min"):
            up, down = (a & b for a, b in zip(self.shapes[first], self.shapes[last], strict=True))
            return up & (node.op == "max"), down & (node.op == "min")
        if self._is_norm(node) or self._is_log_sum_exp(node):
            return np.True_, np.False_
        convex, concave, rising, falling = self._outer(node)
        up, down = self.shapes[first]
        return (
            convex & ((up & down) | (rising & up) | (falling & down)),
            concave & ((up & down) | (rising & down) | (falling & up)),
        )

    def _times(self, node: Node, factor: Any) -> Shape:
        up, down = self.shapes[node]
        zero = factor == 0
        return np.where(factor > 0, up, down) | zero, np.where(factor > 0, down, up) | zero

    def _outer(self, node: Node) -> tuple[Any, Any, Any, Any]:
        """Whether the function is convex, concave, rising, falling on its argument's range."""
        low, high = self.range[node.args[0]]
        positive, negative = low >= 0, high <= 0
        if node.op == "pow" and not node.args[1].degree:
            p = self.range[node.args[1]][0]
            even, odd = p % 2 == 0, p % 2 == 1
            positive = positive | ~(even | odd)  # A fractional power has no other domain.
            return (
                (positive & ((p >= 1) | (p <= 0))) | (even & ((p > 0) | negative)),
                (positive & (p >= 0) & (p <= 1)) | (odd & negative),
                (p > 0) & (positive | odd),
                (positive & (p < 0)) | (negative & even & (p > 0)),
            )
        yes, no = np.True_, np.False_
        return {
            "exp": (yes, no, yes, no),
            "log": (no, yes, yes, no),
            "abs": (yes, no, positive, negative),
            "cosh": (yes, no, positive, negative),
            "sinh": (positive, negative, yes, no),
            "tanh": (negative, positive, yes, no),
            "atan": (negative, positive, yes, no),
            "asinh": (negative, positive, yes, no),
        }.get(node.op, (no, no, no, no))

    def _summands(self, node: Node) -> list[Node] | None:
        """The variable parts of a sum all of whose coefficients are nonnegative."""
        if not node.degree:
            return [] if np.all(self.range[node][0] >= 0) else None
        if node.op == "sum" and min(node.value[0], *node.value[1]) < 0:
            return None
        if node.op == "sum" or (node.op == "mul" and not all(a.degree for a in node.args)):
            parts = [self._summands(a) for a in node.args]
            return None if None in parts else [n for part in parts for n in part or ()]
        return [node]

    def _is_norm(self, node: Node) -> bool:
        if node.op != "pow" or node.args[1].value != 0.5 or node.args[0].degree != 2:
            return False
        inner = node.args[0]
        parts = self._summands(inner)
        if parts is not None and all(p.op == "pow" for p in parts):
            return True
        if inner.op != "sum" or inner.value[0] < 0:
            return False
        atoms, entries = Atoms(inner.args), np.arange(len(inner.args))
        if not atoms.is_pair.all():
            return False
        terms = Terms(atoms, 0 * entries, entries, np.array(inner.value[1]))
        return is_semidefinite(hessian(Functions(np.zeros(1), sp.csr_array((1, self.width)), (terms,))))

    def _is_perspective(self, first: Node, second: Node) -> Any:
        """Whether their product is t * exp(affine / t) or affine^2 / t, for an affine t > 0."""
        if _is_power(first, -1) and _is_power(second, 2) and first.args[0].degree == second.degree - 1 == 1:
            return self.range[first.args[0]][0] > 0
        if first.degree == 1 and second.op == "exp" and _is_over(second.args[0], first):
            return self.range[first][0] > 0
        return np.False_

    def _is_log_sum_exp(self, node: Node) -> bool:
        parts = self._summands(node.args[0]) if node.op == "log" else None
        return parts is not None and all(p.op == "exp" and np.all(self.shapes[p.args[0]][0]) for p in parts)


def _is_power(node: Node, exponent: float) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value == exponent


def _is_over(node: Node, divisor: Node) -> bool:
    """Whether a node is an affine function divided by `divisor`."""
    if not node.degree or (_is_power(node, -1) and node.args[0] is divisor):
        return True
    if node.op == "sum":
        return all(_is_over(arg, divisor) for arg in node.args)
    return node.op == "mul" and any(
        (not a.degree and _is_over(b, divisor))
        or (a.degree == 1 and _is_power(b, -1) and b.args[0] is divisor)
        for a, b in (node.args, node.args[::-1])
    )


def _all(flags: Any) -> Any:
    return np.all(np.broadcast_arrays(*flags), axis=0)


def inner_point(lower: Floats, upper: Floats, share: Floats | float = 0.5, radius: float = 2.0) -> Floats:
    """A point inside a box, `share` of the way across its part within `radius` of the origin."""
    low = np.maximum(lower, np.minimum(upper, radius) - 2 * radius)
    high = np.minimum(upper, np.maximum(low + radius, radius))
    return low + share * (high - low)


def start_point(lower: Floats, upper: Floats) -> Floats:
    """An inner point off the centre of the box, where symmetric functions often have a kink or a saddle."""
    return inner_point(lower, upper, 0.6)


def point_across(lower: Floats, upper: Floats, share: Floats | float) -> Floats:
    """The point `share` of the way across a box, or across its inner part where it has no end."""
    with np.errstate(invalid="ignore"):
        across = lower + share * (upper - lower)
    return np.where(np.isfinite(across), across, inner_point(lower, upper, share))


def _has_negative_curvature(functions: Functions, lower: Floats, upper: Floats) -> Bools:
    """Rows whose Hessian, by differences of gradients, has a negative eigenvalue somewhere."""
    rng = np.random.default_rng(0)
    curved = replace(functions, linear=sp.csr_array(functions.linear.shape))
    found = np.zeros(len(functions), dtype=bool)
    affordable = sum(len(t.row) for t in functions.terms) <= _PROBED_TERMS
    for radius in _PROBE_RADII if affordable else ():
        x = inner_point(lower, upper, rng.uniform(0.05, 0.95, len(lower)), radius)
        used = np.unique(curved.jacobian(x).indices)
        used = rng.permutation(used[lower[used] < upper[used]])[:_PROBED_COLUMNS]
        if not len(used):
            break
        steps = _PROBE_STEP * np.minimum(radius, (upper - lower)[used])
        change = np.zeros((len(functions), len(used), len(used)))
        with np.errstate(all="ignore"):
            for k, column in enumerate(used):
                step = np.zeros(len(x))
                step[column] = steps[k]
                ahead, behind = (curved.jacobian(x + s).toarray()[:, used] for s in (step, -step))
                change[:, k] = (ahead - behind) * steps
            noise = tol.RELATIVE * np.abs(ahead * steps).max(axis=1)
            defined = np.isfinite(change).all(axis=(1, 2)) & np.isfinite(curved.values(x))
        values = np.linalg.eigvalsh(change[defined] + change[defined].transpose(0, 2, 1))
        negative = values[:, 0] < -_CLEARLY_NEGATIVE * np.abs(values).max(axis=1) - noise[defined]
        # Differences across a kink are not a Hessian, except for the sign of their diagonal.
        if functions.is_kinked:
            negative &= change[defined].diagonal(axis1=1, axis2=2).min(axis=1) < -noise[defined]
        found[defined] |= negative
    return found | _above_chords(curved, lower, upper)


def _above_chords(functions: Functions, lower: Floats, upper: Floats) -> Bools:
    """Rows that lie above one of their chords, as a concave kink does."""
    rng = np.random.default_rng(1)
    found = np.zeros(len(functions), dtype=bool)
    for radius in np.repeat([1.0, 10.0, 1000.0], 12):
        a, b = (inner_point(lower, upper, rng.uniform(0.01, 0.99, len(lower)), radius) for _ in "ab")
        first, last, middle = (functions.values(x) for x in (a, b, (a + b) / 2))
        with np.errstate(all="ignore"):
            slack = tol.VARIABLE * (np.abs(first) + np.abs(last)) + tol.ROUNDING
            found |= np.isfinite(middle) & (middle - (first + last) / 2 > slack)
    return found
