"""Risk measures in Pyomo expressions: `expectation`, `cvar`, `nested_cvar` and `CVaRObjective`."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

from pyomo.common.enums import ObjectiveSense
from pyomo.common.numeric_types import value
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.objective import ScalarObjective
from pyomo.core.expr import NumericExpression, NumericValue

from ..core import ModelError
from ..core.arguments import check_nonnegative, check_probability
from ..program import CVaR, Expectation, NestedCVaR, RiskMeasure
from .ambiguity import Ball, wasserstein_ball
from .construction import removed_on_error


class RiskExpression(NumericExpression):
    """An expression node for the expectation of its body or, with a level, for its CVaR.

    A plain solver raises an error on this node. Pyomo's walkers that look for components or replace them
    read `args`, and so reach into the body. Those that compute a value or a degree go by `nargs`, and so
    take the node for a leaf, as its body has no one value.

    Attributes:
        follows_sense: Whether the body is a profit, whose lower tail is the bad one, where the model gains
            from a higher value. Otherwise the body is always a loss.
        evaluator: Gives `pyo.value` of such a node. `analysis.values` sets it, as components compute nothing.
    """

    __slots__ = ("_level", "body")
    PRECEDENCE = None
    follows_sense: ClassVar[bool] = False
    evaluator: ClassVar[Callable[[Any], float]]

    def __init__(self, body: Any, level: Any = None) -> None:
        # Pyomo 6.10 has this slot, and can copy a node only if it is set.
        if hasattr(NumericExpression, "_args_"):
            object.__setattr__(self, "_args_", ())
        self.body = body
        self._level = level

    @property
    def measure(self) -> RiskMeasure:
        """The risk measure, for the current values of any Params among its parameters."""
        if self._level is None:
            return Expectation()
        return CVaR(_checked_level(self._level))

    @property
    def ball(self) -> Ball | None:
        """The distributions over which the worst value is taken, or None for the sample alone."""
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

    def _printed_arguments(self) -> list[str]:
        if self._level is None:
            return [str(self.body)]
        return [str(self.body), str(self._level)]

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        return f"{self.getname()}({', '.join(self._printed_arguments())})"

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> float:
        if values:  # A replacement has left only a constant in the body, and passes that constant.
            return value(values[0])
        return RiskExpression.evaluator(self)


class WorstCaseRisk(RiskExpression):
    """The worst expectation or CVaR over a Wasserstein ball.

    For an expectation, its place in the objective or constraint decides whether high or low is worse.
    """

    __slots__ = ("_norm", "_radius")

    def __init__(self, body: Any, level: Any, radius: Any, norm: Any) -> None:
        super().__init__(body, level)
        self._radius = radius
        self._norm = norm

    @property
    def ball(self) -> Ball | None:
        return wasserstein_ball(self._radius, self._norm, self.getname())

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return WorstCaseRisk(args[0], self._level, self._radius, self._norm)

    def _printed_arguments(self) -> list[str]:
        return [*super()._printed_arguments(), f"radius={self._radius}", f"norm={self._norm}"]


class NestedRisk(RiskExpression):
    """The expression node of `nested_cvar`."""

    __slots__ = ("_weight",)
    follows_sense = True

    def __init__(self, body: Any, level: Any, weight: Any) -> None:
        super().__init__(body, level)
        self._weight = weight

    @property
    def measure(self) -> RiskMeasure:
        weight = _current_value(self._weight)
        if check_nonnegative(weight, "The weight of nested_cvar") > 1:
            raise ModelError(f"The weight of nested_cvar is {weight}. Pass a share from 0 to 1.")
        level = _checked_level(self._level)
        if not weight:
            return Expectation()
        return NestedCVaR(level, float(weight))

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "nested_cvar"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> RiskExpression:
        return NestedRisk(args[0], self._level, self._weight)

    def _printed_arguments(self) -> list[str]:
        return [*super()._printed_arguments(), str(self._weight)]


class MeasureExpression(RiskExpression):
    """The expression node for any `RiskMeasure` of a loss, with parameters that are plain numbers."""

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
    require_numeric(loss, measure.name)
    if not isinstance(loss, NumericValue):
        return loss
    return MeasureExpression(loss, measure)


def require_numeric(expr: Any, function: str) -> None:
    """Raise a `ModelError` unless the argument of a function is a number or one numeric expression."""
    if not isinstance(expr, (NumericValue, numbers.Real)):
        raise ModelError(
            f"{function} takes one numeric expression, not {type(expr).__name__} '{expr}'. Index or "
            "sum a component first, and put a comparison outside the call."
        )


def _current_value(parameter: Any) -> Any:
    return value(parameter) if isinstance(parameter, NumericValue) else parameter


def _checked_level(level: Any) -> float:
    return check_probability(_current_value(level), "The level of cvar")


def expectation(
    expr: NumericValue | float, *, radius: NumericValue | float | None = None, norm: float | str = 1
) -> NumericValue | float:
    """The probability-weighted mean of an expression over the scenarios.

    Args:
        expr: An expression with random data or recourse variables.
        radius: A number or a mutable Param. With it, the result is the worst mean over all distributions
            within that 1-Wasserstein distance of the sample.
        norm: 1, 2 or `math.inf`. It measures the distance between two scenarios.

    Returns:
        A Pyomo expression for objectives and constraints. A plain number is returned as it is.

    Raises:
        ModelError: `expr` is not one numeric expression, or `radius` or `norm` is not valid.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, expectation
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var()
        >>> m.demand = RandomParam(samples=[1, 2, 6])
        >>> m.error = pyo.Objective(expr=expectation((m.x - m.demand) ** 2))
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.x.value, 4)
        3.0
    """
    return _mean_or_cvar("expectation", expr, None, radius, norm)


def cvar(
    expr: NumericValue | float,
    level: NumericValue | float,
    *,
    radius: NumericValue | float | None = None,
    norm: float | str = 1,
) -> NumericValue | float:
    """The conditional value at risk: the mean of the largest `1 - level` share of an expression.

    It is `min over t of t + E[max(expr - t, 0)] / (1 - level)`, so the last scenario of the tail may count
    in part. It is convex, and may be minimised or bounded above. For the lower tail of a profit, write
    `-cvar(-profit, level)`.

    Args:
        expr: A loss: an expression with random data or recourse variables.
        level: A number near one, or a mutable Param.
        radius: As for `expectation`.
        norm: As for `expectation`.

    Returns:
        A Pyomo expression for objectives and constraints. A plain number is returned as it is.

    Raises:
        ModelError: `level` is not between 0 and 1, `expr` is not one numeric expression, or `radius` or
            `norm` is not valid.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, cvar
        >>> m = pyo.ConcreteModel()
        >>> m.loss = RandomParam(samples=range(1, 11))
        >>> round(pyo.value(cvar(m.loss, 0.8)), 4)  # The mean of 9 and 10.
        9.5
    """
    _checked_level(level)
    return _mean_or_cvar("cvar", expr, level, radius, norm)


def nested_cvar(
    expr: NumericValue | float, level: NumericValue | float = 0.95, weight: NumericValue | float = 0.5
) -> NumericValue | float:
    """A time-consistent risk measure for stages, to use in an Objective in place of `expectation`.

    Each stage judges its future by `(1 - weight) * mean + weight * CVaR`. The CVaR is that of the bad tail:
    the upper one when minimising, and the lower one when maximising.

    Args:
        expr: The total cost or profit of all stages.
        level: The level of each stage's CVaR: a number near one, or a mutable Param.
        weight: The share of the CVaR, from 0 to 1: a number or a mutable Param.

    Returns:
        A Pyomo expression. A plain number is returned as it is.

    Raises:
        ModelError: `level` or `weight` is out of range, or `expr` is not one numeric expression.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, StageBlock, nested_cvar
        >>> def month(b, t):
        ...     b.demand = RandomParam(samples=[0, 4] if t else [0])
        ...     b.buy = pyo.Var(bounds=(0, 10))
        ...     b.enough = pyo.Constraint(expr=b.buy >= b.demand)
        >>> m = pyo.ConcreteModel()
        >>> m.month = StageBlock(range(3), rule=month)
        >>> total = sum(b.buy for b in m.month.values())
        >>> m.cost = pyo.Objective(expr=nested_cvar(total, level=0.5, weight=0.5))
        >>> report = pyo.SolverFactory("sddp").solve(m).report
        >>> round(report.objective, 4)  # Two stages count half of the mean 2 and half of the CVaR 4.
        6.0
    """
    nested = NestedRisk(expr, level, weight)
    _ = nested.measure  # This checks the level and the weight.
    require_numeric(expr, "nested_cvar")
    return nested if isinstance(expr, NumericValue) else expr


def _mean_or_cvar(function: str, expr: Any, level: Any, radius: Any, norm: Any) -> NumericValue | float:
    wasserstein_ball(radius, norm, function)  # This checks the radius and the norm.
    require_numeric(expr, function)
    if not isinstance(expr, NumericValue):
        return expr
    if radius is None:
        return RiskExpression(expr, level)
    return WorstCaseRisk(expr, level, radius, norm)


@ModelComponentFactory.register("The CVaR of the bad tail, plus a multiple of the expectation.")
class CVaRObjective(ScalarObjective):
    """An Objective: the CVaR of the bad tail, plus `mean_weight` times the expectation.

    Args:
        expr: A loss when minimising, whose upper tail counts. A profit when maximising, whose lower tail
            counts.
        rule: In place of `expr`, a function of the block that returns it.
        level: A number near one, or a mutable Param.
        mean_weight: A number or a mutable Param.
        sense: `pyo.minimize` or `pyo.maximize`.
        radius: As for `expectation`.
        norm: As for `expectation`.
        **keywords: Passed on to Pyomo's `Objective`.

    Raises:
        ModelError: An argument is not valid. The objective is then not added to the model.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import CVaRObjective, RandomParam
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 20))
        >>> m.demand = RandomParam(samples=range(1, 11))
        >>> m.error = CVaRObjective(expr=abs(m.x - m.demand), level=0.8)
        >>> report = pyo.SolverFactory("chance").solve(m).report
        >>> round(report.objective, 4)
        4.5
    """

    def __init__(
        self,
        *,
        expr: NumericValue | float | None = None,
        rule: Callable[[Any], NumericValue | float] | None = None,
        level: NumericValue | float | None = None,
        mean_weight: NumericValue | float = 0,
        sense: ObjectiveSense | int = ObjectiveSense.minimize,
        radius: NumericValue | float | None = None,
        norm: float | str = 1,
        **keywords: Any,
    ) -> None:
        outcome = rule if expr is None else expr
        recipe = _MeanRisk(outcome, level, mean_weight, ObjectiveSense(sense))
        recipe.radius = radius
        recipe.norm = norm
        super().__init__(rule=recipe.build, sense=sense, **keywords)

    def construct(self, data: Any = None) -> None:
        with removed_on_error(self):
            try:
                super().construct(data)
            except ModelError as error:
                raise ModelError(f"CVaRObjective '{self.name}': {error}") from None


class _MeanRisk:
    """The rule of a `CVaRObjective`, as an object so that models can be cloned and pickled."""

    # Older pickles have neither of these.
    radius: Any = None
    norm: Any = 1

    def __init__(self, outcome: Any, level: Any, mean_weight: Any, sense: int) -> None:
        self.outcome = outcome
        self.level = level
        self.mean_weight = mean_weight
        self.sense = sense

    def build(self, block: Any) -> NumericValue | float:
        """Return the objective's expression."""
        outcome = self.outcome
        if callable(outcome) and not hasattr(outcome, "is_expression_type"):
            outcome = outcome(block)
        mean = expectation(outcome, radius=self.radius, norm=self.norm)
        require_numeric(self.mean_weight, "mean_weight")
        if self.radius is not None:
            mean_weight = value(self.mean_weight, exception=False)
            if mean_weight is not None and mean_weight < 0:
                raise ModelError(
                    "With a negative mean_weight, no one distribution is worst for both the mean and the "
                    "tail. Leave radius= out, or pass a weight of at least 0."
                )
        if self.sense > 0:
            tail = cvar(outcome, self.level, radius=self.radius, norm=self.norm)
        else:
            tail = -cvar(-outcome, self.level, radius=self.radius, norm=self.norm)
        return tail + self.mean_weight * mean
