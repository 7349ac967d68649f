"""The interface of the recourse solvers, and the arrays in which they return their solutions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...core import Floats, Ints, Status
from ...engines import Settings
from ...program import Stage, Table
from ...program.pointwise import Pointwise

# A scenario's cost after a solve without a point. After any other such status, the scenario is unsolved.
COST_BY_STATUS = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}


@dataclass
class Batch:
    """The recourse solutions of some scenarios. The last axis of each array is the scenario.

    Attributes:
        costs: The optimal cost: +inf if infeasible, -inf if unbounded, and NaN if unsolved.
        y: The value of each recourse variable.
        duals: The dual of each of the stage's rows. That of row 0, the cost, is 1.
        perspective: For the perspective relaxation, an array of the shape (3, variables, scenarios). For each
            variable it has what its perspective adds to the cost, the column of its switch, and the cost's
            slope in that switch beyond what the duals give.
        gaps: How far the cost of an integer recourse may be above the minimum.
    """

    costs: Floats
    y: Floats
    duals: Floats
    perspective: Floats | None = None
    gaps: Floats | None = None

    @staticmethod
    def unsolved(stage: Stage, size: int) -> Batch:
        """Return a batch for `size` scenarios of a stage, none of which is solved yet."""
        return Batch.empty(len(stage.rows), stage.num_recourse, size)

    @staticmethod
    def empty(num_rows: int, num_variables: int, size: int) -> Batch:
        """Return a batch of `size` unsolved problems. `num_rows` includes the cost."""
        duals = np.zeros((num_rows, size))
        duals[0] = 1.0
        return Batch(np.full(size, np.nan), np.zeros((num_variables, size)), duals)

    def fill(self, positions: Ints, part: Batch) -> None:
        """Copy the solutions of `part` to these positions."""
        self.costs[positions] = part.costs
        self.y[:, positions] = part.y
        self.duals[:, positions] = part.duals
        if part.gaps is not None:
            if self.gaps is None:
                self.gaps = np.zeros(len(self.costs))
            self.gaps[positions] = part.gaps
        if part.perspective is not None:
            if self.perspective is None:
                self.perspective = np.zeros((3, *self.y.shape))
            self.perspective[..., positions] = part.perspective
        elif self.perspective is not None:
            self.perspective[..., positions] = 0.0


class StageSolver(ABC):
    """Solves the second stage for a given first stage x, in many scenarios at once.

    Attributes:
        stage: The second stage.
        table: Its rows with the data of the scenarios.
        pointwise: Evaluates these rows with each scenario's own recourse values.
        engine_solves: How many problems have been passed to an engine.
    """

    def __init__(self, stage: Stage, table: Table, settings: Settings) -> None:
        self.stage = stage
        self.table = table
        self.settings = settings
        self.pointwise = Pointwise(stage.rows, stage.num_first_stage)
        self.engine_solves = 0

    @abstractmethod
    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        """Solve some scenarios. After the first infeasible one, the rest may be left unsolved.

        Args:
            features: The scenarios' random data, with the shape (features, scenarios).
            x: The first stage.
            slack: How far to loosen each scenario's constraints, relative to their scale.
        """

    def solve_warm(self, scenarios: Ints, features: Floats, x: Floats) -> Batch:
        """Solve the scenarios with these numbers. A solver may start each one where it last ended."""
        return self.solve(features, x)
