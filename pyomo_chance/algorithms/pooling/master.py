"""The relaxed problem (4.3.1) of Kudela's thesis: the core and the scenario rows pooled so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...core import Ended, Floats, Ints, NotConvexError, Status, tolerances as tol
from ...core.arrays import NO_INDICES, unit_vector
from ...engines import Settings, Solution
from ...program import Functions, Program
from ..cutting_planes.convexity import ConvexityGuard, not_convex
from ..cutting_planes.cut_pool import CutPool
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import open_session
from .group import Group

_PATIENCE, _INTEGER_PATIENCE = 4, 40
"""The solves for which a pooled row may stay slack. An integer answer rests on slack rows too."""
_COST_FLOOR = 1e-3
"""A cost near zero is resolved as if it were this share of the objective's largest coefficient."""


@dataclass(frozen=True)
class Point:
    """An answer of the pooled problem.

    Attributes:
        shortfall: Zero, unless the kept scenarios cannot all hold. Then x minimises their
            largest scaled violation, which this is, and discarding works to bring it to zero.
        resolution: The least change of cost that is more than rounding.
    """

    x: Floats
    cost: float = np.inf
    shortfall: float = 0.0
    resolution: float = 0.0

    def gain_over(self, other: Point) -> float:
        """How much better than another point this is; zero within rounding."""
        if self.shortfall or other.shortfall:
            gain, resolution = other.shortfall - self.shortfall, 10 * tol.RELATIVE * other.shortfall
        else:
            gain, resolution = other.cost - self.cost, self.resolution
        return gain if abs(gain) > resolution else 0.0


class PooledProblem:
    """Pooled rows stay in the engine when their scenario is discarded, and are only switched off.

    Attributes:
        proven: Whether the engine vouches for the last answer.
        bound: The last solve's bound on the cost or, if not all kept scenarios can hold, on the shortfall.
        unfinished: The incumbent of a solve that was cut short.
    """

    def __init__(
        self, program: Program, groups: Sequence[Group], settings: Settings, guard: ConvexityGuard, cuts: bool
    ) -> None:
        self._program, self._groups, self._guard = program, groups, guard
        self._core = core = program.core.with_columns(1, 0.0, 0.0)  # The last column is the shortfall.
        self._session = open_session(core, settings, program.is_linear, cuts, not program.uncertain_chances)
        self._pool, self.box = CutPool(self._session, len(core.rows)), SearchBox(np.arange(core.width - 1))
        # A pooled row's key is its scenario times the number of all groups' rows, plus its place among these.
        self._starts = np.cumsum([0, *(len(group.table.rows) for group in groups)])
        self._shortfall_cost = Functions.affine(unit_vector(core.width, core.width - 1))
        self._cost_floor = _COST_FLOOR * float(np.abs(core.objective.linear.data).max(initial=tol.SIMPLEX))
        self._elastic, self.solves, self.proven, self.bound = False, 0, True, -np.inf
        self.unfinished: Floats | None = None
        self._on, self._last = np.zeros(0, dtype=bool), Solution(Status.FAILED)
        self._members: list[tuple[Ints, Ints, Ints]] = []

    def add(self, chosen: Mapping[int, tuple[Ints, Ints]]) -> bool:
        """Pool, for some groups, these rows of these scenarios. False if all were in the pool already."""
        starts, parts = self._starts, []
        keys = [scenarios * starts[-1] + starts[index] + rows for index, (scenarios, rows) in chosen.items()]
        every = np.concatenate([NO_INDICES, *keys])
        if not len(missing := self._pool.missing(every)):
            return False
        ends = np.cumsum([0, *map(len, keys)])
        cuts, stretches = np.searchsorted(missing, ends), []
        for i, (index, (scenarios, rows)) in enumerate(chosen.items()):
            if len(new := missing[cuts[i] : cuts[i + 1]] - ends[i]):
                group = self._groups[index]
                parts.append(group.table.functions(scenarios[new], rows[new]))
                stretches.append(group.stretch[rows[new]])
                if parts[-1].terms:
                    self._guard.check(parts[-1], [group.table.rows.names[r] for r in rows[new]])
        width = self._core.width
        self._add(
            Functions.stack(parts).plus_column(width - 1, -np.concatenate(stretches), width), every[missing]
        )
        return True

    def add_cuts(self, cuts: Functions) -> None:
        """Rows that belong to no scenario, and stay."""
        self._add(cuts.widen(self._core.width), -1, lasting=True)

    def _add(self, rows: Functions, keys: Any, lasting: bool = False) -> None:
        self._pool.add(rows, keys, lasting)
        self._on, self._members = np.concatenate([self._on, np.ones(len(rows), dtype=bool)]), []

    @property
    def members(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each group, the position in the pool, the scenario and the row of its pooled rows."""
        if not self._members and self._groups:
            keys, starts = self._pool.keys, self._starts
            scenarios, places = np.divmod(keys, starts[-1])
            owners = np.where(keys < 0, -1, np.searchsorted(starts, places, side="right") - 1)
            order = np.argsort(owners, kind="stable")
            edges = np.searchsorted(owners[order], np.arange(len(starts))).tolist()
            parts = (order[start:end] for start, end in pairwise(edges))
            self._members = [(at, scenarios[at], places[at] - starts[i]) for i, at in enumerate(parts)]
        return self._members

    def pooled(self, index: int) -> tuple[Ints, Ints, Floats, Floats]:
        """Scenario, row, dual and value of a group's rows that were on in the last solve."""
        (at, scenarios, rows), first = self.members[index], self._pool.first
        solved = self._on[at] & (first + at < len(self._last.duals))
        at = first + at[solved]
        return scenarios[solved], rows[solved], self._last.duals[at], self._last.values[at]

    @property
    def core_duals(self) -> Floats:
        return self._last.duals[: self._pool.first]

    def purge(self) -> None:
        patience = _INTEGER_PATIENCE if self._core.integer.any() else _PATIENCE
        if len(stale := self._pool.purge(np.where(self._on, patience, 1.0))):
            self._on, self._last = np.delete(self._on, stale), Solution(Status.FAILED)
            self._members = []

    def solve(self) -> Point:
        self._follow_discards()
        found = self._run()
        if self._elastic and found.has_point and found.x[-1] <= tol.SIMPLEX:
            found = self._run(elastic=False)
        if found.status in (Status.INFEASIBLE, Status.FAILED) and not self._elastic:
            found = self._run(elastic=True)
        if found.status is Status.STOPPED and found.has_point:
            self.unfinished = found.x[:-1]
        if not found.unless_stopped().has_point:
            raise Ended(found.status)
        self._last, self.proven = self._pool.observe(found), found.status is Status.OPTIMAL
        self.bound = found.bound
        shortfall = max(float(found.x[-1]), tol.SIMPLEX) if self._elastic else 0.0
        resolution = (
            2 * tol.RELATIVE * (abs(found.cost - self._core.objective.constant[0]) + self._cost_floor)
        )
        return Point(found.x[:-1], np.inf if shortfall else found.cost, shortfall, resolution)

    def _follow_discards(self) -> None:
        on = self._on.copy()
        for group, (at, scenarios, _) in zip(self._groups, self.members, strict=True):
            on[at] = group.kept[scenarios]
        if len(changed := np.flatnonzero(on != self._on)):
            self._session.set_row_bounds(
                self._pool.first + changed, -np.inf, np.where(on[changed], 0.0, np.inf)
            )
            self._on = on

    def _run(self, elastic: bool | None = None) -> Solution:
        """Solve, after changing to the least shortfall or back to the least cost if `elastic` is given."""
        core, self.solves = self._core, self.solves + 1
        if elastic is not None:
            self._elastic = elastic
            self._session.set_bounds(core.lower, np.append(core.upper[:-1], np.inf if elastic else 0.0))
            self._session.set_objective(self._shortfall_cost if elastic else core.objective)
        try:
            return self.box.solve(self._session)
        except NotConvexError as error:
            names = [name for group in self._groups for name in group.table.rows.names]
            names = [*self._program.row_names, *(names[key % len(names)] for key in self._pool.keys if names)]
            raise not_convex(self._program, None if error.row is None else names[error.row]) from None
