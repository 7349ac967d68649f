"""The scenarios as points in a standardised space, in which scenario reduction measures distances."""

from collections.abc import Iterator

import numpy as np

from ...core import Floats, Ints
from ...core.arrays import chunk_slices, sum_by_label
from ...program import Scenarios

# The clusters are fitted to a pilot sample, which has this many scenarios for each cluster.
PILOT_SCENARIOS_PER_CLUSTER = 50
# With few clusters, the pilot still has this many scenarios.
MIN_PILOT_SCENARIOS = 20_000
# To limit memory, the pilot is cut down to this many numbers, but not below two scenarios for each cluster.
MAX_PILOT_NUMBERS = 20_000_000
# A pass over all scenarios makes temporary arrays of about this many numbers.
CHUNK_NUMBERS = 1 << 20


class ScenarioSpace:
    """Turns scenarios into points, with one coordinate for each column of each random param.

    The mean scenario is the origin. All columns of one param share a unit, in which they spread by about one.

    Attributes:
        scenarios: The full sample.
        dimension: The number of coordinates.
        pilot: The points of a sample that is small enough to hold, as a (scenarios, dimension) array.
        pilot_weights: Their probabilities.
    """

    def __init__(self, scenarios: Scenarios, num_clusters: int, rng: np.random.Generator) -> None:
        self.scenarios = scenarios
        self._mean = np.hstack(scenarios.mean().arrays)[0]
        self.dimension = len(self._mean)
        pilot_scenarios, self.pilot_weights = self._draw_pilot(num_clusters, rng)

        self._units = np.ones(self.dimension)  # The variances are measured in the data's own units.
        widths = [array.shape[1] for array in scenarios.arrays]
        param_of_column = np.repeat(np.arange(len(widths)), widths)
        column_variances = self.pilot_weights @ self.points(pilot_scenarios) ** 2
        param_variances = sum_by_label(param_of_column, column_variances) / widths
        self._units = np.sqrt(np.where(param_variances > 0, param_variances, 1.0))[param_of_column]
        self.pilot = self.points(pilot_scenarios)

    def _draw_pilot(self, num_clusters: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Return the scenarios of the pilot sample, and their probabilities in it."""
        scenarios = self.scenarios
        size = max(PILOT_SCENARIOS_PER_CLUSTER * num_clusters, MIN_PILOT_SCENARIOS)
        size = min(size, MAX_PILOT_NUMBERS // self.dimension)
        size = max(size, 2 * num_clusters)
        if len(scenarios.possible) <= size:
            return scenarios.possible, scenarios.mass[scenarios.possible] / scenarios.size
        is_weighted = scenarios.weights is not None
        drawn = rng.choice(scenarios.size, size, replace=is_weighted, p=scenarios.weights)
        return np.sort(drawn), np.full(size, 1 / size)

    def points(self, scenarios: Ints | slice) -> Floats:
        """Return some scenarios as a (scenarios, dimension) array."""
        arrays = self.scenarios.arrays
        return np.asarray((np.hstack([array[scenarios] for array in arrays]) - self._mean) / self._units)

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield all scenarios in consecutive slices, each with its points."""
        for part in chunk_slices(self.scenarios.size, max(CHUNK_NUMBERS // self.dimension, 1)):
            yield part, self.points(part)

    def lengths_in_data_units(self, differences: Floats) -> Floats:
        """Return the Euclidean length of each difference of two points, in the data's own units."""
        return np.asarray(np.linalg.norm(differences * self._units, axis=1))
