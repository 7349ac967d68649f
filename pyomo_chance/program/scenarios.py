"""The data and the probabilities of a finite set of scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Bools, Floats, Ints, tolerances as tol
from ..core.arrays import chunk_slices, largest_indices_sorted, sum_by_label

# The number of values in a temporary array: few enough to stay in the processor's cache.
CHUNK_SIZE = 2**18


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A finite distribution of all random data.

    Probabilities are mostly handled as *mass*, which is the probability times the number of scenarios. With
    equal probabilities a mass is a count of scenarios, which is exact. For example, the weights
    `[0.5, 0.25, 0.125, 0.125]` are the masses `[2, 1, 0.5, 0.5]`. A chance constraint at 0.75 then has a
    discard budget of 1, so either scenario 1, or scenarios 2 and 3, may fail.

    Attributes:
        size: The number of scenarios.
        arrays: For each random param, its samples with shape (scenarios, indices). They may be
            memory-mapped, and in single precision.
        weights: The probabilities, which sum to one. None if they are all equal.
        nodes: If the scenarios form a tree, one array per stage with each scenario's node in that stage.
    """

    size: int
    arrays: tuple[Floats, ...]
    weights: Floats | None = None
    nodes: tuple[Ints, ...] = ()

    @cached_property
    def mass(self) -> Floats:
        """Each scenario's probability times the number of scenarios: all ones when they are equal."""
        if self.weights is None:
            return np.broadcast_to(1.0, self.size)
        return self.weights * self.size

    @cached_property
    def possible(self) -> Ints:
        """The scenarios with a positive probability."""
        return np.flatnonzero(self.mass)

    def mass_of(self, mask: Bools) -> float:
        """Return the total mass of the scenarios in a mask."""
        if self.weights is None:
            return float(np.count_nonzero(mask))
        return float(self.mass[mask].sum())

    def discard_budget(self, probability: float) -> float:
        """Return the discard budget: the mass that may fail if the rest must have this probability."""
        mass = self.size * (1 - probability + tol.PROBABILITY)
        if self.weights is None:
            return math.floor(mass)
        return mass

    def max_failures(self, probability: float) -> int:
        """Return the largest number of scenarios that fit in the discard budget of this probability."""
        budget = self.discard_budget(probability)
        if self.weights is None:
            return int(budget)
        return int(np.searchsorted(np.cumsum(np.sort(self.mass)), budget, side="right"))

    def mass_of_lightest(self, count: float) -> float:
        """Return the mass of the `count` least likely scenarios: a budget in which no more than those fit.

        Scenarios of probability zero are ignored, and at least one scenario is always left out of the sum.
        """
        count = int(min(count, len(self.possible) - 1))
        return float(np.sort(self.mass[self.possible])[:count].sum())

    def quantile(self, values: Floats, probability: float) -> float:
        """Return the smallest q for which `values <= q` has at least this probability."""
        return self.tail_threshold(values, self.discard_budget(probability))

    def tail_threshold(self, values: Floats, mass: float) -> float:
        """Return the smallest of the values that is exceeded only in scenarios of at most this total mass."""
        if self.weights is None:
            rank = max(self.size - 1 - int(mass), 0)
            return float(np.partition(values, rank)[rank])
        tail = self.upper_tail(values, mass + 1)
        num_above = int(np.searchsorted(np.cumsum(self.mass[tail]), mass, side="right"))
        return float(values[tail[min(num_above, len(tail) - 1)]])

    def upper_tail(self, values: Floats, mass: float) -> Ints:
        """Return the scenarios with the highest values, highest first, with at least this total mass.

        There may be more of them than that needs. Scenarios of probability zero are left out.
        """
        count = int(mass) + 1
        tail = largest_indices_sorted(values, count)
        while self.mass[tail].sum() < mass and count < self.size:
            count *= 2
            tail = largest_indices_sorted(values, count)
        return tail[self.mass[tail] > 0]

    def branches(self) -> list[tuple[Ints, Floats]]:
        """Describe the tree of the scenarios with a positive probability, stage by stage.

        Returns:
            For each stage, the arrays (parents, probabilities): each node's parent in the stage before, and
            its probability given that parent. The nodes of the first stage all have the parent 0. The nodes
            of the last stage are the scenarios with a positive probability, in order.
        """
        mass = self.mass[self.possible]
        # A stage in which each scenario has a node of its own adds nothing to the leaves.
        inner_stages = [labels for labels in self.nodes if len(np.unique(labels)) < self.size]
        parent_of_scenario = np.zeros(len(self.possible), dtype=np.intp)
        stages: list[tuple[Ints, Floats]] = []
        for labels in (*inner_stages, None):
            if labels is None:
                keys = self.possible
            else:
                keys = parent_of_scenario * (labels.max() + 1) + labels[self.possible]
            _, first_scenario, node_of_scenario = np.unique(keys, return_index=True, return_inverse=True)
            parents = parent_of_scenario[first_scenario]
            parent_mass = sum_by_label(parent_of_scenario, mass)
            probabilities = sum_by_label(node_of_scenario, mass) / parent_mass[parents]
            stages.append((parents, probabilities))
            parent_of_scenario = node_of_scenario
        return stages

    def mean(self) -> Scenarios:
        """Return the single scenario in which every random param is at its mean."""
        means = []
        for array in self.arrays:
            total = np.zeros((1, array.shape[1]))
            chunk_length = max(CHUNK_SIZE // max(array.shape[1], 1), 1)
            for chunk in chunk_slices(self.size, chunk_length):
                total += np.ascontiguousarray(self.mass[chunk]) @ array[chunk]
            means.append(total / self.size)
        return Scenarios(1, tuple(means))

    def take(self, scenarios: Ints) -> Scenarios:
        """Return a subsample, with its weights rescaled to sum to one. If all are zero, they become equal."""
        weights = None
        if self.weights is not None and self.weights[scenarios].any():
            weights = self.weights[scenarios] / self.weights[scenarios].sum()
        arrays = tuple(array[scenarios] for array in self.arrays)
        nodes = tuple(labels[scenarios] for labels in self.nodes)
        return Scenarios(len(scenarios), arrays, weights, nodes)
