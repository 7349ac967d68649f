"""Expression graphs over decision variables and random data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

NONLINEAR = 3
"""The degree of anything that is not a polynomial of degree two or less."""


class Node:
    """One operation. Equal expressions of one `Graph` are the same object.

    `value` is the number of a "const", the column of a "var", the (param, column) of a
    "data" node, and the (offset, coefficients) of a "sum".
    """

    __slots__ = ("args", "degree", "op", "order", "random", "recourse", "value")

    def __init__(self, op: str, args: tuple[Node, ...], value: Any, order: float) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.order = order
        self.random: bool = op == "data" or any(a.random for a in args)
        self.recourse: bool = any(a.recourse for a in args)
        self.degree: int = _degree(op, args)

    @property
    def is_feature(self) -> bool:
        """Whether this is a function of the random data alone."""
        return self.random and not self.degree


def _degree(op: str, args: tuple[Node, ...]) -> int:
    if op == "var":
        return 1
    highest = max((a.degree for a in args), default=0)
    if op == "sum" or not highest:
        return highest
    if op == "mul":
        return min(args[0].degree + args[1].degree, NONLINEAR)
    if op == "pow" and args[1].op == "const" and args[1].value == 2:
        return min(2 * highest, NONLINEAR)
    return NONLINEAR


class Graph:
    """Makes nodes, each distinct expression once."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, tuple[Node, ...], Any], Node] = {}
        self.one = self.constant(1.0)

    def node(self, op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        key = (op, args, value)
        node = self._nodes.get(key)
        if node is None:
            node = self._nodes[key] = Node(op, args, value, len(self._nodes))
        return node

    def variable(self, column: int, recourse: bool = False) -> Node:
        """A new variable. Its column may be changed until rows are laid out."""
        node = self.node("var", (), ("unique", len(self._nodes)))
        node.value, node.recourse = column, recourse
        return node

    def constant(self, value: float) -> Node:
        return self.node("const", (), float(value))

    def product(self, a: Node, b: Node) -> Node:
        if a is self.one:
            return b
        if b is self.one:
            return a
        if a is b:
            return self.node("pow", (a, self.constant(2)))
        return self.node("mul", (a, b) if a.order < b.order else (b, a))


Algebra = Mapping[str, Callable[..., Any]]
"""What each operation means for one kind of value. "sum" takes (offset, coefficients, args)."""


class Tape:
    """The nodes under some roots, in an order in which they can be computed.

    Features are leaves, listed in `features`, unless `into_features` is set.
    """

    def __init__(self, roots: Iterable[Node], into_features: bool = False) -> None:
        self.roots = tuple(roots)
        seen = set(self.roots)
        stack = list(seen)
        while stack:
            node = stack.pop()
            if into_features or not node.is_feature:
                fresh = set(node.args) - seen
                seen |= fresh
                stack.extend(fresh)
        nodes = sorted(seen, key=lambda n: n.order)
        self.features = [n for n in nodes if n.op == "data" or (n.is_feature and not into_features)]
        self.variables = [n for n in nodes if n.op == "var"]
        leaves = {*self.features, *self.variables}
        self.steps = [n for n in nodes if n not in leaves]

    def run(self, algebra: Algebra, x: Any, data: Sequence[Any] | Any = ()) -> dict[Node, Any]:
        """Every node's value, given `x[column]` and one value per entry of `features`."""
        values = {n: x[n.value] for n in self.variables}
        values.update(zip(self.features, data, strict=True))
        for node in self.steps:
            args = [values[a] for a in node.args]
            if node.op == "sum":
                values[node] = algebra["sum"](*node.value, args)
            elif node.op == "const":
                values[node] = algebra["const"](node.value)
            else:
                values[node] = algebra[node.op](*args)
        return values
