"""Risk measures, which turn one loss for each scenario into a single number.

A measure is one subclass of `RiskMeasure`. The methods ask it for what they need: Benders decomposition
for its cut, the extensive form for its epigraph, and SDDP for its weights in one stage.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, Refusal, tolerances as tol
from ..core.arrays import sum_by_label
from .functions import Functions, no_rows
from .rows import Rows
from .scenarios import Scenarios


@dataclass(frozen=True)
class RiskEpigraph:
    """A risk measure as a minimisation: the minimum of `bound` over new columns that satisfy `rows`.

    Attributes:
        lower: The lower bounds of the new columns. They have no upper bounds.
        rows: Constraints `<= 0` on the old and the new columns.
        bound: One function of the same columns.
    """

    lower: Floats
    rows: Functions
    bound: Functions


class RiskMeasure(ABC):
    """A coherent risk measure: the mean loss under the worst of a set of reweightings of the scenarios.

    Scaling and the compiler rely on coherence, as they move positive factors and constants out of a
    measure. A subclass should be a frozen dataclass, so that equal measures of one loss share a column.

    Attributes:
        name: What messages call the measure.
        is_mean: Whether it is the expectation, which is linear and so may also be maximised.
        is_nested: Whether its value depends on the scenario tree, and not only on the losses.
        splits_by_stage: Whether the risk of a total cost follows from applying `stage_weights` at each
            node of the tree, from the last stage to the first. SDDP needs this.
    """

    name: ClassVar[str]
    is_mean: ClassVar[bool] = False
    is_nested: ClassVar[bool] = False
    splits_by_stage: ClassVar[bool] = False

    @property
    def tail_level(self) -> float | None:
        """The level of a CVaR, or None for any other measure. Some methods work on a CVaR's tail alone."""
        return None

    @abstractmethod
    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        """Return the worst reweighting for these losses, which is the measure's cut.

        `weights @ losses` is the risk of these losses. For any other losses, it is a lower bound on the risk.

        Returns:
            The scenarios that count, and their weights, which sum to one.
        """

    def value(self, scenarios: Scenarios, losses: Floats) -> float:
        """Return the risk of one loss for each scenario."""
        counted, weights = self.weights(scenarios, losses)
        return float(weights @ losses[counted])

    @abstractmethod
    def epigraph(self, scenarios: Scenarios, losses: Functions, owners: Ints, first: int) -> RiskEpigraph:
        """Write the measure as constraints on new columns.

        Args:
            scenarios: Only `scenarios.possible`, those with a positive probability, have a loss.
            losses: Functions of the old columns. A scenario's loss is the largest of its functions.
            owners: For each function, the position of its scenario in `scenarios.possible`.
            first: The index of the first new column.
        """

    def stage_weights(self, parents: Ints, probabilities: Floats, values: Floats) -> Floats:
        """Return the worst weights for the children of some nodes, if the measure `splits_by_stage`.

        Args:
            parents: The parent of each child, numbered from zero.
            probabilities: The probability of each child, given its parent.
            values: The risk-adjusted cost from each child on.

        Returns:
            One weight for each child. Those of one parent sum to one.
        """
        raise Refusal(f"cannot split the {self.name} by stages")


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The probability-weighted mean of the losses. Each scenario's loss is a single function."""

    name = "expectation"
    is_mean = True
    splits_by_stage = True

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        return scenarios.possible, positive_probabilities(scenarios)

    def epigraph(self, scenarios: Scenarios, losses: Functions, owners: Ints, first: int) -> RiskEpigraph:
        return RiskEpigraph(
            np.zeros(0), no_rows(first), losses.weighted_sum(positive_probabilities(scenarios))
        )

    def stage_weights(self, parents: Ints, probabilities: Floats, values: Floats) -> Floats:
        return probabilities


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean of the largest `1 - level` share of the losses, with a fractional last scenario."""

    name = "cvar"
    level: float

    @property
    def tail_level(self) -> float:
        return self.level

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        tail_mass = scenarios.size * (1 - self.level)
        worst = scenarios.upper_tail(losses, tail_mass)
        weights = np.diff(np.minimum(np.cumsum(scenarios.mass[worst]), tail_mass), prepend=0.0)
        used = weights > tol.NOISE * tail_mass
        return worst[used], weights[used] / weights[used].sum()

    def epigraph(self, scenarios: Scenarios, losses: Functions, owners: Ints, first: int) -> RiskEpigraph:
        return cvar_epigraph(self.level, positive_probabilities(scenarios), losses, owners, first)


@dataclass(frozen=True)
class NestedCVaR(RiskMeasure):
    """A mix of mean and CVaR that is applied at each node of the scenario tree, from the leaves up.

    A node's value is `(1 - weight) * mean + weight * CVaR` of its children's values. See Philpott and
    de Matos, "Dynamic Sampling Algorithms for Multi-Stage Stochastic Programs with Risk Aversion".
    """

    name = "nested_cvar"
    is_nested = True
    splits_by_stage = True
    level: float
    weight: float

    def stage_weights(self, parents: Ints, probabilities: Floats, values: Floats) -> Floats:
        tail_probability = 1 - self.level
        # The children are sorted by parent, and the worst of each parent comes first.
        order = np.lexsort((-values, parents))
        own = probabilities[order]
        worse_siblings = np.cumsum(own) - own
        worse_siblings -= worse_siblings[np.searchsorted(parents[order], parents[order])]
        in_tail = np.clip(tail_probability - worse_siblings, 0.0, own)
        weights: Floats = (1 - self.weight) * probabilities
        weights[order] += self.weight * in_tail / tail_probability
        return weights

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        # A scenario's weight is the product of the stage weights on its path, found from the leaves up.
        values = losses[scenarios.possible]
        path_weights = np.ones(len(values))
        ancestors: Ints = np.arange(len(values))
        for parents, probabilities in reversed(scenarios.branches()):
            weights = self.stage_weights(parents, probabilities, values)
            values = sum_by_label(parents, weights * values)
            path_weights = path_weights * weights[ancestors]
            ancestors = parents[ancestors]
        return scenarios.possible, path_weights

    def epigraph(self, scenarios: Scenarios, losses: Functions, owners: Ints, first: int) -> RiskEpigraph:
        """Write Rockafellar and Uryasev's constraints at each node, from the leaves up."""
        lower = []
        rows = []
        values = losses
        for parents, probabilities in reversed(scenarios.branches()):
            stage = self._stage_epigraph(parents, probabilities, values, owners, first)
            lower.append(stage.lower)
            rows.append(stage.rows)
            values = stage.bound
            owners = np.arange(len(values))
            first += len(stage.lower)
        return RiskEpigraph(np.concatenate(lower), Functions.stack(rows), values)

    def _stage_epigraph(
        self, parents: Ints, probabilities: Floats, values: Functions, owners: Ints, first: int
    ) -> RiskEpigraph:
        """Write one stage, whose `bound` has one function for each parent.

        `values[i]` is a lower bound on the value of child `owners[i]`. The new columns are each child's
        value, each child's excess, and each parent's threshold.
        """
        num_children = len(parents)
        num_parents = int(parents.max()) + 1
        children = np.arange(num_children)
        lower = np.repeat([-np.inf, 0.0, -np.inf], [num_children, num_children, num_parents])

        value_rows = values.minus_columns(first + owners, first + len(lower))
        identity = sp.eye_array(num_children)
        parent_of = sp.csr_array((np.ones(num_children), (children, parents)))
        excess_blocks = [sp.csr_array((num_children, first)), identity, -identity, -parent_of]
        excess_rows = Functions.affine(sp.hstack(excess_blocks, format="csr"))

        mean_weights = (1 - self.weight) * probabilities
        excess_weights = self.weight * np.minimum(probabilities / (1 - self.level), 1.0)
        bound_blocks = [
            sp.csr_array((num_parents, first)),
            sp.csr_array((mean_weights, (parents, children))),
            sp.csr_array((excess_weights, (parents, children))),
            self.weight * sp.eye_array(num_parents),
        ]
        bound = Functions.affine(sp.hstack(bound_blocks, format="csr"))
        return RiskEpigraph(lower, Functions.stack([value_rows, excess_rows]), bound)


def positive_probabilities(scenarios: Scenarios) -> Floats:
    """Return the probabilities of `scenarios.possible`."""
    return scenarios.mass[scenarios.possible] / scenarios.size


def cvar_epigraph(
    level: float, probabilities: Floats, losses: Functions, owners: Ints, first: int
) -> RiskEpigraph:
    """Write Rockafellar and Uryasev's formula for the CVaR of some scenarios, or groups of scenarios.

    The new columns are the threshold, and then one excess for each probability:

        losses[i] - threshold - excess[owners[i]] <= 0
        bound = threshold + probabilities @ excess / (1 - level)
    """
    width = first + 1 + len(probabilities)
    rows = losses.minus_columns(first).minus_columns(first + 1 + owners, width)
    # A tail thinner than a scenario lies inside it, so no weight need exceed one.
    excess_weights = np.minimum(probabilities / (1 - level), 1.0)
    bound = Functions.affine(np.concatenate([np.zeros(first), [1.0], excess_weights]))
    return RiskEpigraph(np.append(-np.inf, np.zeros(len(probabilities))), rows, bound)


@dataclass(frozen=True, eq=False)
class Risk:
    """A first-stage column that stands for a risk measure of a loss.

    Attributes:
        name: What messages call it, such as "cvar in Objective 'cost'".
        column: Its index in x.
        rows: A scenario's loss is the largest of these rows.
        measure: The risk measure.
        direction: 1 if the model only gains when the column falls, so that the column may be any upper
            bound on the risk. -1 for the opposite, and 0 if it must be exact. Only an expectation's
            direction can be other than 1.
        multiple: With recourse, the loss is `multiple` times the recourse cost, plus `rest`.
        rest: The part of the loss without recourse variables, or None if the whole loss is without them.
    """

    name: str
    column: int
    rows: Rows
    measure: RiskMeasure
    direction: int = 1
    multiple: float = 0.0
    rest: Rows | None = None

    @property
    def is_mean(self) -> bool:
        return self.measure.is_mean

    @property
    def is_nested(self) -> bool:
        return self.measure.is_nested

    @property
    def is_cvar(self) -> bool:
        return self.measure.tail_level is not None

    @property
    def level(self) -> float:
        """The level of a CVaR. A method that asks for that of any other measure refuses the model."""
        if self.measure.tail_level is None:
            raise Refusal(f"works on the tail of a cvar, and the {self.name} is not one")
        return self.measure.tail_level
