"""The scenarios of one random constraint: which are discarded, and which are near the boundary."""

import math

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, largest_indices, stratified_indices
from ...program import Table
from .budget import DiscardBudget

# If a constraint's data and values come to at most this many numbers, all of its scenarios are watched.
MAX_NUMBERS_TO_WATCH_ALL = 100_000
# At least this many scenarios are watched on each side of the boundary between kept and discarded.
MIN_WATCHED = 1500
# The watched values, which are rows times scenarios, are held in memory. This limits them on each side.
MAX_WATCHED_VALUES = 10_000_000
# A row that is the same in all scenarios has no spread. These multiples of its tolerance then serve as
# its scale of infeasibility, and as its spread.
MIN_INFEASIBILITY_SCALE = 1e3
MIN_SPREAD = 1e-5


class SampledConstraint:
    """Tracks which scenarios of a random constraint are discarded, and evaluates its rows.

    A pass over all scenarios is expensive. Between such passes only the *watched* scenarios are evaluated:
    the kept ones that are nearest to failing, and the discarded ones that are nearest to holding.

    Args:
        table: The constraint's rows, bound to all scenarios.
        mass: Each scenario's mass, or None for a constraint that must hold in every scenario.
        budget: How much may be discarded.
        typical_point: Any point inside the bounds. Scales are read there, and scenarios are compared there.

    Attributes:
        kept: For each scenario, whether it must hold. Those of mass zero are neither kept nor discarded.
        num_discarded: The number of discarded scenarios.
        discarded_mass: Their total mass.
        tolerance: For each row, the violation that still counts as none, at the point last evaluated.
        infeasibility_scale: How far each row is relaxed per unit of the master's infeasibility. It is zero
            for a constraint that must hold in every scenario.
        watches_all: Whether the table is so small that all scenarios are watched.
        watched: The watched scenarios, in ascending order.
        values: A (rows, watched) array of the rows at the point last evaluated, less the violation that
            each is allowed. Positive values fail.
    """

    def __init__(
        self, table: Table, mass: Floats | None, budget: DiscardBudget, typical_point: Floats
    ) -> None:
        self.table = table
        self.budget = budget
        self.typical_point = typical_point
        self.mass = np.broadcast_to(1.0, table.size) if mass is None else mass
        self._has_mass: Bools = self.mass > 0
        self.kept: Bools = self._has_mass.copy()
        self.num_discarded = 0
        self.discarded_mass = 0.0

        num_rows = len(table.rows)
        self.tolerance = table.tolerances(typical_point)
        min_scale = MIN_INFEASIBILITY_SCALE * self.tolerance
        self.infeasibility_scale = np.maximum(self.spread(typical_point), min_scale)
        if mass is None:
            self.infeasibility_scale *= 0.0
        self._allowed_violation = np.zeros(num_rows)
        self.values: Floats = np.zeros((num_rows, 0))

        numbers_per_scenario = num_rows + table.rows.primitive_count
        self.watches_all = table.size <= max(MIN_WATCHED, MAX_NUMBERS_TO_WATCH_ALL / numbers_per_scenario)
        num_watched = table.size if self.watches_all else 2 * MIN_WATCHED
        self._watch(stratified_indices(table.size, num_watched))

    # Discarding.

    @property
    def discarded(self) -> Ints:
        """The discarded scenarios, in ascending order."""
        if not self.num_discarded:
            return NO_INDICES
        return np.flatnonzero(self._has_mass & ~self.kept)

    @property
    def discards_left(self) -> int:
        """About how many more scenarios the budget allows to discard. It is zero only if it allows none."""
        mass_left = self.budget.mass - self.discarded_mass
        if mass_left <= 0:
            return 0
        count_left = self.budget.count - self.num_discarded
        count_by_mass = np.ceil(mass_left - tol.SCENARIO_COUNT)
        return int(min(count_by_mass, count_left + tol.SCENARIO_COUNT, self.table.size))

    def fits_in_budget(self, masses: Floats, counts: Ints) -> Bools:
        """Say for each pair of a mass and a number of scenarios whether it alone can still be discarded."""
        mass_left = self.budget.mass - self.discarded_mass
        count_left = self.budget.count - self.num_discarded
        return (masses <= mass_left) & (counts <= count_left + tol.SCENARIO_COUNT)

    def num_affordable(self, scenarios: Ints) -> int:
        """Return how many of these kept scenarios, from the first on, the budget allows to discard."""
        total_masses = np.cumsum(self.mass[scenarios])
        total_counts = np.arange(1, len(scenarios) + 1)
        return int(self.fits_in_budget(total_masses, total_counts).sum())

    def discard(self, scenarios: Ints) -> None:
        """Discard some kept scenarios."""
        self._set_kept(scenarios, kept=False)

    def take_back(self, scenarios: Ints) -> None:
        """Require some discarded scenarios to hold again."""
        self._set_kept(scenarios, kept=True)

    def set_discarded(self, scenarios: Ints) -> None:
        """Discard exactly these scenarios, and keep all others."""
        self.kept = self._has_mass.copy()
        self.num_discarded = 0
        self.discarded_mass = 0.0
        self.discard(scenarios)

    def _set_kept(self, scenarios: Ints, kept: bool) -> None:
        self.kept[scenarios] = kept
        sign = -1 if kept else 1
        self.num_discarded += sign * len(scenarios)
        if self.num_discarded:
            self.discarded_mass += sign * float(self.mass[scenarios].sum())
        else:
            self.discarded_mass = 0.0  # This clears the rounding errors of the running sum.

    # Evaluating the watched scenarios.

    def evaluate_watched(
        self,
        x: Floats,
        infeasibility: float = 0.0,
        pooled_rows: Ints = NO_INDICES,
        pooled_values: Floats | float = 0.0,
    ) -> None:
        """Set `values` and `tolerance` for a point.

        Args:
            x: The point.
            infeasibility: The master's infeasibility there, by which the rows are relaxed.
            pooled_rows: For each of this constraint's rows in the master, which row it is a copy of.
            pooled_values: The values that the engine has left in those copies. No row needs to hold more
                exactly than its pooled copies do.
        """
        self.tolerance = self.table.tolerances(x)
        engine_error = np.zeros(len(self.tolerance))
        np.maximum.at(engine_error, pooled_rows, pooled_values)
        engine_error = np.minimum(engine_error, 0.9 * self.tolerance)  # The sum stays within the tolerance.
        allowed_error = tol.STRICT_FACTOR / 2 * self.tolerance + engine_error
        self._allowed_violation = infeasibility * self.infeasibility_scale + allowed_error
        self.values = self._watched_table.values(x)
        self.values -= self._allowed_violation[:, None]

    def worst_rows(self, count: int, above: float) -> tuple[Ints, Ints]:
        """Return the scenarios and rows of about `count` of the largest `values` that are above a level.

        Only kept scenarios are chosen, and the count is shared equally among the rows. Equal values in one
        row nearly always belong to copies of one scenario, so only one of them is chosen.
        """
        if len(self.values) == 1:
            return self._worst_of_single_row(count, above)
        values = np.where(self.kept[self.watched], self.values, -np.inf)
        rows = np.flatnonzero(values.max(axis=1) > above)
        if len(rows) > 2 * count:
            with np.errstate(over="ignore"):
                rows = rows[largest_indices(values[rows].max(axis=1) / self.tolerance[rows], 2 * count)]
        values = values[rows]

        per_row = min(math.ceil(count / max(len(rows), 1)), values.shape[1])
        if per_row == 1:
            positions = values.argmax(axis=1)[:, None]
        else:
            positions = np.argpartition(values, -per_row)[:, -per_row:]
        worst_values = np.take_along_axis(values, positions, axis=1)
        row_index, rank = np.nonzero((worst_values > above) & ~_is_repeat_in_row(worst_values))
        return self.watched[positions[row_index, rank]], rows[row_index]

    def _worst_of_single_row(self, count: int, above: float) -> tuple[Ints, Ints]:
        """Do the work of `worst_rows` for one row. It filters first, as partitioning equal values is slow."""
        values = self.values[0]
        positions = np.flatnonzero(values > above)
        positions = positions[self.kept[self.watched[positions]]]
        positions = positions[largest_indices(values[positions], count)]
        _, distinct = np.unique(values[positions], return_index=True)
        positions = positions[distinct]
        return self.watched[positions], np.zeros_like(positions)

    def tied_rows(self, rows: Ints) -> Ints:
        """Return those of some rows that have the same value in all watched scenarios.

        No discard can move such a row by much. The only row of a constraint never counts as tied.
        """
        if len(self.tolerance) <= 1:
            return NO_INDICES
        return rows[np.ptp(self.values[rows], axis=1) <= self.tolerance[rows]]

    def values_at_typical_point(self, row: int, scenarios: Ints) -> Floats:
        """Return one row's values in some scenarios at the typical point."""
        return np.asarray(self.table.take(scenarios).values(self.typical_point)[row])

    def satisfied_discards(self) -> Ints:
        """Return the watched discarded scenarios that hold at the point last evaluated."""
        positions = self._positions_of_discards()
        holds = self.values[:, positions].max(axis=0) <= 0
        return self.watched[positions[holds]]

    def closest_discards(self, x: Floats, count: int) -> Ints:
        """Return the watched discarded scenarios that fail by least, in units of the spreads at x."""
        positions = self._positions_of_discards()
        violations = (self.values[:, positions] / self.spread(x)[:, None]).max(axis=0)
        return self.watched[positions[largest_indices(-violations, count)]]

    def _positions_of_discards(self) -> Ints:
        """Return where the discarded scenarios are among the watched ones."""
        return np.flatnonzero(self._watched_has_mass & ~self.kept[self.watched])

    # Passing over all scenarios, and choosing which to watch.

    def spread(self, x: Floats) -> Floats:
        """Return how much each row varies from scenario to scenario at a point. It is never zero."""
        return np.maximum(self.table.spread(x), MIN_SPREAD * self.tolerance)

    def scores(
        self, x: Floats, allowed_violation: Floats | None = None, spread: Floats | None = None
    ) -> Floats:
        """Pass over all scenarios, and return each one's score, which is positive if it fails.

        The score is the maximum over the rows of `(value - allowed_violation) / spread`. A row that is tight
        in every scenario has hardly any spread. Its allowed violation therefore puts it far below zero,
        where it does not flatten the ranking.

        Args:
            x: The point.
            allowed_violation: One number for each row. By default, those of the last `evaluate_watched`.
            spread: One number for each row. By default, the spreads at x.
        """
        if allowed_violation is None:
            allowed_violation = self._allowed_violation
        if spread is None:
            spread = self.spread(x)
        scales = 1 / spread
        scores = np.empty(self.table.size)
        for part, values in self.table.chunks(x):
            values -= allowed_violation[:, None]
            if len(scales) == 1:
                np.multiply(values[0], scales[0], out=scores[part])
            else:
                values *= scales[:, None]
                values.max(axis=0, out=scores[part])
        return scores

    def should_watch_others(self, failing: Bools) -> bool:
        """Say whether a scenario that is not watched is misjudged, or too few kept ones are watched.

        A scenario is misjudged if it is kept and fails, or if it is discarded and holds.
        """
        misjudged = np.flatnonzero(failing == self.kept)
        if len(misjudged) > len(self.watched):
            return True
        if not self._is_watched[misjudged[self._has_mass[misjudged]]].all():
            return True
        num_watched_and_kept = np.count_nonzero(self.kept[self.watched])
        num_wanted = min(self._num_to_watch(), self.table.size - self.num_discarded)
        return bool(2 * num_watched_and_kept < num_wanted)

    def watch_boundary(self, scores: Floats) -> None:
        """Watch the scenarios nearest the boundary between kept and discarded. This overwrites `scores`."""
        if self.watches_all:
            return
        count = self._num_to_watch()
        discarded = self.discarded
        nearest_discarded = discarded[largest_indices(-scores[discarded], count)]
        np.copyto(scores, -np.inf, where=~self.kept)
        nearest_kept = largest_indices(scores, count)
        self._watch(np.unique(np.concatenate([nearest_kept, nearest_discarded])))

    def _num_to_watch(self) -> int:
        """Return how many to watch on each side. The more is left to discard, the further x will move."""
        wanted = MIN_WATCHED + 2 * self.discards_left + self.num_discarded // 10
        limit = max(MAX_WATCHED_VALUES // len(self.table.rows), MIN_WATCHED)
        return min(wanted, limit)

    def _watch(self, scenarios: Ints) -> None:
        self.watched = scenarios
        self._watched_table: Table = self.table.take(scenarios)
        self._watched_has_mass = self._has_mass[scenarios]
        self._is_watched: Bools = np.zeros(self.table.size, dtype=bool)
        self._is_watched[scenarios] = True


def _is_repeat_in_row(values: Floats) -> Bools:
    """Mark the finite entries of a matrix that equal an earlier entry of the same row."""
    order = np.argsort(values, axis=1, kind="stable")
    ranked = np.sort(values, axis=1)
    each_row = np.arange(len(values))[:, None]
    is_repeat = np.zeros(values.shape, dtype=bool)
    is_repeat[each_row, order[:, 1:]] = (ranked[:, 1:] == ranked[:, :-1]) & np.isfinite(ranked[:, 1:])
    return is_repeat
