"""Finds the active components of a model, and the chance constraint that each Constraint belongs to.

A Constraint belongs to the chance constraint that it was declared in, wherever it is met: through a
Reference, or as the copy that a `gdp` transformation has made of it.

The block that a `chance.*` transformation adds has the attribute `_replaced`, which lists the components that
the transformation has deactivated.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData
from pyomo.gdp.util import get_src_constraint

from ..components.chance_constraint import ChanceConstraintData
from ..components.traversal import enclosing_block, relaxed_disjunct


class Parts:
    """The active components of a model, each listed once however many References show it.

    Args:
        model: A model or a block of one.
        original: List what the `chance.*` transformations replaced, and not their replacements.

    Attributes:
        constraints: The Constraints that belong to no chance constraint.
        objectives: The Objectives.
        ordered_sets: The SOSConstraints.
        chances: The ChanceConstraints.
    """

    def __init__(self, model: Any, original: bool = False) -> None:
        self.constraints: list[Any] = []
        self.objectives: list[Any] = []
        self.ordered_sets: list[Any] = []
        self.chances: list[Any] = []
        list_by_ctype = {
            pyo.Constraint: self.constraints,
            pyo.Objective: self.objectives,
            pyo.SOSConstraint: self.ordered_sets,
        }
        seen_ids = set()
        for component in _active_components(model, original, tuple(list_by_ctype)):
            if isinstance(component, ChanceConstraintData):
                part = component
                target = self.chances
            else:
                part = chance_of(component)
                if part is None:
                    part = component
                    target = list_by_ctype[component.ctype]
                elif part.active:
                    target = self.chances
                else:
                    continue
            if id(part) not in seen_ids:
                seen_ids.add(id(part))
                target.append(part)


def declared_chances(model: Any, original: bool) -> list[Any]:
    """Return the active chance constraints that can be found without looking at any Constraint.

    This misses those in a transformed Disjunct, but includes all that switch a block.
    """
    components = _active_components(model, original, ctypes=())
    return [component for component in components if isinstance(component, ChanceConstraintData)]


def _active_components(model: Any, original: bool, ctypes: tuple[Any, ...]) -> Iterator[Any]:
    """Yield the active chance constraints, and the active components of `ctypes` outside of them.

    With `original`, the block of a `chance.*` transformation gives what it has replaced instead.
    """
    for block in model.block_data_objects(active=True):
        if original and (_is_replacement(block) or _is_replacement(block.parent_block())):
            for component in getattr(block, "_replaced", ()):
                # What an earlier transformation has added is not original either.
                if not _is_replacement(component.parent_block()):
                    yield component
        elif enclosing_block(block, ChanceConstraintData) is None:
            if isinstance(block, ChanceConstraintData):
                yield block
            elif ctypes:
                yield from block.component_data_objects(ctypes, active=True, descend_into=False)


def _is_replacement(block: Any) -> bool:
    """Whether a block was added by a `chance.*` transformation."""
    return hasattr(block, "_replaced")


def chance_of(constraint: Any) -> Any:
    """Return the chance constraint that a Constraint belongs to, or None."""
    return enclosing_block(_gdp_source(constraint), ChanceConstraintData)


def _gdp_source(constraint: Any) -> Any:
    """Return the Constraint from which `gdp` transformations have made this one, or else this one."""
    while True:
        block = constraint.parent_block()
        if block is None or relaxed_disjunct(block) is None:
            return constraint
        try:
            source = get_src_constraint(constraint)
        except GDP_Error:
            return constraint
        # A list means that it stands for several constraints that are bounds, and have no random data.
        if isinstance(source, list):
            return constraint
        constraint = source


def constraints_of(chance: Any) -> list[Any]:
    """Return the Constraints that a chance constraint asks for, whether or not it is active itself."""
    copies = gdp_copies_of(chance)
    if copies:
        return copies
    if chance.block is not None:
        return list(_own_active_constraints(chance.block))
    return list(_own_active_constraints(chance))


def gdp_copies_of(chance: Any) -> list[Any]:
    """Return the Constraints that stand for those of a chance constraint in a transformed Disjunct."""
    copies = []
    disjunct = enclosing_block(chance, DisjunctData)
    while disjunct is not None:
        block = disjunct.transformation_block
        if block is not None:
            candidates = block.component_data_objects(pyo.Constraint)
            copies += [constraint for constraint in candidates if chance_of(constraint) is chance]
        disjunct = enclosing_block(disjunct, DisjunctData)
    # In nested Disjuncts a copy may have been copied again, and only the last one counts.
    copied_ids = {id(get_src_constraint(copy)) for copy in copies}
    return [copy for copy in copies if id(copy) not in copied_ids and (copy.active or not chance.active)]


def _own_active_constraints(block: Any) -> Iterator[Any]:
    """Yield the active Constraints declared in a block or its active sub-blocks, ignoring References."""
    for constraint in block.component_data_objects(pyo.Constraint, descend_into=False):
        if constraint.active and constraint.parent_block() is block:
            yield constraint
    for inner in block.component_data_objects(pyo.Block, descend_into=False):
        if inner.active and inner.parent_block() is block:
            yield from _own_active_constraints(inner)
