"""Gurobi, as a named alternative for linear, mixed-integer and mixed-integer quadratic programs."""

import math
import os
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, SolverUnavailableError, Status, Stop, tolerances as tol
from ..program import Functions, Problem
from ..program.quadratic import hessian
from .base import Settings, Solution, guarded, library
from .linear import LinearSession

_local = threading.local()


def _environment() -> Any:
    """Each environment holds a licence, and is for one thread. So a thread's models share one."""
    if getattr(_local, "process", None) != os.getpid():
        gp = library("gurobi")
        try:
            _local.environment, _local.process = gp.Env(params={"OutputFlag": 0}), os.getpid()
        except gp.GurobiError as error:
            raise _unlicensed(error) from error
    return _local.environment


class Gurobi(LinearSession):
    """Each row is `a @ x - s == 0` with the row's bounds on s, so that both sides can change."""

    def __init__(self, problem: Problem, settings: Settings, checked: bool = False) -> None:
        self._gp = library("gurobi")
        self._model = self._gp.Model(env=_environment())
        options = self._model.Params
        options.InfUnbdInfo, options.Seed, options.Presolve = (
            int(checked),
            settings.retry,
            -int(settings.presolves(problem)),
        )
        options.FeasibilityTol = options.OptimalityTol = tol.SIMPLEX
        options.IntFeasTol, options.MIPGap, options.MIPGapAbs = tol.TREE, settings.rel_gap, tol.ABSOLUTE_GAP
        self.callback: Any = None
        self._columns: list[Any] = []
        self._rows: list[tuple[Any, Any]] = []
        with guarded("Gurobi"):
            super().__init__(problem, settings, checked)
        for column in np.flatnonzero(problem.integer):
            self._columns[column].VType = "I"

    @guarded("Gurobi")
    def _run(self) -> Solution | None:
        model, codes = self._model, self._gp.GRB
        clock = self.settings.clock
        model.Params.TimeLimit = min(clock.remaining, codes.INFINITY)
        try:
            model.optimize(self.callback)
        except self._gp.GurobiError as error:
            if error.errno in (codes.Error.NO_LICENSE, codes.Error.SIZE_LIMIT_EXCEEDED):
                raise _unlicensed(error) from error
            raise
        if model.Status in (codes.INF_OR_UNBD, codes.UNBOUNDED):
            return None
        clock.interrupted |= model.Status == codes.INTERRUPTED
        status = {
            codes.OPTIMAL: Status.OPTIMAL,
            codes.INFEASIBLE: Status.INFEASIBLE,
            codes.CUTOFF: Status.INFEASIBLE,
            codes.TIME_LIMIT: Status.STOPPED,
            codes.INTERRUPTED: Status.STOPPED,
        }.get(model.Status, Status.FAILED)
        searched = model.IsMIP and status in (Status.OPTIMAL, Status.STOPPED)
        bound = model.ObjBound if searched and abs(model.ObjBound) < tol.FARTHEST else -math.inf
        if status is not Status.OPTIMAL and not (searched and model.SolCount):
            return Solution(status, bound=bound)
        x = np.array(model.getAttr("X", self._columns))
        values = np.array([slack.X for _, slack in self._rows])
        if model.IsMIP or model.IsQCP:
            return Solution(status, x, model.ObjVal, bound, 0 * values, values, False)
        duals = -np.array([row.Pi for row, _ in self._rows])
        return Solution(status, x, model.ObjVal, model.ObjVal, duals, values)

    def _dual_ray(self) -> Floats | None:
        try:
            return np.array([row.FarkasDual for row, _ in self._rows])
        except (AttributeError, self._gp.GurobiError):  # Its presolve has settled the matter.
            return None

    @guarded("Gurobi")
    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        count = len(lower)
        slacks = self._model.addMVar(count, lb=lower, ub=upper).tolist()
        matrix = sp.csr_array((values, columns, starts), shape=(count, len(self._columns)))
        matrix = sp.csr_matrix(sp.hstack([matrix, -sp.eye_array(count)]))
        variables = self._gp.MVar.fromlist(self._columns + slacks)
        rows = self._model.addMConstr(matrix, variables, "=", np.zeros(count)).tolist()
        self._rows.extend(zip(rows, slacks, strict=True))

    def basis(self) -> Ints:
        rows = [-1 - i for i, (row, slack) in enumerate(self._rows) if not (row.CBasis and slack.VBasis)]
        return np.array(rows[::-1] + [j for j, v in enumerate(self._columns) if not v.VBasis], dtype=np.intp)

    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        self._model.chgCoeff(self._rows[row][0], self._columns[column], value)

    def _delete_rows(self, rows: Ints) -> None:
        self._model.update()
        for i in rows[::-1]:
            self._model.remove(list(self._rows.pop(i)))

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._bound([self._rows[i][1] for i in rows], lower, upper)

    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        self._columns.extend(self._model.addMVar(len(lower), lb=lower, ub=upper).tolist())

    def _set_bounds(self) -> None:
        self._bound(self._columns, self.lower, self.upper)

    def _bound(self, variables: list[Any], lower: Floats, upper: Floats) -> None:
        self._model.update()
        self._model.setAttr("LB", variables, lower.tolist())
        self._model.setAttr("UB", variables, upper.tolist())

    def _set_costs(self, costs: Floats, offset: float) -> None:
        self._model.setObjective(self._gp.LinExpr(costs.tolist(), self._columns) + offset)

    def _quadratic(self, row: Functions) -> Any:
        origin, x = np.zeros(row.width), self._gp.MVar.fromlist(self._columns)
        tangent = row.tangents(origin)
        return x @ sp.csr_matrix(hessian(row) / 2) @ x + tangent.linear.toarray()[0] @ x + tangent.constant[0]


def solve_quadratic(problem: Problem, settings: Settings) -> Solution:
    """A mixed-integer problem whose objective and rows are at most quadratic."""
    session = Gurobi(problem.linear_part().with_costs(0.0), settings)
    sides = problem.curved_sides()[0]
    with guarded("Gurobi"):
        for i in range(len(sides)):
            session._model.addConstr(session._quadratic(sides.take(np.array([i]))) <= 0)
        session._model.setObjective(session._quadratic(problem.objective))
    found = session.solve()
    if not found.has_point:
        return found
    return replace(Solution.at(problem, found.status, found.x), bound=found.bound)


def solve_lazily(
    problem: Problem, settings: Settings, cuts_at: Callable[[Floats], Functions], cutoff: float
) -> Solution:
    """A mixed-integer linear problem, with rows `<= 0` that are asked for at each integer point."""
    session = Gurobi(problem, settings)
    errors: list[BaseException] = []
    gp, columns = session._gp, session._columns

    def callback(model: Any, where: int) -> None:
        if where == gp.GRB.Callback.MIPSOL and not errors:
            try:
                cuts = cuts_at(np.array(model.cbGetSolution(columns)))
                for i, constant in enumerate(cuts.constant.tolist()):
                    at = slice(*cuts.linear.indptr[i : i + 2])
                    used = [columns[j] for j in cuts.linear.indices[at]]
                    with guarded("Gurobi"):
                        model.cbLazy(gp.LinExpr(cuts.linear.data[at].tolist(), used) <= -constant)
            except BaseException as error:  # Gurobi would swallow it and accept the point.
                errors.append(error)
                model.terminate()

    session._model.Params.Cutoff = min(cutoff * session._weight, gp.GRB.INFINITY)
    session._model.Params.LazyConstraints, session.callback = 1, callback
    interrupted, found = settings.clock.interrupted, session.solve()
    for error in errors:
        settings.clock.interrupted = interrupted  # Gurobi takes our own stop for the user's.
        if not isinstance(error, Stop):
            raise error
        return Solution(Status.STOPPED)  # The point that was being judged may have been accepted.
    return found


def _unlicensed(error: Exception) -> SolverUnavailableError:
    return SolverUnavailableError(
        f"Gurobi's licence does not cover this solve ({error}). Use a full licence, or leave "
        "lp_solver and mip_solver out to use HiGHS."
    )
