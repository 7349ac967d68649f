"""Determines when each Var is decided: in the first stage, or in which ScenarioBlock or stage.

Usually that follows from the block in which the Var is declared. But a Piecewise or one of Pyomo's
transformations adds *generated* Vars, which only serve to state a relation among the user's. If that relation
has recourse, they must wait for the data too, wherever Pyomo has put them.
"""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from ..components.scenario_block import ScenarioBlock, ScenarioBlockData
from ..components.stage_block import StageBlock

# Pyomo's transformations put their own Vars and Constraints in blocks whose names begin like this.
GENERATED_BLOCK_PREFIXES = (
    "_pyomo_",
    "_int_to_binary_reform",
    "_induced_linearity_info",
    "_logical_to_disjunctive",
    "logic_to_linear",
)


class Placement:
    """Tells which ScenarioBlock or stage each Var of a model belongs to."""

    def __init__(self, model: Any) -> None:
        self._stand_in_by_id: dict[int, Any] = {}
        blocks = list(model.block_data_objects(active=True))
        if not any(map(_is_recourse_block, blocks)):
            return
        groups: list[list[Any]] = []
        for block in blocks:
            if _is_generated(block):
                groups += _variables_by_constraint(block)
        self._assign_stand_ins(groups)

    def _assign_stand_ins(self, groups: list[list[Any]]) -> None:
        """Give each generated Var the latest Var that a chain of generated Vars and constraints links it to.

        `groups` has the Vars of each generated constraint. A search starts from each group, the latest
        first, and reaches every generated Var only once.
        """
        unvisited: dict[int, list[list[Any]]] = {}  # The groups of each generated Var, by its id.
        for group in groups:
            for variable in filter(_is_generated, group):
                unvisited.setdefault(id(variable), []).append(group)
        time_by_id = {
            id(variable): _decision_time(self.stand_in(variable)) for group in groups for variable in group
        }

        def time_of(variable: Any) -> float:
            return time_by_id[id(variable)]

        for group in sorted(groups, key=lambda group: -max(map(time_of, group), default=0)):
            latest = max(group, key=time_of, default=None)
            stack = list(group)
            while stack:
                variable = stack.pop()
                if id(variable) not in unvisited:
                    continue
                for linked_group in unvisited.pop(id(variable)):
                    stack += [other for other in linked_group if id(other) in unvisited]
                if time_of(latest) > time_of(variable):
                    self._stand_in_by_id[id(variable)] = self.stand_in(latest)

    def stand_in(self, component: Any) -> Any:
        """Return the component whose block says when this one is decided. Usually that is itself."""
        owner = component.parent_component()
        is_derivative_var = hasattr(type(owner), "get_state_var")
        if is_derivative_var:
            state = owner.get_state_var()[component.index()]
            return max(component, self.stand_in(state), key=_decision_time)
        return self._stand_in_by_id.get(id(component), component)

    def scenario_block(self, variable: Any) -> Any:
        """Return the ScenarioBlock whose recourse a Var is, or None."""
        return ScenarioBlock.around(self.stand_in(variable))

    def storage_block(self, component: Any) -> Any:
        """Return the ScenarioBlock or StageBlock that stores the values of a recourse Var or of a switch.

        A switch is given by its block.
        """
        if isinstance(component, ScenarioBlockData):
            return component
        block = self.scenario_block(component)
        if block is not None:
            return block
        return StageBlock.around(self.stand_in(component)).parent_component()


def _is_recourse_block(block: Any) -> bool:
    return isinstance(block, ScenarioBlockData) or isinstance(block.parent_component(), StageBlock)


def _is_generated(component: Any) -> bool:
    """Whether a component is, or lies in, a Piecewise or a block of one of Pyomo's transformations."""
    while component is not None:
        owner = component.parent_component()
        if owner.ctype is pyo.Block and (
            isinstance(owner, pyo.Piecewise) or owner.local_name.startswith(GENERATED_BLOCK_PREFIXES)
        ):
            return True
        component = component.parent_block()
    return False


def _variables_by_constraint(block: Any) -> Iterator[list[Any]]:
    """Yield the Vars of each Constraint and SOSConstraint of a block.

    Inactive ones count too, because `chance.extensive` may have replaced them.
    """
    for constraint in block.component_data_objects(pyo.Constraint, descend_into=False):
        yield list(identify_variables(constraint.expr, include_fixed=False))
    for ordered_set in block.component_data_objects(pyo.SOSConstraint, descend_into=False):
        yield list(ordered_set.get_variables())


def _decision_time(variable: Any) -> float:
    """Return a number that is 0 outside all recourse blocks, and grows with what is known to a Var."""
    stage = StageBlock.around(variable)
    if stage is not None:
        return float(stage.parent_component().index_set().ord(stage.index()))
    block = ScenarioBlock.around(variable)
    if block is None:
        return 0.0
    if block._labels is None:
        return math.inf
    return 1.0 + block._labels.max()  # This is the number of the block's nodes.
