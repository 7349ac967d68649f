"""expectation, cvar and CVaRObjective: numbers that summarise all scenarios."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from pyomo.common.enums import ObjectiveSense
from pyomo.common.numeric_types import value
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.objective import ScalarObjective
from pyomo.core.expr import (
    DivisionExpression,
    ExpressionReplacementVisitor,
    NegationExpression,
    NumericExpression,
    NumericValue,
    ProductExpression,
    is_fixed,
)

from ..core import ModelError
from ..core.arguments import nonnegative, share
from ..program import CVaR, Expectation, NestedCVaR, RiskMeasure
from .ambiguity import Ball, ball_of
from .construction import removed_on_error
from .traversal import nodes_of


class RiskExpression(NumericExpression):
    """A risk measure of its body, which a plain solver raises on.

    Pyomo's walkers that look for components or replace them read `args`, and so reach into the body. Those
    that compute a value or a degree go by `nargs`, and so take it for a leaf, as its body has no one value.
    """

    __slots__ = ("_level", "body")
    PRECEDENCE = None
    follows_sense: ClassVar[bool] = False
    evaluator: ClassVar[Callable[[Any], float]]
    """Gives `pyo.value` of such an expression. `analysis.values` sets it, as components compute nothing."""

    def __init__(self, body: Any, level: Any = None) -> None:
        if hasattr(NumericExpression, "_args_"):  # Pyomo 6.10 has this slot, and copies it only if it is set.
            object.__setattr__(self, "_args_", ())
        self.body = body
        self._level = level

    @property
    def measure(self) -> RiskMeasure:
        return Expectation() if self._level is None else CVaR(_checked_level(self._level))

    @property
    def ball(self) -> Ball | None:
        return None

    @property
    def args(self) -> tuple[Any]:
        return (self.body,)

    def nargs(self) -> int:
        return 0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "expectation" if self._level is None else "cvar"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return RiskExpression(args[0], self._level)

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        return f"{self.getname()}({self.body}" + (")" if self._level is None else f", {self._level})")

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> float:
        # A replacement that leaves only a constant in the body passes that constant.
        return value(values[0]) if values else RiskExpression.evaluator(self)


class WorstCaseRisk(RiskExpression):
    """The worst value of a risk measure over a ball. For a mean, its use says which side is worse."""

    __slots__ = ("_norm", "_radius")

    def __init__(self, body: Any, level: Any, radius: Any, norm: Any) -> None:
        super().__init__(body, level)
        self._radius, self._norm = radius, norm

    @property
    def ball(self) -> Ball | None:
        return ball_of(self._radius, self._norm, self.getname())

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return WorstCaseRisk(args[0], self._level, self._radius, self._norm)

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        return f"{super()._to_string(values, verbose, smap)[:-1]}, radius={self._radius}, norm={self._norm})"


class NestedRisk(RiskExpression):
    """Its body is a cost where the objective gains from a lower value, and otherwise a profit."""

    __slots__ = ("_weight",)
    follows_sense = True

    def __init__(self, body: Any, level: Any, weight: Any) -> None:
        super().__init__(body, level)
        self._weight = weight

    @property
    def measure(self) -> RiskMeasure:
        weight = value(self._weight) if isinstance(self._weight, NumericValue) else self._weight
        if not nonnegative(weight, "The weight of nested_cvar") <= 1:
            raise ModelError(f"The weight of nested_cvar is {weight}. Pass a share from 0 to 1.")
        level = _checked_level(self._level)
        return NestedCVaR(level, float(weight)) if weight else Expectation()

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "nested_cvar"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return NestedRisk(args[0], self._level, self._weight)

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        return f"nested_cvar({self.body}, {self._level}, {self._weight})"


class MeasureExpression(RiskExpression):
    """Any `RiskMeasure` of a loss, with parameters that are plain numbers."""

    __slots__ = ("_measure",)

    def __init__(self, body: Any, measure: RiskMeasure) -> None:
        super().__init__(body)
        self._measure = measure

    @property
    def measure(self) -> RiskMeasure:
        return self._measure

    def getname(self, *args: Any, **keywords: Any) -> str:
        return self._measure.name

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return MeasureExpression(args[0], self._measure)


def risk_of(loss: NumericValue | float, measure: RiskMeasure) -> NumericValue | float:
    """Return the Pyomo expression for a risk measure of a loss. A new measure needs no other hook."""
    if not _is_symbolic(loss, measure.name):
        return loss
    return MeasureExpression(loss, measure)


def nested_cvar(expr: Any, level: Any = 0.95, weight: Any = 0.5) -> Any:
    """In an Objective, in place of `expectation`: each stage judges its future by `1 - weight` times the
    mean plus `weight` times the CVaR of the bad tail. Both numbers may be mutable Params."""
    nested = NestedRisk(expr, level, weight)
    return nested if nested.measure and _is_symbolic(expr, "nested_cvar") else expr


def expectation(expr: Any, *, radius: Any = None, norm: Any = 1) -> Any:
    """The probability-weighted mean of an expression over the scenarios.

    With `radius`, a number or a mutable Param, it is the worst mean over all distributions within that
    1-Wasserstein distance of the sample. `norm` is 1, 2 or inf, and measures the distance between scenarios.
    """
    return _risk("expectation", expr, None, radius, norm)


def cvar(expr: Any, level: Any, *, radius: Any = None, norm: Any = 1) -> Any:
    """The mean of the largest `1 - level` share of an expression, with a fractional last scenario.

    It is convex, so it may be minimised or bounded above. For the lower tail of a profit, write
    `-cvar(-profit, level)`. `level` is a number near one, or a mutable Param. `radius` and `norm` are as for
    `expectation`.
    """
    _checked_level(level)
    return _risk("cvar", expr, level, radius, norm)


def _risk(function: str, expr: Any, level: Any, radius: Any, norm: Any) -> Any:
    ball_of(radius, norm, function)
    if not _is_symbolic(expr, function):
        return expr
    return RiskExpression(expr, level) if radius is None else WorstCaseRisk(expr, level, radius, norm)


def _checked_level(level: Any) -> float:
    return share(value(level) if isinstance(level, NumericValue) else level, "The level of cvar")


def _is_symbolic(expr: Any, function: str) -> bool:
    if not isinstance(expr, (NumericValue, numbers.Real)):
        raise ModelError(
            f"{function} takes one numeric expression, not {type(expr).__name__} '{expr}'. Index or "
            "sum a component first, and put a comparison outside the call."
        )
    return isinstance(expr, NumericValue)


class _Realiser(ExpressionReplacementVisitor):
    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if isinstance(child, RiskExpression):
            return False, realised(child.body, self.substitute)
        descend: tuple[bool, Any] = super().beforeChild(node, child, index)
        return descend


def has_risk(expr: Any) -> bool:
    return any(isinstance(node, RiskExpression) for node in nodes_of(expr))


def sign_in(expr: Any, risk: Any) -> float:
    """The sign of a risk measure's factor in an expression, or 0 if it is not there."""
    if expr is risk or not (hasattr(expr, "is_expression_type") and expr.is_expression_type()):
        return float(expr is risk)
    sign, part = next(((sign, arg) for arg in expr.args if (sign := sign_in(arg, risk))), (0.0, None))
    if sign and isinstance(expr, (ProductExpression, DivisionExpression)):
        other = expr.args[expr.args[0] is part]
        return -sign if is_fixed(other) and value(other) < 0 else sign
    return -sign if isinstance(expr, NegationExpression) else sign


def realised(expr: Any, substitute: Mapping[int, Any] | None = None) -> Any:
    """An expression in one scenario: each risk measure is its argument. `substitute` is by id."""
    return _Realiser(substitute=substitute).walk_expression(expr)


@ModelComponentFactory.register("The CVaR of the bad tail, plus a multiple of the expectation.")
class CVaRObjective(ScalarObjective):
    """The CVaR of the bad tail, plus `mean_weight` times the expectation.

    Args:
        expr: A loss when minimising, whose upper tail counts; a profit when maximising, whose
            lower tail counts.
        rule: Instead, a function of the block that returns it.
        level: A number near one, or a mutable Param.
        mean_weight: A number or a mutable Param.
        radius, norm: As for `expectation`.
    """

    def __init__(
        self,
        *,
        expr: Any = None,
        rule: Any = None,
        level: Any = None,
        mean_weight: Any = 0,
        sense: Any = ObjectiveSense.minimize,
        radius: Any = None,
        norm: Any = 1,
        **keywords: Any,
    ) -> None:
        recipe = _MeanRisk(rule if expr is None else expr, level, mean_weight, ObjectiveSense(sense))
        recipe.radius, recipe.norm = radius, norm
        super().__init__(rule=recipe.build, sense=sense, **keywords)

    def construct(self, data: Any = None) -> None:
        with removed_on_error(self):
            try:
                super().construct(data)
            except ModelError as error:
                raise ModelError(f"CVaRObjective '{self.name}': {error}") from None


class _MeanRisk:
    radius: Any = None
    norm: Any = 1

    def __init__(self, outcome: Any, level: Any, mean_weight: Any, sense: int) -> None:
        self.outcome, self.level, self.mean_weight, self.sense = outcome, level, mean_weight, sense

    def build(self, block: Any) -> Any:
        outcome = self.outcome
        if callable(outcome) and not hasattr(outcome, "is_expression_type"):
            outcome = outcome(block)
        ball = {"radius": self.radius, "norm": self.norm}
        mean = expectation(outcome, **ball)
        _is_symbolic(self.mean_weight, "mean_weight")
        if self.radius is not None and (value(self.mean_weight, exception=False) or 0) < 0:
            raise ModelError(
                "With a negative mean_weight, no one distribution is worst for both the mean and the tail. "
                "Leave radius= out, or pass a weight of at least 0."
            )
        tail = cvar(outcome, self.level, **ball) if self.sense > 0 else -cvar(-outcome, self.level, **ball)
        return tail + self.mean_weight * mean
