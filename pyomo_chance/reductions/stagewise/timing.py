"""When each variable is decided and each feature is seen. Stage 0 is the first decision."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, Refusal, tolerances as tol
from ...core.arrays import NO_INDICES, sums
from ...program import Program, Rows
from ...program.graph import Tape
from ...program.horizon import Chain, Horizon
from .terms import Features


@dataclass(frozen=True)
class Timing:
    """The stages of a StageBlock, or the levels of a tree.

    Attributes:
        variables: The stage of each column.
        seen: The stage in which each feature becomes known.
        forgotten: The last stage whose outcome tells each feature. In a tree that is the last of all.
        table, outcomes: Values of all features, and for each stage the column that has each of its outcomes.
        paths: The outcomes that make up each of the program's scenarios, if it has all.
    """

    chain: Chain
    variables: Ints
    seen: Ints
    forgotten: Ints
    table: Floats
    outcomes: list[Ints]
    paths: Ints | None


def timing_of(program: Program, features: Features) -> Timing:
    return (
        _of_tree(program, features)
        if program.horizon is None
        else _of_stages(program, program.horizon, features)
    )


def _of_stages(program: Program, horizon: Horizon, features: Features) -> Timing:
    chain, none = horizon.chain, np.array([[len(horizon.chain)], [0]])
    spans = np.hstack([none, *(_spans(rows, horizon) for rows in features.sources)])
    products = [[spans[0, list(f)].min(), spans[1, list(f)].max()] for f in features.products]
    first, last = np.hstack([spans, np.array(products, dtype=np.intp).reshape(-1, 2).T])
    covering = program.on(horizon.outcomes.along(chain.covering_paths())) if horizon.is_whole else program
    outcomes: list[Ints] = [np.arange(matrix.shape[1]) for matrix in chain.probabilities]
    variables = np.append(np.zeros(program.core.width, dtype=np.intp), horizon.variable_stages + 1)
    paths = chain.all_paths()[0] if horizon.is_whole else None
    return Timing(chain, variables, last, first, features.values(covering), outcomes, paths)


def _spans(rows: Rows, horizon: Horizon) -> Ints:
    """The first and the last stage of the data in each feature."""
    stages, arrays = np.array(horizon.outcomes.stages, dtype=np.intp) + 1, horizon.outcomes.arrays
    ends = [(stages[k], stages[k]) for k in rows.whole for _ in range(arrays[k].shape[1])]
    for root in rows.derived.roots:
        own = stages[[leaf.value[0] for leaf in Tape([root], into_features=True).features]]
        ends.append((own.min(), own.max()))
    found, used = np.repeat([[len(horizon.chain)], [0]], len(rows.offsets), axis=1), sp.coo_array(rows.mixing)
    primitives = np.array(ends, dtype=np.intp).reshape(-1, 2)
    np.minimum.at(found[0], used.row, primitives[used.col, 0])
    np.maximum.at(found[1], used.row, primitives[used.col, 1])
    return found


def _of_tree(program: Program, features: Features) -> Timing:
    """A stage's outcomes are its nodes. The last stage has the scenarios themselves."""
    size, width, table = program.scenarios.size, program.core.width, features.values(program)
    blocks = sorted(
        program.recourse.nodes if program.recourse else (), key=lambda block: len(np.unique(block[2]))
    )
    mass, before = np.maximum(program.scenarios.mass, tol.ROUNDING), np.zeros(size, dtype=np.intp)
    variables = np.append(np.zeros(width, dtype=np.intp), np.full(len(program.columns[0]) - width, -1))
    seen, matrices, outcomes, levels = (
        np.where(np.ptp(table, axis=1) > 0, -1, 0),
        [],
        list[Ints](),
        list[Ints](),
    )
    for name, positions, labels in (*blocks, ("", NO_INDICES, np.arange(size))):
        _, first, nodes = np.unique(labels, return_index=True, return_inverse=True)
        if (before[first][nodes] != before).any():
            raise Refusal(
                f"needs a tree, and a node of ScenarioBlock '{name}' lies in several of an earlier block"
            )
        if not levels or len(first) > len(outcomes[-1]):
            shares = sums(nodes, mass) / sums(before, mass)[before[first]]
            matrices.append(sp.csr_array((shares, (before[first], np.arange(len(first))))))
            outcomes, levels, before = [*outcomes, first], [*levels, nodes], nodes
            seen[(seen < 0) & (table[:, first][:, nodes] == table).all(axis=1)] = len(levels)
        variables[width + positions] = len(levels)
    variables[variables < 0] = len(levels)
    return Timing(
        Chain(tuple(matrices)),
        variables,
        seen,
        np.full(len(seen), len(levels)),
        table,
        outcomes,
        np.column_stack(levels),
    )
