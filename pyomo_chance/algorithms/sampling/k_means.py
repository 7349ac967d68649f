"""Weighted k-means clustering of scenarios. SciPy's k-means takes no weights."""

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import chunk_slices, indices_by_label, sum_by_label
from .scenario_space import CHUNK_NUMBERS, ScenarioSpace

# Lloyd's algorithm moves the centres this many times.
NUM_LLOYD_ROUNDS = 12


def cluster_scenarios(space: ScenarioSpace, count: int, rng: np.random.Generator) -> list[Ints]:
    """Split the scenarios of positive probability into `count` clusters, and return each one's members.

    The centres are fitted to the pilot sample. There are fewer clusters only if fewer scenarios are distinct.
    """
    centres = _seed_centres(space.pilot, space.pilot_weights, count, rng)
    _move_centres(centres, space.pilot, space.pilot_weights)
    labels = np.concatenate([_nearest_centres(points, centres) for _, points in space.chunks()])
    _add_missing_clusters(labels, space, centres, count)
    counted = space.scenarios.possible
    return [counted[positions] for positions in indices_by_label(labels[counted]) if len(positions)]


def _seed_centres(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw centres as k-means++ does: by weight times the squared distance to the nearest one so far."""
    seeds: list[int] = []
    squared_norms = (points**2).sum(axis=1)
    squared_distances = np.ones(len(points))  # The first seed is drawn by weight alone.
    while len(seeds) < count:
        cumulative_odds = np.cumsum(weights * squared_distances)
        if not cumulative_odds[-1] > 0:  # Every point is a copy of some seed.
            break
        seed = int(np.searchsorted(cumulative_odds, rng.random() * cumulative_odds[-1], side="right"))
        to_seed = squared_norms + squared_norms[seed] - 2 * points @ points[seed]
        to_seed[to_seed <= tol.ROUNDING * squared_norms] = 0.0
        if seeds:
            squared_distances = np.minimum(squared_distances, to_seed)
        else:
            squared_distances = to_seed
        seeds.append(seed)
    return points[seeds]


def _move_centres(centres: Floats, points: Floats, weights: Floats) -> None:
    """Run Lloyd's algorithm in place: move each centre to the weighted mean of the points nearest to it."""
    for _ in range(NUM_LLOYD_ROUNDS):
        labels = _nearest_centres(points, centres)
        cluster_weights = sum_by_label(labels, weights, len(centres))
        totals = np.array([sum_by_label(labels, weights * column, len(centres)) for column in points.T]).T
        has_points = cluster_weights > 0
        centres[has_points] = totals[has_points] / cluster_weights[has_points, None]


def _nearest_centres(points: Floats, centres: Floats) -> Ints:
    """Return for each point p the nearest centre c, which is the one that maximises `p'c - c'c / 2`."""
    half_squared_norms = (centres**2).sum(axis=1) / 2
    parts = chunk_slices(len(points), max(CHUNK_NUMBERS // len(centres), 1))
    return np.concatenate([(points[part] @ centres.T - half_squared_norms).argmax(axis=1) for part in parts])


def _add_missing_clusters(labels: Ints, space: ScenarioSpace, centres: Floats, count: int) -> None:
    """While clusters are missing, make one of the scenario furthest from its centre, with its copies."""
    scenarios = space.scenarios
    num_missing = count - len(np.unique(labels[scenarios.possible]))
    if not num_missing:
        return
    squared_distances = np.concatenate(
        [((points - centres[labels[part]]) ** 2).sum(axis=1) for part, points in space.chunks()]
    )
    squared_distances *= scenarios.mass > 0
    for new_label in range(len(centres), len(centres) + num_missing):
        furthest = squared_distances.max()
        if furthest > tol.NOISE:
            is_furthest = squared_distances == furthest
            labels[is_furthest] = new_label
            squared_distances[is_furthest] = 0.0
