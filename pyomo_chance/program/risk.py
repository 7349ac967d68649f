"""Risk measures, which turn one loss for each scenario into a single number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..core import Floats, Ints, tolerances as tol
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
    def level(self) -> float:
        """The share of the scenarios that lie below a CVaR's tail."""
        assert isinstance(self.measure, CVaR)
        return self.measure.level
