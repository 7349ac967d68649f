"""Solves several members of a family of small linear programs as one block-diagonal program, a *stack*.

For such a member, a call of the engine costs more than the few pivots that it needs, and holds Python's
interpreter lock.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Status
from ...engines import Settings
from ...engines.lp import open_linear
from ...program import Functions, Problem
from .base import Batch
from .starts import StartingBases

# A stack has about this many rows. In a larger one, each pivot costs more than the calls that it saves.
ROWS_PER_STACK = 1500

# Members are stacked only if at least this many fit into those rows.
MIN_MEMBERS_PER_STACK = 4


class Stacks:
    """One engine that solves stack after stack, and remembers a basis for each.

    Args:
        box: The bounds on one member's variables y.
        member_rows: The matrix W of one member, whose rows are `W y + offsets <= 0` or `== 0`.
        is_equality: For each of these rows, whether it is an equality.
        costs: The costs of one member.
        num_members: The number of members in all, which are spread evenly over the stacks.
        settings: The clock and the engine.

    Attributes:
        members_per_stack: The number of blocks in the engine's program.
    """

    def __init__(
        self,
        box: Problem,
        member_rows: Functions,
        is_equality: Bools,
        costs: Floats,
        num_members: int,
        settings: Settings,
    ) -> None:
        num_stacks = math.ceil(num_members * len(member_rows) / ROWS_PER_STACK)
        copies = math.ceil(num_members / num_stacks)
        self.members_per_stack = copies
        rows = Functions.affine(sp.kron(sp.eye_array(copies), member_rows.linear, format="csr"))
        problem = Problem.box(np.tile(box.lower, copies), np.tile(box.upper, copies))
        problem = problem.with_rows(rows, upper=np.inf).with_costs(np.tile(costs, copies))
        self._session = open_linear(problem, settings)
        self._session.expect_changes()
        self._is_equality = np.tile(is_equality, copies)
        self._all_rows = np.arange(len(rows))
        self._starting_bases = StartingBases(self._session)

    def solve(
        self, stack_id: int, positions: Ints, offsets: Floats, costs: Floats, batch: Batch, member_basis: Any
    ) -> bool:
        """Solve one stack, and return whether all of its members have an optimum.

        If so, the batch gets their y and duals, and the cost zero. Otherwise it is left as it is.

        Args:
            stack_id: Identifies the stack from call to call, so that it may start where it last ended.
            positions: The stack's members, as columns of `offsets` and of the batch.
            offsets: The constants of the rows, with one column for each member.
            costs: The costs, with one column for each member or one for all.
            batch: Receives the solutions.
            member_basis: One member's basis at the current first stage, to start each block from. It is None
                if the engine's last stack was solved at that first stage.
        """
        session = self._session
        # A stack with too few members is filled up with repetitions.
        blocks = np.resize(positions, self.members_per_stack)
        limits = -offsets[:, blocks].T.ravel()
        session.set_row_bounds(self._all_rows, np.where(self._is_equality, limits, -np.inf), limits)
        if costs.shape[1] > 1:
            session.set_costs(costs[:, blocks].T.ravel())
        uses_own_basis = self._starting_bases.load(stack_id)
        if not uses_own_basis and member_basis is not None:
            session.load_basis(member_basis, self.members_per_stack)
        solution = session.solve().raise_if_stopped()
        if solution.status is not Status.OPTIMAL:
            return False
        self._starting_bases.save(stack_id)
        batch.costs[positions] = 0.0
        batch.y[:, positions] = solution.x.reshape(len(blocks), -1)[: len(positions)].T
        batch.duals[1:, positions] = solution.duals.reshape(len(blocks), -1)[: len(positions)].T
        return True
