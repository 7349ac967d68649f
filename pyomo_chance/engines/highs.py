"""HiGHS, for linear and mixed-integer linear programs."""

import math
import os
import threading
from typing import Any

import highspy
import numpy as np

from ..core import EngineError, Floats, Ints, Status, Stop, tolerances as tol
from ..program import Problem
from .base import Settings, Solution
from .linear import LinearSession
from .watching import watched

_MODEL = highspy.HighsModelStatus
_STATUS = {
    _MODEL.kOptimal: Status.OPTIMAL,
    _MODEL.kInfeasible: Status.INFEASIBLE,
    _MODEL.kUnbounded: Status.UNBOUNDED,
    _MODEL.kTimeLimit: Status.STOPPED,
    _MODEL.kInterrupt: Status.STOPPED,
}
_LONG_RUN, _LONG_SEARCH = 50_000, 2000
"""Nonzeros from which a linear and an integer program may run for long between two looks at the clock."""

# `threads` is left alone: setting it after any other HiGHS solve in the process makes run() fail.
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": tol.SIMPLEX,
    "dual_feasibility_tolerance": tol.SIMPLEX,
    "mip_feasibility_tolerance": tol.TREE,
    "simplex_strategy": 0,  # HiGHS then takes primal or dual, whichever suits the warm basis.
    "mip_abs_gap": tol.ABSOLUTE_GAP,
    "small_matrix_value": tol.SMALLEST_COEFFICIENT,
}


if hasattr(os, "register_at_fork"):
    # A forked process inherits the scheduler of HiGHS without its threads, and would wait for them for ever.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


def _checked(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise EngineError("HiGHS takes no coefficient above 1e15, and no right-hand side above 1e20.")


class _LeftBehind:
    """Stands for an instance that is still running, and that no call may reach any more."""

    def __getattr__(self, name: str) -> Any:
        raise Stop


class Highs(LinearSession):
    _latest, _has_limit = Solution(Status.STOPPED), False

    def __init__(self, problem: Problem, settings: Settings, checked: bool = False) -> None:
        self._highs: Any = highspy.Highs()
        self._set(**_OPTIONS, mip_rel_gap=float(settings.rel_gap), random_seed=settings.retry)
        super().__init__(problem, settings, checked)
        columns = np.flatnonzero(problem.integer)
        self._is_mip = bool(len(columns))
        if self._is_mip:
            self._set(presolve="on" if settings.presolves(problem) else "off")
            kinds = np.ones(len(columns), np.uint8)
            _checked(self._highs.changeColsIntegrality(len(columns), columns, kinds))

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise RuntimeError(f"HiGHS refused the option {name}={value!r}.")

    def expect_changes(self) -> None:
        # Steepest-edge weights would be computed anew after each change.
        self._set(simplex_dual_edge_weight_strategy=1)

    def _run(self) -> Solution | None:
        try:
            return self._solution(self._run_once())
        except Stop:
            self._highs = _LeftBehind()
            return self._latest

    def _solution(self, model_status: Any) -> Solution | None:
        highs = self._highs
        # A warm start can fail, and presolve or tight tolerances can misjudge a feasible problem.
        if model_status not in _STATUS or (model_status == _MODEL.kInfeasible and not self._is_mip):
            model_status = self._run_cold()
        if model_status in (_MODEL.kUnboundedOrInfeasible, _MODEL.kUnbounded if self._is_mip else None):
            return None
        status = _STATUS.get(model_status, Status.FAILED)
        if self._is_mip:
            return self._integer_solution(status)
        if status is not Status.OPTIMAL:
            return Solution(status)
        found, cost = highs.getSolution(), highs.getObjectiveValue()
        if not (found.value_valid and found.dual_valid):
            return Solution(Status.FAILED)
        x, duals, values = (
            np.fromiter(v, float, len(v)) for v in (found.col_value, found.row_dual, found.row_value)
        )
        return Solution(status, x, cost, cost, -duals, values)

    def _run_once(self) -> Any:
        highs, clock = self._highs, self.settings.clock
        if (remaining := clock.remaining) < math.inf or self._has_limit:
            # For linear programs HiGHS counts the time of all runs of an instance together.
            self._set(time_limit=remaining + (0.0 if self._is_mip else highs.getRunTime()))
            self._has_limit = remaining < math.inf
        is_long = highs.getNumNz() > (_LONG_SEARCH if self._is_mip else _LONG_RUN)
        status = self._run_with_callbacks(is_long) if is_long or self._is_mip else highs.run()
        return _MODEL.kSolveError if status == highspy.HighsStatus.kError else highs.getModelStatus()

    def _run_with_callbacks(self, is_long: bool) -> Any:
        highs, clock, asked = self._highs, self.settings.clock, threading.Event()
        callbacks = (
            [highs.cbMipInterrupt] if self._is_mip else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        )
        for callback in callbacks:
            callback.subscribe(lambda event: event.interrupt(clock.interrupted or asked.is_set()))
        if is_long and self._is_mip:
            callbacks.append(highs.cbMipImprovingSolution)
            callbacks[-1].subscribe(self._keep)
        status = watched(highs.run, clock, asked.set) if is_long else highs.run()
        for callback in callbacks:
            callback.clear()
        return status

    def _keep(self, event: Any) -> None:
        """Keep each better answer of a search, in case that has to be left behind."""
        found, rows = event.data_out, np.zeros(len(self._scales))
        bound = found.mip_dual_bound if math.isfinite(found.mip_dual_bound) else -math.inf
        x, cost = np.array(found.mip_solution), found.objective_function_value
        self._latest = Solution(Status.STOPPED, x, cost, bound, rows, rows, False)

    def _run_cold(self) -> Any:
        for tolerance in (tol.SIMPLEX, tol.FALLBACK):
            self._highs.clearSolver()
            # The primal simplex method can give up one pivot short of the optimum, so this is the dual one.
            self._set(presolve="off" if tolerance == tol.SIMPLEX else "on", simplex_strategy=1)
            self._set(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance)
            model_status = self._run_once()
            if model_status in _STATUS:
                break
        self._set(**_OPTIONS, presolve="choose")
        return model_status

    def _integer_solution(self, status: Status) -> Solution:
        if status not in (Status.OPTIMAL, Status.STOPPED):
            return Solution(status)
        info = self._highs.getInfo()
        bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else -math.inf
        if info.primal_solution_status != int(highspy.SolutionStatus.kSolutionStatusFeasible):
            return Solution(status, bound=bound)
        found = self._highs.getSolution()
        x, values = np.array(found.col_value), np.array(found.row_value)
        return Solution(status, x, info.objective_function_value, bound, 0 * values, values, False)

    def _dual_ray(self) -> Floats | None:
        status, found, ray = self._highs.getDualRay()
        return np.array(ray) if found and status != highspy.HighsStatus.kError else None

    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.addRows(len(lower), lower, upper, len(values), starts[:-1], columns, values))

    def basis(self) -> Ints:
        status, basic = self._highs.getBasicVariables()
        return np.sort(basic) if status != highspy.HighsStatus.kError else np.zeros(0, dtype=np.intp)

    def save_basis(self) -> Any:
        return self._highs.getBasis()

    def load_basis(self, saved: Any, copies: int = 1) -> None:
        if copies > 1:
            one, saved = saved, highspy.HighsBasis()
            saved.col_status, saved.row_status = one.col_status * copies, one.row_status * copies
            saved.valid, saved.alien = True, False
        self._highs.setBasis(saved)

    def pivots(self) -> int:
        return int(self._highs.getInfoValue("simplex_iteration_count")[1])

    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        _checked(self._highs.changeCoeff(row, column, value))

    def _delete_rows(self, rows: Ints) -> None:
        _checked(self._highs.deleteRows(len(rows), rows))

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.changeRowsBounds(len(rows), rows, lower, upper))

    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.addVars(len(lower), lower, upper))

    def _set_bounds(self) -> None:
        count = len(self.lower)
        _checked(self._highs.changeColsBounds(count, np.arange(count), self.lower, self.upper))

    def _set_costs(self, costs: Floats, offset: float) -> None:
        _checked(self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs))
        _checked(self._highs.changeObjectiveOffset(offset))
