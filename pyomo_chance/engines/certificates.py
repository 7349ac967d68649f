"""Proofs from the duals of a linear program, computed from our own copy of it and not by the engine."""

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import NO_INDICES, sum_by_label
from ..program import Functions, Problem
from .scaling import TYPICAL_VARIABLE_SIZE

# The variables' lower and upper bounds.
Box = tuple[Floats, Floats]


class RowCopy:
    """The rows `lower <= matrix @ x <= upper` that an engine was given, with the matrix as triplets."""

    def __init__(self) -> None:
        self._rows = NO_INDICES
        self._columns = NO_INDICES
        self._values: Floats = np.zeros(0)
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)

    def add(self, rows: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        """Append rows. The triplets number the new rows from zero."""
        self._rows = np.concatenate([self._rows, len(self.lower) + rows])
        self._columns = np.concatenate([self._columns, columns])
        self._values = np.concatenate([self._values, values])
        self.lower = np.concatenate([self.lower, lower])
        self.upper = np.concatenate([self.upper, upper])

    def delete(self, rows: Ints) -> None:
        """Delete the rows at these positions, and renumber the others."""
        is_kept = np.ones(len(self.lower), dtype=bool)
        is_kept[rows] = False
        kept_entries = is_kept[self._rows]
        new_positions = np.cumsum(is_kept) - 1
        self._rows = new_positions[self._rows[kept_entries]]
        self._columns = self._columns[kept_entries]
        self._values = self._values[kept_entries]
        self.lower = self.lower[is_kept]
        self.upper = self.upper[is_kept]

    def bound(self, costs: Floats, duals: Floats, box: Box, x: Floats, noise: float = tol.DUAL) -> float:
        """The minimum of the Lagrangian over the box, which bounds `costs @ x` from below for any duals.

        The Lagrangian is linear, so its minimum is its value at x, less each reduced cost times the
        distance that its variable can move downhill. No engine makes a reduced cost exactly zero, and on a
        variable without a bound any remainder would undo the proof. So a reduced cost that is only noise is
        followed for no more than `|x| + TYPICAL_VARIABLE_SIZE`.

        Args:
            x: A point in the box, usually the engine's optimum.
            noise: A reduced cost below this is noise if its variable has no bound downhill. Otherwise it
                must also be below this share of the terms that it is the sum of.
        """
        lower, upper = box
        active_sides = np.where(duals > 0, self.upper, self.lower)
        duals = np.where(np.isfinite(active_sides), duals, 0.0)
        terms = self._values * duals[self._rows]
        reduced_costs = costs + sum_by_label(self._columns, terms, len(costs))
        slopes = np.abs(reduced_costs)

        term_sizes = np.abs(costs) + sum_by_label(self._columns, np.abs(terms), len(costs))
        rounding = tol.ROUNDING * term_sizes
        distances = np.maximum(np.where(reduced_costs > 0, x - lower, upper - x), 0.0)
        noise_scales = np.where(np.isinf(distances), 1.0, np.minimum(term_sizes, 1.0))
        is_noise = slopes <= rounding + noise * noise_scales
        distances = np.where(is_noise, np.minimum(distances, np.abs(x) + TYPICAL_VARIABLE_SIZE), distances)

        descent = slopes @ (distances * (slopes > rounding))
        return float(reduced_costs @ x - descent - duals @ np.where(duals, active_sides, 0.0))

    def proves_infeasible(self, ray: Floats | None, box: Box) -> bool:
        """Whether the bounds contradict each other, or the ray, with either sign, is a Farkas certificate.

        By Farkas' lemma, the rows are infeasible if no point of the box satisfies their weighted sum.
        """
        lower, upper = box
        is_empty = np.bincount(self._rows[self._values != 0], minlength=len(self.lower)) == 0
        excludes_zero = (self.lower > 0) | (self.upper < 0)
        is_contradictory = (self.lower > self.upper) | (is_empty & excludes_zero)
        if is_contradictory.any() or (lower > upper).any():
            return True
        if ray is None or not ray.any():
            return False
        x = np.clip(0.0, lower, upper)
        ray = ray / np.abs(ray).max()
        return any(self.bound(0 * x, duals, box, x, tol.SIMPLEX) > 0 for duals in (ray, -ray))

    def elastic_problem(self, box: Box) -> Problem:
        """The linear program that minimises the rows' total violation.

        If its optimum is positive, its duals are a Farkas ray of the rows.
        """
        num_rows = len(self.lower)
        num_columns = len(box[0])
        matrix = sp.csr_array((self._values, (self._rows, self._columns)), shape=(num_rows, num_columns))
        identity = sp.eye_array(num_rows)
        rows = Functions.affine(sp.csr_array(sp.hstack([matrix, identity, -identity])))
        problem = Problem.box(*box).with_columns(2 * num_rows, 0.0, np.inf)
        costs = np.append(np.zeros(num_columns), np.ones(2 * num_rows))
        return problem.with_rows(rows, self.lower, self.upper).with_costs(costs)
