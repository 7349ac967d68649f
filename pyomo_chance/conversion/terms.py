"""Flattening a Pyomo expression into its coefficients, and building it again from them.

An expression is a sum of terms. A term is a coefficient times one of three things: the constant one, a
component, or a nonlinear operation whose arguments are again such sums. Each coefficient is stored under the
path that leads to its term, which is the same in every scenario's model. For `3 * x + 2 * exp(5 * y) + 7`:

    (x,): 3        (exp,): 2        (exp, 0, y): 5        (CONSTANT_TERM,): 7

Here `x` and `y` stand for addresses, `exp` for an Operation, and 0 for its first argument. A term that some
scenario lacks simply has the coefficient zero there, so it does not matter that Pyomo drops a zero or a
factor of one.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

# Pairs of an Operation and the position of one of its arguments, followed by the term itself.
TermPath = tuple[Any, ...]

# One node for each `Operation.signature`, from which the operation can be built with other arguments.
Prototypes = dict[tuple[Any, ...], Any]

# In a path, this stands for the constant one.
CONSTANT_TERM = None


class Operation(NamedTuple):
    """Identifies a nonlinear operation, or a unit of measurement, regardless of the numbers in it.

    Attributes:
        name: The kind of operation.
        components: For each argument, the addresses of the components in it.
        occurrence: Counts, from 1, the operations in one sum that have the same name and components.
    """

    name: str
    components: tuple[frozenset[Any], ...]
    occurrence: int = 0

    @property
    def signature(self) -> tuple[Any, ...]:
        """What all occurrences have in common."""
        return self.name, self.components


class Flattener:
    """Flattens the expressions of one model.

    Args:
        addresses_by_id: The address of each variable, mutable Param and named expression, by its `id`.
        prototypes: Is given a node for each operation that it lacks.
    """

    def __init__(self, addresses_by_id: Mapping[int, Any], prototypes: Prototypes) -> None:
        self._addresses_by_id = addresses_by_id
        self._prototypes = prototypes

    def coefficients(self, expression: Any) -> dict[TermPath, float]:
        """Return the coefficient of each term in an expression, by its path.

        Raises:
            LookupError: With the name of a component that does not belong to the model.
        """
        coefficients: dict[TermPath, float] = {}
        occurrences = Counter[Operation]()
        stack = [(expression, 1.0)]
        while stack:
            node, factor = stack.pop()

            address = self._addresses_by_id.get(id(node))
            if address is not None:
                coefficients[(address,)] = coefficients.get((address,), 0.0) + factor
                continue

            constant = _constant_value(node)
            if constant is not None:
                coefficients[(CONSTANT_TERM,)] = coefficients.get((CONSTANT_TERM,), 0.0) + factor * constant
                continue

            summands = _weighted_summands(node)
            if summands is not None:
                stack += [(summand, factor * weight) for summand, weight in reversed(summands)]
                continue

            operation, arguments = self._flatten_operation(node)
            occurrences[operation] += 1
            operation = operation._replace(occurrence=occurrences[operation])
            coefficients[(operation,)] = factor
            for position, argument in enumerate(arguments):
                for path, coefficient in argument.items():
                    coefficients[(operation, position, *path)] = coefficient
        return coefficients

    def _flatten_operation(self, node: Any) -> tuple[Operation, list[dict[TermPath, float]]]:
        """Return the Operation that a node stands for, and the coefficients of each of its arguments."""
        if node.is_expression_type():
            arguments = [self.coefficients(argument) for argument in node.args]
            components = tuple(_addresses_in(argument) for argument in arguments)
            operation = Operation(_operation_name(node), components)
        elif node.is_component_type():
            raise LookupError(node.name)
        else:  # The node is a unit of measurement.
            arguments = []
            operation = Operation(str(node), ())
        self._prototypes.setdefault(operation.signature, node)
        return operation, arguments


def _operation_name(node: Any) -> str:
    """Name a node's operation, with the external function that it calls and an inequality's strictness."""
    external_function = getattr(node, "_fcn", None)
    function_name = getattr(external_function, "name", "")
    strictness = getattr(node, "strict", "")
    return f"{node.getname()} {function_name} {strictness}"


def _addresses_in(coefficients: dict[TermPath, float]) -> frozenset[Any]:
    """Return the addresses of the components in a flattened expression, at any depth."""
    # An address is a plain tuple. An Operation is a subclass of tuple, so `isinstance` would not do.
    return frozenset(path[-1] for path in coefficients if type(path[-1]) is tuple)


def _constant_value(node: Any) -> float | None:
    """Return the value of a number or a constant expression, and None for any other node."""
    if node.__class__ in native_types or not hasattr(node, "is_constant"):
        return float(node)
    if node.is_constant():
        return float(node())
    return None


def _weighted_summands(node: Any) -> list[tuple[Any, float]] | None:
    """Return a node as pairs of an argument and its constant weight, or None if it is no weighted sum."""
    if isinstance(node, SumExpression):
        return [(argument, 1.0) for argument in node.args]
    if isinstance(node, NegationExpression):
        return [(node.args[0], -1.0)]
    if isinstance(node, ProductExpression):
        left, right = node.args
        left_value = _constant_value(left)
        if left_value is not None:
            return [(right, left_value)]
        right_value = _constant_value(right)
        if right_value is not None:
            return [(left, right_value)]
    if isinstance(node, DivisionExpression):
        numerator, denominator = node.args
        divisor = _constant_value(denominator)
        if divisor is not None:
            return [(numerator, 1 / divisor)]
    return None


def build_expression(
    coefficients: Mapping[TermPath, Any], components: Mapping[Any, Any], prototypes: Prototypes
) -> Any:
    """Build the Pyomo expression that has these coefficients.

    Args:
        coefficients: By path. Each is a number, or an expression in RandomParams.
        components: The model's components by address.
        prototypes: As filled by the Flatteners of all scenarios.
    """
    outer_coefficients = {}
    # For each pair of an operation and a position, the coefficients of that argument.
    argument_coefficients: dict[TermPath, dict[TermPath, Any]] = {}
    for path, coefficient in coefficients.items():
        if len(path) == 1:
            outer_coefficients[path[0]] = coefficient
        else:
            argument_coefficients.setdefault(path[:2], {})[path[2:]] = coefficient

    summands = []
    for term, coefficient in outer_coefficients.items():
        if term is CONSTANT_TERM:
            summands.append(coefficient)
        elif isinstance(term, Operation):
            arguments = [
                build_expression(argument_coefficients[term, position], components, prototypes)
                for position in range(len(term.components))
            ]
            summands.append(coefficient * _apply_operation(prototypes[term.signature], arguments))
        else:
            summands.append(coefficient * components[term])
    if len(summands) == 1:
        return summands[0]
    return sum(summands)


def _apply_operation(prototype: Any, arguments: list[Any]) -> Any:
    """Return the prototype's operation on other arguments. A unit of measurement has none."""
    if not arguments:
        return prototype
    if isinstance(prototype, ProductExpression):
        # Pyomo has separate classes for a product of Params and for a Param times a variable. The operator
        # chooses the one that fits these arguments.
        return arguments[0] * arguments[1]
    return prototype.create_node_with_local_data(tuple(arguments))
