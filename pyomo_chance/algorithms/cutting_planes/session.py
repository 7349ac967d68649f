"""A session that solves a convex problem on a linear engine, by outer approximation.

Where a row is a sum of convex atoms, each atom gets a column and tangents of its own, which all rows
then share. Any other nonlinear row gets tangents as a whole.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, NotConvexError, Status, gap_closed, tolerances as tol
from ...core.arrays import NO_INDICES, sums, unit_vector
from ...engines import Session, Solution, set_first_bounds
from ...program import Atoms, Functions, Problem, Terms
from ...program.curvature import convex_entries, start_point
from ...program.feasibility import tolerances
from .outer_approximation import ConvexRows, OuterApproximation, safe_tangents
from .search_box import SearchBox

_MOST_ROUNDS = 5000
_PATIENCE = 25
"""A tangent may stay slack for this many solves, plus one for each variable."""
_FINER = 1e-3
"""Many atoms add up to one row, so each is described to this share of the accuracy of a row."""
_PROVEN = 100.0
"""The answer is optimal if its cost is within this many of its tolerances of the linear program's."""


class CuttingPlanes(Session):
    """Nonlinear rows must be convex and bounded above only. The pool's keys are the caller's rows."""

    def __init__(self, problem: Problem, open_linear: Callable[[Problem], Any]) -> None:
        empty = problem.keeping_rows(NO_INDICES)
        self._linear = open_linear(empty.with_costs(0.0))
        self.lower, self.upper = self._domain = problem.lower, problem.upper
        self._rows, self._upper = empty.rows, np.zeros(0)
        self._is_whole: Bools = np.zeros(0, dtype=bool)  # These rows get tangents as a whole.
        self._atoms = ConvexRows(empty.rows, start_point(problem.lower, problem.upper))
        self._columns: dict[tuple[Atoms, int, bool], tuple[int, float]] = {}  # Each has a column and a unit.
        patience = np.inf if problem.integer.any() else _PATIENCE + problem.width
        self._outer = OuterApproximation(self._linear, 0, self._atoms, patience)
        self._pool, self._last = self._outer.pool, self._atoms.anchor
        self._objectives: dict[int, tuple[Functions, Functions]] = {}
        self.set_objective(problem.objective)
        self.add_rows(problem.rows, problem.row_lower, problem.row_upper)

    def add_rows(self, rows: Functions, lower: Any = -np.inf, upper: Any = 0.0) -> None:
        lower, upper = (np.broadcast_to(b, len(rows)) for b in (lower, upper))
        lifted, is_whole = self._lift(rows)
        exact = np.flatnonzero(~is_whole)
        self._pool.add(lifted.take(exact), len(self._rows) + exact, True, lower[exact], upper[exact])
        self._rows = Functions.stack([self._rows, rows])
        self._upper, self._is_whole = np.append(self._upper, upper), np.append(self._is_whole, is_whole)

    def delete_rows(self, rows: Ints) -> None:
        pool, kept = self._pool, np.delete(np.arange(len(self._rows)), rows)
        pool.remove(np.flatnonzero(np.isin(pool.keys, rows)))
        pool.keys = np.where(pool.keys < 0, pool.keys, np.searchsorted(kept, pool.keys))
        self._rows, self._upper = self._rows.take(kept), self._upper[kept]
        self._is_whole = self._is_whole[kept]

    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None:
        low = np.zeros(len(self._rows))
        low[rows], self._upper[rows] = lower, upper
        affected = np.flatnonzero(np.isin(self._pool.keys, rows))
        owners = self._pool.keys[affected]
        self._linear.set_row_bounds(affected, low[owners], self._upper[owners])

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        set_first_bounds(self._linear, lower, upper)

    def set_objective(self, objective: Functions) -> None:
        if id(objective) not in self._objectives:
            lifted, is_whole = self._lift(objective)
            if is_whole[0]:
                column = self._define(objective)[0]
                lifted = Functions.affine(unit_vector(column + 1, column))
            self._objectives[id(objective)] = (objective, lifted)
        self._objective = objective
        self._linear.set_objective(self._objectives[id(objective)][1])

    def solve(self) -> Solution:
        self._previous: Floats = np.zeros(0)
        found = self._outer.minimise(self._separate, _MOST_ROUNDS, SearchBox(np.arange(len(self.lower))))
        if found.status is not Status.OPTIMAL:
            return Solution(
                Status.FAILED if found.status is Status.FEASIBLE else found.status, bound=found.bound
            )
        x = np.clip(found.x[: len(self.lower)], self.lower, self.upper)
        cost, owned = float(self._objective.values(x)[0]), self._pool.keys >= 0
        if not np.isfinite(cost) or self._violated(x, 1.0).any():
            return Solution(Status.FAILED)
        proven = gap_closed(cost - _PROVEN * tolerances(self._objective, x)[0], found.cost, 0.0)
        duals = sums(self._pool.keys[owned], found.duals[owned], len(self._rows))
        status = Status.OPTIMAL if proven else Status.FEASIBLE
        return Solution(status, x, cost, min(found.bound, cost), duals, self._rows.values(x), found.has_duals)

    def _violated(self, x: Floats, share: float) -> Bools:
        with np.errstate(invalid="ignore"):
            violated = ~(self._rows.values(x) - self._upper <= share * tolerances(self._rows, x))
        return violated & self._rows.nonlinear_rows & np.isfinite(self._upper)

    def _separate(self, found: Solution) -> bool:
        point, x = found.x, np.clip(found.x[: len(self.lower)], self.lower, self.upper)
        violated, allowed = self._violated(x, tol.STRICT), tol.STRICT * tolerances(self._objective, x)[0]
        close = self._objective.values(x)[0] - found.cost <= allowed + tol.ROUNDING
        if (close and not violated.any()) or np.array_equal(self._previous, point):
            return False
        whole, atoms = np.flatnonzero(violated & self._is_whole), self._atoms
        if len(whole):
            self._cut(self._rows.take(whole), whole, point)
        loose = np.flatnonzero(atoms.excess(point) > _FINER * tol.STRICT * tolerances(atoms.rows, point))
        if len(loose):
            self._cut(atoms.rows.take(loose), np.full(len(loose), -1), point)
        self._previous, self._last = point, point[: len(x)]
        return bool(len(whole) or len(loose))

    def _cut(self, rows: Functions, owners: Ints, point: Floats) -> None:
        """Add tangents, after checking at the last point that none lies above its function."""
        cuts = safe_tangents(rows, point, self._atoms.anchor)
        x = np.append(self._last, point[len(self._last) :])
        with np.errstate(invalid="ignore"):
            excess = cuts.values(x) - rows.values(x) - tol.SIMPLEX
        if (excess > 0).any():
            for owner in owners[excess > _PROVEN * (tolerances(cuts, x) + tolerances(rows, x))]:
                raise NotConvexError(None if owner < 0 else int(owner))
        self._pool.add(cuts, owners, upper=np.append(self._upper, 0.0)[owners])

    def _lift(self, rows: Functions) -> tuple[Functions, Bools]:
        """The rows as linear ones in the atoms' columns, and for which rows that fails."""
        is_whole = np.zeros(len(rows), dtype=bool)
        for t in rows.terms:
            is_whole[t.row if t.data is not None else t.row[~convex_entries(t, *self._domain)]] = True
        lifted = replace(rows, terms=())
        for t in (t.select(~is_whole[t.row]) for t in rows.terms):
            if len(t.row):
                columns, units = zip(*self._columns_of(t, rows.width), strict=True)
                shape = (len(rows), len(self._linear.lower))
                lifted = lifted.plus(sp.csr_array((np.abs(t.weight) / units, (t.row, columns)), shape))
        return lifted, is_whole

    def _columns_of(self, terms: Terms, width: int) -> list[tuple[int, float]]:
        keys = [
            (terms.atoms, a, w > 0) for a, w in zip(terms.atom.tolist(), terms.weight.tolist(), strict=True)
        ]
        # A column's error grows with the rows' weights over its unit, so that must not be a small weight.
        new: dict[tuple[Atoms, int, bool], float] = {}
        for key, weight in zip(keys, np.abs(terms.weight).tolist(), strict=True):
            if key not in self._columns:
                new[key] = max(new.get(key, 1.0), weight)
        if new:
            count, weights = len(new), np.array([unit if key[2] else -unit for key, unit in new.items()])
            atoms = Terms(terms.atoms, np.arange(count), np.array([key[1] for key in new]), weights)
            columns = self._define(Functions(np.zeros(count), sp.csr_array((count, width)), (atoms,)))
            self._columns.update(zip(new, zip(columns.tolist(), np.abs(weights), strict=True), strict=True))
        return [self._columns[key] for key in keys]

    def _define(self, functions: Functions) -> Ints:
        """Add a column for each function, with a first tangent that stays."""
        count, atoms = len(functions), self._atoms
        columns, which = len(self._linear.lower) + np.arange(count), len(atoms.rows) + np.arange(count)
        self._linear.add_columns(count, -np.inf, np.inf)
        atoms.rows = Functions.stack([atoms.rows, functions.minus_columns(columns)])
        self._outer.touch(
            which, np.pad(atoms.anchor, (0, atoms.rows.width - len(atoms.anchor))), lasting=True
        )
        return columns
