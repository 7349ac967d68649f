"""Finding and replacing the risk measures inside a Pyomo expression."""

from collections.abc import Mapping
from typing import Any

from pyomo.common.numeric_types import value
from pyomo.core.expr import (
    DivisionExpression,
    ExpressionReplacementVisitor,
    NegationExpression,
    ProductExpression,
    is_fixed,
)

from .risk import RiskExpression
from .traversal import expression_nodes


def has_risk(expr: Any) -> bool:
    """Whether an expression has a risk measure in it."""
    return any(isinstance(node, RiskExpression) for node in expression_nodes(expr))


def sign_in(expr: Any, risk: RiskExpression) -> float:
    """Return the sign of a risk measure's factor in an expression, or 0 if it is not there."""
    if expr is risk:
        return 1.0
    if not (hasattr(expr, "is_expression_type") and expr.is_expression_type()):
        return 0.0
    for position, argument in enumerate(expr.args):
        sign = sign_in(argument, risk)
        if not sign:
            continue
        if isinstance(expr, NegationExpression):
            return -sign
        if isinstance(expr, (ProductExpression, DivisionExpression)):
            other = expr.args[1 - position]
            if is_fixed(other) and value(other) < 0:
                return -sign
        return sign
    return 0.0


def realised(expr: Any, substitute: Mapping[int, Any] | None = None) -> Any:
    """Return an expression as it is in one scenario, where each risk measure is just its argument.

    Args:
        expr: The expression, which is not changed.
        substitute: Replacements for components, by their `id`.
    """
    return _Realiser(substitute=substitute).walk_expression(expr)


class _Realiser(ExpressionReplacementVisitor):
    """The visitor behind `realised`."""

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if isinstance(child, RiskExpression):
            return False, realised(child.body, self.substitute)
        descend: tuple[bool, Any] = super().beforeChild(node, child, index)
        return descend
