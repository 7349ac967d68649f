"""Lets `assert_units_consistent` read risk measures, and the bounds that are random."""

from typing import Any

from pyomo.core import Constraint, value
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.util import check_units

from ..components.random_param import has_random_data
from ..components.risk import RiskExpression

_check_plain_row = check_units._component_data_handlers[Constraint]


def _check_row(row: Any) -> None:
    """Pyomo asks for each bound's value, as a zero may have any units. A random bound has no value."""
    bounds = [side for side in (row.lower, row.upper) if side is not None]
    if any(map(has_random_data, bounds)):
        check_units.assert_units_equivalent(row.body, *(b for b in bounds if has_random_data(b) or value(b)))
    else:
        _check_plain_row(row)


check_units._component_data_handlers[Constraint] = _check_row
for _kind in (RiskExpression, *RiskExpression.__subclasses__()):
    PintUnitExtractionVisitor.node_type_method_map[_kind] = lambda visitor, node, units: units[0]
