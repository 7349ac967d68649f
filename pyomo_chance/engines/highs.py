"""HiGHS, the default engine for linear and mixed-integer linear programs."""

import math
import os
import threading
from typing import Any

import highspy
import numpy as np

from ..core import EngineError, Floats, Ints, Status, StopSolve, tolerances as tol
from ..program import Problem
from .capabilities import Capability
from .engine_settings import EngineSettings
from .interface import Engine
from .linear import LinearSession
from .solution import Solution
from .watching import watched

ModelStatus = highspy.HighsModelStatus

# The model statuses that settle a solve. After any other, it is repeated from a cold start.
STATUS_OF_MODEL = {
    ModelStatus.kOptimal: Status.OPTIMAL,
    ModelStatus.kInfeasible: Status.INFEASIBLE,
    ModelStatus.kUnbounded: Status.UNBOUNDED,
    ModelStatus.kTimeLimit: Status.STOPPED,
    ModelStatus.kInterrupt: Status.STOPPED,
}

# With more nonzeros, a linear program may run for long between two looks at the clock, so it is watched.
MAX_UNWATCHED_LP_NONZEROS = 50_000

# The same limit for a mixed-integer program.
MAX_UNWATCHED_MIP_NONZEROS = 2000

# `threads` is left alone: setting it after any other HiGHS solve in the process makes run() fail.
OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": tol.SIMPLEX,
    "dual_feasibility_tolerance": tol.SIMPLEX,
    "mip_feasibility_tolerance": tol.MIP_FEASIBILITY,
    "simplex_strategy": 0,  # HiGHS then takes primal or dual, whichever suits the warm basis.
    "mip_abs_gap": tol.ABSOLUTE_GAP,
    "small_matrix_value": tol.SMALLEST_COEFFICIENT,
}

if hasattr(os, "register_at_fork"):
    # A forked process inherits the scheduler of HiGHS without its threads, and would wait for them for ever.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class HighsEngine(Engine):
    """HiGHS through highspy. It has no working lazy cuts."""

    name = "highs"
    package = "highspy"
    remedy = "Run `pip install highspy`."
    options = ("lp_solver", "mip_solver")
    capabilities = frozenset(
        {
            Capability.LP,
            Capability.MIP,
            Capability.BASES,
            Capability.RAYS,
            Capability.INTERRUPTION,
            Capability.THREADS,
        }
    )
    is_default = True

    def open_linear(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> LinearSession:
        return HighsSession(problem, settings, checked)


class HighsSession(LinearSession):
    """A linear or mixed-integer linear program in an instance of HiGHS."""

    capabilities = HighsEngine.capabilities
    # The result of a solve that has to be abandoned. A watched search stores each better solution here.
    _result_if_abandoned = Solution(Status.STOPPED)

    def __init__(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> None:
        self._highs: Any = highspy.Highs()
        self._has_time_limit = False
        self._set_options(**OPTIONS, mip_rel_gap=float(settings.rel_gap), random_seed=settings.retry)
        super().__init__(problem, settings, checked)
        integer_columns = np.flatnonzero(problem.integer)
        self._is_mip = bool(len(integer_columns))
        if self._is_mip:
            presolve = "on" if settings.presolves(problem) else "off"
            self._set_options(presolve=presolve)
            kinds = np.ones(len(integer_columns), np.uint8)
            _check(self._highs.changeColsIntegrality(len(integer_columns), integer_columns, kinds))

    def _set_options(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise RuntimeError(f"HiGHS refused the option {name}={value!r}.")

    def expect_changes(self) -> None:
        # Devex pricing, as steepest-edge weights would be computed anew after each change.
        self._set_options(simplex_dual_edge_weight_strategy=1)

    def _run(self) -> Solution | None:
        """Solve from the last basis, and again from a cold start if the result is doubtful."""
        try:
            model_status = self._run_once()
            # A warm start can fail, and presolve or tight tolerances can misjudge a feasible problem.
            is_infeasible_lp = model_status == ModelStatus.kInfeasible and not self._is_mip
            if model_status not in STATUS_OF_MODEL or is_infeasible_lp:
                model_status = self._run_cold()
            return self._read_solution(model_status)
        except StopSolve:
            self._highs = _Abandoned()
            return self._result_if_abandoned

    def _run_once(self) -> ModelStatus:
        """Run HiGHS within the time that remains."""
        highs = self._highs
        self._update_time_limit()
        max_nonzeros = MAX_UNWATCHED_MIP_NONZEROS if self._is_mip else MAX_UNWATCHED_LP_NONZEROS
        is_long = highs.getNumNz() > max_nonzeros
        if is_long or self._is_mip:
            status = self._run_with_callbacks(is_long)
        else:
            status = highs.run()
        if status == highspy.HighsStatus.kError:
            return ModelStatus.kSolveError
        return highs.getModelStatus()

    def _update_time_limit(self) -> None:
        """Pass the remaining time to HiGHS, unless there neither is nor was a limit."""
        time_limit = self.settings.clock.remaining
        if time_limit == math.inf and not self._has_time_limit:
            return
        if not self._is_mip:
            # For linear programs HiGHS counts the time of all runs of an instance together.
            time_limit += self._highs.getRunTime()
        self._set_options(time_limit=time_limit)
        self._has_time_limit = time_limit < math.inf

    def _run_with_callbacks(self, is_long: bool) -> highspy.HighsStatus:
        """Run HiGHS so that Ctrl-C interrupts it. A long run is also watched, and may be abandoned."""
        highs = self._highs
        clock = self.settings.clock
        asked_to_stop = threading.Event()
        if self._is_mip:
            callbacks = [highs.cbMipInterrupt]
        else:
            callbacks = [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        for callback in callbacks:
            callback.subscribe(lambda event: event.interrupt(clock.interrupted or asked_to_stop.is_set()))
        if is_long and self._is_mip:
            highs.cbMipImprovingSolution.subscribe(self._keep_incumbent)
            callbacks.append(highs.cbMipImprovingSolution)
        if is_long:
            status = watched(highs.run, clock, asked_to_stop.set)
        else:
            status = highs.run()
        for callback in callbacks:
            callback.clear()
        return status

    def _keep_incumbent(self, event: Any) -> None:
        """Store a better solution of a search, in case that search has to be abandoned."""
        progress = event.data_out
        x = np.array(progress.mip_solution)
        cost = progress.objective_function_value
        bound = _finite_bound(progress.mip_dual_bound)
        zeros = np.zeros(len(self._row_scales))
        self._result_if_abandoned = Solution(Status.STOPPED, x, cost, bound, zeros, zeros, has_duals=False)

    def _run_cold(self) -> ModelStatus:
        """Solve from scratch: first without presolve, then with it and with looser tolerances."""
        for presolve, tolerance in (("off", tol.SIMPLEX), ("on", tol.FALLBACK)):
            self._highs.clearSolver()
            # The primal simplex method can give up one pivot short of the optimum, so this is the dual one.
            self._set_options(presolve=presolve, simplex_strategy=1)
            self._set_options(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance)
            model_status = self._run_once()
            if model_status in STATUS_OF_MODEL:
                break
        self._set_options(**OPTIONS, presolve="choose")
        return model_status

    def _read_solution(self, model_status: ModelStatus) -> Solution | None:
        """The result of the last run, or None if it may be either infeasible or unbounded."""
        if model_status == ModelStatus.kUnboundedOrInfeasible:
            return None
        status = STATUS_OF_MODEL.get(model_status, Status.FAILED)
        if not self._is_mip:
            return self._read_lp_solution(status)
        if status is Status.UNBOUNDED:
            return None
        return self._read_mip_solution(status)

    def _read_lp_solution(self, status: Status) -> Solution:
        """The result of a continuous program, which has a point only if it is optimal."""
        if status is not Status.OPTIMAL:
            return Solution(status)
        result = self._highs.getSolution()
        cost = self._highs.getObjectiveValue()
        if not (result.value_valid and result.dual_valid):
            return Solution(Status.FAILED)
        duals = -_to_array(result.row_dual)
        return Solution(status, _to_array(result.col_value), cost, cost, duals, _to_array(result.row_value))

    def _read_mip_solution(self, status: Status) -> Solution:
        """The result of a search, which may have a point and a bound even if it was stopped."""
        if status not in (Status.OPTIMAL, Status.STOPPED):
            return Solution(status)
        info = self._highs.getInfo()
        bound = _finite_bound(info.mip_dual_bound)
        if info.primal_solution_status != int(highspy.SolutionStatus.kSolutionStatusFeasible):
            return Solution(status, bound=bound)
        result = self._highs.getSolution()
        x = np.array(result.col_value)
        values = np.array(result.row_value)
        return Solution(status, x, info.objective_function_value, bound, 0 * values, values, has_duals=False)

    def _dual_ray(self) -> Floats | None:
        status, has_ray, ray = self._highs.getDualRay()
        if not has_ray or status == highspy.HighsStatus.kError:
            return None
        return np.array(ray)

    def _basis(self) -> Ints:
        status, basic = self._highs.getBasicVariables()
        if status == highspy.HighsStatus.kError:
            return np.zeros(0, dtype=np.intp)
        return np.sort(basic)

    def save_basis(self) -> highspy.HighsBasis:
        return self._highs.getBasis()

    def load_basis(self, saved: highspy.HighsBasis, copies: int = 1) -> None:
        basis = saved
        if copies > 1:
            basis = highspy.HighsBasis()
            basis.col_status = saved.col_status * copies
            basis.row_status = saved.row_status * copies
            basis.valid = True
            basis.alien = False
        self._highs.setBasis(basis)

    def num_pivots(self) -> int:
        return int(self._highs.getInfoValue("simplex_iteration_count")[1])

    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        _check(self._highs.addRows(len(lower), lower, upper, len(values), starts[:-1], columns, values))

    def _delete_rows(self, rows: Ints) -> None:
        _check(self._highs.deleteRows(len(rows), rows))

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        _check(self._highs.changeRowsBounds(len(rows), rows, lower, upper))

    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        _check(self._highs.changeCoeff(row, column, value))

    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        _check(self._highs.addVars(len(lower), lower, upper))

    def _set_bounds(self) -> None:
        count = len(self.lower)
        _check(self._highs.changeColsBounds(count, np.arange(count), self.lower, self.upper))

    def _set_costs(self, costs: Floats, offset: float) -> None:
        _check(self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs))
        _check(self._highs.changeObjectiveOffset(offset))


class _Abandoned:
    """Takes the place of a HiGHS instance that is still running. Any use of it raises `StopSolve`."""

    def __getattr__(self, name: str) -> Any:
        raise StopSolve


def _check(status: highspy.HighsStatus) -> None:
    """Raise an `EngineError` if HiGHS has refused a change of the model."""
    if status == highspy.HighsStatus.kError:
        raise EngineError("HiGHS takes no coefficient above 1e15, and no right-hand side above 1e20.")


def _finite_bound(bound: float) -> float:
    return bound if math.isfinite(bound) else -math.inf


def _to_array(values: list[float]) -> Floats:
    return np.fromiter(values, float, len(values))
