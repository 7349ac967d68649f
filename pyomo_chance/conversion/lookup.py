"""Interpreting the arguments with which users name a model and its components."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.pyomoobject import PyomoObject

from ..core import ModelError


def require_concrete(model: object, subject: str) -> None:
    """Raise a ModelError unless `model` is a constructed Pyomo model or block.

    `subject` starts the message, as in "make_stochastic was given".
    """
    if not isinstance(model, BlockData):
        raise ModelError(
            f"{subject} {type(model).__name__}, which is no Pyomo model. It needs a ConcreteModel."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"{subject} the abstract model '{model.name}'. It needs model.create_instance().")


def find_components(model: BlockData, item: Any, argument: str, original: BlockData = None) -> list[Any]:
    """Return the components of a model, or the members of components, that one item stands for.

    Args:
        model: The model to search.
        item: A name such as "x", "x[1]" or "x[*]". Or a component or a slice of `original`.
        argument: The name of the user's argument, for error messages.
        original: The model of which `model` is a clone. Without one, only names are valid.
    """
    if _is_slice(item):
        components = []
        for member in item:
            components += find_components(model, member, argument, original)
        return components

    if isinstance(item, PyomoObject) and item.is_component_type():
        if original is None or item.model() is not original.model():
            raise ModelError(f"{argument}= has '{item.name}', which belongs to another model. Pass its name.")
        name = pyo.ComponentUID(item, context=original)
    elif isinstance(item, str):
        name = item
    else:
        raise ModelError(
            f"{argument}= takes components or their names, not {type(item).__name__} '{item}'. Pass a name "
            "such as 'x' or 'x[1]'."
        )

    components = _components_named(model, name)
    if not components:
        raise ModelError(f"{argument}= names '{name}', which the model does not have. Check the spelling.")
    return components


def _components_named(model: BlockData, name: str | pyo.ComponentUID) -> list[Any]:
    """Return all that a name matches, which with wildcards may be several components."""
    try:
        match = model.find_component(name)
    except (OSError, ValueError):  # Pyomo cannot parse the name.
        return []
    if match is None:
        return []
    if _is_slice(match):
        return list(match)
    return [match]


def as_list(items: Any) -> list[Any]:
    """Return a collection of names, components or slices as a list. A single one gives a list of one."""
    if isinstance(items, (str, PyomoObject)) or _is_slice(items):
        return [items]
    try:
        iterator = iter(items)
    except TypeError:
        return [items]  # `find_components` refuses it, and names the argument.
    return list(iterator)


def key_value_pairs(mapping: Any, argument: str) -> Iterator[tuple[Any, Any]]:
    """Yield the pairs in an argument that maps components, or their names, to values.

    Pyomo allows no scalar Param as the key of a dict, so the argument may also be a ComponentMap or a list
    of pairs. A DataFrame maps the names of its columns, and None is empty.
    """
    if mapping is None:
        return
    if isinstance(mapping, Mapping) or hasattr(mapping, "columns"):
        pairs = mapping.items()
    else:
        pairs = mapping

    message = f"{argument}= takes a dict whose keys are components or their names."
    if not hasattr(pairs, "__iter__") or isinstance(pairs, (str, PyomoObject)):
        raise ModelError(message)
    for pair in pairs:
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ModelError(message)
        yield pair[0], pair[1]


def members_of(component: Any) -> list[Any]:
    """Return the members of an indexed component. Anything else is its own only member."""
    if component.is_indexed():
        return list(component.values())
    return [component]


def _is_slice(item: Any) -> bool:
    """Whether an item is one of Pyomo's component slices, such as `model.x[:, 1]`."""
    return hasattr(item, "wildcard_keys")
