"""The pooling loop: solve for all kept scenarios while the engine holds only a few of their rows.

From section 4.3.1 of Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization". Few
scenarios support an optimum, so it is found by repeating three steps:

1. Solve the master problem, which has only the rows that were pooled so far.
2. Evaluate the kept scenarios at its solution.
3. Pool the most violated rows, or stop if there are none.

Unlike the thesis, step 3 pools many rows at a time, and step 2 reads only the *watched* scenarios, which
are those near the boundary. So there are three levels of certainty:

    Pool.solve         The point holds in the watched scenarios. Its cost is a lower bound.
    Pool.enforce_all   The point holds in all kept scenarios.
    Pool.confirm       The same, and the point is recorded as a solution that may be returned.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core import Floats, Ints, SearchEnded, Status, tolerances as tol
from ...core.arrays import NO_INDICES, sum_by_label
from ...engines import Settings
from ...program import Problem, Program
from ...program.curvature import inner_point
from ..cutting_planes.convexity import ConvexityGuard
from .budget import DiscardBudget
from .constraint import SampledConstraint
from .cost_cuts import CostCuts
from .master import MasterProblem, Point, PooledRows

# A round pools one row of each constraint for each variable, within these limits.
MIN_ROWS_PER_ROUND = 10
MAX_ROWS_PER_ROUND = 200

# Up to this many constraints each pool a full round of rows. More of them share that many rounds.
MAX_UNSHARED_CONSTRAINTS = 4
# A constraint that shares still pools this many rows.
MIN_SHARED_ROWS = 8

# Before an expensive solve, each chance constraint pools at most this many rows that are not yet violated.
MAX_LOOK_AHEAD_ROWS = 120

# Optional work is rationed by its estimated cost and not by time, so that runs repeat exactly. The unit is
# one linear solve. A nonlinear solve and an integer solve count as this many.
NONLINEAR_SOLVE_COST = 5
INTEGER_SOLVE_COST = 20

# In evaluating the watched scenarios, this many multiplications count as one linear solve.
MULTIPLICATIONS_PER_SOLVE = 10_000_000

# A row of the support has a slack of at most this many of its tolerances.
MAX_SUPPORT_SLACK = 300


@dataclass(frozen=True)
class Snapshot:
    """A point that holds in all kept scenarios, and the discards that led to it.

    Each tuple has one entry for each chance constraint.

    Attributes:
        point: The solution of the master problem.
        discarded: The discarded scenarios.
        support: The scenarios whose rows hold the point where it is.
        reliability: The probability of the scenarios that hold, whether they are kept or not.
        chance_duals: The dual of each of the constraint's rows, summed over the scenarios.
        core_duals: The duals of the deterministic rows, or None if no duals are known.
    """

    point: Point
    discarded: tuple[Ints, ...]
    support: tuple[Ints, ...] = ()
    reliability: tuple[float, ...] = ()
    chance_duals: tuple[Floats, ...] = ()
    core_duals: Floats | None = None


class Pool:
    """Solves a program for the kept scenarios of all its random constraints.

    A search discards scenarios through `chances`, and then calls `solve` again.

    Args:
        program: A convex program.
        budgets: How much each chance constraint may discard. Any further entries are ignored.
        settings: The clock and the engines.
        guard: Checks that each nonlinear row is convex.
        linearize: Whether nonlinear rows are replaced by cutting planes (section 4.3.3 of the thesis).
        on_confirm: Called with each feasible snapshot that `confirm` takes.

    Attributes:
        original_program: The program as it was given.
        program: The same, with Benders cuts in place of any recourse and CVaRs.
        cost_cuts: Those cuts, or None if the program needs none.
        chances: The chance constraints.
        constraints: The chance constraints, followed by those that must hold in every scenario.
        master: The problem that the engine holds.
        point: Its last solution.
        solve_cost: Roughly how many linear solves one solve of the master is worth.
        evaluation_cost: The same for evaluating the watched scenarios, which follows each solve.
    """

    def __init__(
        self,
        program: Program,
        budgets: Sequence[DiscardBudget],
        settings: Settings,
        guard: ConvexityGuard,
        linearize: bool,
        on_confirm: Callable[[Snapshot], None] | None = None,
    ) -> None:
        self.original_program = program
        self.settings = settings
        self.guard = guard
        self.linearize = linearize
        self._on_confirm = on_confirm

        self.cost_cuts: CostCuts | None = None
        if program.risks or program.recourse:
            self.cost_cuts = CostCuts(program, settings, guard)
            program = self.cost_cuts.program
        self.program = program

        core = program.core
        shares_of_range = np.random.default_rng(0).uniform(0.3, 0.9, core.width)
        typical_point = inner_point(core.lower, core.upper, shares_of_range)
        self.chances = [
            SampledConstraint(program.table(chance.rows), program.scenarios.mass, budget, typical_point)
            for chance, budget in zip(program.chances, budgets[: len(program.chances)], strict=True)
        ]
        always_holding = [
            SampledConstraint(program.table(constraint.rows), None, DiscardBudget(), typical_point)
            for constraint in program.robust
        ]
        self.constraints = [*self.chances, *always_holding]
        self.master = MasterProblem(program, self.constraints, settings, guard, linearize)
        self.point = Point(typical_point)
        self._is_seeded = False
        self._failing_mass = [0.0] * len(self.constraints)

        self._rows_per_round = int(np.clip(core.width, MIN_ROWS_PER_ROUND, MAX_ROWS_PER_ROUND))
        self.solve_cost = 1 if program.is_linear else NONLINEAR_SOLVE_COST
        if core.integer.any():
            self.solve_cost *= INTEGER_SOLVE_COST
        multiplications = sum(
            len(c.watched) * len(c.table.rows) * c.table.rows.primitive_count for c in self.constraints
        )
        self.evaluation_cost = 1 + multiplications // MULTIPLICATIONS_PER_SOLVE

    def for_program(self, program: Program, scenario_share: float = 1.0, record: bool = False) -> Pool:
        """Return a fresh pool for a variant of the program, such as a subsample or a relaxation.

        Args:
            program: The variant.
            scenario_share: The share of the scenarios that it has. The budgets are scaled by this.
            record: Whether its solutions solve this program too, and so go to `on_confirm`.
        """
        budgets = [chance.budget.scaled(scenario_share) for chance in self.chances]
        on_confirm = self._on_confirm if record else None
        return Pool(program, budgets, self.settings, self.guard, self.linearize, on_confirm)

    @property
    def core(self) -> Problem:
        """The objective, and the rows that hold whatever is discarded."""
        if self.cost_cuts is None:
            return self.program.core
        return self.cost_cuts.core

    @property
    def has_integers(self) -> bool:
        return bool(self.program.core.integer.any())

    @property
    def discards_left(self) -> int:
        """About how many more scenarios all chance constraints together may discard."""
        return sum(chance.discards_left for chance in self.chances)

    # Solving.

    def solve(self) -> Point:
        """Find the optimum for the kept scenarios that are watched.

        Raises:
            SearchEnded: If the program is unbounded, or if the master problem has no solution.
        """
        if not self._is_seeded:
            self.seed(self.point.x)
        self.master.drop_slack_rows()
        if self.solve_cost > 1 or len(self.chances) > MAX_UNSHARED_CONSTRAINTS:
            # Solves are expensive, so look ahead: pool the worst rows at the last point, violated or not.
            self._pool_worst_rows(self.chances, min(4 * self._rows_per_round, MAX_LOOK_AHEAD_ROWS))
        box = self.master.box
        while True:
            self.settings.clock.check()
            self.point = self.master.solve()
            if self._pool_violated_rows():
                continue
            if not box.is_active:
                return self.point
            # The point rests on artificial bounds. They grow only if no scenario at all cuts it off.
            if not self._check_all_scenarios() and not box.grow():
                raise SearchEnded(Status.UNBOUNDED)

    def enforce_all(self) -> None:
        """Check the last point against all kept scenarios, and solve on until it holds in them."""
        while self._check_all_scenarios():
            self.solve()
            while self._add_cost_cuts():  # This spares a pass over all scenarios for each cut.
                self.solve()

    def confirm(self) -> Snapshot:
        """Enforce all kept scenarios, and return a snapshot. If it is feasible, `on_confirm` gets it too."""
        self.enforce_all()
        num_scenarios = self.program.scenarios.size
        supports = [self.support(index) for index in range(len(self.chances))]
        snapshot = Snapshot(
            point=self.point,
            discarded=tuple(chance.discarded for chance in self.chances),
            support=tuple(np.unique(support.scenarios) for support in supports),
            reliability=tuple(1 - mass / num_scenarios for mass in self._failing_mass[: len(self.chances)]),
            chance_duals=tuple(
                sum_by_label(support.rows, support.duals, len(chance.table.rows))
                for support, chance in zip(supports, self.chances, strict=True)
            ),
            core_duals=self.master.core_duals,
        )
        if self._on_confirm is not None and not self.point.infeasibility:
            self._on_confirm(snapshot)
        return snapshot

    def support(self, index: int) -> PooledRows:
        """Return the pooled rows of one constraint that hold the point where it is, sorted by scenario."""
        scenarios, rows, duals, values = self.master.pooled_rows(index)
        tolerance = self.constraints[index].tolerance[rows]
        # An interior-point engine leaves a tiny dual on every row, so a positive dual is not enough.
        scaled_duals = duals * tolerance
        has_dual = scaled_duals > 10 * tol.DUAL * scaled_duals.max(initial=0.0)
        binding = np.flatnonzero(has_dual & (values > -MAX_SUPPORT_SLACK * tolerance))
        # The order in which rows were pooled depends on the model's units, and must not steer the search.
        binding = binding[np.lexsort((rows[binding], scenarios[binding]))]
        return PooledRows(scenarios[binding], rows[binding], duals[binding], values[binding])

    # Moving to another point.

    def seed(self, x: Floats) -> None:
        """Move to a guess of the solution without solving, and pool the rows that are worst there."""
        self.point = Point(x)
        self._is_seeded = True
        for constraint in self.constraints:
            self.settings.clock.check()
            constraint.evaluate_watched(x)
        self._pool_worst_rows(self.constraints, 2 * self._rows_per_round)
        self._add_cost_cuts()

    def restore(self, snapshot: Snapshot) -> Point:
        """Go back to the discards of a snapshot, and solve for them."""
        point = snapshot.point
        if not self._is_seeded:
            self.seed(point.x)
        for chance, discarded in zip(self.chances, snapshot.discarded[: len(self.chances)], strict=True):
            chance.set_discarded(discarded)
            chance.evaluate_watched(point.x, point.infeasibility)
        self._pool_worst_rows(self.chances, self._rows_per_round)
        return self.solve()

    def take_back_all(self) -> None:
        """Keep all scenarios again."""
        for chance in self.chances:
            chance.set_discarded(NO_INDICES)

    # Adding rows to the master. Each of these returns whether it has added any.

    def _pool_violated_rows(self) -> bool:
        """Evaluate the watched scenarios at the last point, and pool the most violated rows."""
        for index, constraint in enumerate(self.constraints):
            self.settings.clock.check()
            pooled = self.master.pooled_rows(index)
            constraint.evaluate_watched(self.point.x, self.point.infeasibility, pooled.rows, pooled.values)
        return self._pool_worst_rows(self.constraints, self._rows_per_round, above=0.0)

    def _pool_worst_rows(
        self, constraints: list[SampledConstraint], count: int, above: float = -np.inf
    ) -> bool:
        """Pool about `count` rows of each constraint: those with the largest values above a level."""
        shared_count = MAX_UNSHARED_CONSTRAINTS * count // max(len(constraints), 1)
        count = min(count, max(shared_count, MIN_SHARED_ROWS))
        chosen = {}
        for index, constraint in enumerate(constraints):
            self.settings.clock.check()
            chosen[index] = constraint.worst_rows(count, above)
        return self.master.add_scenario_rows(chosen)

    def _check_all_scenarios(self) -> bool:
        """Pass over all scenarios, renew the watched ones if need be, and add violated rows or cuts."""
        has_new_watched = False
        for index, constraint in enumerate(self.constraints):
            if constraint.watches_all:
                scores = constraint.values.max(axis=0)
            else:
                scores = constraint.scores(self.point.x)
            failing = scores > 0
            self._failing_mass[index] = self.program.scenarios.mass_of(failing)
            if not constraint.watches_all and constraint.should_watch_others(failing):
                constraint.watch_boundary(scores)
                has_new_watched = True
        if has_new_watched and self._pool_violated_rows():
            return True
        return self._add_cost_cuts()

    def _add_cost_cuts(self) -> bool:
        """Add Benders cuts if those so far misjudge the point's cost. Otherwise give it its true cost."""
        if self.cost_cuts is None or self.point.infeasibility:
            return False
        cuts, completed = self.cost_cuts.separate(self.point.x)
        if len(cuts):
            self.master.add_cuts(cuts)
            return True
        if completed is None:
            if self.point.cost < np.inf:  # A mere guess has no cost, and needs none.
                raise SearchEnded(Status.FAILED)
        elif not np.array_equal(completed, self.point.x):
            self.point = replace(self.point, x=completed, cost=self.program.core.cost(completed))
        return False
