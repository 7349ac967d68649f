"""An answer as the result objects of Pyomo's two solver interfaces."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.common.enums import ObjectiveSense
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.expr import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from ..compiler.answers import Answer

_Modern = modern.TerminationCondition
_STATUSES = {
    "optimal": (SolverStatus.ok, _Modern.convergenceCriteriaSatisfied),
    "locallyOptimal": (SolverStatus.ok, _Modern.convergenceCriteriaSatisfied),
    "feasible": (SolverStatus.ok, _Modern.convergenceCriteriaSatisfied),
    "infeasible": (SolverStatus.warning, _Modern.provenInfeasible),
    "unbounded": (SolverStatus.warning, _Modern.unbounded),
    "maxTimeLimit": (SolverStatus.aborted, _Modern.maxTimeLimit),
    "userInterrupt": (SolverStatus.aborted, _Modern.interrupted),
    "noSolution": (SolverStatus.warning, _Modern.unknown),
    "error": (SolverStatus.error, _Modern.error),
}


class _Results(SolverResults):
    """`report` is an attribute, not a section, so that `write()` and JSON work as usual."""

    @property
    def report(self) -> Any:
        return self._report


def legacy_results(answer: Answer, loaded: bool) -> Any:
    report, sense = answer.report, answer.sense
    results = _Results()
    results._report = report
    results.solver.name = report.method
    results.solver.status = _STATUSES[report.status][0]
    results.solver.termination_condition = TerminationCondition(report.status)
    results.solver.message = results.solver.termination_message = " ".join(report.notes) or report.status
    results.solver.wallclock_time = report.seconds
    results.problem.name, results.problem.sense = answer.model.name, ObjectiveSense(sense)
    if answer.compiled is not None:
        results.problem.number_of_variables = len(answer.compiled.variables)
    objective = sense * math.inf if report.objective is None else report.objective
    bounds = (report.bound, objective) if sense > 0 else (objective, report.bound)
    results.problem.lower_bound, results.problem.upper_bound = bounds
    if not loaded and answer.x is not None:
        solution, symbols = Solution(), SymbolMap()
        solution.status = SolutionStatus.optimal if report.status == "optimal" else SolutionStatus.feasible
        for variable, value in answer.values():
            symbols.addSymbol(variable, variable.name)
            solution.variable[variable.name] = {"Value": value}
        results.solution.insert(solution)
        results._smap = symbols
    return results


def modern_results(answer: Answer) -> Any:
    report = answer.report
    results = modern.Results()
    results.solver_name = report.method
    results.termination_condition = _STATUSES[report.status][1]
    if answer.x is not None:
        proven = report.status == "optimal"
        results.solution_status = modern.SolutionStatus.optimal if proven else modern.SolutionStatus.feasible
    results.incumbent_objective, results.objective_bound = report.objective, report.bound
    results.timing_info.wall_time = report.seconds
    results.solution_loader = _Loader(answer)
    for holder in (results, results.extra_info):
        holder.declare("report", ConfigValue()).set_value(report)
    return results


class _Loader(SolutionLoader):
    def __init__(self, answer: Answer) -> None:
        self._values = ComponentMap(answer.values())
        self._found = answer.x is not None
        self._pyomo_model = answer.model

    def get_number_of_solutions(self) -> int:
        return int(self._found)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if not self._found:
            raise NoSolutionError
        wanted = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((v, self._values[v]) for v in wanted if v in self._values)

    def load_import_suffixes(self) -> None:
        """There are no duals or reduced costs to load."""
