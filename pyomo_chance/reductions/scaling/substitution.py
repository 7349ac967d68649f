"""Nonlinear atoms as functions of `x / units`, with the same structure and with moderate inner values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...core import Floats
from ...engines.scaling import TYPICAL, power_of_two
from ...program import Atoms
from ...program.graph import Node


@dataclass(frozen=True)
class _Scaled:
    """An expression is `factor * node` in the new variables, where the node has about this size."""

    factor: float
    node: Node
    size: float


class Substitution:
    """Factors move outwards through products and powers, so a square stays a square.

    Args:
        sizes: Those of the variables in their new units.
    """

    def __init__(self, units: Floats, sizes: Floats) -> None:
        self._units, self._sizes = units, sizes
        self._scaled: dict[Node, _Scaled] = {}
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._atoms: dict[Atoms, tuple[Atoms, Floats, Floats]] = {}

    def atoms(self, atoms: Atoms, features: Mapping[Node, float]) -> tuple[Atoms, Floats, Floats]:
        """The new atoms, the factor that each has given up, and their sizes. `features` has the data's."""
        if atoms not in self._atoms:
            self._scaled.update((node, _Scaled(1.0, node, size)) for node, size in features.items())
            left, right = atoms.pairs.T
            factors, sizes = self._units[left] * self._units[right], self._sizes[left] * self._sizes[right]
            nodes = list(atoms.nodes)
            with np.errstate(all="ignore"):
                for i in atoms.tapes:
                    scaled = self._of(nodes[i])
                    factors[i], nodes[i], sizes[i] = scaled.factor, scaled.node, scaled.size
            self._atoms[atoms] = (atoms if tuple(nodes) == atoms.nodes else Atoms(nodes), factors, sizes)
        return self._atoms[atoms]

    def _of(self, node: Node) -> _Scaled:
        if node not in self._scaled:
            self._scaled[node] = self._substituted(node)
        return self._scaled[node]

    def _substituted(self, node: Node) -> _Scaled:
        if node.op == "var":
            return _Scaled(self._units[node.value], node, self._sizes[node.value])
        if node.op == "const":
            return _Scaled(1.0, node, abs(node.value))
        args = [self._of(arg) for arg in node.args]
        first, last, inner = args[0], args[-1], [arg.node for arg in args]
        if node.op == "mul":
            return _Scaled(first.factor * last.factor, self._like(node, inner), first.size * last.size)
        if node.op == "abs" or (node.op == "pow" and last.node.op == "const"):
            power = 1.0 if node.op == "abs" else last.node.value
            size = np.float64(first.size) ** power
            return _Scaled(np.float64(first.factor) ** power, self._like(node, inner), size)
        if node.op == "sum":
            offset, coefficients = node.value
            weights = [c * arg.factor for c, arg in zip(coefficients, args, strict=True)]
            size = max(abs(offset), *(abs(w) * arg.size for w, arg in zip(weights, args, strict=True)))
            unit = _unit(size)
            value = (offset / unit, tuple(float(w / unit) for w in weights))
            return _Scaled(unit, self._like(node, inner, value), size / unit)
        if node.op in ("max", "min"):
            size = max(arg.factor * arg.size for arg in args)
            # A function of the data alone must stay the leaf that it is, so it cannot take a factor.
            unit = 1.0 if any(arg.is_feature for arg in inner) else _unit(size)
            return _Scaled(unit, self._like(node, [self._whole(arg, unit) for arg in args]), size / unit)
        return _Scaled(1.0, self._like(node, [self._whole(arg, 1.0) for arg in args]), 1.0)

    def _whole(self, scaled: _Scaled, unit: float) -> Node:
        """One node for the expression divided by a unit."""
        node, factor = scaled.node, float(scaled.factor / unit)
        if factor == 1:
            return node
        if node.op == "const":
            return self._like(node, [], node.value * factor)
        if node.op == "sum":
            value = (node.value[0] * factor, tuple(c * factor for c in node.value[1]))
            return self._like(node, list(node.args), value)
        return self._node("sum", (node,), (0.0, (factor,)), node.order + 0.5)

    def _like(self, node: Node, args: list[Node], value: object = None) -> Node:
        if tuple(args) == node.args and value == node.value:
            return node
        return self._node(node.op, tuple(args), value, node.order)

    def _node(self, op: str, args: tuple[Node, ...], value: object, order: float) -> Node:
        return self._nodes.setdefault((op, args, value, order), Node(op, args, value, order))


def _unit(size: float) -> float:
    return float(power_of_two(size / TYPICAL)) if 0 < size < np.inf else 1.0
