"""The Pooling part of Kudela's thesis (4.3.1): solve for all kept scenarios with few rows in the engine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core import Ended, Floats, Ints, Status, tolerances as tol
from ...core.arrays import NO_INDICES, sums
from ...engines import Settings
from ...program import Problem, Program
from ...program.curvature import inner_point
from ..cutting_planes.convexity import ConvexityGuard
from .costs import CostCuts
from .group import Allowance, Group
from .master import Point, PooledProblem

_ROWS_PER_ROUND = (10, 200)
"""A round pools one row for each variable, within these limits."""
_SHARING, _LEAST_ROWS = 4, 8
"""More groups than the first number share the rows of a round, but each gets at least the second."""
_MOST_AHEAD = 120
_NONLINEAR, _INTEGER, _PRODUCTS_PER_SOLVE = 5, 20, 10_000_000
"""What a nonlinear and an integer solve cost in linear ones, and the multiplications that one is worth."""
_TIGHT = 300
"""A row of the support is within this many of its tolerances of its limit."""


@dataclass(frozen=True)
class State:
    """A point that holds in all kept scenarios, with each chance constraint's share of the rest.

    Attributes:
        multipliers: For each chance constraint, those of its rows over all scenarios. Last are the core's.
    """

    point: Point
    discarded: tuple[Ints, ...]
    support: tuple[Ints, ...]
    reliability: tuple[float, ...]
    multipliers: tuple[Floats, ...] = ()


class Pool:
    """The kept scenarios of all random constraints, and the master that stands for them.

    Attributes:
        stated: The program as it was given. `program` has cuts in place of its recourse and its CVaRs.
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
        self.stated, self.settings, self.guard, self.cuts = program, settings, guard, cuts
        self.costs = CostCuts(program, settings, guard) if program.risks or program.recourse else None
        self.program = program = self.costs.program if self.costs else program
        self._listener = listener
        core, mass = program.core, program.scenarios.mass
        x = inner_point(core.lower, core.upper, np.random.default_rng(0).uniform(0.3, 0.9, core.width))
        pairs = zip(program.chances, allowances[: len(program.chances)], strict=True)
        self.chances = [Group(program.table(c.rows), mass, allowance, x) for c, allowance in pairs]
        always = (Group(program.table(c.rows), None, Allowance(), x) for c in program.robust)
        self.groups = [*self.chances, *always]
        self.master = PooledProblem(program, self.groups, settings, guard, cuts)
        self.point = Point(x)
        self._rows_per_round = int(np.clip(core.width, *_ROWS_PER_ROUND)) * (2 if core.integer.any() else 1)
        self.solve_cost = (1 if program.is_linear else _NONLINEAR) * (_INTEGER if core.integer.any() else 1)
        self._looks_ahead = self.solve_cost > 1 or len(self.chances) > _SHARING
        products = sum(len(g.watched) * len(g.table.rows) * g.table.rows.primitive_count for g in self.groups)
        self.look_cost = 1 + products // _PRODUCTS_PER_SOLVE
        self._failed, self._is_seeded = [0.0] * len(self.groups), False

    @property
    def core(self) -> Problem:
        """The rows that hold whatever is discarded."""
        return self.costs.core if self.costs else self.program.core

    def seed(self, x: Floats) -> None:
        """Pool the rows nearest to failing at a guess of the answer."""
        self.point, self._is_seeded = Point(x), True
        for group in self._in_time(self.groups):
            group.look(x)
        self._add_worst(self.groups, 2 * self._rows_per_round, -np.inf)
        self._cut_costs()

    def variant(self, program: Program, share: float = 1.0, listens: bool = False) -> "Pool":
        """A fresh pool for a program like this one, which has this share of its scenarios."""
        allowances = [group.allowance.scaled(share) for group in self.chances]
        return Pool(
            program, allowances, self.settings, self.guard, self.cuts, self._listener if listens else None
        )

    def start_again(self) -> bool:
        """Take all discards back. It gives False, for a search that has found nothing."""
        for group in self.chances:
            group.set_discarded(NO_INDICES)
        return False

    def _in_time(self, groups: list[Group]) -> Iterator[Group]:
        for group in groups:
            self.settings.clock.check()
            yield group

    def _add_worst(self, groups: list[Group], count: int, above: float) -> bool:
        """Pool each group's worst rows. Many groups share the count, but each gets a few."""
        count = max(min(count, _SHARING * count // max(len(groups), 1)), min(count, _LEAST_ROWS))
        return self.master.add({i: g.worst_rows(count, above) for i, g in enumerate(self._in_time(groups))})

    def solve(self) -> Point:
        """The optimum for the watched scenarios: a lower bound until it is confirmed."""
        if not self._is_seeded:
            self.seed(self.point.x)
        self.master.purge()
        if self._looks_ahead:  # Rows that may be needed are then cheaper than another solve.
            self._add_worst(self.chances, min(4 * self._rows_per_round, _MOST_AHEAD), -np.inf)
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
            while self._cut_costs():  # This spares a pass over all scenarios for each cut.
                self.solve()

    def confirm(self) -> State:
        """Settle, and tell the listener of the answer."""
        self.settle()
        size, supports = self.program.scenarios.size, [self.support(i) for i in range(len(self.chances))]
        pairs = zip(supports, self.chances, strict=True)
        state = State(
            self.point,
            tuple(g.discarded for g in self.chances),
            tuple(np.unique(scenarios) for scenarios, _, _ in supports),
            tuple(1 - failed / size for failed in self._failed[: len(self.chances)]),
            (
                *(sums(rows, duals, len(g.table.rows)) for (_, rows, duals), g in pairs),
                self.master.core_duals,
            ),
        )
        if self._listener is not None and not self.point.shortfall:
            self._listener(state)
        return state

    def restore(self, state: State) -> Point:
        if not self._is_seeded:
            self.seed(state.point.x)
        for group, discarded in zip(self.chances, state.discarded[: len(self.chances)], strict=True):
            group.set_discarded(discarded)
            group.look(state.point.x, state.point.shortfall)
        self._add_worst(self.chances, self._rows_per_round, -np.inf)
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
        for index, group in enumerate(self._in_time(self.groups)):
            _, rows, _, values = self.master.pooled(index)
            group.look(self.point.x, self.point.shortfall, rows, values)
        return self._add_worst(self.groups, self._rows_per_round, 0.0)

    def _cut_costs(self) -> bool:
        """True if the cuts so far misjudge the point. Otherwise it gets its true cost."""
        if self.costs is None or self.point.shortfall:
            return False
        cuts, true = self.costs.separate(self.point.x)
        if len(cuts):
            self.master.add_cuts(cuts)
        elif true is None and self.point.cost < np.inf:
            raise Ended(Status.FAILED)
        elif true is not None and not np.array_equal(true, self.point.x):
            self.point = replace(self.point, x=true, cost=self.program.core.cost(true))
        return bool(len(cuts))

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
        return (moved and self._separate()) or self._cut_costs()
