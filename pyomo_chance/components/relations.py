"""Reading the relations that a user gives to a ChanceConstraint."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.constraint import Constraint
from pyomo.core.expr import NumericValue, RelationalExpression

from ..core import ModelError


def flatten_relations(given: Any, owner: str) -> Iterator[Any]:
    """Yield each relation in what `expr=` holds or a rule returns.

    Args:
        given: A relation, a tuple such as `(lower, body, upper)`, `Constraint.Skip`, or any nesting
            of iterables and dicts of these.
        owner: The chance constraint, for error messages.
    """
    if given is Constraint.Skip or given is Constraint.Feasible:
        return
    if isinstance(given, RelationalExpression) or _is_relation_tuple(given):
        yield given
        return
    if given is None:
        raise ModelError(f"{owner} has no relations. Pass expr=, or return them from its rule.")
    if isinstance(given, (bool, np.bool_)):
        raise ModelError(
            f"{owner} has a relation that is just {given}, since it has no variable and no random "
            "data. Leave that relation out, or return Constraint.Skip."
        )
    is_component = hasattr(given, "ctype")
    if not isinstance(given, Iterable) or isinstance(given, str) or is_component:
        raise ModelError(
            f"{owner} needs relations such as `lhs <= rhs`, but got {type(given).__name__} "
            f"'{given}'. Compare the expression with a bound."
        )
    if isinstance(given, Mapping):
        given = given.values()
    for item in given:
        yield from flatten_relations(item, owner)


def _is_relation_tuple(given: Any) -> bool:
    """Return whether this is Pyomo's `(lhs, rhs)` or `(lower, body, upper)`, and not a tuple of relations."""
    if not isinstance(given, tuple) or len(given) not in (2, 3):
        return False
    return any(isinstance(item, NumericValue) for item in given)
