"""A random constraint as the method sees it: one smooth row, and rigid rows beside it."""

from dataclasses import dataclass

import numpy as np

from ...algorithms.smoothing.smooth_tail import SmoothTail, smooth_cvar, smooth_quantile
from ...core import Floats, Ints
from ...program import CVaR, Program, RandomConstraint, Risk, Scenarios, Table

_VANISHING = 0.2
"""A row is rigid where its spread is below this share of what a small move of x would give it."""


_LEAST_SPREAD = 1e3
"""A row that varies by less than this many of its tolerances has no spread at all."""
_DEVIATION = 1.25
"""The standard deviation of a normal variable, over its mean absolute deviation."""
_OUTLYING = 4.0
"""In choosing the width, no scenario counts as more than this many deviations above the quantile."""


@dataclass(frozen=True)
class Snapshot:
    """A smooth constraint at one point.

    Attributes:
        level: The smooth row, which must be at most 0; -inf if there is none.
        worst, top: Each scenario's largest scaled flexible row, and which row that is.
        peaks, peak_scenarios: Each rigid row's largest scaled value, and where it is.
    """

    level: float
    smooth: SmoothTail | None
    worst: Floats
    top: Ints
    peaks: Floats
    peak_scenarios: Ints


class SmoothConstraint:
    """Flexible rows are measured in their own standard deviations and enter the smooth row.

    A row without spread, as that of a generator at its limit with no share of the imbalance, would
    put every scenario at zero and so flatten the quantile. Such a row is rigid: it must hold in
    every scenario that is not given up already.
    """

    def __init__(self, program: Program, source: RandomConstraint | Risk, width: float | None = None) -> None:
        self.source, self.table, self._scenarios = source, program.table(source.rows), program.scenarios
        self.column = source.column if isinstance(source, Risk) else None
        self.probability = source.level if isinstance(source, Risk) else source.probability
        self.is_chance = source in program.chances and program.scenarios.most_failures(self.probability) > 0
        self._exempt = (self._scenarios.mass == 0) & (source not in program.robust)
        self._given_width, self.width, self.shift = width, 1.0, 0.0
        self.scales = np.ones(len(source.rows))
        self.flexible = self.rigid = np.zeros(0, dtype=np.intp)

    @property
    def is_joint(self) -> bool:
        return self.is_chance and len(self.flexible) > 1

    def rescale(self, x: Floats, nearby: Floats) -> None:
        """Choose the rigid rows, the scales and the width at x."""
        here, there = (np.nan_to_num(self.table.pilot.values(z), posinf=0, neginf=0) for z in (x, nearby))
        spread, moved = (_DEVIATION * self.table.spread(at) for at in (x, nearby))
        floor = _LEAST_SPREAD * self.table.tolerances(x)
        flexible = (spread > np.maximum(_VANISHING * moved, floor)) & self.is_chance
        if self.is_chance and not flexible.any():
            flexible, spread = np.maximum(spread, moved) > floor, np.maximum(spread, _VANISHING * moved)
        self.scales = np.where(flexible, spread, spread + np.abs(there - here).mean(axis=1) + floor)
        if self.column is not None:
            flexible[:], self.scales[:] = True, max(spread.max(), moved.max(), floor.max())
        self.flexible, self.rigid = np.flatnonzero(flexible), np.flatnonzero(~flexible)
        if len(self.flexible):
            self._choose_width(self.at(x, smooth=False).worst)

    def _choose_width(self, worst: Floats) -> None:
        scenarios, level = self._scenarios, self.probability
        quantile = scenarios.quantile(worst, level)
        finite = np.minimum(worst, quantile + _OUTLYING) if np.isfinite(worst).any() else np.zeros(len(worst))
        excess = CVaR(level).value(scenarios, finite) - scenarios.quantile(finite, level)
        # This is the usual rate for a kernel estimate, on the scale and the sample of the tail alone.
        width = 3 * np.clip(np.nan_to_num(excess), 0.1, 1.0) * (1 + scenarios.size * (1 - level)) ** -0.2
        self.width = float(width / 5 if self.column is not None else self._given_width or width)
        if self.is_chance:
            self._exempt = (scenarios.mass == 0) | (worst > max(quantile, 0.0))

    def at(self, x: Floats, smooth: bool = True) -> Snapshot:
        size, rigid, flexible = self.table.size, self.rigid, self.flexible
        worst, top = np.full(size, -np.inf), np.zeros(size, dtype=np.intp)
        peaks, where = np.full(len(rigid), -np.inf), np.zeros(len(rigid), dtype=np.intp)
        for part, values in self.table.chunks(x):
            values /= self.scales[:, None]
            if len(rigid):
                counted = np.where(self._exempt[part], -np.inf, values[rigid])
                where = np.where(counted.max(axis=1) > peaks, part.start + counted.argmax(axis=1), where)
                peaks, values[rigid] = np.maximum(peaks, counted.max(axis=1)), -np.inf
            worst[part] = values.max(axis=0)
            if len(flexible) > 1 or len(rigid):
                top[part] = (values == worst[part]).argmax(axis=0)
        if not (smooth and len(flexible)):
            return Snapshot(-np.inf, None, worst, top, peaks, where)
        smoothed = smooth_quantile if self.column is None else smooth_cvar
        found = smoothed(worst, self._scenarios, self.probability, self.width)
        level = found.value + self.shift - (0.0 if self.column is None else x[self.column] / self.scales[0])
        return Snapshot(level, found, worst, top, peaks, where)

    def counts(self, scenarios: Ints) -> Ints:
        """The positions of the scenarios in which the rigid rows must hold."""
        return np.flatnonzero(~self._exempt[scenarios])

    def margin(self, table: Table, scenarios: Scenarios, x: Floats) -> float:
        """The plain quantile of the scaled rows on some samples: at most 0 where the target is met."""
        worst, tolerance = np.empty(scenarios.size), table.tolerances(x)[:, None]
        for part, values in table.chunks(x):
            values -= 0.9 * tolerance
            values[self.rigid] = np.where(values[self.rigid] > 0, values[self.rigid], -np.inf)
            values /= self.scales[:, None]
            worst[part] = values.max(axis=0)
        return scenarios.quantile(worst, self.probability)
