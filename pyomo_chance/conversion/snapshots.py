"""A record of one scenario's model, split into its structure and its numbers, for comparing scenarios."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.gdp import Disjunction

from ..components.traversal import WITH_DISJUNCTS
from ..core import ModelError
from .terms import Flattener, Prototypes, TermPath

# A component's full name and an index. It identifies the same member in every scenario's model.
Address = tuple[str, Any]

# Which of a component's expressions is meant: "lower" or "upper" for a variable's bound, a position among
# the arguments of a constraint's relation, or None for the body of an objective or a named Expression.
Side = str | int | None


@dataclass
class Snapshot:
    """The structure and the numbers of one scenario's model.

    Attributes:
        structure: For each component, a description in words of all that must be the same in every scenario.
        coefficients: The numbers in each side of a constraint, each objective, named Expression and bound.
        params: The value of each numeric entry of a Param.
    """

    structure: dict[Address, str] = field(default_factory=dict)
    coefficients: dict[tuple[Address, Side], dict[TermPath, float]] = field(default_factory=dict)
    params: dict[Address, float] = field(default_factory=dict)


class _Description(NamedTuple):
    """A component's structure in words, and its expressions, whose numbers may differ among scenarios."""

    text: str
    expressions: dict[Side, Any]


def take_snapshot(model: pyo.ConcreteModel, prototypes: Prototypes, scenario_name: Any) -> Snapshot:
    """Record a scenario's model. Each new kind of operation in it is added to `prototypes`."""
    snapshot = Snapshot()
    addresses_by_id = {id(leaf): address for address, leaf in expression_leaves(model).items()}
    flattener = Flattener(addresses_by_id, prototypes)

    for address, entry in addressed_members(model, pyo.Param):
        # The entries of a Param that is not mutable are plain values.
        value = entry
        if hasattr(entry, "is_constant"):
            value = pyo.value(entry, exception=False)
        if isinstance(value, Real):
            snapshot.params[address] = float(value)

    for address, description in _describe_components(model):
        snapshot.structure[address] = description.text
        try:
            for side, expression in description.expressions.items():
                snapshot.coefficients[address, side] = flattener.coefficients(expression)
        except LookupError as error:
            raise ModelError(
                f"In scenario {scenario_name!r}, '{format_address(address)}' uses '{error.args[0]}', which "
                "is no part of that scenario's model. Build each model from components of its own."
            ) from None
    return snapshot


def addressed_members(
    model: pyo.ConcreteModel, ctype: type, active: bool | None = None
) -> Iterator[tuple[Address, Any]]:
    """Yield the address and the member for each index of all components of a type, except References."""
    for component in model.component_objects(ctype, active=active, descend_into=WITH_DISJUNCTS):
        if component.is_reference():
            continue
        name = component.getname(fully_qualified=True, relative_to=model)
        for index, member in component.items():
            if not active or member.active:
                yield (name, index), member


def expression_leaves(model: pyo.ConcreteModel) -> dict[Address, Any]:
    """Return all that an expression may refer to: variables, Expressions, objectives and mutable Params."""
    leaves: dict[Address, Any] = {}
    for ctype in (pyo.Var, pyo.Expression, pyo.Objective):
        leaves.update(addressed_members(model, ctype))
    for address, entry in addressed_members(model, pyo.Param):
        if hasattr(entry, "is_constant") and not entry.is_constant():
            leaves[address] = entry
    return leaves


def format_address(address: Address) -> str:
    """Return an address as a name for messages, such as "flow[1,2]"."""
    name, index = address
    if index is None:
        return name
    if isinstance(index, tuple):
        return f"{name}[{','.join(map(str, index))}]"
    return f"{name}[{index!s}]"


def _describe_components(model: pyo.ConcreteModel) -> Iterator[tuple[Address, _Description]]:
    """Yield the address and the description of each member that belongs to a model's structure."""
    for address, variable in addressed_members(model, pyo.Var):
        yield address, _describe_variable(variable)

    for address, constraint in addressed_members(model, pyo.Constraint, active=True):
        yield address, _describe_constraint(constraint)

    for address, objective in addressed_members(model, pyo.Objective, active=True):
        sense = "minimise" if objective.is_minimizing() else "maximise"
        yield address, _Description(f"an objective to {sense}", {None: objective.expr})

    for address, named_expression in addressed_members(model, pyo.Expression):
        expressions: dict[Side, Any] = {}
        if named_expression.expr is not None:
            expressions[None] = named_expression.expr
        yield address, _Description("an Expression", expressions)

    for address, sos in addressed_members(model, pyo.SOSConstraint, active=True):
        items_by_weight = sorted(sos.get_items(), key=lambda item: item[1])
        names = [variable.name for variable, _ in items_by_weight]
        yield address, _Description(f"an SOS{sos.level} of {names}", {})

    for address, statement in addressed_members(model, pyo.LogicalConstraint, active=True):
        yield address, _Description(f"the statement {statement.expr}", {})

    for address, disjunction in addressed_members(model, Disjunction, active=True):
        names = [disjunct.name for disjunct in disjunction.disjuncts]
        yield address, _Description(f"a choice among {names}", {})


def _describe_variable(variable: Any) -> _Description:
    """Describe a variable by its domain and its finite bounds. A fixed one has its value as both bounds."""
    if variable.fixed:
        bounds = {"lower": variable.value, "upper": variable.value}
    else:
        bounds = {"lower": variable.lower, "upper": variable.upper}
    finite_bounds: dict[Any, Any] = {side: bound for side, bound in bounds.items() if not _is_absent(bound)}

    if variable.is_continuous():
        kind = "a continuous Var"
    elif variable.is_integer():
        kind = "an integer Var"
    else:
        kind = "a Var"
    if not finite_bounds:
        return _Description(f"{kind} with no bounds", finite_bounds)
    return _Description(f"{kind} with {' and '.join(finite_bounds)} bounds", finite_bounds)


def _describe_constraint(constraint: Any) -> _Description:
    """Describe a constraint by its kind of relation, and by which of its sides are finite."""
    relation = constraint.expr
    finite_sides: dict[Side, Any] = {
        position: side for position, side in enumerate(relation.args) if not _is_absent(side)
    }
    text = "an equation" if isinstance(relation, EqualityExpression) else "an inequality"
    if len(finite_sides) != 2 or relation.nargs() != 2:
        text += f" with the finite sides {list(finite_sides)}"
    return _Description(text, finite_sides)


def _is_absent(bound: Any) -> bool:
    """Whether a bound, or a side of a constraint, is None or an infinite constant."""
    if bound is None:
        return True
    is_constant = isinstance(bound, Real) or (hasattr(bound, "is_constant") and bound.is_constant())
    return is_constant and math.isinf(pyo.value(bound))
