"""Solves a family of linear programs that differ only in some numbers, such as the scenarios of a stage.

One engine stays warm, and only the numbers that differ are changed between solves. Where the members share
their matrix, each optimal basis is tried on the remaining members, which often solves many of them by a few
matrix products. Where that solves few, small members are stacked into one larger program instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Status
from ...core.arrays import chunk_slices, dense_if_small
from ...engines import Settings, Solution
from ...engines.linear import LinearSession
from ...engines.lp import open_linear
from ...engines.scaling import row_scales
from ...program import Functions, Problem, no_rows
from .base import COST_BY_STATUS, Batch
from .bases import Basis
from .stacks import MIN_MEMBERS_PER_STACK, ROWS_PER_STACK, Stacks
from .starts import StartingBases

# From this many rows on, a member's own last basis may save more pivots than its factorisation costs.
MIN_ROWS_FOR_OWN_BASIS = 15

# A basis that solves at most one other member is a miss. After more than this many misses in a row, the
# number of solves between two tries doubles with each miss, and members are stacked if they can be.
TOLERATED_MISSES = 4

# Misses are counted only up to this number, so that bases are still tried now and then.
MAX_MISSES = 12

# A search for an integer solution takes a session with the relaxation, and a problem that has the variables'
# bounds and integrality.
IntegerSearch = Callable[[LinearSession, Problem], Solution]


@dataclass(frozen=True)
class Members:
    """Some linear programs of a family. The last axis of each array is the member.

    Attributes:
        offsets: The constant of each row.
        costs: The cost of each variable. There is only one column if all members have the same costs.
        entries: The values of the matrix entries that differ among members.
        slack: How far to loosen each member's rows, relative to their scale.
        ids: Numbers that identify the members from call to call, so that each may start where it last ended.
    """

    offsets: Floats
    costs: Floats
    entries: Floats
    slack: Floats | None = None
    ids: list[int] | None = None

    @property
    def has_random_costs(self) -> bool:
        return self.costs.shape[1] > 1


class LinearFamily:
    """Minimises `costs @ y` subject to `W y + offsets <= 0` or `== 0`, for many values of the data.

    Rows can be added and deleted as in an engine's session. They are `<= 0`, and the same for all members.

    Args:
        box: The bounds and the integrality of y.
        typical: Typical costs in row 0, and a typical W in the other rows. They determine the scaling, and
            have the true value of each entry of W that is the same for all members.
        is_equality: For each row of W, whether it is an equality.
        random_entries: The rows and the columns of the entries of W that differ among members.
        settings: The clock and the engine.

    Attributes:
        engine_solves: How many members an engine has solved, as opposed to another member's basis.
    """

    def __init__(
        self,
        box: Problem,
        typical: Functions,
        is_equality: Bools,
        random_entries: tuple[Ints, Ints],
        settings: Settings,
    ) -> None:
        self._box = box
        self._is_equality = is_equality
        self._random_entries = random_entries
        self._settings = settings
        self.engine_solves = 0

        rows = typical.take(np.arange(1, len(typical)))
        self._row_scales = row_scales(rows)
        self._rows = rows.scaled(self._row_scales)
        problem = box.relaxed().with_rows(self._rows, upper=np.inf)
        self._session = open_linear(replace(problem, objective=typical.take(np.array([0]))), settings)
        self._session.expect_changes()
        # These are the numbers that the engine has. NaN differs from any offset, and so forces an update.
        self._loaded_offsets = np.full(len(rows), np.nan)
        self._loaded_costs = typical.linear[[0]].toarray()[0]
        self._starting_bases = StartingBases(self._session)
        self._stacks: Stacks | None = None

        self._added_rows: list[Functions] = []
        # W with the added rows below it, and their constants, are put together when a basis needs them.
        self._full_matrix: Any = None
        self._added_constants: Floats = np.zeros(0)
        self._num_misses = 0
        self._solves_until_next_try = 0

    def add_rows(self, rows: Functions, lower: Any, upper: Any) -> None:
        """Add rows for all members. The bounds must make them `<= 0`."""
        self._session.add_rows(rows, lower, upper)
        self._added_rows.append(rows)
        self._full_matrix = None

    def delete_rows(self, rows: Ints) -> None:
        """Delete added rows. Their numbers count the rows of W too."""
        self._session.delete_rows(rows)
        added = Functions.stack(self._added_rows)
        kept = np.delete(np.arange(len(added)), rows - len(self._rows))
        self._added_rows = [added.take(kept)]
        self._full_matrix = None

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Replace the bounds on y for all members."""
        self._box = self._box.with_bounds(lower, upper)
        self._session.set_bounds(lower, upper)

    def solve(
        self,
        members: Members,
        search: IntegerSearch | None = None,
        *,
        share_bases: bool = True,
        complete: bool = False,
    ) -> Batch:
        """Solve some members. The batch has the duals of the rows of W, and none of the added rows.

        Args:
            members: The data of the linear programs.
            search: Finds an integer solution. Without it, the relaxations are solved.
            share_bases: Whether each optimal basis may be tried on the remaining members.
            complete: Whether to go on after an infeasible member. Otherwise the rest stay unsolved.
        """
        size = members.offsets.shape[1]
        num_rows = len(self._rows)
        members = replace(members, offsets=members.offsets * self._row_scales[:, None])
        ids = members.ids if num_rows >= MIN_ROWS_FOR_OWN_BASIS else None
        share_bases = share_bases and not len(members.entries) and search is None and members.slack is None
        may_stack = ids is not None and share_bases and MIN_MEMBERS_PER_STACK * num_rows <= ROWS_PER_STACK

        # Until the end, an optimal member has the cost zero in the batch, and scaled duals.
        batch = Batch.empty(1 + num_rows, self._box.width, size)
        pending: Ints = np.arange(size)
        while len(pending):
            follows_another = len(pending) < size
            if may_stack and follows_another and self._num_misses > TOLERATED_MISSES:
                pending = self._solve_in_stacks(members, batch)
                may_stack = False
                continue
            k = pending[0]
            pending = pending[1:]
            if ids is not None:
                self._starting_bases.load(ids[k])
            status = self._solve_member(k, members, batch, search)
            if status is Status.INFEASIBLE and not complete:
                break
            if status is not Status.OPTIMAL:
                continue
            if ids is not None:
                self._starting_bases.save(ids[k])
            if share_bases and len(pending):
                pending = self._share_basis(k, pending, members, batch)
        batch.costs[:] += (members.costs * batch.y).sum(axis=0)
        batch.duals[1:] *= self._row_scales[:, None]
        return batch

    def _solve_member(self, k: int, members: Members, batch: Batch, search: IntegerSearch | None) -> Status:
        """Solve member k with the engine, and enter it in the batch."""
        self._load_member(k, members)
        if search is None:
            solution = self._session.solve().raise_if_stopped()
        else:
            solution = search(self._session, self._box)
        self.engine_solves += 1
        if solution.status is Status.OPTIMAL:
            batch.costs[k] = 0.0
            batch.y[:, k] = solution.x
            batch.duals[1:, k] = solution.duals[: len(members.offsets)]
        else:
            batch.costs[k] = COST_BY_STATUS.get(solution.status, np.nan)
        return solution.status

    def _load_member(self, k: int, members: Members) -> None:
        """Give the engine those numbers of member k that differ from the last solve."""
        session = self._session
        offsets = members.offsets[:, k]
        slack = 0.0 if members.slack is None else members.slack[k]
        if slack:
            changed = np.arange(len(offsets))
            self._loaded_offsets = np.full(len(offsets), np.nan)
        else:
            changed = np.flatnonzero(offsets != self._loaded_offsets)
            self._loaded_offsets = offsets
        if len(changed):
            limits = -offsets[changed]
            lower = np.where(self._is_equality[changed], limits - slack, -np.inf)
            session.set_row_bounds(changed, lower, limits + slack)

        # Costs that all members share need a check only for the first member.
        if k == 0 or members.has_random_costs:
            costs = members.costs[:, k]
            if (costs != self._loaded_costs).any():
                session.set_costs(costs)
                self._loaded_costs = costs
        if len(members.entries):
            rows, columns = self._random_entries
            session.set_coefficients(rows, columns, members.entries[:, k] * self._row_scales[rows])

    def _solve_in_stacks(self, members: Members, batch: Batch) -> Ints:
        """Solve all members in stacks until one of these has no optimum, and return those still unsolved."""
        ids = members.ids
        assert ids is not None
        if self._stacks is None:
            self._stacks = Stacks(
                self._box, self._rows, self._is_equality, members.costs[:, 0], len(ids), self._settings
            )
        for part in chunk_slices(len(ids), self._stacks.members_per_stack):
            positions = np.arange(part.start, part.stop)
            member_basis = self._session.save_basis() if part.start == 0 else None
            if not self._stacks.solve(
                ids[part.start], positions, members.offsets, members.costs, batch, member_basis
            ):
                break
            self.engine_solves += len(positions)
        return np.flatnonzero(np.isnan(batch.costs))

    def _share_basis(self, k: int, pending: Ints, members: Members, batch: Batch) -> Ints:
        """Solve the pending members for which the basis of member k is optimal, and return the others."""
        self._solves_until_next_try -= 1
        if self._solves_until_next_try >= 0:
            return pending
        basis = self._current_basis(batch.y[:, k])
        if basis is None:
            return pending

        positions, y, duals = self._try_basis(basis, members, pending)
        self._schedule_next_try(num_solved=len(positions))

        solved = pending[positions]
        batch.costs[solved] = 0.0
        batch.y[:, solved] = y
        batch.duals[1:, solved] = duals[: len(self._rows)]
        return np.delete(pending, positions)

    def _try_basis(self, basis: Basis, members: Members, candidates: Ints) -> tuple[Ints, Floats, Floats]:
        """Return the result of `Basis.optimal_in` for some of the members."""
        offsets = members.offsets[:, candidates]
        if len(self._added_constants):
            offsets = np.vstack([offsets, np.repeat(self._added_constants[:, None], len(candidates), axis=1)])
        costs = members.costs[:, candidates] if members.has_random_costs else members.costs
        return basis.optimal_in(offsets, costs, members.has_random_costs)

    def _schedule_next_try(self, num_solved: int) -> None:
        """Try bases ever less often while they solve few other members."""
        if num_solved > 1:
            self._num_misses = 0
        else:
            self._num_misses = min(self._num_misses + 1, MAX_MISSES)
        self._solves_until_next_try = 0
        if self._num_misses > TOLERATED_MISSES:
            self._solves_until_next_try = 2 ** (self._num_misses - TOLERATED_MISSES)

    def _current_basis(self, y: Floats) -> Basis | None:
        """Return the factorised basis of the engine's last solution y, or None if it has no usable one."""
        if self._full_matrix is None:
            self._assemble_full_matrix()
        basic = self._session.basis()
        if len(basic) != self._full_matrix.shape[0]:
            return None
        is_equality = np.pad(self._is_equality, (0, len(self._added_constants)))
        try:
            return Basis(self._full_matrix, self._box, is_equality, basic, y)
        except (np.linalg.LinAlgError, RuntimeError):
            return None

    def _assemble_full_matrix(self) -> None:
        added = Functions.stack([no_rows(self._box.width), *self._added_rows])
        self._added_rows = [added]
        scaled = added.scaled(row_scales(added))
        self._added_constants = scaled.constant
        self._full_matrix = dense_if_small(sp.vstack([self._rows.linear, scaled.linear], format="csr"))
