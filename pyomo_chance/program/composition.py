"""Proofs of convexity and concavity by the composition rules of convex analysis.

The rules are applied from the leaves of an expression up. For example, `f(g(x))` is convex if f is convex
and increasing on the range of a convex g. Ranges come from interval arithmetic, so `x ** 3` is convex where
`x >= 0`. Norms, log-sum-exp and two perspective functions, which the rules miss, are recognised by pattern.

An expression with data may be convex in some scenarios only, so each flag is a NumPy boolean or an array
with one boolean per scenario. False means "not proven".
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .atoms import Atoms, single_row_terms
from .functions import Functions
from .graph import Node, Tape
from .intervals import Interval, node_ranges
from .quadratic import hessian, is_semidefinite


class Curvature(NamedTuple):
    """Whether an expression is proven convex, and whether it is proven concave. An affine one is both."""

    convex: Any
    concave: Any


class _OuterFunction(NamedTuple):
    """What is proven of a function of one argument, on the range of that argument."""

    convex: Any = np.False_
    concave: Any = np.False_
    increasing: Any = np.False_
    decreasing: Any = np.False_


def proven_curvature(tape: Tape, lower: Any, upper: Any, data: Any) -> Curvature:
    """Apply the rules to a tape with one root, for `lower <= x <= upper` and the given feature values."""
    return _CompositionRules(tape, lower, upper, data).curvatures[tape.roots[0]]


class _CompositionRules:
    """One pass over a tape, which records the curvature of every node in `curvatures`."""

    def __init__(self, tape: Tape, lower: Any, upper: Any, data: Any) -> None:
        self._width = 1 + max(node.value for node in tape.variables)
        self._ranges: dict[Node, Interval] = node_ranges(tape, lower, upper, data)
        self.curvatures: dict[Node, Curvature] = {}
        affine = Curvature(convex=np.True_, concave=np.True_)
        for node in (*tape.features, *tape.variables, *tape.steps):
            if node.degree < 2:
                self.curvatures[node] = affine
            else:
                self.curvatures[node] = self._of_nonlinear_node(node)

    def _of_nonlinear_node(self, node: Node) -> Curvature:
        """Derive a node's curvature from that of its operands."""
        if node.op == "sum":
            return self._of_sum(node)
        if node.op == "mul":
            return self._of_product(*node.args)
        if node.op in ("max", "min"):
            first = self.curvatures[node.args[0]]
            last = self.curvatures[node.args[-1]]
            return Curvature(
                convex=first.convex & last.convex & (node.op == "max"),
                concave=first.concave & last.concave & (node.op == "min"),
            )
        if self._is_norm(node) or self._is_log_sum_exp(node):
            return Curvature(convex=np.True_, concave=np.False_)
        return self._of_composition(node)

    def _of_sum(self, node: Node) -> Curvature:
        _, coefficients = node.value
        parts = [self._of_multiple(arg, factor) for arg, factor in zip(node.args, coefficients, strict=True)]
        return Curvature(_all([part.convex for part in parts]), _all([part.concave for part in parts]))

    def _of_product(self, left: Node, right: Node) -> Curvature:
        if not left.degree:
            return self._of_multiple(right, self._lower_end(left))
        if not right.degree:
            return self._of_multiple(left, self._lower_end(right))
        is_perspective = self._is_perspective(left, right) | self._is_perspective(right, left)
        return Curvature(convex=is_perspective, concave=np.False_)

    def _of_multiple(self, node: Node, factor: Any) -> Curvature:
        """Return the curvature of `factor * node`, where the factor is a number or one per scenario."""
        convex, concave = self.curvatures[node]
        is_zero = factor == 0
        return Curvature(
            convex=np.where(factor > 0, convex, concave) | is_zero,
            concave=np.where(factor > 0, concave, convex) | is_zero,
        )

    def _of_composition(self, node: Node) -> Curvature:
        """Return the curvature of `outer(inner(x))`."""
        outer = self._outer_function(node)
        inner = self.curvatures[node.args[0]]
        is_affine = inner.convex & inner.concave
        keeps_convex = is_affine | (outer.increasing & inner.convex) | (outer.decreasing & inner.concave)
        keeps_concave = is_affine | (outer.increasing & inner.concave) | (outer.decreasing & inner.convex)
        return Curvature(convex=outer.convex & keeps_convex, concave=outer.concave & keeps_concave)

    def _outer_function(self, node: Node) -> _OuterFunction:
        """Describe a node's own function on the range of its first operand."""
        low, high = self._ranges[node.args[0]]
        nonnegative = low >= 0
        nonpositive = high <= 0
        if node.op == "pow" and not node.args[1].degree:
            return _power_function(self._lower_end(node.args[1]), nonnegative, nonpositive)
        if node.op == "exp":
            return _OuterFunction(convex=np.True_, increasing=np.True_)
        if node.op == "log":
            return _OuterFunction(concave=np.True_, increasing=np.True_)
        if node.op in ("abs", "cosh"):
            return _OuterFunction(convex=np.True_, increasing=nonnegative, decreasing=nonpositive)
        if node.op == "sinh":
            return _OuterFunction(convex=nonnegative, concave=nonpositive, increasing=np.True_)
        if node.op in ("tanh", "atan", "asinh"):
            return _OuterFunction(convex=nonpositive, concave=nonnegative, increasing=np.True_)
        return _OuterFunction()

    def _lower_end(self, node: Node) -> Any:
        """Return the lower end of a node's range. For a node without variables, that is its value."""
        return self._ranges[node][0]

    def _nonnegative_summands(self, node: Node) -> list[Node] | None:
        """Return the nodes with variables of which this one is a nonnegative combination plus a constant.

        Return None if any coefficient or constant is negative.
        """
        if not node.degree:
            if np.all(self._lower_end(node) >= 0):
                return []
            return None
        if node.op == "sum":
            offset, coefficients = node.value
            if min(offset, *coefficients) < 0:
                return None
        elif node.op != "mul" or all(arg.degree for arg in node.args):
            return [node]

        summands = []
        for arg in node.args:
            inner_summands = self._nonnegative_summands(arg)
            if inner_summands is None:
                return None
            summands.extend(inner_summands)
        return summands

    def _is_norm(self, node: Node) -> bool:
        """Whether a node is the root of a sum of squares, or of a semidefinite form plus a constant."""
        if node.op != "pow" or node.args[1].value != 0.5 or node.args[0].degree != 2:
            return False
        radicand = node.args[0]
        summands = self._nonnegative_summands(radicand)
        if summands is not None and all(summand.op == "pow" for summand in summands):
            return True

        if radicand.op != "sum":
            return False
        offset, coefficients = radicand.value
        if offset < 0:
            return False
        atoms = Atoms(radicand.args)
        if not atoms.is_pair.all():
            return False
        terms = single_row_terms(atoms, np.array(coefficients))
        return is_semidefinite(hessian(Functions(np.zeros(1), sp.csr_array((1, self._width)), (terms,))))

    def _is_log_sum_exp(self, node: Node) -> bool:
        """Whether a node is the log of a nonnegative combination of exponentials of convex functions."""
        if node.op != "log":
            return False
        summands = self._nonnegative_summands(node.args[0])
        if summands is None:
            return False
        return all(term.op == "exp" and np.all(self.curvatures[term.args[0]].convex) for term in summands)

    def _is_perspective(self, first: Node, second: Node) -> Any:
        """Whether `first * second` is `(1 / t) * affine**2` or `t * exp(affine / t)`, for an affine t > 0."""
        if _is_power(first, -1) and _is_power(second, 2) and first.args[0].degree == 1 and second.degree == 2:
            return self._lower_end(first.args[0]) > 0
        if first.degree == 1 and second.op == "exp" and _is_affine_over(second.args[0], divisor=first):
            return self._lower_end(first) > 0
        return np.False_


def _power_function(exponent: Any, nonnegative: Any, nonpositive: Any) -> _OuterFunction:
    """Describe `base ** exponent`, given whether the base is known to be nonnegative or nonpositive."""
    is_even = exponent % 2 == 0
    is_odd = exponent % 2 == 1
    # A fractional power is defined only for a nonnegative base.
    nonnegative = nonnegative | ~(is_even | is_odd)
    return _OuterFunction(
        convex=(nonnegative & ((exponent >= 1) | (exponent <= 0)))
        | (is_even & ((exponent > 0) | nonpositive)),
        concave=(nonnegative & (exponent >= 0) & (exponent <= 1)) | (is_odd & nonpositive),
        increasing=(exponent > 0) & (nonnegative | is_odd),
        decreasing=(nonnegative & (exponent < 0)) | (nonpositive & is_even & (exponent > 0)),
    )


def _is_power(node: Node, exponent: float) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value == exponent


def _is_reciprocal(node: Node, divisor: Node) -> bool:
    return _is_power(node, -1) and node.args[0] is divisor


def _is_affine_over(node: Node, divisor: Node) -> bool:
    """Whether a node is an affine function divided by an affine `divisor`. A constant is one too."""
    if not node.degree or _is_reciprocal(node, divisor):
        return True
    if node.op == "sum":
        return all(_is_affine_over(arg, divisor) for arg in node.args)
    if node.op != "mul":
        return False
    for factor, other in (node.args, node.args[::-1]):
        if not factor.degree and _is_affine_over(other, divisor):
            return True
        if factor.degree == 1 and _is_reciprocal(other, divisor):
            return True
    return False


def _all(flags: list[Any]) -> Any:
    """Return the elementwise conjunction of flags, each of which is one boolean or one per scenario."""
    return np.all(np.broadcast_arrays(*flags), axis=0)
