"""Newton steps on rows that are smooth at the scale of many scenarios, as a quantile or a CVaR is.

They only find a good guess. What is returned to the user is always settled by other means.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, Status
from ...core.arrays import NO_INDICES, spread_sample
from ...engines import Rebuilt, Settings, Solution, qp
from ...program import Functions, Problem, Table
from ...program.curvature import inner_point
from ...program.quadratic import quadratic_form
from ...reductions.risk_rows import minus_column, tail_mean
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import solve
from .smooth_tail import SmoothTail

_MOST_COLUMNS, _MOST_CURVED_COLUMNS = 2000, 300
"""The most variables with a curvature, and the most where rows are not linear."""
_MOST_STEPS = 12
_STEP_LENGTHS = (1.0, 0.4, 0.1)
_MOST_SAMPLED, _MOST_TERMS = 4000, 2_000_000
"""The curvature is estimated from at most this many scenarios, and this many terms of their rows."""


@dataclass(frozen=True)
class TailRow:
    """The row `smoothed tail - x[column] <= 0` at a point, where the tail is that of a table's worst row.

    Attributes:
        scales: What each of the table's rows is divided by before they are compared.
        column: None if the tail itself must be at most zero.
    """

    tail: SmoothTail
    table: Table
    x: Floats
    scales: Floats
    column: int | None = None

    @property
    def level(self) -> float:
        return self.tail.value - (0.0 if self.column is None else float(self.x[self.column]))

    def function(self, level: float) -> Functions:
        """A row that has this level and the right gradient at the point."""
        tail, table = self.tail, self.table
        # With atoms that hold data, a mean row is as large as all the rows that it is the mean of.
        tail = self._sampled(tail.slopes) if table.rows.mixed else tail
        scenarios, slopes = tail.scenarios[tail.slopes > 0], tail.slopes[tail.slopes > 0]
        rows = self._worst_rows(scenarios)
        mean = tail_mean(table, scenarios, slopes / self.scales[rows], rows)
        mean = mean.tangents(self.x) if table.rows.mixed or mean.is_kinked else mean
        mean = mean if self.column is None else minus_column(mean, self.column)
        return replace(mean, constant=mean.constant + level - mean.values(self.x))

    def curvature(self) -> tuple[Ints, Floats]:
        """The part of the Hessian that `function` lacks, in the columns that it concerns."""
        edge = self._sampled(self.tail.centre)
        rows = self._worst_rows(edge.scenarios)
        functions = self.table.functions(edge.scenarios, rows).scaled(1 / self.scales[rows])
        return edge.hessian(functions.jacobian(self.x))

    def _sampled(self, weights: Floats) -> SmoothTail:
        used, rows = np.flatnonzero(weights), self.table.rows
        count = min(_MOST_SAMPLED, _MOST_TERMS * len(rows) // len(rows.row))
        return self.tail.sample(used[spread_sample(len(used), count)])

    def _worst_rows(self, scenarios: Ints) -> Ints:
        if len(self.scales) == 1:
            return 0 * scenarios
        chunks = self.table.take(scenarios).chunks(self.x)
        return np.concatenate([(values / self.scales[:, None]).argmax(axis=0) for _, values in chunks])


@dataclass(frozen=True)
class Estimate:
    """A point with the rows' multipliers. It is `settled` if no real gain is left."""

    x: Floats
    prices: Floats
    settled: bool = False


def newton(
    fixed: Problem, rows_at: Callable[[Floats], Sequence[TailRow]], start: Estimate, settings: Settings
) -> Estimate:
    """Minimise over `fixed` and the smooth rows. A step is kept only if it lowers the Lagrangian."""
    x, prices = start.x, start.prices
    rows = rows_at(x) if len(prices) else ()
    if not rows or max(len(row.table.rows.variables()) for row in rows) > _MOST_COLUMNS:
        return Estimate(x, prices)
    for _ in range(_MOST_STEPS):
        settings.clock.check()
        levels, noises = np.array([(row.level, row.tail.noise) for row in rows]).T
        if not np.isfinite(levels + noises).all():
            break
        found = _step(fixed, rows, prices, x, settings)
        if not found.has_point:
            break
        prices = np.maximum(found.duals[-len(rows) :], prices / 4)
        merit, noise = fixed.cost(x) + prices @ levels, prices @ noises
        if merit - found.cost <= noise and all(row.level < row.tail.trusted for row in rows):
            return Estimate(found.x, prices, settled=True)
        for length in _STEP_LENGTHS:
            trial = x + length * (found.x - x)
            trial_rows = rows_at(trial)
            if fixed.cost(trial) + prices @ [row.level for row in trial_rows] < merit + noise / 2:
                x, rows = trial, trial_rows
                break
        else:
            break
    return Estimate(x, prices)


def central_estimate(
    fixed: Problem, rows_at: Callable[[Floats], Sequence[TailRow]], x: Floats, settings: Settings
) -> Estimate | None:
    """A start for `newton` without any scenario's own row, with the prices of the linearised problem."""
    rows = rows_at(x)
    if not np.isfinite([(row.level, row.tail.noise) for row in rows]).all():
        return None
    found = SearchBox(np.arange(fixed.width)).solve(
        Rebuilt(_with_tails(fixed, rows), lambda problem, _: solve(problem, settings, start=x))
    )
    return Estimate(x, np.maximum(found.duals[-len(rows) :], 0.0)) if found.has_point else None


def central_point(fixed: Problem, settings: Settings) -> Floats | None:
    """The point on the linear rows that is nearest to one well inside the bounds."""
    centre = inner_point(fixed.lower, fixed.upper)
    found = qp.solve(
        fixed.linear_part().with_costs(-centre), settings.clock, sp.eye_array(fixed.width, format="csr")
    )
    return found.x if found.has_point else None


def _with_tails(fixed: Problem, rows: Sequence[TailRow]) -> Problem:
    return fixed.with_rows(Functions.stack([row.function(row.level) for row in rows]))


def _step(fixed: Problem, rows: Sequence[TailRow], prices: Floats, x: Floats, settings: Settings) -> Solution:
    """The optimum of the quadratic model at a point."""
    parts = [(price, *row.curvature()) for row, price in zip(rows, prices, strict=True) if price > 0]
    parts = [part for part in parts if np.isfinite(part[2]).all()]
    columns, model = (
        np.unique(np.concatenate([NO_INDICES, *(own for _, own, _ in parts)])),
        _with_tails(fixed, rows),
    )
    is_plain = not model.rows.terms and model.objective.is_quadratic and settings.nlp_solver is None
    if len(columns) > (_MOST_COLUMNS if is_plain else _MOST_CURVED_COLUMNS):
        return Solution(Status.FAILED)
    matrix = np.zeros((len(columns), len(columns)))
    for price, own, curvature in parts:
        matrix[np.ix_(*[np.searchsorted(columns, own)] * 2)] += price * curvature
    if is_plain:
        place = sp.eye_array(fixed.width, format="csr")[columns]
        more = sp.csr_array(place.T @ sp.csr_array(matrix) @ place)
        found = qp.solve(
            replace(model, objective=model.objective.plus(sp.csr_array([-more @ x]))), settings.clock, more
        )
        if found.has_point or len(columns) > _MOST_CURVED_COLUMNS:
            step = found.x - x if found.has_point else x
            return (
                replace(found, cost=fixed.cost(found.x) + step @ more @ step / 2)
                if found.has_point
                else found
            )
    terms = [fixed.objective, quadratic_form(matrix, columns, x)][: 1 + bool(len(columns))]
    return solve(
        replace(model, objective=Functions.stack(terms).total(np.ones(len(terms)))), settings, start=x
    )
