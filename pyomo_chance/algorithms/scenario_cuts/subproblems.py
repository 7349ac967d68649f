"""Steps 6 to 12 of Algorithm 1: is a point in a scenario's set, and if not, which cut says so?"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Clock, Floats, Ints, Status, tolerances as tol
from ...core.arrays import sums, worst_above
from ...engines import Settings, Solution
from ...program import Functions
from ...program.curvature import inner_point
from ..bounds.polyhedron import Polyhedron, System
from ..cutting_planes.outer_approximation import safe_tangents
from .lifting import Cuts, Family
from .master import Requirement, ScenarioMaster
from .projection import Projection, cut_rows, exclusion, loosened, own_integers, significant

Found = list[Cuts | Family]

_MOST_ROWS = 100
_REUSES = 10
"""A cut with random slopes is also stated for this many other scenarios that violate it."""
_ROUNDS, _ACCURACY = 4, 0.3
"""A cut need not be the deepest, so tangents are added only until a distance is known to this share."""
_WIDEST, _MOST_RATIO = 1e3, 1e5
"""The smallest scale is at most the first number. No scale exceeds the second, or that many times another."""
_CLEAR = 1e-3
"""A cut that is violated by less may only reflect a poor choice of integer recourse."""
_MARGIN, _REWARD = 1e-2, tol.DUAL
"""Curved rows are left this share of their size as slack, where that costs next to nothing. The
recourse found then satisfies the rows themselves, and not only their tangents."""


@dataclass(frozen=True)
class CutChoices:
    """The variants of the method. None leaves a choice to the search.

    Attributes:
        lifted: Whether cuts are lifted; by default only where that is free.
        separate: "all", "group" or "first"; by default "first" where cuts are lifted for free, else "all".
        convex: False to trust local solves of rows that are not.
        euclidean: Whether every cut comes from the projection of Theorem 1.
        fractional: Whether subproblems are solved at fractional points; by default only near the root.
    """

    lifted: bool | None = None
    separate: str | None = None
    convex: bool = True
    euclidean: bool = False
    fractional: bool | None = None


class Subproblem(ABC):
    """The separation problem of one requirement.

    Attributes:
        lifts: Whether all cuts come as families at no cost.
        scales: The unit in which each outer variable's distance is measured.
        distances: How far the last point was from each scenario's set, on some scale.
    """

    lifts: bool
    scales: Floats

    def __init__(self, master: ScenarioMaster, requirement: Requirement) -> None:
        self._master, self.requirement, self.distances = master, requirement, np.zeros(requirement.table.size)

    @property
    def counts(self) -> Ints:
        """The linear programs and the projections that have been solved."""
        return np.zeros(2, dtype=int)

    @abstractmethod
    def separate(self, point: Floats, groups: list[Ints], every: bool, thorough: bool) -> Found:
        """Cuts for each group's first violated scenario, or for `every` one.

        Unless `thorough`, scenarios may be left with neither a cut nor feasible recourse.
        """

    def measure(self, point: Floats, scenarios: Ints) -> None:
        """Find the distances, and store feasible recourse where there is some."""
        self.separate(point, [scenarios], every=True, thorough=False)


def subproblem_for(
    master: ScenarioMaster, requirement: Requirement, choices: CutChoices, settings: Settings
) -> Subproblem:
    if len(requirement.own) or choices.euclidean:
        return Projected(master, requirement, choices, settings)
    return Direct(master, requirement, choices.lifted)


class Direct(Subproblem):
    """Rows without recourse of their own are their own cuts."""

    def __init__(self, master: ScenarioMaster, requirement: Requirement, lifted: bool | None) -> None:
        super().__init__(master, requirement)
        liftable = requirement.on and lifted is not False
        self._fixed = requirement.mode.rows.has_fixed_left_side(master.program.core.width) & liftable
        self.lifts, self.scales = bool(self._fixed.all()), _moderate(_ranges(master, requirement))

    def written_out(self, most: int, clock: Clock) -> Found:
        """The linear rows: as families where they form one, and the others unless there are too many."""
        master, table = self._master, self.requirement.table
        rows, origin = table.rows, np.clip(0.0, master.lower, master.upper)
        linear = sums(rows.row, rows.factor > rows.width, len(rows)) == 0
        found: Found = [*self._families(origin, np.flatnonzero(linear & self._fixed))]
        others = np.flatnonzero(linear & ~self._fixed)
        if 0 < len(others) * table.size <= most:
            scenarios, which = np.repeat(np.arange(table.size), len(others)), np.tile(others, table.size)
            parts: Found = []
            for part in table.batches(len(which)):
                clock.check()
                parts.append(self._cuts(origin, scenarios[part], which[part]))
            found += _joined(parts)
        return found

    def separate(self, point: Floats, groups: list[Ints], every: bool, thorough: bool) -> Found:
        scenarios = np.concatenate(groups)
        excess = self._master.excess(self.requirement, point)[:, scenarios]
        worst, rows = excess.max(axis=0), excess.argmax(axis=0)
        self.distances[scenarios] = np.clip(worst - 1, 0, tol.HUGE)
        chosen = worst_above(worst, 1.0, _MOST_ROWS)
        if not every:
            labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            chosen = chosen[np.unique(labels[chosen], return_index=True)[1]]
        fixed = self._fixed[rows[chosen]]
        families = self._families(point, np.unique(rows[chosen[fixed]]))
        return [*families, self._cuts(point, scenarios[chosen[~fixed]], rows[chosen[~fixed]])]

    def _cuts(self, point: Floats, scenarios: Ints, rows: Ints) -> Cuts:
        master, functions = self._master, self.requirement.table.functions(scenarios, rows)
        functions = functions if master.copies is None else master.copies.place(functions, scenarios)
        cuts = safe_tangents(functions.widen(master.width), point, inner_point(master.lower, master.upper))
        return Cuts(self.requirement, cuts, scenarios)

    def _families(self, point: Floats, rows: Ints) -> list[Family]:
        table, first, families = self.requirement.table, self._master.program.core.width, []
        cuts = self._cuts(point, 0 * rows, rows).rows
        for row, slope, constant in zip(rows, cuts.linear[:, :first].toarray(), cuts.constant, strict=True):
            constants = table.all_functions(np.array([row])).constant
            families.append(Family(self.requirement, slope, constant + constants - constants[0]))
        return families


class Projected(Subproblem):
    """The distance to a scenario's set is first measured by a warm linear program, in the maximum norm.

    By default that also gives the cut, and (PROJ) gets only the scenarios that it leaves in doubt.
    """

    def __init__(
        self, master: ScenarioMaster, requirement: Requirement, choices: CutChoices, settings: Settings
    ) -> None:
        super().__init__(master, requirement)
        self._choices, self._settings, outer = choices, settings, requirement.outer
        # A bound that held the projection back would weaken the cut, so only atoms keep theirs.
        free = np.setdiff1d(outer, requirement.mode.rows.variables(linear=False))
        lower, upper = master.bounds.lower.copy(), master.bounds.upper.copy()
        lower[free], upper[free] = -np.inf, np.inf
        system = System.of_table(requirement.table, *requirement.mode.equations(), len(lower))
        polyhedron = self._polyhedron = Polyhedron([system], lower, upper)
        self._height, self._integers = len(polyhedron.problem.rows), own_integers(master, requirement)
        self.scales = self._open(_ranges(master, requirement, unknown=np.nan))
        self._projection = Projection(master, requirement, self.scales, settings, choices.convex)
        random = polyhedron.random_cells[1]
        self._shares = (
            choices.lifted is not False and not choices.euclidean and bool(np.isin(random, outer).all())
        )
        self.lifts = self._shares and requirement.on and polyhedron.exact and not len(random)
        self.lifts &= bool((outer < master.program.core.width).all())

    @property
    def counts(self) -> Ints:
        return np.array([self._polyhedron.solves, self._projection.solves])

    def _open(self, ranges: Floats) -> Floats:
        """Open the linear program that minimises the distance, and return the scales that measure it."""
        polyhedron, outer, bounds = self._polyhedron, self.requirement.outer, self._master.bounds
        problem, rows = polyhedron.problem, polyhedron.problem.rows
        widths = np.nan_to_num(bounds.upper - bounds.lower, posinf=0.0)
        widths = np.maximum(np.pad(widths, (0, problem.width - len(widths))), 1 / _WIDEST)
        sizes, effects, entries = np.abs(problem.row_upper), np.zeros(problem.width), np.abs(rows.linear.data)
        np.maximum.at(sizes, rows.entry_rows, entries * widths[rows.linear.indices])
        np.maximum.at(effects, rows.linear.indices, entries / (sizes[rows.entry_rows] + tol.TINY))
        scales = np.where(np.isnan(ranges), 1 / np.where(effects[outer] > 0, effects[outer], 1.0), ranges)
        least = scales.max(initial=0.0) / _MOST_RATIO
        scales = _moderate(np.where(np.isnan(ranges), np.maximum(scales, least), scales))
        margin = rows.plus_column(problem.width, _MARGIN * sizes * polyhedron.curved, problem.width + 2)
        problem = replace(problem.with_columns(2, 0.0, [1.0, np.inf]), rows=margin)
        moved = Functions.affine(sp.eye_array(problem.width - 1, format="csr")[outer])
        for sign in (-1.0, 1.0):
            link = moved.plus_column(problem.width - 1, sign * scales, problem.width)
            problem = problem.with_rows(link, upper=np.inf)
        costs = np.append(np.zeros(problem.width - 2), [-_REWARD * polyhedron.curved.any(), 1.0])
        polyhedron.open(problem.with_costs(costs), self._settings)
        return scales

    def separate(self, point: Floats, groups: list[Ints], every: bool, thorough: bool) -> Found:
        found, violated, passed = self._screen(point, groups, every)
        if self._choices.euclidean and violated:
            return [c for cuts in self._project(point, np.sort(violated)) for c in self._lift_each(cuts)]
        return _joined(found) if found else [*self._project_doubtful(point, passed, thorough)]

    def measure(self, point: Floats, scenarios: Ints) -> None:
        found, _, passed = self._screen(point, [scenarios], every=True)
        if not found:
            self._project_doubtful(point, passed, thorough=False)

    def _screen(self, point: Floats, groups: list[Ints], every: bool) -> tuple[Found, list[int], list[int]]:
        """The linear program's cuts, the scenarios that it has cut for, and those that it has passed."""
        known, found, violated, passed = self._holds(point), [], list[int](), list[int]()
        self.distances[np.concatenate(groups)] = 0.0
        for group in groups:
            for scenario in group[~known[group]].tolist():
                found += (cuts := self._separate_one(point, scenario))
                (violated if cuts else passed).append(scenario)
                if cuts and not every:
                    break
        return found, violated, passed

    def _project_doubtful(self, point: Floats, passed: list[int], thorough: bool) -> list[Cuts]:
        polyhedron = self._polyhedron
        if polyhedron.exact and not self._integers.any() and not (thorough and polyhedron.curved.any()):
            return []
        scenarios = np.sort(np.array(passed, dtype=np.intp))
        return self._project(
            point, scenarios[~self._holds(point)[scenarios]], self.requirement.mode.rows.is_linear
        )

    def _project(self, point: Floats, scenarios: Ints, relaxation_holds: bool = False) -> list[Cuts]:
        if not len(scenarios):
            return []
        found = [] if relaxation_holds else self._projection.cuts(point, scenarios)
        if self._integers.any() and not any((c.rows.values(point) > _CLEAR).any() for c in found):
            self.choose_integers(point, scenarios)
            found += self._projection.cuts(point, scenarios, rounded=True)
        for cuts in found:
            self.distances[cuts.scenarios] = np.maximum(cuts.rows.values(point), 0.0)
        return found

    def _lift_each(self, cuts: Cuts) -> Found:
        first, found = self._master.program.core.width, list[Cuts | Family]()
        for i, scenario in enumerate(cuts.scenarios.tolist()):
            row = cuts.rows.take(np.array([i]))
            slope = row.linear.toarray()[0]
            family = None if slope[first:].any() else self._lifted(scenario, slope[:first], row.constant[0])
            found.append(family or Cuts(cuts.requirement, row, cuts.scenarios[i : i + 1]))
        return _joined(found)

    def _lifted(self, scenario: int, slope: Floats, constant: float) -> Family | None:
        """If that was asked for: a cut's constant in every scenario, by the linear programs (29)."""
        if not (self._choices.lifted and self.requirement.on):
            return None
        constants = -self._master.bounds.maxima(self.requirement.mode, slope)
        constants[scenario] = max(constants[scenario], constant)
        quantile = self._master.program.scenarios.quantile(constants, self.requirement.chance.probability)
        return Family(self.requirement, slope, constants) if np.isfinite(quantile) else None

    def choose_integers(self, point: Floats, scenarios: Ints) -> None:
        for scenario in scenarios.tolist() if self._integers.any() else ():
            self._projection.choose_integers(point, scenario)

    def _holds(self, point: Floats) -> Bools:
        master = self._master
        values = master.y[:, self.requirement.own[self._integers] - master.program.core.width]
        whole = (np.abs(values - np.round(values)) <= tol.SIMPLEX).all(axis=1)
        return np.asarray(master.holds(self.requirement, point) & whole)

    def _separate_one(self, point: Floats, scenario: int) -> Found:
        master, requirement, polyhedron = self._master, self.requirement, self._polyhedron
        target = point[requirement.columns[scenario]]
        links, far = self._height + np.arange(2 * len(target)), np.full(len(target), np.inf)
        polyhedron.load(scenario)
        polyhedron.session.set_row_bounds(links, np.append(-far, target), np.append(target, far))
        found = polyhedron.minimise(_ACCURACY, _ROUNDS)
        if not found.has_point:
            self.distances[scenario] = np.inf
            return [exclusion(master, requirement, scenario)] if found.status is Status.INFEASIBLE else []
        slope = significant(-found.duals[links].reshape(2, -1).sum(axis=0), self.scales)
        # A true distance has a slope of one. Far from the origin, rounding alone gives a cost without any.
        if found.cost <= tol.INTERIOR or np.abs(slope) @ self.scales < 0.5:
            master.y[scenario, requirement.own - master.program.core.width] = found.x[requirement.own]
            return []
        self.distances[scenario] = found.cost
        constant = loosened(found.cost - slope @ target, found.cost + np.abs(slope) @ np.abs(target))
        return self._cuts(point, scenario, slope, float(constant), found)

    def _cuts(self, point: Floats, scenario: int, slope: Floats, constant: float, found: Solution) -> Found:
        """Where the recourse's coefficients are not random, one dual solution bounds every scenario."""
        master, requirement, polyhedron = self._master, self.requirement, self._polyhedron
        first, outer = master.program.core.width, requirement.outer
        scenarios, slopes, constants = np.array([scenario]), slope[None, :], np.array([constant])
        whole = np.zeros(len(master.bounds.lower))
        whole[outer] = slope
        liftable = requirement.on and not (whole[first:].any() or self._choices.euclidean)
        if self._shares:
            duals, (rows, columns) = found.duals[: self._height], polyhedron.random_cells
            constants = (duals @ polyhedron.constants) @ polyhedron.features
            constants += constant - constants[scenario]
            if liftable and not duals[rows].any():
                return [Family(requirement, whole[:first], constants)]
            at = (np.searchsorted(outer, columns), np.arange(len(rows)))
            spread = sp.csr_array((duals[rows], at), (len(outer), len(rows)))
            slopes = (spread @ polyhedron.coefficients @ polyhedron.features).T
            slopes = slopes - slopes[scenario] + slope
            values = (slopes * point[requirement.columns]).sum(axis=1) + constants
            values *= requirement.activity(point) > 0.5
            scenarios = np.union1d(scenarios, worst_above(values, tol.VARIABLE, _REUSES))
            slopes, constants = slopes[scenarios], constants[scenarios]
        elif liftable and (family := self._lifted(scenario, whole[:first], constant)):
            return [family]
        return [cut_rows(master, requirement, scenarios, slopes, constants, self.scales)]


def _ranges(master: ScenarioMaster, requirement: Requirement, unknown: float = 1.0) -> Floats:
    ranges = (master.bounds.upper - master.bounds.lower)[requirement.outer]
    return np.where((ranges > 0) & (ranges < np.inf), ranges, unknown)


def _moderate(scales: Floats) -> Floats:
    """A cut's slopes are about one over these. Loose bounds must not make them vanish in an engine."""
    least = float(scales.min(initial=np.inf))
    return np.minimum(scales / max(least / _WIDEST, 1.0), _MOST_RATIO) if len(scales) else scales


def _joined(found: Found) -> Found:
    cuts, families = [c for c in found if isinstance(c, Cuts)], [f for f in found if isinstance(f, Family)]
    if not cuts:
        return found
    rows, scenarios = Functions.stack([c.rows for c in cuts]), np.concatenate([c.scenarios for c in cuts])
    return [Cuts(cuts[0].requirement, rows, scenarios), *families]
