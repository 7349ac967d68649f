"""A session that solves a convex problem on a linear engine, by outer approximation.

A nonlinear row is a linear part plus weighted nonlinear *atoms*, such as `x**2` or `exp(y)`. It is
approximated in one of two ways:

- If each weighted atom is convex on its own, the row is *lifted*. Each atom gets a column and tangents of
  its own, which all rows share, and the row becomes linear in those columns.
- Any other nonlinear row is *unlifted*, and gets tangents to the row in its entirety.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, NotConvexError, Status, gap_closed, tolerances as tol
from ...core.arrays import NO_INDICES, sum_by_label, unit_vector
from ...engines import Session, Solution, set_first_bounds
from ...engines.session import Bounds
from ...program import Atoms, Functions, NonlinearTerms, Problem
from ...program.curvature import convex_entries, start_point
from ...program.feasibility import tolerances
from .outer_approximation import ConvexRows, OuterApproximation, safe_tangents
from .search_box import SearchBox

# After this many linear programs, a solve counts as failed.
MAX_ROUNDS = 5000

# A tangent may stay slack for this many solves, plus one for each variable.
BASE_PATIENCE = 25

# Many atoms add up to one row, so each is approximated to this share of the accuracy of a row.
ATOM_ACCURACY_SHARE = 1e-3

# A difference of up to this many tolerances counts as numerical error. That holds for the gap between the
# cost and the linear program's optimum, and for a tangent that lies above its function.
MAX_ERROR_IN_TOLERANCES = 100.0

# The pool's key for a tangent of an atom, which belongs to none of the caller's rows.
NO_ROW = -1

# A family of atoms, the position of one in it, and whether its weight is positive. A concave atom is convex
# with a negative weight, and is approximated in that form.
AtomKey = tuple[Atoms, int, bool]


class _AtomColumn(NamedTuple):
    """The column that stands for `unit * atom`, or for `-unit * atom` if its weight is negative."""

    column: int
    unit: float


class CuttingPlanes(Session):
    """A convex problem as a linear session with tangents, which are kept from one solve to the next.

    Nonlinear rows must be convex and bounded only above. Every row of the linear session is in one pool,
    whose keys say which of the caller's rows each one stands for.

    Args:
        open_linear: Opens a session for a linear problem. That session must also have `add_columns`.
    """

    def __init__(self, problem: Problem, open_linear: Callable[[Problem], Any]) -> None:
        without_rows = problem.keeping_rows(NO_INDICES)
        self._linear = open_linear(without_rows.with_costs(0.0))
        self.lower = problem.lower
        self.upper = problem.upper
        # Atoms are judged convex within the first bounds, so that their tangents stay valid.
        self._initial_lower = problem.lower
        self._initial_upper = problem.upper

        # The caller's rows.
        self._rows = without_rows.rows
        self._row_upper: Floats = np.zeros(0)
        self._is_unlifted: Bools = np.zeros(0, dtype=bool)

        self._epigraphs = ConvexRows(without_rows.rows, start_point(problem.lower, problem.upper))
        self._atom_columns: dict[AtomKey, _AtomColumn] = {}
        # A search has no duals by which to tell slack tangents, so it keeps them all.
        patience = np.inf if problem.integer.any() else BASE_PATIENCE + problem.width
        self._outer = OuterApproximation(self._linear, 0, self._epigraphs, patience)
        self._pool = self._outer.pool

        # The problem's variables at the last separation, where new tangents are tested for validity.
        self._test_point = self._epigraphs.anchor
        # All columns at the last separation of the current solve.
        self._previous_point: Floats = np.zeros(0)
        # The linear form of each objective by its id. The objective is kept too, so that its id stays taken.
        self._lifted_objectives: dict[int, tuple[Functions, Functions]] = {}
        self.set_objective(problem.objective)
        self.add_rows(problem.rows, problem.row_lower, problem.row_upper)

    def add_rows(self, rows: Functions, lower: Bounds = -np.inf, upper: Bounds = 0.0) -> None:
        """Append rows. An unlifted one reaches the linear session only once it is violated."""
        row_lower = np.broadcast_to(lower, len(rows))
        row_upper = np.broadcast_to(upper, len(rows))
        lifted, is_unlifted = self._lift(rows)
        now_linear = np.flatnonzero(~is_unlifted)
        self._pool.add(
            lifted.take(now_linear),
            keys=len(self._rows) + now_linear,
            lasting=True,
            lower=row_lower[now_linear],
            upper=row_upper[now_linear],
        )
        self._rows = Functions.stack([self._rows, rows])
        self._row_upper = np.append(self._row_upper, row_upper)
        self._is_unlifted = np.append(self._is_unlifted, is_unlifted)

    def delete_rows(self, rows: Ints) -> None:
        pool = self._pool
        kept = np.delete(np.arange(len(self._rows)), rows)
        pool.remove(np.flatnonzero(np.isin(pool.keys, rows)))
        pool.keys = np.where(pool.keys == NO_ROW, NO_ROW, np.searchsorted(kept, pool.keys))
        self._rows = self._rows.take(kept)
        self._row_upper = self._row_upper[kept]
        self._is_unlifted = self._is_unlifted[kept]

    def set_row_bounds(self, rows: Ints, lower: Bounds, upper: Bounds) -> None:
        row_lower = np.zeros(len(self._rows))
        row_lower[rows] = lower
        self._row_upper[rows] = upper
        affected = np.flatnonzero(np.isin(self._pool.keys, rows))
        owners = self._pool.keys[affected]
        self._linear.set_row_bounds(affected, row_lower[owners], self._row_upper[owners])

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        set_first_bounds(self._linear, lower, upper)

    def set_objective(self, objective: Functions) -> None:
        """Replace the objective. One that was set before gets its columns and tangents back."""
        if id(objective) not in self._lifted_objectives:
            lifted, is_unlifted = self._lift(objective)
            if is_unlifted[0]:
                column = self._add_epigraphs(objective)[0]
                lifted = Functions.affine(unit_vector(column + 1, column))
            self._lifted_objectives[id(objective)] = (objective, lifted)
        self._objective = objective
        _, lifted = self._lifted_objectives[id(objective)]
        self._linear.set_objective(lifted)

    def solve(self) -> Solution:
        """Add tangents until the linear program's optimum is feasible and has its true cost.

        Raises:
            NotConvexError: If a tangent lies above its function.
        """
        self._previous_point = np.zeros(0)
        relaxed = self._outer.minimise(self._separate, MAX_ROUNDS, SearchBox(np.arange(len(self.lower))))
        if relaxed.status is Status.FEASIBLE:  # The rounds have run out.
            return Solution(Status.FAILED, bound=relaxed.bound)
        if relaxed.status is not Status.OPTIMAL:
            return Solution(relaxed.status, bound=relaxed.bound)

        x = self._own_variables(relaxed)
        cost = float(self._objective.values(x)[0])
        if not np.isfinite(cost) or self._violated_rows(x, 1.0).any():
            return Solution(Status.FAILED)
        allowed_error = MAX_ERROR_IN_TOLERANCES * tolerances(self._objective, x)[0]
        status = Status.FEASIBLE
        if gap_closed(cost - allowed_error, relaxed.cost, 0.0):
            status = Status.OPTIMAL
        # A row's dual is the sum of those of its tangents.
        has_owner = self._pool.keys != NO_ROW
        duals = sum_by_label(self._pool.keys[has_owner], relaxed.duals[has_owner], len(self._rows))
        bound = min(relaxed.bound, cost)
        return Solution(status, x, cost, bound, duals, self._rows.values(x), relaxed.has_duals)

    def _own_variables(self, relaxed: Solution) -> Floats:
        """The problem's variables in a solution of the linear session, without the atoms' columns."""
        return np.clip(relaxed.x[: len(self.lower)], self.lower, self.upper)

    def _violated_rows(self, x: Floats, share: float) -> Bools:
        """The nonlinear rows that are undefined at x, or violated by more than a share of their tolerance."""
        with np.errstate(invalid="ignore"):
            holds = self._rows.values(x) - self._row_upper <= share * tolerances(self._rows, x)
        return ~holds & self._rows.nonlinear_rows & np.isfinite(self._row_upper)

    def _separate(self, relaxed: Solution) -> bool:
        """Add tangents that cut off the linear program's optimum, and say whether there were any."""
        point = relaxed.x
        x = self._own_variables(relaxed)
        is_violated = self._violated_rows(x, tol.STRICT_FACTOR)
        allowed_error = tol.STRICT_FACTOR * tolerances(self._objective, x)[0]
        has_true_cost = self._objective.values(x)[0] - relaxed.cost <= allowed_error + tol.ROUNDING
        if has_true_cost and not is_violated.any():
            return False
        if np.array_equal(self._previous_point, point):  # The last tangents had no effect.
            return False

        unlifted_rows = np.flatnonzero(is_violated & self._is_unlifted)
        if len(unlifted_rows):
            self._add_tangents(self._rows.take(unlifted_rows), unlifted_rows, point)
        epigraphs = self._epigraphs
        allowed_excess = ATOM_ACCURACY_SHARE * tol.STRICT_FACTOR * tolerances(epigraphs.rows, point)
        underestimated = np.flatnonzero(epigraphs.excess(point) > allowed_excess)
        if len(underestimated):
            owners = np.full(len(underestimated), NO_ROW)
            self._add_tangents(epigraphs.rows.take(underestimated), owners, point)
        self._previous_point = point
        self._test_point = point[: len(x)]
        return bool(len(unlifted_rows) or len(underestimated))

    def _add_tangents(self, rows: Functions, owners: Ints, point: Floats) -> None:
        """Add the rows' tangents at a point, after checking that none lies above its row at the test point.

        Args:
            owners: For each row, its position among the caller's rows, or NO_ROW.
        """
        tangents = safe_tangents(rows, point, self._epigraphs.anchor)
        test_point = np.append(self._test_point, point[len(self._test_point) :])
        with np.errstate(invalid="ignore"):
            excess = tangents.values(test_point) - rows.values(test_point) - tol.SIMPLEX
        if (excess > 0).any():
            allowed = tolerances(tangents, test_point) + tolerances(rows, test_point)
            offenders = owners[excess > MAX_ERROR_IN_TOLERANCES * allowed]
            if len(offenders):
                if offenders[0] == NO_ROW:
                    raise NotConvexError(None)
                raise NotConvexError(int(offenders[0]))
        # NO_ROW picks the appended zero, which is the upper bound of every epigraph row.
        self._pool.add(tangents, owners, upper=np.append(self._row_upper, 0.0)[owners])

    def _lift(self, rows: Functions) -> tuple[Functions, Bools]:
        """Write the rows as linear ones in the atoms' columns.

        Returns:
            The linear rows, and which rows cannot be lifted. Those have only their linear part there.
        """
        is_unlifted = np.zeros(len(rows), dtype=bool)
        for terms in rows.nonlinear_terms:
            if terms.data is not None:
                is_unlifted[terms.row] = True
            else:
                is_convex = convex_entries(terms, self._initial_lower, self._initial_upper)
                is_unlifted[terms.row[~is_convex]] = True

        lifted = replace(rows, nonlinear_terms=())
        for all_terms in rows.nonlinear_terms:
            terms = all_terms.select(~is_unlifted[all_terms.row])
            if not len(terms.row):
                continue
            columns, units = zip(*self._columns_for(terms, rows.width), strict=True)
            shape = (len(rows), len(self._linear.lower))
            lifted = lifted.plus(sp.csr_array((np.abs(terms.weight) / units, (terms.row, columns)), shape))
        return lifted, is_unlifted

    def _columns_for(self, terms: NonlinearTerms, width: int) -> list[_AtomColumn]:
        """The column of each term's atom. Atoms that have none yet get one."""
        keys = []
        new_units: dict[AtomKey, float] = {}
        for atom, weight in zip(terms.atom.tolist(), terms.weight.tolist(), strict=True):
            key = (terms.atoms, atom, weight > 0)
            keys.append(key)
            if key not in self._atom_columns:
                # A column's error reaches a row times its weight over the unit, so take the largest weight.
                new_units[key] = max(new_units.get(key, 1.0), abs(weight))
        if new_units:
            self._add_atom_columns(terms.atoms, new_units, width)
        return [self._atom_columns[key] for key in keys]

    def _add_atom_columns(self, atoms: Atoms, units: dict[AtomKey, float], width: int) -> None:
        """Add a column for each of these atoms of one family, in its unit."""
        count = len(units)
        positions = np.array([atom for _, atom, _ in units])
        is_positive = np.array([is_positive for _, _, is_positive in units])
        weights = np.where(is_positive, 1.0, -1.0) * list(units.values())
        terms = NonlinearTerms(atoms, np.arange(count), positions, weights)
        columns = self._add_epigraphs(Functions(np.zeros(count), sp.csr_array((count, width)), (terms,)))
        for key, column in zip(units, columns.tolist(), strict=True):
            self._atom_columns[key] = _AtomColumn(column, units[key])

    def _add_epigraphs(self, functions: Functions) -> Ints:
        """Add and return a column above each function, with a first tangent that is never dropped."""
        count = len(functions)
        epigraphs = self._epigraphs
        columns = len(self._linear.lower) + np.arange(count)
        new_rows = len(epigraphs.rows) + np.arange(count)
        self._linear.add_columns(count, -np.inf, np.inf)
        epigraphs.rows = Functions.stack([epigraphs.rows, functions.minus_columns(columns)])
        point = np.pad(epigraphs.anchor, (0, epigraphs.rows.width - len(epigraphs.anchor)))
        self._outer.add_tangents(new_rows, point, lasting=True)
        return columns
