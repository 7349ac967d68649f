"""The nonanticipativity constraints: which scenarios must agree on which variables."""

from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from ...program import Program, Risk


def inseparable_risks(program: Program) -> list[Risk]:
    """Return the risk measures that appear in a constraint, in a loss, or nonlinearly in the objective.

    The mean of the bundles' own risks bounds the true risk only if that is a plain term of the cost.
    """
    is_plain_term = program.is_only_in_linear_cost
    return [risk for risk in program.risks if not is_plain_term[risk.column]]


class SharedStage(NamedTuple):
    """A stage whose variables are shared by all scenarios of a node.

    Attributes:
        positions: Where its variables are among the shared ones.
        nodes: Each scenario's node in this stage.
    """

    positions: Ints
    nodes: Ints


class Consensus:
    """The variables that scenarios share: those of the first stage, and those of a tree's nodes.

    All two-dimensional arrays here have the shape (scenarios, shared variables).

    Attributes:
        shared: The shared variables, numbered as in one scenario: first the first stage, then the recourse.
        is_integer: Which of them are integer.
        stages: The stages that they belong to, in the order of their decisions.
        node_variables: A number for each variable of each node. Entries with the same number must agree.
        probabilities: The scenarios' probabilities, none of which is quite zero.
    """

    def __init__(self, program: Program) -> None:
        num_scenarios = program.scenarios.size
        stage_columns: list[Ints] = [np.flatnonzero(~program.is_risk)]
        stage_nodes: list[Ints] = [np.zeros(num_scenarios, dtype=np.intp)]
        if program.recourse is not None:
            # An earlier stage has fewer nodes.
            blocks = sorted(program.recourse.shared_variables, key=lambda block: block[2].max())
            for _, recourse_columns, nodes in blocks:
                stage_columns.append(program.core.width + recourse_columns)
                stage_nodes.append(nodes)
        self.shared = np.concatenate(stage_columns)
        _, _, is_integer = program.columns
        self.is_integer = is_integer[self.shared]
        self.probabilities = np.maximum(program.scenarios.mass, tol.SCENARIO_COUNT) / num_scenarios

        self.stages: list[SharedStage] = []
        node_variables = []
        next_position = 0
        next_number = 0
        for columns, nodes in zip(stage_columns, stage_nodes, strict=True):
            width = len(columns)
            self.stages.append(SharedStage(next_position + np.arange(width), nodes))
            node_variables.append(next_number + nodes[:, None] * width + np.arange(width))
            next_position += width
            next_number += (int(nodes.max()) + 1) * width
        self.node_variables: Ints = np.hstack(node_variables)

        # In this order, the scenarios of each node are adjacent.
        self._tree_order = np.lexsort(stage_nodes[::-1])

    def zeros(self) -> Floats:
        """Return a zero for each scenario and shared variable."""
        return np.zeros(self.node_variables.shape)

    def mean(self, values: Floats) -> Floats:
        """Return the values with each replaced by its probability-weighted mean over its node."""
        weights = np.repeat(self.probabilities, values.shape[1])
        numbers = self.node_variables.ravel()
        weighted_sums = sum_by_label(numbers, weights * values.ravel())
        means = weighted_sums / np.maximum(sum_by_label(numbers, weights), tol.TINY)
        return means[self.node_variables]

    def most_typical(self, values: Floats, stage: int) -> Floats:
        """Return one stage's values, taken in each node from the scenario nearest to that node's mean."""
        positions, nodes = self.stages[stage]
        distances = np.abs(values - self.mean(values))[:, positions].sum(axis=1)
        by_node_and_distance = np.lexsort((distances, nodes))
        nearest = by_node_and_distance[np.searchsorted(nodes[by_node_and_distance], nodes)]
        return values[nearest][:, positions]

    def bundles(self, count: int) -> list[Ints]:
        """Split the scenarios into bundles: a tree into subtrees, and two stages by dealing them out."""
        if len(self.stages) > 1:
            return [np.sort(bundle) for bundle in np.array_split(self._tree_order, count)]
        return [self._tree_order[first::count] for first in range(count)]
