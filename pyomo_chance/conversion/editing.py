"""Edits that turn the parts of a deterministic model into uncertain ones with the same names."""

from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.expr import ExpressionReplacementVisitor

from ..components.random_param import RandomParam, RandomParamData
from ..components.risk import expectation
from ..components.risk_traversal import has_risk
from ..components.scenario_block import ScenarioBlock
from ..components.traversal import expression_nodes, is_declared, rewrite_model


def index_sets_like(component: Any, indices: list[Any]) -> list[Any]:
    """Return the index sets for a component that replaces another and has these of its indices."""
    if not component.is_indexed():
        return []
    index_set = component.index_set()
    if not index_set.isfinite() or len(index_set) != len(indices):
        return [indices]

    sets = []
    for factor_set in index_set.subsets(expand_all_set_operators=False):
        if is_declared(factor_set):
            sets.append(factor_set)
        else:
            # An anonymous set is deleted with its component, so its members are copied.
            sets.append(list(factor_set))
    return sets


def param_indices(param: pyo.Param) -> list[Any]:
    """Return the indices at which a Param has a value or, if it has none yet, all of its indices."""
    indices = list(param.keys())
    if indices:
        return indices
    return list(param.index_set())


def replace_by_random_param(param: pyo.Param, samples: Any, replacements: ComponentMap) -> Any:
    """Put a RandomParam with these samples in the place of a Param, and return it.

    The model's expressions still refer to the entries of a mutable Param. So `replacements` is given the new
    entry for each old one, to be passed to `substitute`.
    """
    indices = param_indices(param)
    old_entries = {}
    if param.mutable:
        old_entries = {index: param[index] for index in indices}
    random_param = RandomParam(
        *index_sets_like(param, indices), samples=samples, units=param.get_units(), doc=param.doc
    )

    block = param.parent_block()
    name = param.local_name
    block.del_component(param)
    block.add_component(name, random_param)

    for index, old_entry in old_entries.items():
        replacements[old_entry] = random_param[index]
    return random_param


def substitute(model: BlockData, replacements: ComponentMap) -> None:
    """Replace each key of `replacements` by its value in all expressions of a model."""
    if not replacements:
        return
    replacements_by_id = {id(old): new for old, new in replacements.items()}
    visitor = ExpressionReplacementVisitor(replacements_by_id, descend_into_named_expressions=False)
    rewrite_model(model, visitor.walk_expression)


def add_scenario_block(model: BlockData, name: str, **arguments: Any) -> Any:
    """Add an empty ScenarioBlock under `name`, or under a similar name if that is taken, and return it."""
    block = ScenarioBlock(**arguments)
    model.add_component(unused_name(model, name), block)
    return block


def unused_name(block: BlockData, name: str) -> str:
    """Append underscores to a name until the block has no such attribute.

    Pyomo's own unique names are random, and so would differ between two processes.
    """
    while hasattr(block, name):
        name += "_"
    return name


def take_expectations(model: BlockData) -> None:
    """Replace each objective that varies by scenario by its expectation, unless it has a risk measure."""
    for objective in model.component_data_objects(pyo.Objective):
        if not has_risk(objective.expr) and any(map(_varies_by_scenario, expression_nodes(objective.expr))):
            objective.expr = expectation(objective.expr)


def clear_recourse_values(model: BlockData) -> None:
    """Clear the values that a deterministic solve has left in the recourse variables that are not fixed."""
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed and _varies_by_scenario(variable):
            variable.set_value(None)


def _varies_by_scenario(node: Any) -> bool:
    """Whether a node of an expression is an entry of a RandomParam or a recourse variable."""
    if isinstance(node, RandomParamData):
        return True
    return node.is_variable_type() and ScenarioBlock.around(node) is not None
