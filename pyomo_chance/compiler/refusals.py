"""Raises errors for the parts of a model that would give a wrong solution if the compiler ignored them."""

from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from ..components.chance_constraint import ChanceConstraintData
from ..components.scenario_block import ScenarioBlock
from ..components.stage_block import StageBlock
from ..components.traversal import live_blocks, relaxed_disjunct
from ..core import UnsupportedModelError

# The component types that the compiler reads, or that put no condition on a solution by themselves.
SUPPORTED_CTYPES = (
    pyo.Block,
    pyo.Constraint,
    pyo.SOSConstraint,
    pyo.Objective,
    pyo.Var,
    pyo.Param,
    pyo.Expression,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.BooleanVar,
    pyo.ExternalFunction,
)


def refuse_unknown_components(model: Any) -> None:
    """Raise an UnsupportedModelError for an active component that the compiler cannot read."""
    for ctype in model.collect_ctypes(active=True):
        if ctype in SUPPORTED_CTYPES or not hasattr(ctype, "deactivate") or ctype.__name__ == "Port":
            continue
        component = next(model.component_data_objects(ctype, active=True), None)
        if component is not None:
            raise UnsupportedModelError(
                f"{ctype.__name__} '{component.name}' is not supported, and ignoring it would "
                "give a wrong answer. Transform it to ordinary constraints first (for a "
                "Disjunction, with gdp.bigm), or deactivate it."
            )


def refuse_changed_meaning(model: Any) -> None:
    """Raise an UnsupportedModelError if a Pyomo transformation has changed what our components mean."""
    blocks = list(live_blocks(model))
    chance_by_switched_id: dict[int, Any] = {}
    for chance in blocks:
        if isinstance(chance, ChanceConstraintData):
            chance_by_switched_id.update((id(block), chance) for block in chance._blocks if block is not None)
    for block in blocks:
        for disjunct in block.component_data_objects(Disjunct, descend_into=False):
            if _is_transformed(disjunct):
                _check_transformed_disjunct(disjunct, chance_by_switched_id)
        _refuse_aggregated_recourse(block)


def _is_transformed(disjunct: Any) -> bool:
    """Whether a transformation has deactivated a Disjunct, as opposed to the user ruling it out."""
    if disjunct.active:
        return False
    is_ruled_out = disjunct.indicator_var.fixed and not disjunct.indicator_var.value
    return disjunct.transformation_block is not None or not is_ruled_out


def _check_transformed_disjunct(disjunct: Any, chance_by_switched_id: dict[int, Any]) -> None:
    """Refuse stages and switched blocks in a Disjunct, and chance constraints whose copies are lost."""
    blocks: list[Any] = []
    for child in disjunct.component_data_objects(pyo.Block, descend_into=False):
        if child.active:
            blocks += child.block_data_objects(active=True)
    for block in blocks:
        is_chance = isinstance(block, ChanceConstraintData)
        place = f"lies in Disjunct '{disjunct.name}'"
        if isinstance(block.parent_component(), StageBlock):
            raise UnsupportedModelError(
                f"StageBlock '{block.parent_component().name}' {place}. Declare it outside, and put only "
                "constraints in the Disjunct."
            )
        if id(block) in chance_by_switched_id or (is_chance and block.block is not None):
            chance: Any = chance_by_switched_id.get(id(block), block)
            raise UnsupportedModelError(
                f"ChanceConstraint '{chance.name}' switches a block, and '{block.name}' {place}. "
                "Declare both outside it, or pass the relations as expr=."
            )
        if is_chance and relaxed_disjunct(disjunct.transformation_block) is None:
            raise UnsupportedModelError(
                f"ChanceConstraint '{block.name}' {place}, which a transformation has replaced without a "
                "record of where its constraints went. Use gdp.bigm or gdp.hull instead."
            )


def _refuse_aggregated_recourse(block: Any) -> None:
    """Refuse recourse Vars that `contrib.aggregate_vars` has merged. It lists them in `z_to_vars`."""
    for merged_variables in vars(block).get("z_to_vars", {}).values():
        for variable in merged_variables:
            if ScenarioBlock.around(variable) or StageBlock.around(variable):
                raise UnsupportedModelError(
                    f"contrib.aggregate_vars has replaced '{variable.name}', which waits for the data, by a "
                    "Var that does not. Leave it out: the engines merge such Vars themselves."
                )
