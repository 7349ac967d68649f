"""The Pooling part of Kudela's thesis (4.3.1): solve for all kept scenarios with few rows in the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core import Ended, Floats, Ints, Status, tolerances as tol
from ...engines import Settings
from ...program import Program
from ...program.curvature import inner_point
from ..convexity import ConvexityGuard
from .group import Allowance, Group
from .master import Point, PooledProblem

_ROWS_PER_ROUND = (10, 200)
"""A round pools one row for each variable, within these limits."""
_MOST_AHEAD = 120
_NONLINEAR, _INTEGER, _PRODUCTS_PER_SOLVE = 5, 20, 10_000_000
"""What a nonlinear and an integer solve cost in linear ones, and the multiplications that one is worth."""
_TIGHT = 300
"""A row of the support is within this many of its tolerances of its limit."""


@dataclass(frozen=True)
class State:
    """A point that holds in all kept scenarios, with each chance constraint's share of the rest."""

    point: Point
    discarded: tuple[Ints, ...]
    support: tuple[Ints, ...]
    reliability: tuple[float, ...]


class Pool:
    """The kept scenarios of all random constraints, and the master that stands for them.

    Attributes:
        chances: The groups that may discard; `groups` starts with them.
        solve_cost: Roughly how many linear solves one solve of this master is worth. Optional
            work is rationed by this and not by time, so that answers repeat exactly.
        look_cost: The same for evaluating the watched scenarios, which follows each solve.
    """

    def __init__(
        self,
        program: Program,
        allowances: Sequence[Allowance],
        settings: Settings,
        guard: ConvexityGuard,
        cuts: bool,
        listener: Callable[[State], None] | None = None,
    ) -> None:
        self.program, self.settings, self.guard, self.cuts = program, settings, guard, cuts
        self._listener = listener
        core, mass = program.core, program.scenarios.mass
        x = inner_point(core.lower, core.upper, np.random.default_rng(0).uniform(0.3, 0.9, core.width))
        pairs = zip(program.chances, allowances, strict=True)
        self.chances = [Group(program.table(c.rows), mass, allowance, x) for c, allowance in pairs]
        always = (Group(program.table(c.rows), None, Allowance(), x) for c in program.robust)
        self.groups = [*self.chances, *always]
        self.master = PooledProblem(program, self.groups, settings, guard, cuts)
        self.point = Point(x)
        self._rows_per_round = int(np.clip(core.width, *_ROWS_PER_ROUND)) * (2 if core.integer.any() else 1)
        self.solve_cost = (1 if program.is_linear else _NONLINEAR) * (_INTEGER if core.integer.any() else 1)
        products = sum(len(g.watched) * len(g.table.rows) * g.table.rows.primitive_count for g in self.groups)
        self.look_cost = 1 + products // _PRODUCTS_PER_SOLVE
        self._failed = [0.0] * len(self.groups)
        self.seed(x)

    def seed(self, x: Floats) -> None:
        """Pool the rows nearest to failing at a guess of the answer."""
        self.point = Point(x)
        for index, group in enumerate(self.groups):
            self.settings.clock.check()
            group.look(x)
            self.master.add(index, *group.worst_rows(2 * self._rows_per_round, above=-np.inf))

    def solve(self) -> Point:
        """The optimum for the watched scenarios: a lower bound until it is confirmed."""
        self.master.purge()
        if self.solve_cost > 1:  # Rows that may be needed are then cheaper than another solve.
            count = min(4 * self._rows_per_round, _MOST_AHEAD)
            for index, group in enumerate(self.chances):
                self.settings.clock.check()
                self.master.add(index, *group.worst_rows(count, above=-np.inf))
        while True:
            self.settings.clock.check()
            self.point = self.master.solve()
            if self._separate() or (self.master.box.is_active and self._check_all()):
                continue
            if not self.master.box.is_active:
                return self.point
            if not self.master.box.grow():
                raise Ended(Status.UNBOUNDED)

    def settle(self) -> None:
        """Check the last point against all scenarios, and solve on until it holds."""
        while self._check_all():
            self.solve()

    def confirm(self) -> State:
        """Settle, and tell the listener of the answer."""
        self.settle()
        size = self.program.scenarios.size
        state = State(
            self.point,
            tuple(g.discarded for g in self.chances),
            tuple(np.unique(self.support(i)[0]) for i in range(len(self.chances))),
            tuple(1 - failed / size for failed in self._failed[: len(self.chances)]),
        )
        if self._listener is not None and not self.point.shortfall:
            self._listener(state)
        return state

    def restore(self, state: State) -> Point:
        for index, (group, discarded) in enumerate(zip(self.chances, state.discarded, strict=True)):
            group.set_discarded(discarded)
            group.look(state.point.x, state.point.shortfall)
            self.master.add(index, *group.worst_rows(self._rows_per_round, above=-np.inf))
        return self.solve()

    def support(self, index: int) -> tuple[Ints, Ints, Floats]:
        """Scenario, row and dual of the pooled rows that hold the point where it is."""
        scenarios, rows, duals, values = self.master.pooled(index)
        tolerance = self.groups[index].tolerance[rows]
        weight = duals * tolerance
        # An interior-point engine leaves a tiny dual on every row.
        binding = (weight > 10 * tol.DUAL * weight.max(initial=0.0)) & (values > -_TIGHT * tolerance)
        # The order in which rows were pooled depends on the model's units, and must not steer the search.
        at = np.flatnonzero(binding)[np.lexsort((rows[binding], scenarios[binding]))]
        return scenarios[at], rows[at], duals[at]

    def _separate(self) -> bool:
        """Steps 2 and 3, with many rows at a time: pool violated rows. False if there are none."""
        added = False
        for index, group in enumerate(self.groups):
            self.settings.clock.check()
            _, rows, _, values = self.master.pooled(index)
            group.look(self.point.x, self.point.shortfall, rows, values)
            added |= self.master.add(index, *group.worst_rows(self._rows_per_round))
        return added

    def _check_all(self) -> bool:
        """Pass over all scenarios, and watch others if need be. True if that pooled more rows."""
        moved = False
        for index, group in enumerate(self.groups):
            scores = group.values.max(axis=0) if group.is_whole else group.scores(self.point.x)
            failing = scores > 0
            self._failed[index] = self.program.scenarios.mass_of(failing)
            if not group.is_whole and group.is_out_of_focus(failing):
                group.focus(scores)
                moved = True
        return moved and self._separate()
