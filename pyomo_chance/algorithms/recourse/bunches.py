"""Any recourse, integer or nonconvex too, by an engine: several scenarios in one problem (2.5.1)."""

from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, Status
from ...core.arrays import slices
from ...engines import Settings
from ...engines.scaling import row_scales
from ...program import Copies, Problem, Stage, Table
from ..deterministic.solving import solve_any
from .base import COST_OF, Batch, StageSolver

_BUNCH_VARIABLES = 3000


class BunchedRecourse(StageSolver):
    def __init__(self, stage: Stage, table: Table, settings: Settings, size: int | None = None) -> None:
        super().__init__(stage, table, settings)
        self._size = size or (1 if stage.integer.any() else max(_BUNCH_VARIABLES // stage.count, 1))

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        size = features.shape[1]
        batch, slack = Batch.unsettled(self.stage, size), np.zeros(size) if slack is None else slack
        stack = [np.arange(part.start, part.stop) for part in slices(size, self._size)][::-1]
        while stack:
            bunch = stack.pop()
            status = self._solve_bunch(features, x, bunch, slack[bunch], batch)
            if status is not None and len(bunch) > 1:  # Halving finds the scenario at fault.
                stack += np.array_split(bunch, 2)[::-1]
            elif status is Status.INFEASIBLE and not self.stage.integer.any():
                break
        return batch

    def _solve_bunch(
        self, features: Floats, x: Floats, bunch: Ints, slack: Floats, batch: Batch
    ) -> Status | None:
        """Fill in the batch and return None, or else return the status that kept it from that."""
        stage, height, x = self.stage, len(self.stage.rows), x[: self.stage.first]
        copies = Copies(stage, bunch, stage.first)
        position, row = np.divmod(np.arange(len(bunch) * height), height)
        functions = copies.place(stage.rows.instantiate(features, bunch[position], row), position)
        problem, rows = copies.with_columns(Problem.box(x, x)), np.flatnonzero(row)
        constraints = functions.take(rows)
        loose = slack[position[rows]] / row_scales(constraints)
        problem = problem.with_rows(constraints, np.where(stage.equal[row[rows]], -loose, -np.inf), loose)
        found = solve_any(replace(problem, objective=functions.total(1.0 * (row == 0))), self.settings)
        self.engine_solves += 1
        if not found.unless_stopped().has_point:
            batch.costs[bunch] = COST_OF.get(found.status, np.nan) if len(bunch) == 1 else np.nan
            return found.status
        # Multipliers that no engine has set, or that belong to no optimum, would give false cuts.
        known = found.has_duals and found.status is not Status.FEASIBLE
        duals = np.vstack(
            [np.ones(len(bunch)), found.duals.reshape(len(bunch), -1).T * (1.0 if known else np.nan)]
        )
        gaps = np.full(len(bunch), max(found.cost - found.bound, 0.0)) if stage.integer.any() else None
        costs = functions.values(found.x)[row == 0]
        batch.fill(bunch, Batch(costs, found.x[copies.columns].T, duals, gaps=gaps))
        return None
