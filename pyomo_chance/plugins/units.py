"""Lets Pyomo's `assert_units_consistent` read risk measures, and constraints with random bounds."""

from typing import Any

from pyomo.core import Constraint, value
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.util import check_units

from ..components.random_param import has_random_data
from ..components.risk import RiskExpression

_check_plain_constraint = check_units._component_data_handlers[Constraint]


def _check_constraint(constraint: Any) -> None:
    """Check a constraint's units. Pyomo's check asks for each bound's value, and a random one has none."""
    bounds = [bound for bound in (constraint.lower, constraint.upper) if bound is not None]
    if not any(has_random_data(bound) for bound in bounds):
        _check_plain_constraint(constraint)
        return
    # A bound of zero may have any units.
    with_units = [bound for bound in bounds if has_random_data(bound) or value(bound)]
    check_units.assert_units_equivalent(constraint.body, *with_units)


def _units_of_body(visitor: Any, node: RiskExpression, units: list[Any]) -> Any:
    return units[0]


check_units._component_data_handlers[Constraint] = _check_constraint
for _node_type in (RiskExpression, *RiskExpression.__subclasses__()):
    PintUnitExtractionVisitor.node_type_method_map[_node_type] = _units_of_body
