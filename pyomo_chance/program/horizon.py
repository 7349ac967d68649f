"""The structure of a multistage program: how outcomes follow each other, and what belongs to which stage.

In each stage after the first decision, one of finitely many *outcomes* of that stage's data occurs. A *path*
is one outcome for each stage, and plays the part of a scenario. An array of paths has the shape
(paths, stages) and holds the numbers of the outcomes. With two outcomes in each of two stages, all paths are
`[[0, 0], [0, 1], [1, 0], [1, 1]]`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import concatenated_ranges
from .scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Chain:
    """The Markov chain of the outcomes. Its stage 0 is the first one after the first decision.

    Attributes:
        probabilities: For each stage, a sparse (nodes, outcomes) matrix whose rows sum to one. A *node* is
            what the stage's distribution depends on. A stage that is independent of the past has one node.
            Any other has one node for each outcome of the stage before.
    """

    probabilities: tuple[sp.csr_array, ...]

    def __len__(self) -> int:
        return len(self.probabilities)

    def node_before(self, stage: int, outcomes: Ints) -> Ints:
        """Return a stage's node after each of these outcomes of the stage before, or 0 past the end."""
        depends_on_past = stage < len(self) and self.probabilities[stage].shape[0] > 1
        if depends_on_past:
            return outcomes.copy()
        return np.zeros_like(outcomes)

    @cached_property
    def log10_num_paths(self) -> float:
        """The decimal logarithm of the number of paths with a positive probability."""
        # The paths are counted by their last outcome. Normalising the counts in each stage avoids overflow.
        shares = np.ones(1)
        log_total = 0.0
        for matrix in self.probabilities:
            if matrix.shape[0] <= 1:
                shares = np.ones(1)
            counts = shares @ (matrix > 0)
            log_total += float(np.log10(counts.sum()))
            shares = counts / counts.sum()
        return log_total

    def all_paths(self) -> tuple[Ints, Floats]:
        """Return all paths that can occur and their probabilities. Paths with a common start are adjacent."""
        paths = np.zeros((1, 0), dtype=np.intp)
        weights = np.ones(1)
        outcomes = np.zeros(1, dtype=np.intp)
        for stage, matrix in enumerate(self.probabilities):
            nodes = self.node_before(stage, outcomes)
            num_successors = np.diff(matrix.indptr)[nodes]
            entries = concatenated_ranges(matrix.indptr[nodes], num_successors)
            outcomes = matrix.indices[entries].astype(np.intp)
            paths = np.column_stack([np.repeat(paths, num_successors, axis=0), outcomes])
            weights = np.repeat(weights, num_successors) * matrix.data[entries]
        return paths, weights

    def covering_paths(self) -> Ints:
        """Return as few paths as contain every outcome of every stage. Their probability may be zero.

        Path i has outcome i in each stage, modulo that stage's number of outcomes.
        """
        num_outcomes = np.array([matrix.shape[1] for matrix in self.probabilities], dtype=np.intp)
        return np.arange(num_outcomes.max(initial=1))[:, None] % num_outcomes

    def draw(self, size: int, rng: np.random.Generator) -> Ints:
        """Return `size` independent random paths."""
        paths = np.zeros((size, len(self)), dtype=np.intp)
        outcomes = np.zeros(size, dtype=np.intp)
        for stage, matrix in enumerate(self.probabilities):
            nodes = self.node_before(stage, outcomes)
            entries = np.searchsorted(self._cumulative_probabilities[stage], nodes + rng.random(size))
            # Rounding in the cumulative sum could select an entry of a neighbouring node.
            entries = np.clip(entries, matrix.indptr[nodes], matrix.indptr[nodes + 1] - 1)
            outcomes = matrix.indices[entries]
            paths[:, stage] = outcomes
        return paths

    @cached_property
    def _cumulative_probabilities(self) -> list[Floats]:
        """The running sum over each stage's stored entries. Within node i it rises from i to i + 1."""
        return [np.cumsum(matrix.data) for matrix in self.probabilities]


@dataclass(frozen=True, eq=False)
class StageOutcomes:
    """The values of the random params in each outcome of their stages.

    Attributes:
        arrays: For each random param, an array with shape (outcomes of its stage, indices).
        stages: For each random param, its stage of the `Chain`.
    """

    arrays: tuple[Floats, ...]
    stages: tuple[int, ...]

    def scenarios_along(self, paths: Ints, weights: Floats | None = None) -> Scenarios:
        """Return the scenarios that have the data of some paths.

        Pass `weights` only with the result of `Chain.all_paths`. The scenarios then form a tree.
        """
        arrays = tuple(array[paths[:, stage]] for array, stage in zip(self.arrays, self.stages, strict=True))
        if weights is None:
            return Scenarios(len(paths), arrays)

        # A path starts a new node of the tree in every stage from where it differs from the path before.
        differs = np.diff(paths, axis=0, prepend=paths[:1]) != 0
        starts_new_node = np.logical_or.accumulate(differs, axis=1)
        nodes = tuple(np.cumsum(starts_new_node, axis=0).T)
        if not np.ptp(weights):
            return Scenarios(len(paths), arrays, weights=None, nodes=nodes)
        return Scenarios(len(paths), arrays, weights, nodes)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The stages of a program that comes from a StageBlock.

    Such a program treats all stages after the first decision as one recourse. The horizon has what is
    needed to split that into stages again.

    Attributes:
        name: The StageBlock's name.
        chain: The probabilities of the outcomes.
        outcomes: The data of the outcomes.
        variable_stages: The stage of the chain for each recourse variable.
        row_stages: The same for each row of the recourse, with 0 for its cost in row 0.
        has_all_paths: Whether the program's scenarios are all paths. Otherwise they are the covering paths,
            which show the sizes of the data and nothing else.
        reliability: For each chance constraint by name, the minimum probability with which it holds given
            the past.
    """

    name: str
    chain: Chain
    outcomes: StageOutcomes
    variable_stages: Ints
    row_stages: Ints
    has_all_paths: bool
    reliability: Mapping[str, float] = field(default_factory=dict)


def describe_num_paths(chain: Chain) -> str:
    """Return the number of paths for a message, such as "1,024 paths" or "about 1e40 paths"."""
    exponent = chain.log10_num_paths
    if exponent < 12:
        return f"{round(10**exponent):,} paths"
    return f"about 1e{exponent:.0f} paths"
