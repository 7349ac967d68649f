"""Expression graphs over decision variables and random data.

A `Node` is one operation, and with the nodes below it one expression. A `Graph` creates the nodes, so that
equal expressions are the same object and can serve as dictionary keys. A `Tape` lists the nodes of some
expressions in evaluation order, and evaluates them in any `Algebra`: on arrays, on intervals, or on the
expression objects of a solver.

For example, `2 * d * exp(x) + 1` with a random `d` has five nodes:

    op      args        value           degree      random
    var                 column of x     1           no
    data                (param, column) 0           yes
    exp     var                         NONLINEAR   no
    mul     data, exp                   NONLINEAR   yes
    sum     mul         (1.0, (2.0,))   NONLINEAR   yes

A *feature* is a node that depends on random data and on no variable, such as `d` or `log(d) + 1`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

# The degree of every expression that is not a polynomial of degree two or less in the variables.
NONLINEAR = 3

# The meaning of each operation for one type of value, by the operation's name. "const" takes the number,
# "sum" takes (offset, coefficients, list of arguments), and all others take their arguments.
Algebra = Mapping[str, Callable[..., Any]]


class Node:
    """One operation of an expression graph.

    Attributes:
        op: "const", "var", "data", "sum", "mul", "pow", or the name of a function in `numeric`.
        args: The operands. A "const", "var" or "data" node has none.
        value: For "const", the number. For "var", the variable's column. For "data", the pair
            (random param, column of its sample array). For "sum", the pair (offset, coefficients) in
            `offset + sum(coefficients[i] * args[i])`. Otherwise None.
        order: A sort key that is larger than that of every operand.
        random: Whether the expression depends on random data.
        recourse: Whether the expression depends on a recourse variable.
        degree: The polynomial degree in the variables (0, 1 or 2), or `NONLINEAR`. Data count as constants.
    """

    __slots__ = ("args", "degree", "op", "order", "random", "recourse", "value")

    def __init__(self, op: str, args: tuple[Node, ...], value: Any, order: float) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.order = order
        self.random: bool = op == "data" or any(arg.random for arg in args)
        self.recourse: bool = any(arg.recourse for arg in args)
        self.degree: int = _degree(op, args)

    @property
    def is_feature(self) -> bool:
        """Whether the expression depends on random data and on no variable."""
        return self.random and not self.degree


def _degree(op: str, args: tuple[Node, ...]) -> int:
    """Return the polynomial degree of an operation in the variables, capped at `NONLINEAR`."""
    if op == "var":
        return 1
    max_degree = max((arg.degree for arg in args), default=0)
    if op == "sum" or not max_degree:
        return max_degree
    if op == "mul":
        return min(args[0].degree + args[1].degree, NONLINEAR)
    if op == "pow" and args[1].op == "const" and args[1].value == 2:
        return min(2 * max_degree, NONLINEAR)
    return NONLINEAR


class Graph:
    """A factory of nodes that creates each distinct expression only once.

    Attributes:
        one: The constant 1.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, tuple[Node, ...], Any], Node] = {}
        self.one = self.constant(1.0)

    def node(self, op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        """Return the node with this operation, operands and value, and create it if it is new."""
        key = (op, args, value)
        node = self._nodes.get(key)
        if node is None:
            node = Node(op, args, value, order=len(self._nodes))
            self._nodes[key] = node
        return node

    def variable(self, column: int, recourse: bool = False) -> Node:
        """Create a variable that differs from all others, even from one with the same column.

        Its column, `node.value`, may be changed until a `Rows` is built from it.
        """
        node = self.node("var", (), ("unique", len(self._nodes)))
        node.value = column
        node.recourse = recourse
        return node

    def constant(self, value: float) -> Node:
        """Return the node of a number."""
        return self.node("const", (), float(value))

    def product(self, a: Node, b: Node) -> Node:
        """Return `a * b` in a canonical form: `a * 1` is `a`, `a * a` is `a ** 2`, and `a * b` is `b * a`."""
        if a is self.one:
            return b
        if b is self.one:
            return a
        if a is b:
            return self.node("pow", (a, self.constant(2)))
        if a.order < b.order:
            return self.node("mul", (a, b))
        return self.node("mul", (b, a))


class Tape:
    """The nodes of some expressions, sorted so that each comes after its operands.

    Args:
        roots: The expressions.
        into_features: By default a feature such as `log(d)` is an input of the tape, whose value the caller
            supplies. If true, the tape computes it, and only "data" nodes are inputs.

    Attributes:
        features: The inputs that depend on data.
        variables: The "var" nodes.
        steps: All other nodes, in evaluation order.
    """

    def __init__(self, roots: Iterable[Node], into_features: bool = False) -> None:
        self.roots = tuple(roots)
        reached = set(self.roots)
        stack = list(reached)
        while stack:
            node = stack.pop()
            if into_features or not node.is_feature:
                new_args = set(node.args) - reached
                reached |= new_args
                stack.extend(new_args)

        nodes = sorted(reached, key=lambda node: node.order)
        if into_features:
            self.features = [node for node in nodes if node.op == "data"]
        else:
            self.features = [node for node in nodes if node.is_feature]
        self.variables = [node for node in nodes if node.op == "var"]
        inputs = {*self.features, *self.variables}
        self.steps = [node for node in nodes if node not in inputs]

    def run(self, algebra: Algebra, x: Any, data: Sequence[Any] | Any = ()) -> dict[Node, Any]:
        """Evaluate the tape, and return the value of every node.

        Args:
            algebra: The implementation of each operation.
            x: The values of the variables: an array, a list or a dict that is indexed by column.
            data: One value for each of `features`. It may be an array with one number per scenario.
        """
        values = {node: x[node.value] for node in self.variables}
        values.update(zip(self.features, data, strict=True))
        for node in self.steps:
            args = [values[arg] for arg in node.args]
            if node.op == "sum":
                values[node] = algebra["sum"](*node.value, args)
            elif node.op == "const":
                values[node] = algebra["const"](node.value)
            else:
                values[node] = algebra[node.op](*args)
        return values
