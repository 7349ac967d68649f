"""What the recourse solvers share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core import Floats, Ints, Status
from ...engines import Settings
from ...program import Stage, Table
from ...program.pointwise import Pointwise

COST_OF = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}
"""A scenario's cost after a solve without a point. After any other status it is not settled."""


@dataclass
class Batch:
    """Answers for some scenarios, which are on the last axis.

    Attributes:
        costs: +inf if infeasible, -inf if unbounded, NaN if not settled.
        duals: The multiplier of each of the stage's rows; that of the cost row is 1.
        perspective: Three values for each variable: what its perspective adds to the cost, the column
            of its switch, and the cost's slope in that switch beyond what the duals give.
        gaps: How far the cost of an integer recourse may be above the least.
    """

    costs: Floats
    y: Floats
    duals: Floats
    perspective: Floats | None = None
    gaps: Floats | None = None

    @staticmethod
    def unsettled(stage: Stage, size: int) -> Batch:
        return Batch.empty(len(stage.rows), stage.count, size)

    @staticmethod
    def empty(height: int, count: int, size: int) -> Batch:
        duals = np.zeros((height, size))
        duals[0] = 1.0
        return Batch(np.full(size, np.nan), np.zeros((count, size)), duals)

    def fill(self, at: Ints, part: Batch) -> None:
        self.costs[at], self.y[:, at], self.duals[:, at] = part.costs, part.y, part.duals
        if part.gaps is not None:
            self.gaps = np.zeros(len(self.costs)) if self.gaps is None else self.gaps
            self.gaps[at] = part.gaps
        if self.perspective is None and part.perspective is not None:
            self.perspective = np.zeros((3, *self.y.shape))
        if self.perspective is not None:
            self.perspective[..., at] = 0.0 if part.perspective is None else part.perspective


class StageSolver(ABC):
    """Solves one stage for a given x in many scenarios.

    Attributes:
        engine_solves: How many problems were passed to an engine.
    """

    def __init__(self, stage: Stage, table: Table, settings: Settings) -> None:
        self.stage, self.table, self.settings = stage, table, settings
        self.pointwise = Pointwise(stage.rows, stage.first)
        self.engine_solves = 0

    def solve_again(self, scenarios: Ints, features: Floats, x: Floats) -> Batch:
        """As `solve`. A solver that is told the scenarios' numbers may start each where it last ended."""
        return self.solve(features, x)

    @abstractmethod
    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        """Solve the scenarios with these features. It may stop at the first infeasible one.

        `slack` is how far each scenario's rows are loosened, relative to their scale.
        """
