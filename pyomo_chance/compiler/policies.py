"""Keeps the policy of a solve on its StageBlock, for `simulate` and for the next solve.

Two hashes tell whether a stored policy still fits the model. They are written to users' pickles and solution
files, so what they cover, and in which order, must never change.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from ..components.construction import Shared
from ..program import Program
from ..program.policy import Policy
from .model import Compiled


@dataclass(frozen=True)
class StoredPolicy:
    """A policy, with the hashes of the program that it was trained on.

    Attributes:
        policy: The policy, in the user's units.
        shape: A hash of the program's variables and stages. The policy can be run while this is the same.
        numbers: A hash of all the program's numbers. The cuts are valid only while this is the same too.
    """

    policy: Policy
    shape: str
    numbers: str


def store_policy(compiled: Compiled, policy: Policy) -> None:
    """Keep a policy on the model's StageBlock, if it has one."""
    timeline = compiled.compiler.timeline
    if timeline is not None:
        program = compiled.program
        timeline.block._policy = Shared(StoredPolicy(policy, shape_hash(program), _numbers_hash(program)))


def stored_policy(compiled: Compiled) -> StoredPolicy | None:
    """Return the policy on the model's StageBlock, whether or not it still fits, or None."""
    timeline = compiled.compiler.timeline
    if timeline is None:
        return None
    stored: StoredPolicy | None = timeline.block._policy.value
    return stored


def valid_policy(compiled: Compiled) -> Policy | None:
    """Return the stored policy if the model has not changed since it was trained, or else None."""
    stored = stored_policy(compiled)
    if stored is None:
        return None
    program = compiled.program
    if (stored.shape, stored.numbers) != (shape_hash(program), _numbers_hash(program)):
        return None
    return stored.policy


def shape_hash(program: Program) -> str:
    """Hash the names of a multistage program's variables, and the number of nodes of each stage."""
    assert program.horizon is not None
    recourse_names = None if program.recourse is None else program.recourse.names
    num_nodes = [matrix.shape[0] for matrix in program.horizon.chain.probabilities]
    description = repr((program.variable_names, recourse_names, num_nodes))
    return hashlib.sha256(description.encode()).hexdigest()


def _numbers_hash(program: Program) -> str:
    """Hash a multistage program's risk measures, bounds, data, probabilities and functions."""
    horizon = program.horizon
    assert horizon is not None
    core = program.core
    arrays = [*program.columns, core.row_lower, *horizon.outcomes.arrays]
    for matrix in horizon.chain.probabilities:
        arrays += [matrix.data, matrix.indices]

    # Functions are told apart by their values at one arbitrary point, which covers nonlinear terms too.
    point = np.cos(np.arange(len(program.columns[0]))) + 2
    covering = program.with_scenarios(horizon.outcomes.scenarios_along(horizon.chain.covering_paths()))
    x = point[: core.width]
    y = np.broadcast_to(point[core.width :], (covering.scenarios.size, len(point) - core.width))
    arrays += [core.objective.values(x), core.rows.values(x)]
    arrays += [covering.table(rows).values(x, y=y) for rows in program.random_rows]
    if program.recourse is not None:
        arrays.append(program.recourse.stage.is_equality)

    digest = hashlib.sha256(repr([risk.measure for risk in program.risks]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
