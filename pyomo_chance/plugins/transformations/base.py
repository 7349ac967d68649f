"""What the transformations share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Transformation

from ...components.chance_constraint import ChanceConstraintData
from ...core.errors import ModelError


class ChanceTransformation(Transformation):
    """Deactivates what it replaces, and puts the replacements in one new block of the model."""

    name: str

    def source(self, component: Any) -> Any:
        """The component of the original model that a generated one stands for."""
        block = component.parent_block()
        while block is not None:
            sources = getattr(block, "_sources", {})
            if component in sources:
                return sources[component]
            block = block.parent_block()
        raise ModelError(
            f"'{component.name}' was not made by {self.name}. Pass a row or variable of its block."
        )

    def _refuse_options(self, options: dict[str, Any]) -> None:
        for name in options:
            raise ModelError(f"Transformation '{self.name}' has no option '{name}'. Leave it out.")

    def _new_block(self) -> Any:
        """A block to fill. It joins the model only when complete, so an error changes nothing."""
        block = pyo.Block(concrete=True)
        block._sources = ComponentMap()
        return block

    def _attach(self, model: Any, block: Any, replaced: Sequence[Any]) -> None:
        block._replaced = list(replaced)
        for component in replaced:
            component.deactivate()
        model.add_component(unique_component_name(model, self.name.replace(".", "_")), block)


def chance_constraints(model: Any) -> list[Any]:
    return [b for b in model.block_data_objects(active=True) if isinstance(b, ChanceConstraintData)]


def rows_of(chance: Any) -> list[Any]:
    holder = chance if chance.block is None else chance.block
    return list(holder.component_data_objects(pyo.Constraint, active=True))
