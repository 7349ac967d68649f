"""`scenario_values`: the value of a component or an expression in each scenario."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Block, Reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr import NumericValue, RelationalExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.core.pyomoobject import PyomoObject

from ..compiler.data import row_labels
from ..compiler.reader import Compiler
from ..compiler.relations import Relation, translate_constraint
from ..components.chance_constraint import ChanceConstraintData
from ..components.risk import RiskExpression
from ..components.risk_traversal import realised
from ..components.stage_block import StageBlock
from ..core import Bools, Floats, ModelError
from ..program import Scenarios, Table
from .frames import frame_by_scenario
from .recourse import current_point

if TYPE_CHECKING:
    from pandas import DataFrame

# A function that takes a compiler and returns, for the variables and data that it has met, the first-stage
# values, the recourse values and the scenarios.
PointSource = Callable[[Compiler], tuple[Floats, Floats | None, Scenarios]]


@overload
def scenario_values(
    component_or_expr: PyomoObject | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: Literal[False] = False,
) -> NDArray[Any]: ...


@overload
def scenario_values(
    component_or_expr: PyomoObject | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    *,
    frame: Literal[True],
) -> DataFrame: ...


@overload
def scenario_values(
    component_or_expr: PyomoObject | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: bool = False,
) -> NDArray[Any] | DataFrame: ...


def scenario_values(
    component_or_expr: PyomoObject | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: bool = False,
) -> NDArray[Any] | DataFrame:
    """Return the value of a component or an expression in each scenario, at the variables' current values.

    A relation or a ChanceConstraint gives booleans that say where it holds. A Constraint gives the value
    of its body. An Objective gives its outcomes, with each risk measure replaced by its argument.

    Args:
        component_or_expr: A Var, Param, RandomParam, Expression, Objective, Constraint or ChanceConstraint;
            a member or a slice of one; or an expression or a relation.
        samples: Other, equally likely scenarios as `{name of a RandomParam: samples}`. Recourse is solved
            again on them. By default the model's own scenarios are used.
        frame: Whether to return a DataFrame, with the scenarios' labels as rows and the component's
            indices as columns.

    Returns:
        An array of shape (scenarios,), or (scenarios, indices) for an indexed component, in the order of
        its indices. A number that depends on recourse is NaN where no recourse is feasible.

    Raises:
        ModelError: If the argument has no value or belongs to no model, if a variable has no value, or if
            `samples` is invalid.
        UnsupportedModelError: If the model has a StageBlock, and `samples` are given or its paths are too
            many to list. Use `simulate` then.
        SolverUnavailableError: If `frame` is true and pandas is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, scenario_values
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=25)
        >>> m.demand = RandomParam(samples=[10, 20, 30])
        >>> scenario_values(m.stock - m.demand).tolist()
        [15.0, 5.0, -5.0]
        >>> scenario_values(m.stock >= m.demand).tolist()
        [True, True, False]
    """

    def point_for(compiler: Compiler) -> tuple[Floats, Floats | None, Scenarios]:
        x, y = current_point(compiler, samples)
        return x, y, compiler.scenarios()

    item = as_component(component_or_expr)
    values = values_by_scenario(item, "scenario_values", point_for, samples)
    if frame:
        return labelled_frame(values, item, samples)
    return values


def is_slice(item: Any) -> bool:
    """Return whether this is a slice of components, such as `m.shop[:].short`."""
    return hasattr(item, "wildcard_keys")


def as_component(item: Any) -> Any:
    """Convert a slice to an indexed component. Anything else is returned as it is."""
    return Reference(item) if is_slice(item) else item


def labelled_frame(values: NDArray[Any], item: Any, samples: Any) -> DataFrame:
    """Return an item's values as a DataFrame. The paths of a StageBlock have no labels, and are numbered."""
    model = model_of(item)
    if any(isinstance(block, StageBlock) for block in model.component_objects(Block, active=True)):
        return frame_by_scenario(values, item, None)
    return frame_by_scenario(values, item, row_labels(model, samples, len(values)))


def values_by_scenario(item: Any, caller: str, point_for: PointSource, samples: Any = None) -> NDArray[Any]:
    """Evaluate a component or an expression in each scenario, as `scenario_values` describes.

    Args:
        item: The component or expression.
        caller: What the user has called, for error messages.
        point_for: Gives the point and the scenarios to evaluate at, once the item has been translated.
        samples: Other scenarios than the model's own.
    """
    if not isinstance(item, PyomoObject):
        raise ModelError(f"{caller} takes a Pyomo component or expression, not {type(item).__name__}.")
    is_indexed = item.is_component_type() and item.is_indexed()
    members = list(item.values()) if is_indexed else [item]
    name = item.name if item.is_component_type() else "the expression"
    compiler = Compiler(model_of(item), samples)

    relation_types = (ChanceConstraintData, RelationalExpression)
    values: NDArray[Any]
    if members and all(isinstance(member, relation_types) for member in members):
        values = _where_relations_hold(compiler, members, name, point_for)
    else:
        values = _numeric_values(compiler, members, name, point_for)
    if is_indexed:
        return values.T
    return values[0]


def _where_relations_hold(compiler: Compiler, members: list[Any], name: str, point_for: PointSource) -> Bools:
    """Return a (members, scenarios) array that says where each relation or chance constraint holds."""
    groups: list[list[Relation]] = []
    for member in members:
        if isinstance(member, ChanceConstraintData):
            groups.append(compiler.joint_relations(member))
        else:
            groups.append(list(translate_constraint(compiler.translator, member, name, None)))
    x, y, scenarios = point_for(compiler)
    return np.array(
        [~Table.bind(compiler.inequality_rows(group), scenarios).violated_scenarios(x, y) for group in groups]
    )


def _numeric_values(compiler: Compiler, members: list[Any], name: str, point_for: PointSource) -> Floats:
    """Return a (members, scenarios) array with the value of each member."""
    forms = [compiler.translator.form(_numeric_expression(member, name), f"'{name}'") for member in members]
    x, y, scenarios = point_for(compiler)
    rows = compiler.rows(forms, [name] * len(forms))
    return Table.bind(rows, scenarios, store=False).values(x, np.nan, y)


def _numeric_expression(member: Any, name: str) -> Any:
    """Return the expression whose value stands for a component's member."""
    if isinstance(member, ConstraintData):
        return member.body
    if isinstance(member, ObjectiveData):
        return realised(member.expr)
    if isinstance(member, (NumericValue, int, float)):
        return member
    raise ModelError(
        f"'{name}' has no numeric value. Pass a Var, Param, Expression, constraint or expression."
    )


def model_of(item: Any) -> BlockData:
    """Return the model that a component, or the first component in an expression, belongs to."""
    if item.is_component_type():
        if item.is_reference():
            # A Reference need not be attached to a model, but its members are.
            for member in item.values():
                return member.model()
        return item.model()
    expression = realised(item)
    for leaf in chain(identify_mutable_parameters(expression), identify_variables(expression)):
        if leaf.is_component_type() and leaf.model() is not None:
            return leaf.model()
    raise ModelError(
        "The expression has no part in any model, so it has no scenarios. Build it from a model's components."
    )


def risk_value(expression: RiskExpression) -> float:
    """Return the value of a risk measure, such as an expectation, at the variables' current values."""
    compiler = Compiler(model_of(expression))
    form = compiler.translator.form(expression, f"'{expression.getname()}'")
    functions = compiler.rows([form], [""]).deterministic()
    x, _ = current_point(compiler)
    return float(functions.values(x)[0])


# `pyo.value` of a risk measure calls this. It is set here, because components may not import the compiler.
RiskExpression.evaluator = risk_value
