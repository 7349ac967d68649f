"""The scenarios of one random constraint: which are discarded, and which are worth watching."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, largest, spread_sample
from ...program import Table

_SMALL = 100_000
"""Tables of up to this many numbers are watched whole."""
_LEAST_WATCHED, _MOST_WATCHED_VALUES = 1500, 10_000_000
_LEAST_STRETCH, _LEAST_SPREAD = 1e3, 1e-5
"""For a row that is the same in all scenarios, in multiples of its tolerance."""


@dataclass(frozen=True)
class Allowance:
    """How much may be discarded, in probability mass and in number of scenarios."""

    mass: float = 0.0
    count: float = np.inf

    def scaled(self, share: float) -> Allowance:
        return Allowance(self.mass * share, self.count * share)


class Group:
    """Between full passes only the *watched* scenarios are evaluated: the kept ones nearest to
    failing and the discarded ones nearest to holding.

    Attributes:
        kept: The scenarios that must hold. Those of weight zero are neither kept nor discarded.
        stretch: How far each row is relaxed per unit of the master's shortfall.
        values: The watched scenarios' rows at the last point, less their limits.
    """

    def __init__(self, table: Table, mass: Floats | None, allowance: Allowance, x: Floats) -> None:
        """`mass` is None for rows that hold in every scenario. `x` is any typical point."""
        self.table, self.allowance, self.probe = table, allowance, x
        self.mass = np.broadcast_to(1.0, table.size) if mass is None else mass
        self._counts: Bools = self.mass > 0
        self.kept: Bools = self._counts.copy()
        self.spent, self.count = 0.0, 0
        self._probed: Floats | None = None
        self.tolerance = table.tolerances(x)
        self.stretch = np.maximum(self.spread(x), _LEAST_STRETCH * self.tolerance) * (mass is not None)
        rows = table.rows
        self.is_whole = table.size <= max(_LEAST_WATCHED, _SMALL / (len(rows) + rows.primitive_count))
        self._watch(spread_sample(table.size, table.size if self.is_whole else 2 * _LEAST_WATCHED))
        self.values: Floats = np.zeros((len(rows), 0))
        self._limits = np.zeros(len(rows))

    @property
    def discarded(self) -> Ints:
        return np.flatnonzero(self._counts & ~self.kept) if self.count else NO_INDICES

    @property
    def room(self) -> int:
        """About how many more scenarios can be discarded; zero only if none can."""
        mass, count = self.allowance.mass - self.spent, self.allowance.count - self.count
        return int(min(np.ceil(mass - tol.MASS), count + tol.MASS, self.table.size)) if mass > 0 else 0

    def fits(self, masses: Floats, counts: Ints) -> Bools:
        """Whether each of these amounts alone can still be discarded."""
        mass, count = self.allowance.mass - self.spent, self.allowance.count - self.count
        return (masses <= mass) & (counts <= count + tol.MASS)

    def affordable(self, scenarios: Ints) -> int:
        """How many of these kept scenarios, from the first on, can be discarded."""
        return int(self.fits(np.cumsum(self.mass[scenarios]), np.arange(1, len(scenarios) + 1)).sum())

    def discard(self, scenarios: Ints) -> None:
        self._mark(scenarios, kept=False)

    def take_back(self, scenarios: Ints) -> None:
        self._mark(scenarios, kept=True)

    def set_discarded(self, scenarios: Ints) -> None:
        self.kept, self.spent, self.count = self._counts.copy(), 0.0, 0
        self.discard(scenarios)

    def _mark(self, scenarios: Ints, kept: bool) -> None:
        self.kept[scenarios] = kept
        sign = -1 if kept else 1
        self.count += sign * len(scenarios)
        self.spent = self.spent + sign * float(self.mass[scenarios].sum()) if self.count else 0.0

    def look(
        self, x: Floats, shortfall: float = 0.0, pooled_rows: Ints = NO_INDICES, pooled_values: Any = 0.0
    ) -> None:
        """Evaluate the watched scenarios. No row need hold more exactly than its pooled copies do."""
        self.tolerance = self.table.tolerances(x)
        noise = np.zeros(len(self.tolerance))
        np.maximum.at(noise, pooled_rows, pooled_values)
        allowed = tol.STRICT / 2 * self.tolerance + np.minimum(noise, 0.9 * self.tolerance)
        self._limits = shortfall * self.stretch + allowed
        self.values = self._watched_table.values(x)
        self.values -= self._limits[:, None]

    def worst_rows(self, count: int, above: float = 0.0) -> tuple[Ints, Ints]:
        """About `count` pairs (scenario, row) of kept scenarios with values above a level."""
        if len(self.values) == 1:  # Partitioning is slow where many values are equal, so those go first.
            at = np.flatnonzero(self.values[0] > above)
            at = at[self.kept[self.watched[at]]]
            at = at[largest(self.values[0, at], count)]
            at = at[np.unique(self.values[0, at], return_index=True)[1]]
            return self.watched[at], 0 * at
        values = np.where(self.kept[self.watched], self.values, -np.inf)
        rows = np.flatnonzero(values.max(axis=1) > above)
        if len(rows) > 2 * count:
            with np.errstate(over="ignore"):
                rows = rows[largest(values[rows].max(axis=1) / self.tolerance[rows], 2 * count)]
        each = min(-(-count // max(len(rows), 1)), values.shape[1])
        values = values[rows]
        top = values.argmax(axis=1)[:, None] if each == 1 else np.argpartition(values, -each)[:, -each:]
        best = np.take_along_axis(values, top, axis=1)
        # Equal values in one row nearly always belong to copies of one scenario.
        order, copies = np.argsort(best, axis=1, kind="stable"), np.zeros(best.shape, dtype=bool)
        ranked, each_row = np.sort(best, axis=1), np.arange(len(best))[:, None]
        copies[each_row, order[:, 1:]] = (ranked[:, 1:] == ranked[:, :-1]) & np.isfinite(ranked[:, 1:])
        which, rank = np.nonzero((best > above) & ~copies)
        return self.watched[top[which, rank]], rows[which]

    def tied_rows(self, rows: Ints) -> Ints:
        """Those that are tight in all watched scenarios. No discard can move such a row by much."""
        tied = np.ptp(self.values[rows], axis=1) <= self.tolerance[rows]
        return rows[tied] if len(self.tolerance) > 1 else NO_INDICES

    def probed(self, row: int, scenarios: Ints) -> Floats:
        """A row at the typical point."""
        if not self._is_watched[scenarios].all():
            return np.asarray(self.table.take(scenarios).values(self.probe)[row])
        if self._probed is None:
            self._probed = self._watched_table.values(self.probe)
        return self._probed[row, np.searchsorted(self.watched, scenarios)]

    def satisfied_discards(self) -> Ints:
        out = np.flatnonzero(self._watched_counts & ~self.kept[self.watched])
        return self.watched[out[self.values[:, out].max(axis=0) <= 0]]

    def closest_discards(self, x: Floats, count: int) -> Ints:
        """The watched discarded scenarios that miss by least."""
        out = np.flatnonzero(self._watched_counts & ~self.kept[self.watched])
        misses = (self.values[:, out] / self.spread(x)[:, None]).max(axis=0)
        return self.watched[out[largest(-misses, count)]]

    def scores(self, x: Floats, limits: Floats | None = None, spread: Floats | None = None) -> Floats:
        """A full pass: each scenario's worst row, in units of that row's spread; positive if it fails.

        A row that is tight in every scenario has no spread, so its limit puts it far below zero
        and it does not flatten the ranking.
        """
        limits = self._limits if limits is None else limits
        scales = 1 / (self.spread(x) if spread is None else spread)
        scores = np.empty(self.table.size)
        for part, values in self.table.chunks(x):
            values -= limits[:, None]
            if len(limits) == 1:
                np.multiply(values[0], scales[0], out=scores[part])
            else:
                values *= scales[:, None]
                values.max(axis=0, out=scores[part])
        return scores

    def is_out_of_focus(self, failing: Bools) -> bool:
        """Whether a scenario that is not watched is misjudged, or too few kept ones are watched."""
        wrong = np.flatnonzero(failing == self.kept)
        unseen = len(wrong) > len(self.watched) or not self._is_watched[wrong[self._counts[wrong]]].all()
        watched = np.count_nonzero(self.kept[self.watched])
        return bool(unseen or 2 * watched < min(self._band(), self.table.size - self.count))

    def focus(self, scores: Floats) -> None:
        """Watch the scenarios nearest the boundary between kept and discarded. Overwrites `scores`."""
        if self.is_whole:
            return
        discarded, band = self.discarded, self._band()
        nearest = discarded[largest(-scores[discarded], band)]
        np.copyto(scores, -np.inf, where=~self.kept)
        self._watch(np.unique(np.concatenate([largest(scores, band), nearest])))

    def _band(self) -> int:
        wanted = _LEAST_WATCHED + 2 * self.room + self.count // 10
        return min(wanted, max(_MOST_WATCHED_VALUES // len(self.table.rows), _LEAST_WATCHED))

    def _watch(self, scenarios: Ints) -> None:
        self.watched = scenarios
        self._probed = None
        self._watched_table: Table = self.table.take(scenarios)
        self._watched_counts = self._counts[scenarios]
        self._is_watched: Bools = np.zeros(self.table.size, dtype=bool)
        self._is_watched[scenarios] = True

    def spread(self, x: Floats) -> Floats:
        """How much each row varies from scenario to scenario."""
        return np.maximum(self.table.spread(x), _LEAST_SPREAD * self.tolerance)
