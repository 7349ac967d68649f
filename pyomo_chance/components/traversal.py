"""Walking over a model and over its expressions."""

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import Block, Constraint, Expression, LogicalConstraint, Objective, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.core.expr import NumericValue, RelationalExpression, as_numeric
from pyomo.core.pyomoobject import PyomoObject
from pyomo.gdp import Disjunct

# The value of `descend_into=` that also enters Disjuncts, which Pyomo passes over by default.
WITH_DISJUNCTS = (Block, Disjunct)


def live_blocks(model: BlockData) -> Iterator[BlockData]:
    """Yield the active blocks, and each Disjunct that a `gdp` transformation has relaxed into one of them.

    Such a Disjunct is deactivated, but its data and its active sub-blocks still count.
    """
    for block in model.block_data_objects(active=True):
        yield block
        disjunct = relaxed_disjunct(block)
        if disjunct is not None:
            yield disjunct
            for inner in disjunct.component_data_objects(Block, descend_into=False):
                yield from inner.block_data_objects(active=True)


def relaxed_disjunct(block: BlockData) -> BlockData | None:
    """Return the Disjunct whose constraints a `gdp` transformation has written into this block, or None."""
    if hasattr(type(block), "src_disjunct"):
        return block.src_disjunct
    return None


def live_params(model: BlockData) -> Iterator[Param]:
    """Yield the Params of the blocks that `live_blocks` yields."""
    for block in live_blocks(model):
        yield from block.component_objects(Param, descend_into=False)


def enclosing_block(component: Any, kind: type) -> Any:
    """Return the innermost block of a given class that contains a component, or None."""
    block = component.parent_block()
    while block is not None and not isinstance(block, kind):
        block = block.parent_block()
    return block


def is_declared(index_set: SetData) -> bool:
    """Return whether a set is a named component of a block, unlike a list that is used as an index."""
    parent = index_set.parent_block()
    return parent is not None and parent.component(index_set.local_name) is index_set


def expression_nodes(expression: Any) -> Iterator[Any]:
    """Yield each operation, named expression, Var and Param in an expression once."""
    stack = [expression]
    seen: set[int] = set()
    while stack:
        node = stack.pop()
        if isinstance(node, PyomoObject) and id(node) not in seen:
            seen.add(id(node))
            yield node
            if node.is_expression_type():
                stack.extend(node.args)


def rewrite_relation(relation: RelationalExpression, rewrite: Callable[[Any], Any]) -> RelationalExpression:
    """Return a copy of a relation with `rewrite` applied to each side.

    The sides are rewritten separately, because a relation between two numbers would collapse to a bool.
    """
    sides = []
    for side in relation.args:
        if side is not None:
            side = as_numeric(rewrite(side))
        sides.append(side)
    return relation.create_node_with_local_data(tuple(sides))


def rewrite_model(model: BlockData, rewrite: Callable[[Any], Any], active: bool | None = None) -> None:
    """Apply `rewrite` in place to each constraint, objective, named expression and variable bound.

    Args:
        model: The model, including its Disjuncts.
        rewrite: A function from an expression to its replacement.
        active: Pyomo's filter for the components other than Vars. None takes all of them.
    """
    for constraint in model.component_data_objects(Constraint, active=active, descend_into=WITH_DISJUNCTS):
        relation = constraint.expr
        if relation is not None:
            constraint.set_value(rewrite_relation(relation, rewrite))

    ctypes = (Objective, Expression, LogicalConstraint)
    for component in model.component_data_objects(ctypes, active=active, descend_into=WITH_DISJUNCTS):
        if component.expr is not None:
            component.set_value(rewrite(component.expr))

    for variable in model.component_data_objects(Var, descend_into=WITH_DISJUNCTS):
        for side in ("lower", "upper"):
            bound = getattr(variable, side)
            if isinstance(bound, NumericValue) and not bound.is_constant():
                setattr(variable, side, rewrite(bound))
