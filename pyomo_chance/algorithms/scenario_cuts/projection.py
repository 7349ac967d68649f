"""Cuts from the multipliers of a problem that holds copies of scenarios' rows (Proposition 1),
and the problem (PROJ) that makes them the deepest ones (Theorem 1)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Status, tolerances as tol
from ...engines import Settings, Solution
from ...program import Functions, Problem, Terms, placed, power_atom
from ...program.curvature import inner_point
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve
from .lifting import Cuts
from .master import Requirement, ScenarioMaster


class Copied:
    """A problem with a requirement's rows in some scenarios, and new columns for their own variables.

    Args:
        outer: The problem's columns for the outer variables of each scenario.
        rounded: Fix integer recourse at the values last found; otherwise it is relaxed.
    """

    def __init__(
        self,
        master: ScenarioMaster,
        requirement: Requirement,
        scenarios: Ints,
        problem: Problem,
        outer: Ints,
        rounded: bool,
    ) -> None:
        self._master, self.requirement, self.scenarios, self._outer = master, requirement, scenarios, outer
        count, own, first = len(scenarios), requirement.own, master.program.core.width
        self._own = problem.width + np.arange(count * len(own)).reshape(count, len(own))
        self.start = master.y[np.ix_(scenarios, own - first)].ravel()
        lower, upper = (np.tile(ends[own], count) for ends in (master.bounds.lower, master.bounds.upper))
        if rounded:
            whole = np.tile(own_integers(master, requirement), count)
            lower, upper = (np.where(whole, np.round(self.start), ends) for ends in (lower, upper))
        columns = np.zeros((count, len(master.bounds.lower)), dtype=np.intp)
        columns[:, requirement.outer], columns[:, own] = outer, self._own
        rows, equal = requirement.mode.equations()
        self._position = np.repeat(np.arange(count), len(rows))
        functions = requirement.table.functions(scenarios[self._position], np.tile(rows, count))
        problem = problem.with_columns(self._own.size, lower, upper)
        self._rows = placed(functions, columns, self._position, problem.width)
        self._at = len(problem.rows) + np.arange(len(functions))
        self.problem = problem.with_rows(self._rows, np.where(np.tile(equal, count), 0.0, -np.inf))

    def store(self, x: Floats) -> None:
        own = self.requirement.own - self._master.program.core.width
        self._master.y[np.ix_(self.scenarios, own)] = x[self._own]

    def cuts(self, found: Solution, scales: Floats) -> tuple[Cuts, Floats]:
        """Each scenario's rows times their multipliers, linearised and minimised over its own
        variables; and the price of each scenario, which is its cut's slope over the `scales`."""
        x, count = found.x[: self.problem.width], len(self.scenarios)
        duals = found.duals[self._at]
        duals = np.where(self.problem.row_lower[self._at] == 0, duals, np.maximum(duals, 0))
        totals = self._rows.tangents(x).grouped(self._position, duals, count)
        every = np.arange(count)[:, None]
        slopes, rests = (_entries(totals.linear, every, columns) for columns in (self._outer, self._own))
        prices = np.abs(slopes) @ scales
        ends = np.where(rests > 0, self.problem.lower[self._own], self.problem.upper[self._own])
        unlimited = np.isinf(ends)
        doubt = (np.abs(rests) * (1 + np.abs(x[self._own])) * unlimited).sum(axis=1)
        constants = totals.constant + (rests * np.where(unlimited, x[self._own], ends)).sum(axis=1)
        priced = (prices > tol.SLOPE * prices.max(initial=0.0)) & (doubt <= tol.DUAL * prices)
        good = np.flatnonzero(priced & np.isfinite(constants + prices))
        slopes = slopes[good] / prices[good, None]
        constants = loosened(
            constants[good] / prices[good], np.abs(slopes * x[self._outer[good]]).sum(axis=1)
        )
        return cut_rows(
            self._master, self.requirement, self.scenarios[good], slopes, constants, scales
        ), prices


def _entries(matrix: sp.csr_array, rows: Ints, columns: Ints) -> Floats:
    if not columns.size:
        return np.zeros(columns.shape)
    at = np.broadcast_to(rows, columns.shape).ravel(), columns.ravel()
    return np.asarray(sp.csr_matrix(matrix)[at]).reshape(columns.shape)


def own_integers(master: ScenarioMaster, requirement: Requirement) -> Bools:
    recourse, own = master.program.recourse, requirement.own
    return own < 0 if recourse is None else recourse.stage.integer[own - recourse.stage.first]


def significant(slopes: Floats, scales: Floats) -> Floats:
    """Slopes that are only rounding would call for bounds that the model need not have.
    The scales can be far off, so a slope must be negligible both with and without them."""
    sizes = (np.abs(slopes), np.abs(slopes) * scales)
    large = [s > tol.SLOPE * s.max(axis=-1, keepdims=True, initial=0.0) for s in sizes]
    return np.where(large[0] | large[1], slopes, 0.0)


def loosened(constants: Floats, sizes: Floats | float) -> Floats:
    """A cut's constant, less the rounding in terms of this size. Otherwise `x >= 0` may come out as
    `x >= 1e-9`, which is enough to switch on a binary."""
    return np.asarray(constants - tol.RELATIVE * (1 + sizes))


def cut_rows(
    master: ScenarioMaster,
    requirement: Requirement,
    scenarios: Ints,
    slopes: Floats,
    constants: Floats,
    scales: Floats,
) -> Cuts:
    slopes = significant(slopes, scales)
    rows, at = np.nonzero(slopes)
    columns = requirement.columns[scenarios[rows], at]
    matrix = sp.csr_array((slopes[rows, at], (rows, columns)), (len(scenarios), master.width))
    return Cuts(requirement, Functions(constants, matrix), scenarios)


def exclusion(master: ScenarioMaster, requirement: Requirement, scenario: int) -> Cuts:
    """The cut `1 <= 0`, for a scenario that no decision can serve."""
    return Cuts(requirement, Functions.affine(np.zeros(master.width), 1.0), np.array([scenario]))


def solve_continuous(problem: Problem, settings: Settings, start: Floats | None, convex: bool) -> Solution:
    if convex or problem.is_linear:
        return solve(problem, settings, start=start).unless_stopped()
    return solve_locally(problem, settings, start).unless_stopped()


class Projection:
    """Distances are Euclidean, with each variable in units of its scale."""

    def __init__(
        self,
        master: ScenarioMaster,
        requirement: Requirement,
        scales: Floats,
        settings: Settings,
        convex: bool,
    ) -> None:
        self._master, self._requirement, self._scales = master, requirement, scales
        self._settings, self._convex, self.solves = settings, convex, 0

    def cuts(self, point: Floats, scenarios: Ints, rounded: bool = False) -> list[Cuts]:
        """All scenarios are projected by one engine call. If that fails, half of them at a time."""
        target, copied = self._moved(point, scenarios, rounded)
        every, scales = np.arange(target.size), np.tile(self._scales, len(scenarios))
        no_data = np.zeros((0, len(every)))
        squares = Terms(power_atom(2.0), 0 * every, 0 * every, 0.5 / scales**2, no_data, every[None, :])
        linear = Functions.affine(-target / scales**2, 0.5 * ((target / scales) ** 2).sum())
        linear = linear.widen(copied.problem.width)
        problem = replace(copied.problem, objective=replace(linear, terms=(squares,) if len(every) else ()))
        found = solve_continuous(problem, self._settings, np.append(target, copied.start), self._convex)
        self.solves += 1
        if found.has_point:
            copied.store(found.x)
            cuts, distances = copied.cuts(found, self._scales)
            apart = np.flatnonzero(distances[np.searchsorted(scenarios, cuts.scenarios)] > tol.VARIABLE)
            return [Cuts(cuts.requirement, cuts.rows.take(apart), cuts.scenarios[apart])]
        if len(scenarios) > 1:
            return [cuts for half in np.array_split(scenarios, 2) for cuts in self.cuts(point, half, rounded)]
        hopeless = found.status is Status.INFEASIBLE or not self._convex
        return [exclusion(self._master, self._requirement, int(scenarios[0]))] if hopeless else []

    def choose_integers(self, point: Floats, scenario: int) -> None:
        """Store the integer recourse that is nearest to serving the point, going by the rows' tangents."""
        target, copied = self._moved(point, np.array([scenario]), rounded=False)
        problem, at = copied.problem, np.append(target, copied.start)
        rows = problem.rows.tangents(at + tol.DIFFERENCE * (inner_point(problem.lower, problem.upper) - at))
        integer = np.append(np.zeros(len(target), dtype=bool), own_integers(self._master, self._requirement))
        problem = replace(problem, rows=rows, integer=integer).distance_from(target, 1 / self._scales)
        if (found := solve(problem, self._settings)).has_point:
            copied.store(found.x)

    def _moved(self, point: Floats, scenarios: Ints, rounded: bool) -> tuple[Floats, Copied]:
        """The points to project, and the problem in which each scenario moves its own."""
        master, requirement = self._master, self._requirement
        target = point[requirement.columns[scenarios]]
        ends = (master.bounds.lower, master.bounds.upper)
        box = Problem.box(*(np.tile(end[requirement.outer], len(scenarios)) for end in ends))
        outer = np.arange(target.size).reshape(target.shape)
        return target.ravel(), Copied(master, requirement, scenarios, box, outer, rounded)
