"""Risk measures, which turn one loss for each scenario into a single number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import sums
from .rows import Rows
from .scenarios import Scenarios


class RiskMeasure(ABC):
    """A coherent risk measure is the mean loss under the worst of some reweightings of the scenarios.

    The weights that are worst for some losses therefore give a cut that is valid for all others.
    """

    name: ClassVar[str]

    @abstractmethod
    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        """The scenarios that count under the worst reweighting, and their weights, which sum to one."""

    def value(self, scenarios: Scenarios, losses: Floats) -> float:
        counted, weights = self.weights(scenarios, losses)
        return float(weights @ losses[counted])


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    name = "expectation"

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        return scenarios.counted, scenarios.mass[scenarios.counted] / scenarios.size


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean of the largest `1 - level` share of the losses, with a fractional last scenario."""

    name = "cvar"
    level: float

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        mass = scenarios.size * (1 - self.level)
        top = scenarios.worst(losses, mass)
        weights = np.diff(np.minimum(np.cumsum(scenarios.mass[top]), mass), prepend=0.0)
        used = weights > tol.NOISE * mass
        return top[used], weights[used] / weights[used].sum()


@dataclass(frozen=True)
class NestedCVaR(RiskMeasure):
    """Each node of the scenarios' tree mixes the mean and the CVaR of its children's values.

    Philpott and de Matos, "Dynamic Sampling Algorithms for Multi-Stage Stochastic Programs with Risk
    Aversion".
    """

    name = "nested_cvar"
    level: float
    weight: float

    def reweighted(self, parents: Ints, probabilities: Floats, values: Floats) -> Floats:
        """The worst weights for children with these probabilities, which sum to one for each parent."""
        order, tail = np.lexsort((-values, parents)), 1 - self.level
        own = probabilities[order]
        before = np.cumsum(own) - own
        before -= before[np.searchsorted(parents[order], parents[order])]
        weights: Floats = (1 - self.weight) * probabilities
        weights[order] += self.weight * np.clip(tail - before, 0.0, own) / tail
        return weights

    def weights(self, scenarios: Scenarios, losses: Floats) -> tuple[Ints, Floats]:
        values, total = losses[scenarios.counted], np.ones(len(scenarios.counted))
        at: Ints = np.arange(len(total))
        for parents, probabilities in scenarios.branches()[::-1]:
            weights = self.reweighted(parents, probabilities, values)
            values, total, at = sums(parents, weights * values), total * weights[at], parents[at]
        return scenarios.counted, total


@dataclass(frozen=True, eq=False)
class Risk:
    """A column of x that stands for a risk measure of the largest of some rows.

    Attributes:
        direction: 1 if the model only gains when the column falls, so that it may be any upper
            bound; -1 for the opposite; 0 if it must be exact. A CVaR's is always 1.
        multiple, rest: With recourse, the row is `multiple` times the recourse cost plus `rest`.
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
        return isinstance(self.measure, Expectation)

    @property
    def is_nested(self) -> bool:
        return isinstance(self.measure, NestedCVaR)

    @property
    def level(self) -> float:
        """The share of the scenarios that lie below a CVaR's tail."""
        assert isinstance(self.measure, CVaR)
        return self.measure.level
