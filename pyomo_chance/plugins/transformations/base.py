"""The base class of the `chance.*` transformations."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Transformation

from ...compiler.parts import Parts, gdp_copies_of
from ...components.chance_constraint import ChanceConstraintData
from ...components.stage_block import StageBlock
from ...core import ModelError, UnsupportedModelError


class ChanceTransformation(Transformation):
    """A transformation that deactivates what it replaces, and puts the replacements in one new block.

    A subclass that sets `name` is registered with Pyomo. Its `_apply_to` gets a block from `_new_block`,
    fills it, and passes it to `_attach`. The block joins the model only then, so an error changes nothing.

    The block has two private attributes, which are pickled with the model. `_sources` maps its components to
    those that they stand for, and `_replaced` lists the components that were deactivated.

    Attributes:
        name: The name in `TransformationFactory`. With an underscore for the dot, it names the new block.
        summary: The description in `TransformationFactory`.
        takes_stages: Whether it accepts a model with a StageBlock.
    """

    name: str
    summary: str
    takes_stages = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            pyo.TransformationFactory.register(cls.name, doc=cls.summary)(cls)

    def apply_to(self, model: Any, **options: Any) -> Any:
        """Transform the model in place."""
        self._refuse_radius_and_stages(model)
        return super().apply_to(model, **options)

    def create_using(self, model: Any, **options: Any) -> Any:
        """Return a transformed copy of the model."""
        self._refuse_radius_and_stages(model)
        return super().create_using(model, **options)

    def source(self, component: Any) -> Any:
        """Return the component of the original model that a generated one stands for."""
        block = component.parent_block()
        while block is not None:
            sources = getattr(block, "_sources", {})
            if component in sources:
                return sources[component]
            block = block.parent_block()
        raise ModelError(
            f"'{component.name}' was not made by {self.name}. Pass a constraint or variable of its block."
        )

    def _refuse_radius_and_stages(self, model: Any) -> None:
        """Raise an error for the parts of a model whose meaning the transformation would lose."""
        if not hasattr(model, "component_objects"):
            return
        for block in model.component_data_objects(pyo.Block, active=True):
            if isinstance(block, ChanceConstraintData) and block._ball is not None:
                raise UnsupportedModelError(
                    f"{self.name} would lose the radius= of ChanceConstraint '{block.name}'. Solve the "
                    "model as it is with SolverFactory('chance'), or leave radius= out."
                )
        if self.takes_stages:
            return
        for block in model.component_objects(pyo.Block, active=True):
            if isinstance(block, StageBlock):
                raise UnsupportedModelError(
                    f"{self.name} works on scenarios, and StageBlock '{block.name}' has outcomes by "
                    "stage. Use SolverFactory('sddp'), or chance.extensive for a small tree."
                )

    def _new_block(self, unknown_options: dict[str, Any], *constraint_names: str) -> Any:
        """Refuse any unknown options, and return a block with an empty indexed Constraint for each name."""
        if unknown_options:
            option = next(iter(unknown_options))
            raise ModelError(f"Transformation '{self.name}' has no option '{option}'. Leave it out.")
        block = pyo.Block(concrete=True)
        block._sources = ComponentMap()
        for name in constraint_names:
            block.add_component(name, pyo.Constraint(pyo.Any))
        return block

    def _attach(self, model: Any, block: Any, replaced: Sequence[Any]) -> None:
        """Add the finished block to the model, and deactivate the components that it replaces."""
        block._replaced = list(replaced)
        gdp_copies = []
        for component in replaced:
            if isinstance(component, ChanceConstraintData):
                gdp_copies += gdp_copies_of(component)
        for component in (*replaced, *gdp_copies):
            component.deactivate()
        model.add_component(unique_component_name(model, self.name.replace(".", "_")), block)


def add_constraint(block: Any, name: str, index: Any, relation: Any, source: Any) -> None:
    """Add a member to the indexed Constraint `name` of a transformation's block, and record its source."""
    constraint = getattr(block, name)
    constraint[index] = relation
    block._sources[constraint[index]] = source


def chance_constraints(model: Any) -> list[Any]:
    """Return the model's active chance constraints."""
    return Parts(model).chances
