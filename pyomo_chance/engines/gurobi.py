"""Gurobi, an optional engine for linear, mixed-integer and mixed-integer quadratic programs."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, SolverUnavailableError, Status, StopSolve, tolerances as tol
from ..program import Functions, Problem
from ..program.quadratic import hessian
from .capabilities import Capability
from .engine_settings import EngineSettings
from .interface import Engine, guarded
from .linear import LinearSession
from .solution import Solution
from .tree import Oracle, TreeOptions, violated_cuts

_thread_state = threading.local()


class GurobiEngine(Engine):
    """Gurobi through gurobipy. It lacks THREADS, as a model belongs to the environment of one thread."""

    name = "gurobi"
    package = "gurobipy"
    remedy = "Run `pip install gurobipy`, or leave the option out to use HiGHS."
    options = ("lp_solver", "mip_solver")
    capabilities = frozenset(
        {
            Capability.LP,
            Capability.MIP,
            Capability.MIQP,
            Capability.LAZY_CUTS,
            Capability.BASES,
            Capability.RAYS,
            Capability.INTERRUPTION,
        }
    )

    def accepts(self, capability: Capability, problem: Problem) -> bool:
        return capability is not Capability.LAZY_CUTS or problem.is_linear

    def open_linear(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> LinearSession:
        return GurobiSession(problem, settings, checked)

    def solve_miqp(self, problem: Problem, settings: EngineSettings) -> Solution:
        session = GurobiSession(problem.linear_part().with_costs(0.0), settings)
        quadratic_rows, _ = problem.nonlinear_inequalities()
        session.add_quadratic_parts(quadratic_rows, problem.objective)
        return session.solve().restated_for(problem)

    def search_tree(
        self, problem: Problem, oracle: Oracle, settings: EngineSettings, options: TreeOptions
    ) -> Solution:
        """Search with the lazy rows as ordinary ones, and ask the oracle only at integer points."""
        session = GurobiSession(problem.with_rows(options.lazy_rows), settings)
        return session.solve_with_lazy_cuts(oracle, options.cutoff)


class GurobiSession(LinearSession):
    """A program in a Gurobi model.

    Each row is written as `a @ x - slack == 0` with the row's bounds on the slack, so that both can change.
    """

    capabilities = GurobiEngine.capabilities

    def __init__(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> None:
        self._gurobipy = GurobiEngine.library()
        self._model = self._gurobipy.Model(env=_environment())
        parameters = self._model.Params
        parameters.InfUnbdInfo = int(checked)
        parameters.Seed = settings.retry
        parameters.Presolve = -1 if settings.presolves(problem) else 0
        parameters.FeasibilityTol = tol.SIMPLEX
        parameters.OptimalityTol = tol.SIMPLEX
        parameters.IntFeasTol = tol.MIP_FEASIBILITY
        parameters.MIPGap = settings.rel_gap
        parameters.MIPGapAbs = tol.ABSOLUTE_GAP
        self._callback: Callable[[Any, int], None] | None = None
        self._columns: list[Any] = []
        self._rows: list[tuple[Any, Any]] = []  # Each has a constraint and its slack variable.
        with guarded("Gurobi"):
            super().__init__(problem, settings, checked)
        for column in np.flatnonzero(problem.integer):
            self._columns[column].VType = "I"

    @guarded("Gurobi")
    def add_quadratic_parts(self, rows: Functions, objective: Functions) -> None:
        """Add quadratic rows `<= 0` and set a quadratic objective. Neither is scaled by the session."""
        for i in range(len(rows)):
            self._model.addConstr(self._quadratic_expression(rows.take(np.array([i]))) <= 0)
        self._model.setObjective(self._quadratic_expression(objective))

    def _quadratic_expression(self, function: Functions) -> Any:
        x = self._gurobipy.MVar.fromlist(self._columns)
        affine_part = function.tangents(np.zeros(function.width))
        quadratic_part = x @ sp.csr_matrix(hessian(function) / 2) @ x
        return quadratic_part + affine_part.linear.toarray()[0] @ x + affine_part.constant[0]

    def solve_with_lazy_cuts(self, oracle: Oracle, cutoff: float) -> Solution:
        """Solve, and add the oracle's violated cuts at each integer point."""
        constants = self._gurobipy.GRB
        errors: list[BaseException] = []

        def callback(model: Any, where: int) -> None:
            if where != constants.Callback.MIPSOL or errors:
                return
            try:
                point = np.array(model.cbGetSolution(self._columns))
                self._add_lazy_cuts(model, violated_cuts(oracle(point).cuts, point))
            except BaseException as error:  # Gurobi would swallow it and accept the point.
                errors.append(error)
                model.terminate()

        self._model.Params.Cutoff = min(cutoff * self._cost_scale, constants.INFINITY)
        self._model.Params.LazyConstraints = 1
        self._callback = callback
        clock = self.settings.clock
        was_interrupted = clock.interrupted
        solution = self.solve()
        if not errors:
            return solution
        clock.interrupted = was_interrupted  # Gurobi reports our own stop as if it were the user's.
        if not isinstance(errors[0], StopSolve):
            raise errors[0]
        return Solution(Status.STOPPED)  # Gurobi may have accepted the point that the oracle was judging.

    def _add_lazy_cuts(self, model: Any, cuts: Functions) -> None:
        matrix = cuts.linear
        for i, constant in enumerate(cuts.constant.tolist()):
            entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
            variables = [self._columns[j] for j in matrix.indices[entries]]
            with guarded("Gurobi"):
                model.cbLazy(self._gurobipy.LinExpr(matrix.data[entries].tolist(), variables) <= -constant)

    @guarded("Gurobi")
    def _run(self) -> Solution | None:
        """Optimise within the time that remains."""
        model = self._model
        constants = self._gurobipy.GRB
        clock = self.settings.clock
        model.Params.TimeLimit = min(clock.remaining, constants.INFINITY)
        try:
            model.optimize(self._callback)
        except self._gurobipy.GurobiError as error:
            if error.errno in (constants.Error.NO_LICENSE, constants.Error.SIZE_LIMIT_EXCEEDED):
                raise _licence_error(error) from error
            raise
        if model.Status in (constants.INF_OR_UNBD, constants.UNBOUNDED):
            return None
        clock.interrupted |= model.Status == constants.INTERRUPTED
        statuses = {
            constants.OPTIMAL: Status.OPTIMAL,
            constants.INFEASIBLE: Status.INFEASIBLE,
            constants.CUTOFF: Status.INFEASIBLE,
            constants.TIME_LIMIT: Status.STOPPED,
            constants.INTERRUPTED: Status.STOPPED,
        }
        return self._read_solution(statuses.get(model.Status, Status.FAILED))

    def _read_solution(self, status: Status) -> Solution:
        """The result of the last run. Only a search has a point and a bound when it is stopped."""
        model = self._model
        has_searched = model.IsMIP and status in (Status.OPTIMAL, Status.STOPPED)
        bound = -math.inf
        if has_searched and abs(model.ObjBound) < tol.DIVERGED_SIZE:
            bound = model.ObjBound
        has_point = status is Status.OPTIMAL or (has_searched and model.SolCount)
        if not has_point:
            return Solution(status, bound=bound)
        x = np.array(model.getAttr("X", self._columns))
        values = np.array([slack.X for _, slack in self._rows])
        if model.IsMIP or model.IsQCP:
            return Solution(status, x, model.ObjVal, bound, 0 * values, values, has_duals=False)
        duals = -np.array([row.Pi for row, _ in self._rows])
        return Solution(status, x, model.ObjVal, model.ObjVal, duals, values)

    def _dual_ray(self) -> Floats | None:
        try:
            return np.array([row.FarkasDual for row, _ in self._rows])
        except (AttributeError, self._gurobipy.GurobiError):  # There is no ray if presolve has decided.
            return None

    def _basis(self) -> Ints:
        # The status 0 means basic. A row counts as basic if its constraint or its slack variable is.
        rows = [-1 - i for i, (row, slack) in enumerate(self._rows) if row.CBasis == 0 or slack.VBasis == 0]
        columns = [j for j, variable in enumerate(self._columns) if variable.VBasis == 0]
        return np.array(rows[::-1] + columns, dtype=np.intp)

    @guarded("Gurobi")
    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        count = len(lower)
        slacks = self._model.addMVar(count, lb=lower, ub=upper).tolist()
        matrix = sp.csr_array((values, columns, starts), shape=(count, len(self._columns)))
        matrix = sp.csr_matrix(sp.hstack([matrix, -sp.eye_array(count)]))
        variables = self._gurobipy.MVar.fromlist(self._columns + slacks)
        rows = self._model.addMConstr(matrix, variables, "=", np.zeros(count)).tolist()
        self._rows.extend(zip(rows, slacks, strict=True))

    def _delete_rows(self, rows: Ints) -> None:
        self._model.update()
        for i in rows[::-1]:
            self._model.remove(list(self._rows.pop(i)))

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        slacks = [self._rows[i][1] for i in rows]
        self._set_variable_bounds(slacks, lower, upper)

    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        constraint, _ = self._rows[row]
        self._model.chgCoeff(constraint, self._columns[column], value)

    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        self._columns.extend(self._model.addMVar(len(lower), lb=lower, ub=upper).tolist())

    def _set_bounds(self) -> None:
        self._set_variable_bounds(self._columns, self.lower, self.upper)

    def _set_variable_bounds(self, variables: list[Any], lower: Floats, upper: Floats) -> None:
        self._model.update()
        self._model.setAttr("LB", variables, lower.tolist())
        self._model.setAttr("UB", variables, upper.tolist())

    def _set_costs(self, costs: Floats, offset: float) -> None:
        self._model.setObjective(self._gurobipy.LinExpr(costs.tolist(), self._columns) + offset)


def _environment() -> Any:
    """The calling thread's environment. Each one holds a licence, so the models of a thread share it."""
    if getattr(_thread_state, "process", None) != os.getpid():
        gurobipy = GurobiEngine.library()
        try:
            _thread_state.environment = gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            raise _licence_error(error) from error
        _thread_state.process = os.getpid()
    return _thread_state.environment


def _licence_error(error: Exception) -> SolverUnavailableError:
    return SolverUnavailableError(
        f"Gurobi's licence does not cover this solve ({error}). Use a full licence, or leave "
        "lp_solver and mip_solver out to use HiGHS."
    )
