"""The stage in which each variable is decided and each feature is known. Stage 0 is the first decision.

The stages are those of a StageBlock or, without one, the levels of the tree that the ScenarioBlocks form.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, Refusal, tolerances as tol
from ...core.arrays import NO_INDICES, sum_by_label
from ...program import Program, Rows
from ...program.graph import Tape
from ...program.horizon import Chain, Horizon
from .terms import Features


@dataclass(frozen=True)
class Timing:
    """When a program's variables are decided and its data are known, and the outcomes of its stages.

    Attributes:
        chain: The probabilities with which the outcomes follow each other.
        variable_stages: The stage of each of the program's columns.
        first_known: The stage in which each feature becomes known.
        last_known: The last stage whose outcome determines each feature. In a StageBlock that is the earliest
            stage of the feature's data. In a tree it is the last stage, as a node determines its whole past.
        feature_values: A table with one row for each feature, in which each outcome has a column.
        outcome_columns: For each stage after the first, the column of that table for each of its outcomes.
        paths: The outcomes that make up each of the program's scenarios, or None if it does not have all.
    """

    chain: Chain
    variable_stages: Ints
    first_known: Ints
    last_known: Ints
    feature_values: Floats
    outcome_columns: list[Ints]
    paths: Ints | None


def timing_of(program: Program, features: Features) -> Timing:
    """Return the timing of a program with these features."""
    if program.horizon is None:
        return _timing_of_tree(program, features)
    return _timing_of_stage_block(program, program.horizon, features)


def _timing_of_stage_block(program: Program, horizon: Horizon, features: Features) -> Timing:
    """Return the timing of a program whose `Horizon` gives the stages of its variables and samples."""
    chain = horizon.chain
    spans = np.hstack([_empty_spans(1, horizon), *(_data_spans(rows, horizon) for rows in features.sources)])
    product_spans = [
        [spans[0, list(factors)].min(), spans[1, list(factors)].max()] for factors in features.products
    ]
    earliest_data, latest_data = np.hstack([spans, np.array(product_spans, dtype=np.intp).reshape(-1, 2).T])

    # Scenario k of the covering program has outcome k in each stage.
    covering_program = program
    paths = None
    if horizon.has_all_paths:
        covering_program = program.with_scenarios(horizon.outcomes.scenarios_along(chain.covering_paths()))
        paths, _ = chain.all_paths()
    return Timing(
        chain=chain,
        variable_stages=np.append(np.zeros(program.core.width, dtype=np.intp), horizon.variable_stages + 1),
        first_known=latest_data,
        last_known=earliest_data,
        feature_values=features.values(covering_program),
        outcome_columns=[np.arange(matrix.shape[1]) for matrix in chain.probabilities],
        paths=paths,
    )


def _empty_spans(count: int, horizon: Horizon) -> Ints:
    """Return the spans of features without data, which are known from stage 0 to the last."""
    return np.repeat([[len(horizon.chain)], [0]], count, axis=1)


def _data_spans(rows: Rows, horizon: Horizon) -> Ints:
    """Return the earliest and the latest stage of the data in each feature, with the shape (2, features)."""
    array_stages = np.array(horizon.outcomes.stages, dtype=np.intp) + 1
    # Features are affine in the primitives, which are the columns of sample arrays, and then derived columns.
    primitive_spans = []
    for k in rows.in_place_arrays:
        primitive_spans += [(array_stages[k], array_stages[k])] * horizon.outcomes.arrays[k].shape[1]
    for root in rows.derived.roots:
        stages = array_stages[[leaf.value[0] for leaf in Tape([root], into_features=True).features]]
        primitive_spans.append((stages.min(), stages.max()))
    earliest, latest = np.array(primitive_spans, dtype=np.intp).reshape(-1, 2).T

    spans = _empty_spans(len(rows.feature_offsets), horizon)
    mixing = sp.coo_array(rows.feature_matrix)
    np.minimum.at(spans[0], mixing.row, earliest[mixing.col])
    np.maximum.at(spans[1], mixing.row, latest[mixing.col])
    return spans


def _timing_of_tree(program: Program, features: Features) -> Timing:
    """Return the timing of a program without a StageBlock, from the `nodes=` of its ScenarioBlocks.

    Each partition of the scenarios that is finer than the one before is a stage, whose outcomes are its
    nodes. The outcomes of the last stage are the scenarios themselves.

    Raises:
        Refusal: If the partitions are not nested.
    """
    num_scenarios = program.scenarios.size
    first_width = program.core.width
    feature_values = features.values(program)
    mass = np.maximum(program.scenarios.mass, tol.ROUNDING)
    # In these two arrays, -1 stands for a stage that has yet to be found.
    variable_stages = np.full(len(program.columns[0]), -1, dtype=np.intp)
    variable_stages[:first_width] = 0
    first_known = np.where(np.ptp(feature_values, axis=1) > 0, -1, 0)

    transitions = []
    outcome_columns: list[Ints] = []
    nodes_by_stage: list[Ints] = []
    parents = np.zeros(num_scenarios, dtype=np.intp)  # Each scenario's node in the latest stage so far.
    for name, positions, labels in _partitions(program):
        _, representatives, nodes = np.unique(labels, return_index=True, return_inverse=True)
        parent_of_node = parents[representatives]
        if (parent_of_node[nodes] != parents).any():
            raise Refusal(
                f"needs a tree, but a node of ScenarioBlock '{name}' spans several nodes of an earlier block"
            )
        if not nodes_by_stage or len(representatives) > len(outcome_columns[-1]):
            probabilities = sum_by_label(nodes, mass) / sum_by_label(parents, mass)[parent_of_node]
            transitions.append(sp.csr_array((probabilities, (parent_of_node, np.arange(len(probabilities))))))
            outcome_columns.append(representatives)
            nodes_by_stage.append(nodes)
            parents = nodes
            is_fixed_by_node = (feature_values[:, representatives][:, nodes] == feature_values).all(axis=1)
            first_known[(first_known < 0) & is_fixed_by_node] = len(nodes_by_stage)
        variable_stages[first_width + positions] = len(nodes_by_stage)

    last_stage = len(nodes_by_stage)
    variable_stages[variable_stages < 0] = last_stage
    return Timing(
        chain=Chain(tuple(transitions)),
        variable_stages=variable_stages,
        first_known=first_known,
        last_known=np.full(len(first_known), last_stage),
        feature_values=feature_values,
        outcome_columns=outcome_columns,
        paths=np.column_stack(nodes_by_stage),
    )


def _partitions(program: Program) -> list[tuple[str, Ints, Ints]]:
    """Return the partitions of the scenarios, from the coarsest to that into single scenarios.

    Each has the name of its block, the positions of its recourse variables, and each scenario's node.
    """
    blocks = program.recourse.shared_variables if program.recourse else ()
    coarsest_first = sorted(blocks, key=lambda block: len(np.unique(block[2])))
    return [*coarsest_first, ("", NO_INDICES, np.arange(program.scenarios.size))]
