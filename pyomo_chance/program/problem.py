"""A deterministic optimisation problem, in the form that engines solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints, tolerances as tol
from ..core.arrays import unit_vector
from .curvature import Convexity, classify_convexity
from .feasibility import tolerances
from .functions import Functions, no_rows


@dataclass(frozen=True, eq=False)
class Problem:
    """A deterministic, possibly nonlinear and mixed-integer, minimisation problem.

        minimise    objective(x)
        subject to  row_lower <= rows(x) <= row_upper
                    lower <= x <= upper,  x[integer] integer

    A problem is immutable: methods return a new one, which shares the arrays that stay the same. For
    example, this is `min x0 + 2*x1` subject to `x0 + x1 >= 1` and `0 <= x <= 1`:

        box = Problem.box(np.zeros(2), np.ones(2))
        box.with_costs(np.array([1, 2])).with_rows(Functions.affine(np.ones(2)), lower=1, upper=np.inf)

    Attributes:
        lower, upper: The bounds of each column, infinite where there is none.
        integer: A mask of the integer columns.
        objective: One row.
        rows: The constraint functions, with their constants.
        row_lower, row_upper: The bounds of each row, infinite where there is none. They may be equal.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    objective: Functions
    rows: Functions
    row_lower: Floats
    row_upper: Floats

    @staticmethod
    def box(lower: Floats, upper: Floats) -> Problem:
        """Return the problem with continuous variables in these bounds, no rows and a zero objective."""
        width = len(lower)
        return Problem(
            lower,
            upper,
            integer=np.zeros(width, dtype=bool),
            objective=Functions.affine(np.zeros(width)),
            rows=no_rows(width),
            row_lower=lower[:0],
            row_upper=lower[:0],
        )

    # Structure.

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.lower)

    @property
    def is_linear(self) -> bool:
        """Whether the objective and all rows are affine. There may be integer variables."""
        return not (self.objective.nonlinear_terms or self.rows.nonlinear_terms)

    @property
    def is_nonsmooth(self) -> bool:
        """Whether the objective or some row contains `abs`, `max` or `min`."""
        return self.objective.is_nonsmooth or self.rows.is_nonsmooth

    @property
    def nonlinear_columns(self) -> Bools:
        """A mask of the columns that appear in a nonlinear term of the objective or of a row."""
        return Functions.stack([self.objective, self.rows]).nonlinear_part().used_columns()

    def inequalities(self, among: Bools | bool = True) -> tuple[Functions, Ints]:
        """Write each finite bound of some rows as an inequality `g(x) <= 0`.

        Args:
            among: A mask of the rows to use. The default is all.

        Returns:
            The functions `row - row_upper` followed by the functions `row_lower - row`, and the index of
            the row that each comes from.
        """
        with_upper = np.flatnonzero(among & np.isfinite(self.row_upper))
        with_lower = np.flatnonzero(among & np.isfinite(self.row_lower))
        rows = Functions.stack([self.rows.take(with_upper), self.rows.take(with_lower)])
        bounds = np.append(self.row_upper[with_upper], self.row_lower[with_lower])
        signs = np.repeat([1.0, -1.0], [len(with_upper), len(with_lower)])
        inequalities = replace(rows, constant=rows.constant - bounds).scaled(signs)
        return inequalities, np.append(with_upper, with_lower)

    def nonlinear_inequalities(self) -> tuple[Functions, Ints]:
        """Write the nonlinear rows as inequalities `g(x) <= 0`, and give the row that each comes from."""
        return self.inequalities(self.rows.nonlinear_rows)

    def convexity(self, probe: bool = True) -> Convexity:
        """Classify the continuous relaxation. With `probe`, random points may refute its convexity."""
        if self.is_linear:
            return Convexity.PROVEN
        inequalities, _ = self.nonlinear_inequalities()
        functions = Functions.stack([self.objective, inequalities])
        return Convexity(classify_convexity(functions, self.lower, self.upper, probe).max())

    # Changed problems.

    def with_columns(self, count: int, lower: Any, upper: Any, integer: Any = False) -> Problem:
        """Append `count` unused columns. Each of the other arguments is one value, or one per column."""
        width = self.width + count
        return replace(
            self,
            lower=np.append(self.lower, np.broadcast_to(lower, count)),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            integer=np.append(self.integer, np.broadcast_to(integer, count)),
            objective=self.objective.widen(width),
            rows=self.rows.widen(width),
        )

    def with_rows(self, rows: Functions, lower: Any = -np.inf, upper: Any = 0.0) -> Problem:
        """Append the constraints `lower <= rows <= upper`, which by default are `rows <= 0`."""
        return replace(
            self,
            rows=Functions.stack([self.rows, rows]),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, len(rows))),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, len(rows))),
        )

    def keeping_rows(self, rows: Ints) -> Problem:
        """Drop all rows but the given ones, which must be distinct. If all are given, their order stays."""
        if len(rows) == len(self.rows):
            return self
        return replace(
            self, rows=self.rows.take(rows), row_lower=self.row_lower[rows], row_upper=self.row_upper[rows]
        )

    def linear_part(self) -> Problem:
        """Drop the nonlinear rows. The objective stays as it is."""
        return self.keeping_rows(np.flatnonzero(~self.rows.nonlinear_rows))

    def with_bounds(self, lower: Floats, upper: Floats) -> Problem:
        """Replace the bounds of the variables."""
        return replace(self, lower=lower, upper=upper)

    def with_costs(self, costs: Floats | float) -> Problem:
        """Replace the objective by `costs @ x`. With costs of zero, any feasible point is optimal."""
        return replace(self, objective=Functions.affine(np.zeros(self.width) + costs))

    def epigraph(self) -> Problem:
        """Return the equivalent problem `min t` subject to `objective(x) <= t`, with t as the last column."""
        t_column = self.width
        problem = self.with_columns(1, lower=-np.inf, upper=np.inf)
        problem = problem.with_rows(self.objective.minus_columns(t_column))
        return problem.with_costs(unit_vector(problem.width, t_column))

    def with_distance_objective(self, target: Floats, weights: Floats | None) -> Problem:
        """Replace the objective by the distance of the first `len(target)` columns from a target.

        The distance is `sum(weights * |x - target|)` or, without weights, `max(|x - target|)`. New columns
        at the end bound the absolute values: one for each weight, or a single one.
        """
        num_targets = len(target)
        costs = np.ones(1) if weights is None else weights
        problem = self.with_columns(len(costs), lower=0.0, upper=np.inf)
        distance_columns = self.width + np.arange(num_targets) % len(costs)
        for sign in (1.0, -1.0):
            deviations = Functions.affine(sign * sp.eye_array(num_targets, self.width), -sign * target)
            problem = problem.with_rows(deviations.minus_columns(distance_columns, problem.width))
        return problem.with_costs(np.append(np.zeros(self.width), costs))

    def relaxed(self) -> Problem:
        """Return the continuous relaxation."""
        return replace(self, integer=np.zeros(self.width, dtype=bool))

    def with_integers_fixed(self, x: Floats) -> Problem:
        """Return the continuous problem in which the integer variables are fixed at their rounded values."""
        rounded = np.round(x)
        lower = np.where(self.integer, rounded, self.lower)
        upper = np.where(self.integer, rounded, self.upper)
        return replace(self.relaxed(), lower=lower, upper=upper)

    # Judging a point.

    def cost(self, x: Floats) -> float:
        """Return the objective value at x."""
        return float(self.objective.values(x)[0])

    def violations(self, x: Floats, extra_tolerance: Floats | float = 0.0) -> Floats:
        """Return each row's violation as a multiple of its tolerance, or infinity where it is undefined.

        Args:
            x: The point.
            extra_tolerance: An amount to add to each row's tolerance.
        """
        values = self.rows.values(x)
        with np.errstate(invalid="ignore"):
            excess = np.maximum(values - self.row_upper, self.row_lower - values)
        tolerance = tolerances(self.rows, x) + extra_tolerance + tol.TINY
        # The upper limit keeps the quotient from overflowing.
        multiples = np.clip(excess, 0, tol.HUGE * tolerance) / tolerance
        return np.where(np.isfinite(values), multiples, np.inf)

    def satisfies_rows(self, x: Floats, share: float = 1.0) -> bool:
        """Whether x satisfies all rows within `share` times their tolerances. Domains are not checked."""
        return bool(self.violations(x).max(initial=0) <= share)

    def is_integral(self, x: Floats) -> bool:
        """Whether every integer variable has an integer value, within the integrality tolerance."""
        values = x[: self.width][self.integer]
        return bool(np.abs(values - np.round(values)).max(initial=0.0) <= tol.INTEGRALITY)
