"""Helpers that the components share for their declaration and construction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.indexed_component import IndexedComponent, UnindexedComponent_set


@contextmanager
def removed_on_error(component: Component) -> Iterator[None]:
    """Take a component that fails to construct off its block, so that the model stays as it was."""
    try:
        yield
    except Exception:
        parent = component.parent_block()
        if parent is not None:
            parent.del_component(component)
        raise


class Shared:
    """A wrapper for a value that clones of a model share, and that a Block does not adopt as a component.

    To change the value for one model only, replace the wrapper and not its `value`.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Shared:
        return self


def declares_scalar(sets: Sequence[Any]) -> bool:
    """Return whether the positional arguments of a component declare it without an index."""
    return not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)


def call_rule(rule: Callable[..., Any], block: BlockData, index: Any) -> Any:
    """Call a rule as Pyomo calls its own: with the block, and then with each part of the index."""
    if index is None:
        return rule(block)
    if isinstance(index, tuple):
        return rule(block, *index)
    return rule(block, index)


def has_continuous_index(component: IndexedComponent) -> bool:
    """Return whether a component is indexed by a ContinuousSet, to which `pyomo.dae` may add points."""
    if not component.is_indexed():
        return False
    return any(hasattr(subset, "get_finite_elements") for subset in component.index_set().subsets())
