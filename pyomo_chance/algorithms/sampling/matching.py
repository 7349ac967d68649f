"""Choosing one scenario from each cluster, so that together they match the distribution of the sample.

The distributions are compared along some *axes*: each coordinate, and a few sums of coordinates. Along one
axis, the mismatch is the integral of the squared difference of the two distribution functions, which is half
the energy distance. The sum over the axes is minimised by coordinate descent, one cluster at a time.
"""

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from .scenario_space import ScenarioSpace

# The descent visits every cluster this many times.
NUM_SWEEPS = 6
# Distribution functions are compared at this many levels along each axis, which follow its quantiles.
NUM_LEVELS = 64
# At most this many principal components serve as axes.
MAX_PRINCIPAL_COMPONENTS = 8
# The weight of lying near the centre. It is small, so it decides only among candidates that match alike.
CENTRALITY_WEIGHT = 0.05


def match_distribution(space: ScenarioSpace, candidates: list[Ints], weights: Floats) -> Ints:
    """Return one scenario for each cluster.

    Args:
        space: The sample.
        candidates: For each cluster, the scenarios that may be chosen.
        weights: Each cluster's probability, which its chosen scenario gets.
    """
    grid = _Grid(space)
    axes = np.arange(grid.num_axes)
    cluster_starts = np.cumsum([len(scenarios) for scenarios in candidates])[:-1]
    candidate_bins = np.split(grid.bins(space.points(np.concatenate(candidates))), cluster_starts)
    off_centre = [_squared_distances_to_mean(space.points(scenarios)) for scenarios in candidates]

    # Start with the most central candidates. `excess` is the probability that the chosen scenarios have in
    # each bin of each axis, less that of the whole sample.
    picks = [int(distances.argmin()) for distances in off_centre]
    excess = -_histograms(space, grid)
    for bins, pick, weight in zip(candidate_bins, picks, weights, strict=True):
        excess[axes, bins[pick]] += weight

    heaviest_first = np.argsort(-weights)
    for cluster in np.tile(heaviest_first, NUM_SWEEPS):
        bins = candidate_bins[cluster]
        weight = weights[cluster]
        excess[axes, bins[picks[cluster]]] -= weight
        mismatch = _added_mismatch(grid, excess, weight)[axes, bins].sum(axis=1)
        picks[cluster] = int((mismatch + CENTRALITY_WEIGHT * weight * off_centre[cluster]).argmin())
        excess[axes, bins[picks[cluster]]] += weight
    return np.array([scenarios[pick] for scenarios, pick in zip(candidates, picks, strict=True)])


class _Grid:
    """The axes, and the levels along each at which distribution functions are compared.

    Attributes:
        num_axes: The number of coordinates plus the number of sums.
        level_weights: An (axes, levels) array with the length of axis that each level stands for, in units
            of that axis' spread.
    """

    def __init__(self, space: ScenarioSpace) -> None:
        self._directions = _sum_directions(space)
        pilot = self._along_axes(space.pilot)
        quantiles = np.quantile(pilot, np.linspace(0, 1, NUM_LEVELS + 1), axis=0).T
        self._levels = (quantiles[:, 1:] + quantiles[:, :-1]) / 2
        self.num_axes = len(quantiles)

        spreads = np.sqrt(space.pilot_weights @ pilot**2) + tol.TINY
        self.level_weights = np.diff(quantiles, axis=1) / spreads[:, None]
        # The sums together count at least as much as the coordinates together.
        num_sums = self._directions.shape[1]
        self.level_weights[space.dimension :] *= max(space.dimension / max(num_sums, 1), 1.0)

    def bins(self, points: Floats) -> Ints:
        """Return a (points, axes) array with the first level that is at or above each point on each axis."""
        pairs = zip(self._levels, self._along_axes(points).T, strict=True)
        return np.array([np.searchsorted(levels, values) for levels, values in pairs]).T

    def _along_axes(self, points: Floats) -> Floats:
        return np.hstack([points, points @ self._directions])


def _sum_directions(space: ScenarioSpace) -> Floats:
    """Return, as columns, sums that a model is likely to take: the total, and the principal components."""
    if space.dimension == 1:
        return np.zeros((1, 0))
    thinned_pilot = space.pilot[:: 1 + len(space.pilot) // 2000]
    _, _, components = np.linalg.svd(thinned_pilot, full_matrices=False)
    return np.vstack([np.ones(space.dimension), components[:MAX_PRINCIPAL_COMPONENTS]]).T


def _histograms(space: ScenarioSpace, grid: _Grid) -> Floats:
    """Return an (axes, levels + 1) array with the probability of the whole sample in each bin."""
    histograms = np.zeros((grid.num_axes, NUM_LEVELS + 1))
    for part, points in space.chunks():
        probabilities = space.scenarios.mass[part] / space.scenarios.size
        histograms += [sum_by_label(bins, probabilities, NUM_LEVELS + 1) for bins in grid.bins(points).T]
    return histograms


def _added_mismatch(grid: _Grid, excess: Floats, weight: float) -> Floats:
    """Return for each axis and bin how much a scenario of this weight there adds to the mismatch, per weight.

    It raises the difference d of the distribution functions by w at all levels from its bin on, and
    `(d + w)^2 - d^2 = w (2 d + w)`.
    """
    differences = np.cumsum(excess[:, :-1], axis=1)
    at_each_level = grid.level_weights * (2 * differences + weight)
    from_each_level_on = np.cumsum(at_each_level[:, ::-1], axis=1)[:, ::-1]
    return np.pad(from_each_level_on, ((0, 0), (0, 1)))  # The last bin lies above all levels.


def _squared_distances_to_mean(points: Floats) -> Floats:
    return np.asarray(((points - points.mean(axis=0)) ** 2).sum(axis=1))
