"""Lower bounds for a convex program with chance constraints, from linear programs.

Scenarios are dealt into more groups than can fail. All scenarios of some group must then hold, so the
least of the groups' optima is a bound. This is the quantile bound of Ahmed, Luedtke, Song and Xie,
"Nonanticipative Duality, Relaxations, and Formulations for Chance-Constrained Stochastic Programs", with
groups that are grown one at a time, the weakest first.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Floats, Ints, Status, gap_closed
from ...core.arrays import worst_above
from ...engines import Settings
from ...engines.sessions import open_linear
from ...program import Functions, Problem, Program, RandomConstraint, Table
from ..cutting_planes.convexity import ConvexityGuard
from ..cutting_planes.search_box import SearchBox

_DEPTHS = (1.0, 3.0, 10.0)
"""A trimmed mean is taken over the worst scenarios, up to each of these multiples of those that may fail."""
_MOST_NUMBERS, _NUMBERS_PER_SOLVE = 600_000, 1000
"""The most coefficients that are read at once, and how many of them a linear solve is worth."""
_MOST_TERMS = 5_000_000
"""Beyond this many in all scenarios, random coefficients give too weak a bound for a pass over them."""
_SOLVES_PER_GROUP, _ROWS_PER_SOLVE = 4, 2
"""With fewer solves for each than the first number, groups would not improve on the trimmed means."""


class ChanceBound:
    """Nonlinear functions are replaced by their tangents, and integer variables are relaxed.

    Args:
        core: The program's own, or that with more rows that every feasible point satisfies.
        x: The best answer. It decides which scenarios are read first.
        solves: About how many linear programs it may take.
    """

    def __init__(
        self,
        program: Program,
        core: Problem,
        x: Floats,
        guard: ConvexityGuard,
        settings: Settings,
        solves: int,
    ) -> None:
        self._program, self._x, self._guard, self._settings = program, x, guard, settings
        self._cost, self._core, self._solves = core.cost(x), core, solves
        rows = Functions.stack([core.curved_sides()[0].tangents(x), *self._valid_rows()])
        is_finite = np.isfinite(rows.values(x))
        linear = replace(core.linear_part().relaxed(), objective=core.objective.tangents(x))
        self._problem = linear.with_rows(rows.take(np.flatnonzero(is_finite)))

    def value(self) -> float:
        if not np.isfinite(self._problem.cost(self._x)):
            return -math.inf
        self._session = open_linear(self._problem, self._settings, checked=True)
        first = self._solve(_Group(-math.inf))
        chances = [
            (self._program.scenarios.most_failures(c.probability) + 1, c)
            for c in self._program.uncertain_chances
        ]
        share = self._solves // max(len(chances), 1)
        bounds = [
            self._by_groups(c, count, first, share)
            for count, c in chances
            if _SOLVES_PER_GROUP * count <= share
        ]
        return max([first.bound, *bounds]) if self._guard.proven else -math.inf

    def _valid_rows(self) -> Iterator[Functions]:
        program, scenarios = self._program, self._program.scenarios
        terms = sum(len(c.rows.row) for c in program.chances)
        for chance in program.chances:
            table, budget = program.table(chance.rows), scenarios.budget(chance.probability)
            least, *more = sorted({min(depth * budget + 1, scenarios.size) for depth in _DEPTHS})
            masses = [least, *(mass for mass in more if mass * terms <= _NUMBERS_PER_SOLVE * self._solves)]
            is_fixed = chance.rows.has_fixed_left_side(program.core.width)
            is_cheap = least * terms <= _MOST_NUMBERS and (
                is_fixed.any() or table.size * len(chance.rows.row) <= _MOST_TERMS
            )
            for row, values in enumerate(table.values(self._x) if is_cheap else ()):
                self._settings.clock.check()
                worst = scenarios.worst(values, masses[0] if is_fixed[row] else masses[-1])
                copies = self._tangents(table, worst, np.full(len(worst), row), self._x)
                yield from self._trimmed_means(
                    copies, scenarios.mass[worst], budget, masses[: 1 if is_fixed[row] else None]
                )

    def _trimmed_means(
        self, copies: Functions, mass: Floats, budget: float, depths: list[float]
    ) -> Iterator[Functions]:
        """The copies that hold do so on average, and that average is at least the mean of the least numbers.

        Each variable is measured from its nearer bound, so that a lower coefficient only lowers the row.
        """
        (lower, upper), x, columns = (
            (self._core.lower, self._core.upper),
            self._x,
            np.unique(copies.linear.indices),
        )
        slopes, is_high = copies.linear[:, columns].toarray(), (upper - x < x - lower)[columns]
        corner, signs = np.where(is_high, upper[columns], lower[columns]), np.where(is_high, -1.0, 1.0)
        corner[(slopes == slopes[0]).all(axis=0)] = 0.0
        if not np.isfinite(np.append(corner, slopes)).all():
            return
        numbers = np.column_stack([slopes * signs, copies.constant + slopes @ corner])
        for count in np.searchsorted(np.cumsum(mass), depths) + 1:
            if mass[:count].sum() > budget:
                means = _mean_without_the_largest(numbers[:count], mass[:count], budget)
                slope = np.zeros(len(x))
                slope[columns] = np.where(np.ptp(slopes, axis=0), means[:-1] * signs, slopes[0])
                yield Functions.affine(slope, means[-1] - slope[columns] @ corner)

    def _tangents(self, table: Table, scenarios: Ints, rows: Ints, x: Floats) -> Functions:
        copies = table.functions(scenarios, rows)
        if not copies.terms:
            return copies
        self._guard.check(copies, [table.rows.names[r] for r in rows])
        return copies.tangents(x)

    def _by_groups(self, chance: RandomConstraint, count: int, first: "_Group", solves: int) -> float:
        table, scenarios = self._program.table(chance.rows), self._program.scenarios
        nearest = scenarios.worst(
            table.worst_rows(self._x)[0], max(_MOST_NUMBERS / len(chance.rows.row), 4 * count)
        )
        table, owners = table.take(nearest), np.full(len(nearest), -1)
        groups = [replace(first, number=number) for number in range(count)]
        for _ in range(solves):
            self._settings.clock.check()
            if (weakest := groups[0]).x is None or gap_closed(
                self._cost, weakest.bound, self._settings.rel_gap
            ):
                break
            excess, rows = table.worst_rows(weakest.x)
            excess[(owners >= 0) & (owners != weakest.number)] = -math.inf
            # No group takes a second scenario at once while there may be too few for all.
            chosen = worst_above(
                excess, table.tolerances(weakest.x).max(), _ROWS_PER_SOLVE if len(nearest) > 10 * count else 1
            )
            cuts = self._tangents(table, chosen, rows[chosen], weakest.x) if len(chosen) else None
            if cuts is None or not np.isfinite(cuts.values(weakest.x)).all():
                break
            owners[chosen] = weakest.number
            heapq.heapreplace(groups, self._solve(replace(weakest, rows=(*weakest.rows, cuts))))
        return groups[0].bound

    def _solve(self, group: "_Group") -> "_Group":
        session, first = self._session, len(self._problem.rows)
        if group.rows:
            session.add_rows(rows := Functions.stack(group.rows))
        found = SearchBox(np.arange(self._problem.width)).solve(session).unless_stopped()
        if group.rows:
            session.delete_rows(first + np.arange(len(rows)))
        bound = math.inf if found.status is Status.INFEASIBLE else max(found.bound, group.bound)
        return replace(group, bound=bound, size=group.size + 1, x=found.x if found.has_point else None)


def _mean_without_the_largest(numbers: Floats, mass: Floats, budget: float) -> Floats:
    """Each column's mean, after its largest numbers have been left out up to this much mass."""
    if (mass == 1).all() and budget == int(budget):
        kept = len(numbers) - int(budget)
        return np.partition(np.ascontiguousarray(numbers.T), kept - 1)[:, :kept].mean(axis=1)
    order = np.argsort(-numbers, axis=0)
    weights = np.diff(np.maximum(np.cumsum(mass[order], axis=0) - budget, 0.0), axis=0, prepend=0.0)
    return np.asarray(np.average(np.take_along_axis(numbers, order, axis=0), axis=0, weights=weights))


@dataclass(frozen=True, order=True)
class _Group:
    """Rows of scenarios that no other group has, and the optimum where they hold."""

    bound: float
    size: int = 0
    number: int = 0
    rows: tuple[Functions, ...] = field(default=(), compare=False)
    x: Floats | None = field(default=None, compare=False)
