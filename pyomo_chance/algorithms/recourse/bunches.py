"""The general recourse solver, which takes integer and nonconvex stages too.

It gives an engine a *bunch* of scenarios at a time as one problem, as in (2.5.1) of Kůdela, "Advanced
Decomposition Methods in Stochastic Convex Optimization".
"""

from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, Status
from ...core.arrays import chunk_slices
from ...engines import Settings
from ...engines.scaling import row_scales
from ...program import Problem, RecourseCopies, Stage, Table
from ..deterministic.solving import solve_unknown_convexity
from .base import COST_BY_STATUS, Batch, StageSolver

# By default, a bunch of continuous scenarios has about this many variables.
VARIABLES_PER_BUNCH = 3000


class BunchedRecourse(StageSolver):
    """Solves any recourse with the engine that fits it.

    Args:
        bunch_size: The number of scenarios in a bunch. For integer recourse the default is one.
    """

    def __init__(self, stage: Stage, table: Table, settings: Settings, bunch_size: int | None = None) -> None:
        super().__init__(stage, table, settings)
        if bunch_size:
            self._bunch_size = bunch_size
        elif stage.integer.any():
            self._bunch_size = 1
        else:
            self._bunch_size = max(VARIABLES_PER_BUNCH // stage.num_recourse, 1)

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        """Solve bunch after bunch. One without a solution is halved until the scenario at fault is found."""
        size = features.shape[1]
        batch = Batch.unsolved(self.stage, size)
        if slack is None:
            slack = np.zeros(size)
        # This is a stack, so the next bunch is the last.
        pending = [np.arange(part.start, part.stop) for part in chunk_slices(size, self._bunch_size)][::-1]
        while pending:
            bunch = pending.pop()
            failure = self._solve_bunch(features, x, bunch, slack[bunch], batch)
            if failure is not None and len(bunch) > 1:
                pending += np.array_split(bunch, 2)[::-1]
            elif failure is Status.INFEASIBLE and not self.stage.integer.any():
                break
        return batch

    def _solve_bunch(
        self, features: Floats, x: Floats, bunch: Ints, slack: Floats, batch: Batch
    ) -> Status | None:
        """Solve one bunch into the batch. Return None if it has a solution, and else the engine's status."""
        stage = self.stage
        x = x[: stage.num_first_stage]
        copies = RecourseCopies(stage, bunch, stage.num_first_stage)
        # Each function is one row of the stage, in the scenario at one position of the bunch.
        position, row = np.divmod(np.arange(len(bunch) * len(stage.rows)), len(stage.rows))
        functions = copies.place(stage.rows.instantiate(features, bunch[position], row), position)
        is_cost = row == 0
        constraint_rows = np.flatnonzero(~is_cost)
        constraints = functions.take(constraint_rows)
        upper = slack[position[constraint_rows]] / row_scales(constraints)
        lower = np.where(stage.is_equality[row[constraint_rows]], -upper, -np.inf)
        problem = copies.with_columns(Problem.box(x, x)).with_rows(constraints, lower, upper)

        solution = solve_unknown_convexity(
            replace(problem, objective=functions.weighted_sum(is_cost.astype(float))), self.settings
        )
        self.engine_solves += 1
        if not solution.raise_if_stopped().has_point:
            batch.costs[bunch] = np.nan
            if len(bunch) == 1:
                batch.costs[bunch] = COST_BY_STATUS.get(solution.status, np.nan)
            return solution.status

        duals = np.vstack([np.ones(len(bunch)), solution.duals.reshape(len(bunch), -1).T])
        # Duals that no engine has set, or that belong to no optimum, would give false cuts.
        if not solution.has_duals or solution.status is Status.FEASIBLE:
            duals[1:] = np.nan
        gaps = None
        if stage.integer.any():
            gaps = np.full(len(bunch), max(solution.cost - solution.bound, 0.0))
        costs = functions.values(solution.x)[is_cost]
        batch.fill(bunch, Batch(costs, solution.x[copies.columns].T, duals, gaps=gaps))
        return None
