"""The policy that a solve leaves on a StageBlock, for `simulate` and for the next solve."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ..components.construction import Shared
from ..program import Program
from ..program.policy import Policy
from .model import Compiled


@dataclass(frozen=True)
class StoredPolicy:
    """A policy in the user's units.

    Attributes:
        shape: A digest of the program's variables and stages, which a policy must fit to be run.
        numbers: One of all its numbers. Only while these are the same are the cuts valid.
    """

    policy: Policy
    shape: str
    numbers: str


def store_policy(compiled: Compiled, policy: Policy) -> None:
    if (timeline := compiled.compiler.timeline) is not None:
        timeline.block._policy = Shared(
            StoredPolicy(policy, shape_of(compiled.program), _numbers(compiled.program))
        )


def stored_policy(compiled: Compiled) -> StoredPolicy | None:
    timeline = compiled.compiler.timeline
    stored: StoredPolicy | None = None if timeline is None else timeline.block._policy.value
    return stored


def valid_policy(compiled: Compiled) -> Policy | None:
    stored, program = stored_policy(compiled), compiled.program
    return (
        stored.policy
        if stored and (stored.shape, stored.numbers) == (shape_of(program), _numbers(program))
        else None
    )


def shape_of(program: Program) -> str:
    assert program.horizon is not None
    nodes = [matrix.shape[0] for matrix in program.horizon.chain.probabilities]
    return hashlib.sha256(
        repr((program.variable_names, program.recourse and program.recourse.names, nodes)).encode()
    ).hexdigest()


def _numbers(program: Program) -> str:
    assert program.horizon is not None
    core, digest = program.core, hashlib.sha256(repr([risk.measure for risk in program.risks]).encode())
    arrays = [*program.columns, core.row_lower, *program.horizon.outcomes.arrays]
    arrays += [part for m in program.horizon.chain.probabilities for part in (m.data, m.indices)]
    # Rows are told apart by their values at one arbitrary point, which takes their nonlinear terms in too.
    point = np.cos(np.arange(len(program.columns[0]))) + 2
    x, some = (
        point[: core.width],
        program.on(program.horizon.outcomes.along(program.horizon.chain.covering_paths())),
    )
    y = np.broadcast_to(point[core.width :], (some.scenarios.size, len(point) - core.width))
    arrays += [
        core.objective.values(x),
        core.rows.values(x),
        *(some.table(rows).values(x, y=y) for rows in program.random_rows),
    ]
    for array in (*arrays, *([program.recourse.stage.equal] if program.recourse else [])):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
