"""ScenarioBlock: the part of a model that stands for one copy per scenario."""

from typing import Any

import numpy as np
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import ModelComponentFactory

from ..core import Floats, ModelError
from .construction import Shared, removed_on_error
from .rows import RowLabels, in_model_order, replacing, split
from .samples import as_probabilities


@ModelComponentFactory.register("A block that stands for one copy per scenario.")
class ScenarioBlock(ScalarBlock):
    """A Block, written once, that stands for one copy per scenario. Its Vars are recourse.

    Args:
        probabilities: The weight of each of the model's scenarios, or a function of the parent
            block that returns them; equal by default. A sum within 0.005 of one is rescaled.
        nodes: A label for each scenario, or a function that returns them. Scenarios with one
            label share the block's Vars, which gives scenario trees.
        rule: A function that fills the block, as for a Block.

    A Series or dict of probabilities or nodes is matched to the row labels of the samples.
    """

    _weight_rows: RowLabels | None = None
    _node_rows: RowLabels | None = None

    def __init__(self, probabilities: Any = None, nodes: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._weights = Shared(probabilities)
        self._nodes = Shared(nodes)
        self.__dict__["_labels"] = None
        self._is_plain = False  # It is set once the block stands for the mean scenario only.
        self._answer: Any = None

    @staticmethod
    def around(component: Any) -> Any:
        """The innermost ScenarioBlock that a component lies in, or None."""
        block = component.parent_block()
        while block is not None and not (isinstance(block, ScenarioBlock) and not block._is_plain):
            block = block.parent_block()
        return block

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        with removed_on_error(self):
            given = self._weights.value
            self.probabilities = given(self.parent_block()) if callable(given) else given
            nodes = self._nodes.value
            if nodes is not None:
                nodes, self._node_rows = split(nodes(self.parent_block()) if callable(nodes) else nodes)
                self.__dict__["_labels"] = self._numbered(nodes)
            super().construct(data)

    def _numbered(self, nodes: Any) -> Any:
        numbers: dict[Any, int] = {}
        try:
            nodes = nodes.to_numpy() if hasattr(nodes, "columns") else nodes  # Each row is a path.
            labels = nodes.tolist() if hasattr(nodes, "tolist") else list(nodes)
            keys = (tuple(label) if isinstance(label, list) else label for label in labels)
            return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)
        except TypeError:
            raise ModelError(
                f"ScenarioBlock '{self.name}' has nodes={nodes!r}. "
                "Pass one label per scenario, such as [0, 0, 1, 1]."
            ) from None

    @property
    def _labels(self) -> Any:
        """The number of each scenario's node, or None. Pickles hold them as given, under the same name."""
        return in_model_order(self.__dict__["_labels"], self._node_rows, self)

    @property
    def probabilities(self) -> Floats | None:
        """The scenarios' probabilities in the model's order, or None if they were not given."""
        weights: Floats | None = in_model_order(self._weights.value, self._weight_rows, self)
        return weights

    @probabilities.setter
    def probabilities(self, probabilities: Any) -> None:
        weights, rows = split(probabilities)
        if weights is not None:
            weights = as_probabilities(weights, f"ScenarioBlock '{self.name}'")
            weights.flags.writeable = False
            rows = replacing(self, self._weight_rows, rows, len(weights))
        self._weights, self._weight_rows = Shared(weights), rows
