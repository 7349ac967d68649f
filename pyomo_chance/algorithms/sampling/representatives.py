"""Scenario reduction: choosing a few weighted scenarios that stand for many.

k-means splits the sample into clusters, and one member of each cluster gets that cluster's probability. In
many dimensions the member nearest each centre lies too near the mean, which would understate every spread.
So the members are chosen to match the distribution of each column and of some sums of columns, in the energy
distance, and only secondly to lie near their centres.
"""

from dataclasses import dataclass

import numpy as np

from ...core import Floats, Ints
from ...program import Scenarios
from .k_means import cluster_scenarios
from .matching import match_distribution
from .scenario_space import ScenarioSpace

# A cluster's representative is chosen among at most this many of its members.
MAX_CANDIDATES_PER_CLUSTER = 200
# All clusters together have about this many candidates at most, but each may have two.
MAX_CANDIDATES = 40_000


@dataclass(frozen=True)
class Representatives:
    """The scenarios that stand for a sample. Distances are Euclidean, in the data's units.

    Attributes:
        scenarios: Their numbers in the sample, in ascending order.
        weights: Their probabilities.
        distance: The mean distance from a scenario to its representative.
        spread: The mean distance between two scenarios that are picked at random.
    """

    scenarios: Ints
    weights: Floats
    distance: float
    spread: float


def choose_representatives(scenarios: Scenarios, count: int, rng: np.random.Generator) -> Representatives:
    """Choose `count` scenarios to stand for all. There are fewer only if fewer are distinct."""
    space = ScenarioSpace(scenarios, count, rng)
    clusters = cluster_scenarios(space, count, rng)
    weights = np.array([scenarios.mass[members].sum() for members in clusters]) / scenarios.size

    max_candidates = max(min(MAX_CANDIDATES_PER_CLUSTER, MAX_CANDIDATES // len(clusters)), 2)
    candidates = [_draw(members, scenarios.mass[members], max_candidates, rng) for members in clusters]
    chosen = match_distribution(space, candidates, weights)

    order = np.argsort(chosen)
    return Representatives(
        scenarios=chosen[order],
        weights=weights[order],
        distance=_mean_distance_to_representative(space, clusters, chosen),
        spread=_mean_distance_between_scenarios(space, rng),
    )


def _draw(members: Ints, mass: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return up to `count` distinct members, drawn by their mass, in ascending order."""
    if len(members) <= count:
        return members
    return np.sort(rng.choice(members, count, replace=False, p=mass / mass.sum()))


def _mean_distance_to_representative(space: ScenarioSpace, clusters: list[Ints], chosen: Ints) -> float:
    """Return the mean distance from a scenario to the chosen member of its cluster."""
    scenarios = space.scenarios
    cluster_of = np.zeros(scenarios.size, dtype=np.intp)
    for cluster, members in enumerate(clusters):
        cluster_of[members] = cluster
    chosen_points = space.points(chosen)
    total = 0.0
    for part, points in space.chunks():
        distances = space.lengths_in_data_units(points - chosen_points[cluster_of[part]])
        total += float(scenarios.mass[part] @ distances)
    return total / scenarios.size


def _mean_distance_between_scenarios(space: ScenarioSpace, rng: np.random.Generator) -> float:
    """Estimate the mean distance between two scenarios, by giving each of the pilot a random partner."""
    pilot = space.pilot
    partners = rng.choice(len(pilot), len(pilot), p=space.pilot_weights)
    return float(space.pilot_weights @ space.lengths_in_data_units(pilot - pilot[partners]))
