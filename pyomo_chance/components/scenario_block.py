"""ScenarioBlock: the part of a model that stands for one copy per scenario."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.set import SetData

from ..core import Floats, Ints, ModelError
from .construction import Shared, call_rule, removed_on_error
from .rows import RowLabels, in_model_order, labels_after_replacement, split_row_labels
from .samples import as_probabilities

# The key in a component's `_adopters` that stands for all of its indices. Pickled models hold this text.
ALL_INDICES = "the whole component"


class ScenarioBlockData(BlockData):
    """A scalar ScenarioBlock, or one member of an indexed one."""

    # The row labels of `probabilities=` and of `nodes=`, if they have any.
    _weight_rows: RowLabels | None = None
    _node_rows: RowLabels | None = None

    def _store_arguments(self, probabilities: Any, nodes: Any) -> None:
        """Set up the block's attributes. The arguments are read later, when it is constructed."""
        self._weights = Shared(probabilities)
        self._nodes = Shared(nodes)
        self.__dict__["_labels"] = None
        # This becomes true once the block stands for the mean scenario only, and so is an ordinary Block.
        self._is_plain = False
        # The values of the recourse variables from the last solve.
        self._answer: Any = None

    def _read_arguments(self, index: Any = None) -> None:
        """Evaluate and check the stored probabilities and nodes."""
        parent = self.parent_block()
        probabilities = self._weights.value
        if callable(probabilities):
            probabilities = probabilities(parent)
        self.probabilities = probabilities

        nodes = self._nodes.value
        if nodes is None:
            return
        if callable(nodes):
            nodes = call_rule(nodes, parent, index)
        nodes, self._node_rows = split_row_labels(nodes)
        self.__dict__["_labels"] = self._number_nodes(nodes)

    def _number_nodes(self, nodes: Any) -> Ints:
        """Replace each scenario's node label by a number, counting from 0 in the order of appearance."""
        number_of: dict[Any, int] = {}
        try:
            if hasattr(nodes, "columns"):
                nodes = nodes.to_numpy()  # Each row is a path, and the whole path is the label.
            labels = nodes.tolist() if hasattr(nodes, "tolist") else nodes
            node_numbers = []
            for label in labels:
                if isinstance(label, list):
                    label = tuple(label)
                node_numbers.append(number_of.setdefault(label, len(number_of)))
        except TypeError:
            raise ModelError(
                f"ScenarioBlock '{self.name}' has nodes={nodes!r}. "
                "Pass one label per scenario, such as [0, 0, 1, 1]."
            ) from None
        return np.array(node_numbers, dtype=np.intp)

    def _adopt(self, component: Any) -> None:
        """Make a Var or a Block that lies elsewhere count as one of this block's. It keeps its name."""
        container = component.parent_component()
        adopters = container.__dict__.setdefault("_adopters", {})
        if component is container:
            adopters[ALL_INDICES] = self
        else:
            adopters[component.index()] = self

    @property
    def _labels(self) -> Any:
        """The number of each scenario's node in the model's order, or None without `nodes=`.

        The instance, and so a pickle, holds the numbers in their given order under this same name.
        """
        return in_model_order(self.__dict__["_labels"], self._node_rows, self)

    @property
    def probabilities(self) -> Floats | None:
        """The scenarios' probabilities in the model's order, or None if they were not given."""
        return in_model_order(self._weights.value, self._weight_rows, self)

    @probabilities.setter
    def probabilities(self, probabilities: Any) -> None:
        weights, rows = split_row_labels(probabilities)
        if weights is not None:
            weights = as_probabilities(weights, f"ScenarioBlock '{self.name}'")
            weights.flags.writeable = False
            rows = labels_after_replacement(self, self._weight_rows, rows, len(weights))
        self._weights = Shared(weights)
        self._weight_rows = rows


@ModelComponentFactory.register("A block that stands for one copy per scenario.")
class ScenarioBlock(ScenarioBlockData, ScalarBlock):
    """A Block that is written once and stands for one copy per scenario.

    Its Vars are recourse: they are decided after the random data are known, and so have one value per
    scenario, which `scenario_values` returns. A Series or dict of probabilities or nodes is matched to
    the row labels of the samples.

    Args:
        *sets: Index sets, as for a Block. Without any, the next two arguments may be given by position.
        probabilities: The weight of each of the model's scenarios, or a function of the parent block
            that returns them. They hold for the whole model, chance constraints included, and are equal
            by default. A sum within 0.005 of one is rescaled.
        nodes: A label for each scenario, or a function of the parent block and any index that returns
            them. Scenarios with the same label share the block's Vars, which gives scenario trees.
        rule: A function that fills the block, as for a Block. Other keywords of a Block work too.

    Attributes:
        probabilities: The weights as a read-only array, or None if none were given. It can be assigned.

    Raises:
        ModelError: If the probabilities are negative or do not sum to one, or if `nodes` is not a
            sequence of labels. The model then stays as it was.

    Example:
        Order now at a price of 1, and buy any shortfall later at a price of 3:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, ScenarioBlock, expectation, scenario_values
        >>> m = pyo.ConcreteModel()
        >>> m.order = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 40])
        >>> m.day = ScenarioBlock(probabilities=[0.5, 0.3, 0.2])
        >>> m.day.short = pyo.Var(bounds=(0, None))
        >>> m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.order + expectation(3 * m.day.short))
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.order.value, 6)
        20.0
        >>> [round(short) for short in scenario_values(m.day.short)]
        [0, 0, 20]
    """

    def __new__(cls, *sets: Any, **keywords: Any) -> ScenarioBlock | IndexedScenarioBlock:
        if cls is ScenarioBlock and sets and ("probabilities" in keywords or _is_index_set(sets[0])):
            return IndexedScenarioBlock(*sets, **keywords)
        return super().__new__(cls)

    def __init__(self, probabilities: Any = None, nodes: Any = None, **keywords: Any) -> None:
        ScalarBlock.__init__(self, **keywords)
        self._store_arguments(probabilities, nodes)

    @staticmethod
    def around(component: Any) -> ScenarioBlockData | None:
        """Return the innermost ScenarioBlock that a component lies in or is adopted by, or None."""
        while component is not None:
            block = component.parent_block()
            adopters = component.parent_component().__dict__.get("_adopters")
            if adopters:
                block = adopters.get(ALL_INDICES, block)
                block = adopters.get(component.index(), block)
            if isinstance(block, ScenarioBlockData) and not block._is_plain:
                return block
            component = block
        return None

    def construct(self, data: Any = None) -> None:
        """Check the probabilities and nodes, and then fill the block. Pyomo calls this."""
        if self._constructed:
            return
        with removed_on_error(self):
            self._read_arguments()
            super().construct(data)


class IndexedScenarioBlock(IndexedBlock):
    """A ScenarioBlock with an index. Its members have the same scenarios, but each may have its own nodes."""

    _ComponentDataClass = ScenarioBlockData

    def __init__(self, *sets: Any, probabilities: Any = None, nodes: Any = None, **keywords: Any) -> None:
        super().__init__(*sets, **keywords)
        # An iterator can be read only once, but every member needs it.
        if isinstance(probabilities, Iterator):
            probabilities = list(probabilities)
        if isinstance(nodes, Iterator):
            nodes = list(nodes)
        self._given = Shared((probabilities, nodes))

    def construct(self, data: Any = None) -> None:
        """Build the members. Pyomo calls this."""
        with removed_on_error(self):
            super().construct(data)

    def _setitem_when_not_present(self, index: Any, *value: Any) -> ScenarioBlockData:
        """Create the member for an index, with its probabilities and nodes. Pyomo calls this."""
        member = super()._setitem_when_not_present(index, *value)
        probabilities, nodes = self._given.value
        # A dict of nodes is keyed by scenario, unless it has a sequence for each of this block's indices.
        has_key_per_member = isinstance(nodes, Mapping) and nodes.keys() == set(self.index_set())
        if has_key_per_member and not np.isscalar(nodes[index]):
            nodes = nodes[index]
        member._store_arguments(probabilities, nodes)
        member._read_arguments(index)
        return member

    def update_after_discretization(self) -> None:
        """Build the members for the new points of a ContinuousSet. `pyomo.dae` calls this."""
        self.to_dense_data()

    @property
    def probabilities(self) -> Floats | None:
        """The probabilities that the members share, or None if they were not given."""
        return next((member.probabilities for member in self.values()), None)

    @probabilities.setter
    def probabilities(self, probabilities: Any) -> None:
        for member in self.values():
            member.probabilities = probabilities
        _, nodes = self._given.value
        self._given = Shared((probabilities, nodes))


def _is_index_set(argument: Any) -> bool:
    """Return whether the first positional argument of a ScenarioBlock is an index set, not probabilities.

    A list of numbers is an index set if they are distinct integers. Of such lists that are valid
    probabilities as well, only [0, 1] is taken for a set.
    """
    if isinstance(argument, (SetData, range, Set)):
        return True
    is_vector = getattr(argument, "ndim", 0) == 1 and not hasattr(argument, "iloc")
    if not is_vector and not isinstance(argument, (list, tuple)):
        return False
    members = list(argument)
    if not all(isinstance(member, numbers.Real) for member in members):
        return True
    if not members or not all(isinstance(member, numbers.Integral) for member in members):
        return False
    are_distinct = len(set(members)) == len(members)
    return are_distinct and (sum(members) != 1 or members == [0, 1])
