"""The smooth row that stands for a chance constraint or a CVaR, and the rigid rows beside it.

For rows c_j(x, s) <= 0, let C(x, s) be the largest of them in scenario s. The chance constraint says that a
quantile of C is at most zero. The smooth row replaces that quantile by a kernel estimate Q, which is
differentiable in the scenarios' values, and reads `Q(C(x)) + shift <= 0`. This is the smoothed constraint
(15d) of the paper. Only the scenarios within the kernel's width of Q, called the band, affect its gradient.

Each row is measured in its own standard deviation. A row without spread, such as that of a generator at its
limit with no share of the imbalance, would put every scenario at zero and so flatten the quantile. Such a row
is called rigid. It is left out of C, and must hold in every scenario that is not given up already.
"""

from dataclasses import dataclass

import numpy as np

from ...algorithms.smoothing.smooth_tail import SmoothTail, smooth_cvar, smooth_quantile
from ...core import Bools, Floats, Ints
from ...program import CVaR, Program, RandomConstraint, Risk, Scenarios, Table

# A row is rigid where its spread is below this share of what a small move of x would give it.
MIN_RELATIVE_SPREAD = 0.2
# A row that varies by less than this many of its tolerances has no spread at all.
MIN_SPREAD_IN_TOLERANCES = 1e3
# The standard deviation of a normal variable is this multiple of its mean absolute deviation.
STD_PER_MEAN_DEVIATION = 1.25
# In choosing the width, no scenario counts as more than this many deviations above the quantile.
MAX_EXCESS_FOR_WIDTH = 4.0


@dataclass(frozen=True)
class ConstraintValues:
    """The values of a `SmoothConstraint` at one point. All rows are divided by their scales.

    Attributes:
        smooth_value: The smooth row, which must be at most 0; -inf if there is none.
        tail: The smooth quantile or CVaR with its derivatives, or None. Its scenarios are the band.
        largest_values: For each scenario, the value of its largest smoothed row. This is the paper's C.
        largest_rows: For each scenario, which row that is.
        rigid_maxima: For each rigid row, its largest value in the scenarios where it must hold.
        rigid_scenarios: For each rigid row, the scenario that has this value.
    """

    smooth_value: float
    tail: SmoothTail | None
    largest_values: Floats
    largest_rows: Ints
    rigid_maxima: Floats
    rigid_scenarios: Ints


class SmoothConstraint:
    """A random constraint or a CVaR, written as one smooth row and some rigid rows.

    A constraint that may fail in no scenario has only rigid rows. A CVaR has none, and its smooth row says
    that the CVaR's column is at least the smoothed CVaR. Call `rescale` before anything else.

    Args:
        width: The kernel's half-width for a chance constraint, or None to choose it from the data.

    Attributes:
        source: The constraint or the risk measure.
        risk_column: The variable that stands for a CVaR; None for a constraint.
        is_chance: Whether it is a chance constraint that may fail in at least one scenario.
        scales: The unit of each row.
        smoothed_rows, rigid_rows: The rows that enter the smooth row, and the others.
        width: The kernel's half-width, in the rows' units.
        shift: How far below zero the smooth quantile must be, in the same units. The `Tuner` sets it.
    """

    def __init__(self, program: Program, source: RandomConstraint | Risk, width: float | None = None) -> None:
        self.source = source
        self.table = program.table(source.rows)
        self._scenarios = program.scenarios
        self.risk_column: int | None = None
        if isinstance(source, Risk):
            self.risk_column = source.column
            self.probability = source.level
        else:
            self.probability = source.probability
        self.is_chance = source in program.chances and program.scenarios.max_failures(self.probability) > 0
        self._given_width = width
        self.width = 1.0
        self.shift = 0.0
        self.scales = np.ones(len(source.rows))
        self.smoothed_rows = np.zeros(0, dtype=np.intp)
        self.rigid_rows = np.zeros(0, dtype=np.intp)
        # The rigid rows need not hold in these scenarios. A robust constraint holds even without probability.
        self._is_given_up = (self._scenarios.mass == 0) & (source not in program.robust)

    @property
    def is_joint(self) -> bool:
        """Whether it is a chance constraint with more than one smoothed row."""
        return self.is_chance and len(self.smoothed_rows) > 1

    def rescale(self, x: Floats, nearby: Floats) -> None:
        """Choose the rigid rows, the scales and the width at x, by comparison with a point near it."""
        values = np.nan_to_num(self.table.pilot.values(x), posinf=0, neginf=0)
        nearby_values = np.nan_to_num(self.table.pilot.values(nearby), posinf=0, neginf=0)
        spread = STD_PER_MEAN_DEVIATION * self.table.spread(x)
        nearby_spread = STD_PER_MEAN_DEVIATION * self.table.spread(nearby)
        min_spread = MIN_SPREAD_IN_TOLERANCES * self.table.tolerances(x)

        if self.risk_column is not None:
            # A CVaR compares its rows with one another, so they need a common unit.
            is_smoothed = np.ones(len(spread), dtype=bool)
            self.scales = np.full(len(spread), max(spread.max(), nearby_spread.max(), min_spread.max()))
        else:
            has_spread = spread > np.maximum(MIN_RELATIVE_SPREAD * nearby_spread, min_spread)
            is_smoothed = has_spread & self.is_chance
            if self.is_chance and not is_smoothed.any():
                # No row has a spread of its own at x, so the spread nearby stands in for it.
                is_smoothed = np.maximum(spread, nearby_spread) > min_spread
                spread = np.maximum(spread, MIN_RELATIVE_SPREAD * nearby_spread)
            rigid_scales = spread + np.abs(nearby_values - values).mean(axis=1) + min_spread
            self.scales = np.where(is_smoothed, spread, rigid_scales)
        self.smoothed_rows = np.flatnonzero(is_smoothed)
        self.rigid_rows = np.flatnonzero(~is_smoothed)
        if not len(self.smoothed_rows):
            return

        largest_values = self.evaluate(x, smooth=False).largest_values
        quantile = self._scenarios.quantile(largest_values, self.probability)
        self.width = self._choose_width(largest_values, quantile)
        if self.is_chance:
            self._is_given_up = (self._scenarios.mass == 0) | (largest_values > max(quantile, 0.0))

    def _choose_width(self, largest_values: Floats, quantile: float) -> float:
        """Return the kernel's half-width: the user's, or one from the mean excess over the quantile."""
        if self._given_width is not None and self.risk_column is None:
            return float(self._given_width)
        scenarios = self._scenarios
        level = self.probability
        if np.isfinite(largest_values).any():
            clipped = np.minimum(largest_values, quantile + MAX_EXCESS_FOR_WIDTH)
        else:
            clipped = np.zeros(len(largest_values))
        mean_excess = CVaR(level).value(scenarios, clipped) - scenarios.quantile(clipped, level)
        tail_size = 1 + scenarios.size * (1 - level)
        # This is the usual rate for a kernel estimate, on the scale and the sample of the tail alone.
        width = 3 * np.clip(np.nan_to_num(mean_excess), 0.1, 1.0) * tail_size**-0.2
        if self.risk_column is not None:
            return float(width / 5)
        return float(width)

    def evaluate(self, x: Floats, smooth: bool = True) -> ConstraintValues:
        """Evaluate all rows in all scenarios at x and then, unless `smooth` is False, the smooth row."""
        rigid = self.rigid_rows
        largest_values = np.full(self.table.size, -np.inf)
        largest_rows = np.zeros(self.table.size, dtype=np.intp)
        rigid_maxima = np.full(len(rigid), -np.inf)
        rigid_scenarios = np.zeros(len(rigid), dtype=np.intp)
        for chunk, values in self.table.chunks(x):
            values /= self.scales[:, None]
            if len(rigid):
                rigid_values = np.where(self._is_given_up[chunk], -np.inf, values[rigid])
                maxima = rigid_values.max(axis=1)
                worst_scenarios = chunk.start + rigid_values.argmax(axis=1)
                rigid_scenarios = np.where(maxima > rigid_maxima, worst_scenarios, rigid_scenarios)
                rigid_maxima = np.maximum(rigid_maxima, maxima)
                values[rigid] = -np.inf
            largest_values[chunk] = values.max(axis=0)
            if len(self.smoothed_rows) > 1 or len(rigid):
                largest_rows[chunk] = (values == largest_values[chunk]).argmax(axis=0)

        if not smooth or not len(self.smoothed_rows):
            tail = None
            smooth_value = -np.inf
        elif self.risk_column is None:
            tail = smooth_quantile(largest_values, self._scenarios, self.probability, self.width)
            smooth_value = tail.value + self.shift
        else:
            tail = smooth_cvar(largest_values, self._scenarios, self.probability, self.width)
            smooth_value = tail.value + self.shift - x[self.risk_column] / self.scales[0]
        return ConstraintValues(
            smooth_value, tail, largest_values, largest_rows, rigid_maxima, rigid_scenarios
        )

    def enforces_rigid_rows(self, scenarios: Ints) -> Bools:
        """Return for each of some scenarios whether the rigid rows must hold in it."""
        return ~self._is_given_up[scenarios]

    def margin(self, table: Table, scenarios: Scenarios, x: Floats) -> float:
        """Return the plain quantile of the largest scaled row, on samples that may be held-out ones.

        It is at most 0 if the chance constraint is met on them. A rigid row counts only where it is violated.
        """
        largest_values = np.empty(scenarios.size)
        tolerances = table.tolerances(x)[:, None]
        rigid = self.rigid_rows
        for chunk, values in table.chunks(x):
            values -= 0.9 * tolerances
            values[rigid] = np.where(values[rigid] > 0, values[rigid], -np.inf)
            values /= self.scales[:, None]
            largest_values[chunk] = values.max(axis=0)
        return scenarios.quantile(largest_values, self.probability)
