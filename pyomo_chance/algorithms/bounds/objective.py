"""Lower bounds for a convex program with chance constraints, from linear programs.

Two arguments hold whichever scenarios fail:

1. Trimmed means. The scenarios that hold also do so on average. That average is at least the row with the
   mean of the smallest coefficients, after as many of the largest as may fail have been left out.
2. Groups. If scenarios are dealt into more groups than can fail, all scenarios of some group must hold. So
   the smallest of the groups' optima is a bound. This is the quantile bound of Ahmed, Luedtke, Song and Xie,
   "Nonanticipative Duality, Relaxations, and Formulations for Chance-Constrained Stochastic Programs", with
   groups that are grown one at a time, the weakest first.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Floats, Ints, Status, gap_closed
from ...core.arrays import largest_indices_above
from ...engines import Settings
from ...engines.lp import open_linear
from ...program import Functions, Problem, Program, RandomConstraint, Table
from ..cutting_planes.convexity import ConvexityGuard
from ..cutting_planes.search_box import SearchBox

# A trimmed mean is taken over the worst scenarios, up to each of these multiples of the mass that may fail.
TAIL_MULTIPLES = (1.0, 3.0, 10.0)
# At most this many coefficients are read at once.
MAX_COEFFICIENTS = 600_000
# Reading this many coefficients counts as one linear solve.
COEFFICIENTS_PER_SOLVE = 1000
# Beyond this many terms in all scenarios, random coefficients give too weak a bound for a pass over them.
MAX_RANDOM_TERMS = 5_000_000
# With fewer solves than this for each group, the groups would not improve on the trimmed means.
MIN_SOLVES_PER_GROUP = 4
# The weakest group takes up to this many more scenarios before it is solved again.
SCENARIOS_PER_SOLVE = 2


@dataclass(frozen=True, order=True)
class _ScenarioGroup:
    """Rows of scenarios that no other group has, and the optimum where they hold. The weakest sorts first.

    Attributes:
        bound: The optimal cost with these rows.
        num_solves: How often the group was solved. Of equally weak groups, the least solved comes first.
        number: The group's identity.
        rows: Linear rows from its scenarios.
        x: The optimal point, or None if there is none.
    """

    bound: float
    num_solves: int = 0
    number: int = 0
    rows: tuple[Functions, ...] = field(default=(), compare=False)
    x: Floats | None = field(default=None, compare=False)


class ChanceBound:
    """Computes a lower bound on the cost of any point that satisfies the chance constraints.

    Nonlinear functions are replaced by their tangents, and integer variables are relaxed.

    Args:
        program: A convex program with chance constraints.
        core: The program's own core, or that with more rows that every feasible point satisfies.
        best_x: The best known solution. Tangents are taken there, and it decides which scenarios are read.
        guard: Checks that each nonlinear row is convex.
        settings: The clock, the gap and the engines.
        max_solves: About how many linear programs the bound may take.
    """

    def __init__(
        self,
        program: Program,
        core: Problem,
        best_x: Floats,
        guard: ConvexityGuard,
        settings: Settings,
        max_solves: int,
    ) -> None:
        self._program = program
        self._core = core
        self._best_x = best_x
        self._best_cost = core.cost(best_x)
        self._guard = guard
        self._settings = settings
        self._max_solves = max_solves
        self._relaxation = self._linear_relaxation()

    def compute(self) -> float:
        """Return the best of the bounds, or -inf if there is none."""
        if not np.isfinite(self._relaxation.cost(self._best_x)):
            return -math.inf
        self._session = open_linear(self._relaxation, self._settings, checked=True)
        empty_group = self._solve(_ScenarioGroup(bound=-math.inf))
        bounds = [empty_group.bound]

        chances = self._program.uncertain_chances
        solves_per_chance = self._max_solves // max(len(chances), 1)
        for chance in chances:
            num_groups = self._program.scenarios.max_failures(chance.probability) + 1
            if MIN_SOLVES_PER_GROUP * num_groups <= solves_per_chance:
                bounds.append(self._bound_from_groups(chance, num_groups, empty_group, solves_per_chance))
        if not self._guard.proven:  # A row that was read on the way may not be convex.
            return -math.inf
        return max(bounds)

    def _linear_relaxation(self) -> Problem:
        """Return the linearised core with the trimmed means of all chance constraints."""
        core = self._core
        x = self._best_x
        parts = [core.nonlinear_inequalities()[0].tangents(x)]
        for chance in self._program.chances:
            parts.extend(self._trimmed_means_of_chance(chance))
        rows = Functions.stack(parts)
        finite_rows = rows.take(np.flatnonzero(np.isfinite(rows.values(x))))
        linear_core = replace(core.linear_part().relaxed(), objective=core.objective.tangents(x))
        return linear_core.with_rows(finite_rows)

    def _tangents(self, table: Table, scenarios: Ints, rows: Ints, x: Floats) -> Functions:
        """Return row `rows[i]` in scenario `scenarios[i]` for each i, linearised at a point."""
        copies = table.functions(scenarios, rows)
        if not copies.nonlinear_terms:
            return copies
        self._guard.check(copies, [table.rows.names[row] for row in rows])
        return copies.tangents(x)

    # Trimmed means.

    def _trimmed_means_of_chance(self, chance: RandomConstraint) -> Iterator[Functions]:
        """Yield valid linear rows for each row of a chance constraint, unless that is too expensive."""
        program = self._program
        scenarios = program.scenarios
        table = program.table(chance.rows)
        budget = scenarios.discard_budget(chance.probability)
        has_fixed_left_side = chance.rows.has_fixed_left_side(program.core.width)

        terms_per_scenario = sum(len(other.rows.row) for other in program.chances)
        shortest, *longer = sorted({min(times * budget + 1, scenarios.size) for times in TAIL_MULTIPLES})
        if shortest * terms_per_scenario > MAX_COEFFICIENTS:
            return
        if not has_fixed_left_side.any() and table.size * len(chance.rows.row) > MAX_RANDOM_TERMS:
            return
        max_coefficients = COEFFICIENTS_PER_SOLVE * self._max_solves
        affordable = [shortest, *(mass for mass in longer if mass * terms_per_scenario <= max_coefficients)]

        for row, values in enumerate(table.values(self._best_x)):
            self._settings.clock.check()
            # For a random right-hand side the shortest tail gives the quantile, which is the best there is.
            tail_masses = [shortest] if has_fixed_left_side[row] else affordable
            worst = scenarios.upper_tail(values, tail_masses[-1])
            copies = self._tangents(table, worst, np.full(len(worst), row), self._best_x)
            yield from self._trimmed_means(copies, scenarios.mass[worst], budget, tail_masses)

    def _trimmed_means(
        self, copies: Functions, mass: Floats, budget: float, tail_masses: list[float]
    ) -> Iterator[Functions]:
        """Yield one valid row for each tail of the scenarios.

        Each variable is measured from its nearer bound, so that a smaller coefficient only lowers the row.
        There are no rows if a variable with a random coefficient has no bound.

        Args:
            copies: One linear row in its worst scenarios, the worst first.
            mass: The mass of each of these scenarios.
            budget: The mass that may fail.
            tail_masses: For each tail, the mass of the first scenarios that it consists of.
        """
        x = self._best_x
        lower = self._core.lower
        upper = self._core.upper
        columns = np.unique(copies.linear.indices)
        slopes = copies.linear[:, columns].toarray()
        is_nearer_upper = (upper - x < x - lower)[columns]
        signs = np.where(is_nearer_upper, -1.0, 1.0)
        corner = np.where(is_nearer_upper, upper[columns], lower[columns])
        corner[(slopes == slopes[0]).all(axis=0)] = 0.0  # A coefficient that never varies needs no bound.
        if not np.isfinite(np.append(corner, slopes)).all():
            return

        # Each copy has its coefficients for the distances from the corner, and last its value there.
        coefficients = np.column_stack([slopes * signs, copies.constant + slopes @ corner])
        for count in np.searchsorted(np.cumsum(mass), tail_masses) + 1:
            if mass[:count].sum() > budget:
                means = _mean_without_the_largest(coefficients[:count], mass[:count], budget)
                slope = np.zeros(len(x))
                slope[columns] = np.where(np.ptp(slopes, axis=0), means[:-1] * signs, slopes[0])
                yield Functions.affine(slope, means[-1] - slope[columns] @ corner)

    # Groups.

    def _bound_from_groups(
        self, chance: RandomConstraint, num_groups: int, empty_group: _ScenarioGroup, max_solves: int
    ) -> float:
        """Give the weakest group the free scenarios that its optimum violates most, again and again."""
        table = self._program.table(chance.rows)
        mass_to_read = max(MAX_COEFFICIENTS / len(chance.rows.row), 4 * num_groups)
        worst = self._program.scenarios.upper_tail(table.max_over_rows(self._best_x)[0], mass_to_read)
        table = table.take(worst)
        owners = np.full(len(worst), -1)  # The group that has each scenario, or -1.
        # If scenarios are scarce, a group takes only one at a time, so that enough are left for the others.
        scenarios_per_solve = SCENARIOS_PER_SOLVE if len(worst) > 10 * num_groups else 1

        heap = [replace(empty_group, number=number) for number in range(num_groups)]
        for _ in range(max_solves):
            self._settings.clock.check()
            weakest = heap[0]
            if weakest.x is None or gap_closed(self._best_cost, weakest.bound, self._settings.rel_gap):
                break
            violations, rows = table.max_over_rows(weakest.x)
            violations[(owners >= 0) & (owners != weakest.number)] = -math.inf
            chosen = largest_indices_above(violations, table.tolerances(weakest.x).max(), scenarios_per_solve)
            if not len(chosen):
                break
            cuts = self._tangents(table, chosen, rows[chosen], weakest.x)
            if not np.isfinite(cuts.values(weakest.x)).all():
                break
            owners[chosen] = weakest.number
            heapq.heapreplace(heap, self._solve(replace(weakest, rows=(*weakest.rows, cuts))))
        return heap[0].bound

    def _solve(self, group: _ScenarioGroup) -> _ScenarioGroup:
        """Solve the relaxation with a group's rows, and return the group with its new optimum."""
        session = self._session
        num_added = sum(len(rows) for rows in group.rows)
        if group.rows:
            session.add_rows(Functions.stack(group.rows))
        solution = SearchBox(np.arange(self._relaxation.width)).solve(session).raise_if_stopped()
        if group.rows:
            session.delete_rows(len(self._relaxation.rows) + np.arange(num_added))

        if solution.status is Status.INFEASIBLE:
            bound = math.inf
        else:
            bound = max(solution.bound, group.bound)
        x = solution.x if solution.has_point else None
        return replace(group, bound=bound, num_solves=group.num_solves + 1, x=x)


def _mean_without_the_largest(numbers: Floats, mass: Floats, budget: float) -> Floats:
    """Return the weighted mean of each column, after its largest numbers of total mass `budget` are left out.

    `numbers` has one row for each scenario, and `mass` has each one's weight.
    """
    largest_first = np.argsort(-numbers, axis=0)
    mass_beyond_budget = np.maximum(np.cumsum(mass[largest_first], axis=0) - budget, 0.0)
    weights = np.diff(mass_beyond_budget, axis=0, prepend=0.0)
    return np.asarray(np.average(np.take_along_axis(numbers, largest_first, axis=0), axis=0, weights=weights))
