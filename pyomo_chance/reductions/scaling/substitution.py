"""Rewriting nonlinear atoms in the scaled variables `z = x / units`, without changing their structure.

The unit of a variable moves outwards through products and powers into the atom's coefficient, so a square
stays a square: with `x = 1024 * z`, the atom `x**2` becomes `1024**2` times `z**2`. An inner sum gives up a
factor too, so that its value is moderate. Other functions cannot, so `exp(x)` becomes `exp(1024 * z)`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Floats
from ...engines.scaling import TYPICAL_VARIABLE_SIZE, power_of_two
from ...program import Atoms
from ...program.graph import Node


class ScaledAtoms(NamedTuple):
    """Atoms in the scaled variables. Original atom i at x equals `factors[i]` times new atom i at z.

    `sizes` has the typical absolute value of each new atom.
    """

    atoms: Atoms
    factors: Floats
    sizes: Floats


@dataclass(frozen=True)
class _ScaledNode:
    """An expression as `factor * node` in the scaled variables, where the node's typical value is `size`."""

    factor: float
    node: Node
    size: float


class Substitution:
    """Substitutes `x = units * z` into atoms. Results are cached, so shared expressions stay shared.

    Args:
        units: The unit of each column.
        sizes: The typical size of each column in its new unit.
    """

    def __init__(self, units: Floats, sizes: Floats) -> None:
        self._units = units
        self._sizes = sizes
        self._scaled_atoms: dict[Atoms, ScaledAtoms] = {}
        self._scaled_nodes: dict[Node, _ScaledNode] = {}
        self._new_nodes: dict[tuple[object, ...], Node] = {}

    def scale_atoms(self, atoms: Atoms, feature_sizes: Mapping[Node, float]) -> ScaledAtoms:
        """Rewrite some atoms, given the typical size of each feature that they contain."""
        if atoms in self._scaled_atoms:
            return self._scaled_atoms[atoms]
        for feature, size in feature_sizes.items():
            self._scaled_nodes[feature] = _ScaledNode(factor=1.0, node=feature, size=size)

        # A product of two variables keeps its node. The loop overwrites the values of all other atoms.
        left, right = atoms.pairs.T
        factors = self._units[left] * self._units[right]
        sizes = self._sizes[left] * self._sizes[right]
        nodes = list(atoms.nodes)
        with np.errstate(all="ignore"):
            for index in atoms.tapes:
                scaled = self._scale_node(nodes[index])
                factors[index] = scaled.factor
                nodes[index] = scaled.node
                sizes[index] = scaled.size

        new_atoms = atoms if tuple(nodes) == atoms.nodes else Atoms(nodes)
        self._scaled_atoms[atoms] = ScaledAtoms(new_atoms, factors, sizes)
        return self._scaled_atoms[atoms]

    def _scale_node(self, node: Node) -> _ScaledNode:
        if node not in self._scaled_nodes:
            self._scaled_nodes[node] = self._substitute(node)
        return self._scaled_nodes[node]

    def _substitute(self, node: Node) -> _ScaledNode:
        """Rewrite one operation, after its operands."""
        if node.op == "var":
            return _ScaledNode(self._units[node.value], node, self._sizes[node.value])
        if node.op == "const":
            return _ScaledNode(1.0, node, abs(node.value))
        args = [self._scale_node(arg) for arg in node.args]
        arg_nodes = [arg.node for arg in args]
        first = args[0]
        last = args[-1]

        if node.op == "mul":
            return _ScaledNode(
                first.factor * last.factor, self._rebuild(node, arg_nodes), first.size * last.size
            )
        if node.op == "abs" or (node.op == "pow" and last.node.op == "const"):
            power = 1.0 if node.op == "abs" else last.node.value
            factor = np.float64(first.factor) ** power
            return _ScaledNode(factor, self._rebuild(node, arg_nodes), np.float64(first.size) ** power)
        if node.op == "sum":
            return self._substitute_sum(node, args)
        if node.op in ("max", "min"):
            size = max(arg.factor * arg.size for arg in args)
            # A feature must stay the input of the tape that it is, so it cannot take a factor.
            has_feature = any(arg.is_feature for arg in arg_nodes)
            unit = 1.0 if has_feature else _unit_for(size)
            new_args = [self._absorb_factor(arg, unit) for arg in args]
            return _ScaledNode(unit, self._rebuild(node, new_args), size / unit)
        new_args = [self._absorb_factor(arg, unit=1.0) for arg in args]
        return _ScaledNode(factor=1.0, node=self._rebuild(node, new_args), size=1.0)

    def _substitute_sum(self, node: Node, args: list[_ScaledNode]) -> _ScaledNode:
        """Rewrite a sum in a unit that suits its largest summand."""
        offset, coefficients = node.value
        weights = [coefficient * arg.factor for coefficient, arg in zip(coefficients, args, strict=True)]
        summand_sizes = [abs(weight) * arg.size for weight, arg in zip(weights, args, strict=True)]
        size = max(abs(offset), *summand_sizes)
        unit = _unit_for(size)
        value = (offset / unit, tuple(float(weight / unit) for weight in weights))
        return _ScaledNode(unit, self._rebuild(node, [arg.node for arg in args], value), size / unit)

    def _absorb_factor(self, scaled: _ScaledNode, unit: float) -> Node:
        """Return a single node for `scaled.factor * scaled.node / unit`."""
        node = scaled.node
        factor = float(scaled.factor / unit)
        if factor == 1:
            return node
        if node.op == "const":
            return self._rebuild(node, [], node.value * factor)
        if node.op == "sum":
            offset, coefficients = node.value
            value = (offset * factor, tuple(coefficient * factor for coefficient in coefficients))
            return self._rebuild(node, list(node.args), value)
        # Half a step in the order puts the new node after its operand and before the nodes that use it.
        return self._new_node("sum", (node,), (0.0, (factor,)), order=node.order + 0.5)

    def _rebuild(self, node: Node, args: list[Node], value: object = None) -> Node:
        """Return a node with the same operation and these operands and value: itself if they are its own."""
        if tuple(args) == node.args and value == node.value:
            return node
        return self._new_node(node.op, tuple(args), value, node.order)

    def _new_node(self, op: str, args: tuple[Node, ...], value: object, order: float) -> Node:
        return self._new_nodes.setdefault((op, args, value, order), Node(op, args, value, order))


def _unit_for(size: float) -> float:
    """Return the power of two in which a value of this size is near `TYPICAL_VARIABLE_SIZE`."""
    if 0 < size < np.inf:
        return float(power_of_two(size / TYPICAL_VARIABLE_SIZE))
    return 1.0
