"""The variables of a program: their numbering, and the auxiliary ones that the compiler adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..program import RiskMeasure
from ..program.forms import Form, FormAlgebra
from ..program.graph import Node


@dataclass(eq=False)
class Auxiliary:
    """A variable that the compiler adds to the model's own. It is free unless a subclass says otherwise.

    Attributes:
        name: What messages call it. It also enters `policies.shape_hash`, which solution files store.
        node: Its node in the expression graph. `node.value` is its column.
    """

    name: str
    node: Node


@dataclass(eq=False)
class RiskColumn(Auxiliary):
    """A first-stage variable that stands for `measure(body)`, where that has no closed form."""

    body: Form
    measure: RiskMeasure


@dataclass(eq=False)
class Epigraph(Auxiliary):
    """A first-stage variable that stands for the maximum of some forms without random data.

    Attributes:
        below: The forms. `ambiguity.epigraph_relations` keeps the variable at or above each of them.
        source: The Pyomo component for which it was added.
    """

    below: list[Form]
    source: Any


@dataclass(eq=False)
class Switch(Auxiliary):
    """A binary recourse variable that is 1 in the scenarios where a chance constraint's `block` is on."""

    block: Any


@dataclass(eq=False)
class Indicator(Auxiliary):
    """A binary variable that lets some adjacent members of a special ordered set be nonzero."""


class Columns:
    """Numbers the variables of a program in the order in which they are added.

    A program has its first-stage columns before its recourse columns. Variables are met in any order, so
    call `order_by_stage` before relying on a column's number.

    Attributes:
        variables: The Pyomo Var or the `Auxiliary` behind each column.
        nodes: The graph node of each column.
        num_first_stage: The number of first-stage columns.
        risks: The risk columns, by the node of their body and their measure. Inner ones come first.
    """

    def __init__(self, forms: FormAlgebra) -> None:
        self.forms = forms
        self.variables: list[Any] = []
        self.nodes: list[Node] = []
        self.num_first_stage = 0
        self.risks: dict[tuple[Node, RiskMeasure], RiskColumn] = {}
        self._epigraphs: dict[frozenset[Node], Form] = {}
        self._switch_by_chance_id: dict[int, Form] = {}
        self._is_arranged = True

    @property
    def has_recourse(self) -> bool:
        """Whether any column is a recourse variable."""
        return self.num_first_stage < len(self.variables)

    def add_auxiliary(self, name: str, recourse: bool, kind: type[Auxiliary] = Auxiliary) -> Form:
        """Add an auxiliary variable, and return its form."""
        node = self._new_node(recourse)
        self.variables.append(kind(name, node))
        return self.forms.from_node(node)

    def risk(self, body: Form, measure: RiskMeasure, name: str) -> Form:
        """Return the column for `measure(body)`, or the body itself if it is the same in every scenario."""
        if not body.varies_by_scenario:
            return body
        key = (self.forms.to_node(body), measure)
        if key not in self.risks:
            column = RiskColumn(name, self._new_node(recourse=False), body, measure)
            self.risks[key] = column
            self.variables.append(column)
        return self.forms.from_node(self.risks[key].node)

    def epigraph(self, below: Sequence[Form], name: str, source: Any) -> Form:
        """Return the maximum of some forms without random data, which must never be negative.

        The result is a constant if all the forms are, and otherwise an `Epigraph` column.
        """
        forms = self.forms
        constants = [number for number in map(forms.constant_value, below) if number is not None]
        largest_constant = max([0.0, *constants])
        form_by_node = {forms.to_node(form): form for form in below if form.has_variables}
        if not form_by_node:
            return forms.constant(largest_constant)
        if largest_constant:
            form_by_node[forms.graph.constant(largest_constant)] = forms.constant(largest_constant)

        key = frozenset(form_by_node)
        if key not in self._epigraphs:
            node = self._new_node(recourse=False)
            self.variables.append(Epigraph(name, node, list(form_by_node.values()), source))
            self._epigraphs[key] = forms.from_node(node)
        return self._epigraphs[key]

    def switch(self, chance: Any) -> Form:
        """Return the `Switch` of a `ChanceConstraint(block=...)`, which is added on first use."""
        if id(chance) not in self._switch_by_chance_id:
            node = self._new_node(recourse=True)
            self.variables.append(Switch(f"{chance.block.name} is on", node, chance.block))
            self._switch_by_chance_id[id(chance)] = self.forms.from_node(node)
        return self._switch_by_chance_id[id(chance)]

    def remove_risks(self, columns: Sequence[RiskColumn]) -> None:
        """Remove risk columns that no form uses, and renumber the remaining columns."""
        removed = {column.node for column in columns}
        self.risks = {key: column for key, column in self.risks.items() if column.node not in removed}
        self._renumber([j for j, node in enumerate(self.nodes) if node not in removed])

    def order_by_stage(self) -> None:
        """Number the first-stage variables before the recourse ones, each in order of appearance."""
        if self.has_recourse and not self._is_arranged:
            self._renumber(sorted(range(len(self.nodes)), key=lambda j: self.nodes[j].recourse))
        self._is_arranged = True

    def _renumber(self, order: list[int]) -> None:
        """Keep the columns in `order`. Forms refer to nodes and not to numbers, so they stay valid."""
        self.variables = [self.variables[j] for j in order]
        self.nodes = [self.nodes[j] for j in order]
        for column, node in enumerate(self.nodes):
            node.value = column
        self.num_first_stage = sum(not node.recourse for node in self.nodes)

    def _new_node(self, recourse: bool) -> Node:
        """Add the node of a new column. The caller adds the matching entry of `variables`."""
        node = self.forms.graph.variable(len(self.nodes), recourse)
        self.nodes.append(node)
        if not recourse:
            self.num_first_stage += 1
        self._is_arranged = False
        return node
