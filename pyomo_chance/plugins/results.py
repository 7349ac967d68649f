"""Converting a `SolveResult` to the results of Pyomo's two solver interfaces.

The legacy interface is that of `pyomo.environ.SolverFactory`, and returns `SolverResults`. The modern
one is that of `pyomo.contrib.solver`, and returns `Results`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.common.enums import ObjectiveSense
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution, SolutionSet

from ..compiler.answers import SolveResult
from ..compiler.duals import fill_suffixes, import_suffixes
from ..core import Report
from .solving import result_with_duals


class _PyomoStatus(NamedTuple):
    """How one of a report's statuses appears in each of Pyomo's interfaces."""

    legacy_status: SolverStatus
    modern_condition: modern.TerminationCondition


# By `Report.status`, which is itself the value of a legacy `TerminationCondition`.
PYOMO_STATUSES = {
    "optimal": _PyomoStatus(SolverStatus.ok, modern.TerminationCondition.convergenceCriteriaSatisfied),
    "locallyOptimal": _PyomoStatus(SolverStatus.ok, modern.TerminationCondition.convergenceCriteriaSatisfied),
    "feasible": _PyomoStatus(SolverStatus.ok, modern.TerminationCondition.convergenceCriteriaSatisfied),
    "infeasible": _PyomoStatus(SolverStatus.warning, modern.TerminationCondition.provenInfeasible),
    "unbounded": _PyomoStatus(SolverStatus.warning, modern.TerminationCondition.unbounded),
    "maxTimeLimit": _PyomoStatus(SolverStatus.aborted, modern.TerminationCondition.maxTimeLimit),
    "userInterrupt": _PyomoStatus(SolverStatus.aborted, modern.TerminationCondition.interrupted),
    "noSolution": _PyomoStatus(SolverStatus.warning, modern.TerminationCondition.unknown),
    "error": _PyomoStatus(SolverStatus.error, modern.TerminationCondition.error),
}

# The statuses for which `check_optimal_termination` is true, as it is for Pyomo's own local solvers.
OPTIMAL_STATUSES = ("optimal", "locallyOptimal")

# The error message when duals or reduced costs are asked for, and there are none.
NO_DUALS_MESSAGE = "This solution has no duals. The notes of its report say why."


class _Solutions(SolutionSet):
    """A set of solutions that `clear` empties only once another solution is inserted.

    `model.solutions.store_to` clears the results, and then writes each solution that the model keeps. The
    model can keep none of ours, as Pyomo would ask for the value of every recourse Var. An immediate
    `clear` would therefore lose the solution.
    """

    _is_replaced = False

    def clear(self) -> None:
        self._is_replaced = True

    def insert(self, solution: Solution) -> None:
        if self._is_replaced:
            super().clear()
        self._is_replaced = False
        super().insert(solution)


class _Results(SolverResults):
    """Legacy results with a `report`. That is an attribute and not a section, so `write()` works as usual."""

    def add(self, name: str, value: Any, active: bool, description: str) -> None:
        if name == "solution":
            value = _Solutions()
        super().add(name, value, active, description)

    @property
    def report(self) -> Report:
        """What the method did and found."""
        return self._report


def legacy_results(solved: SolveResult, loaded: bool) -> SolverResults:
    """Build the legacy results. `loaded` says whether the solution is in the model already."""
    report = solved.report
    results = _Results()
    results._report = report

    message = " ".join(report.notes) or report.status
    results.solver.name = report.method
    results.solver.status = PYOMO_STATUSES[report.status].legacy_status
    results.solver.termination_condition = TerminationCondition(report.status)
    results.solver.message = message
    results.solver.termination_message = message
    results.solver.wallclock_time = report.seconds

    results.problem.name = solved.model.name
    results.problem.sense = ObjectiveSense(solved.sense)
    if solved.compiled is not None:
        results.problem.number_of_variables = len(solved.compiled.variables)
    objective = report.objective
    if objective is None:
        objective = solved.sense * math.inf
    if solved.sense > 0:
        results.problem.lower_bound = report.bound
        results.problem.upper_bound = objective
    else:
        results.problem.lower_bound = objective
        results.problem.upper_bound = report.bound

    if solved.x is not None:
        solution, symbols = _legacy_solution(solved)
        results.solution.insert(solution)
        # Loaded results must pickle without their model, so they get no symbol map. Pyomo then goes by name.
        if not loaded:
            results._smap = symbols
    return results


def _legacy_solution(solved: SolveResult) -> tuple[Solution, SymbolMap]:
    """Return the first-stage values and any duals by name, and the map from the names to the components."""
    assert solved.compiled is not None
    program = solved.compiled.program
    suffix_values = solved.suffix_values
    symbols = SymbolMap()
    solution = Solution()
    solution._cuid = False
    if solved.report.status in OPTIMAL_STATUSES:
        solution.status = SolutionStatus.optimal
    else:
        solution.status = SolutionStatus.feasible
    if program.objective_name:
        solution.objective[program.objective_name] = {"Value": solved.report.objective}

    name_by_id = dict(zip(map(id, solved.compiled.variables), program.variable_names, strict=True))
    for variable, value in solved.values():
        name = name_by_id[id(variable)]
        symbols.addSymbol(variable, name)
        entry = {"Value": value}
        if suffix_values:
            entry["Rc"] = suffix_values["rc"][variable]
        solution.variable[name] = entry
    for constraint, dual in suffix_values.get("dual", {}).items():
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    return solution, symbols


def modern_results(solved: SolveResult) -> modern.Results:
    """Build the modern results, with the report both in `report` and in `extra_info.report`."""
    report = solved.report
    results = modern.Results()
    results.solver_name = report.method
    results.termination_condition = PYOMO_STATUSES[report.status].modern_condition
    if solved.x is not None:
        if report.status in OPTIMAL_STATUSES:
            results.solution_status = modern.SolutionStatus.optimal
        else:
            results.solution_status = modern.SolutionStatus.feasible
    results.incumbent_objective = report.objective
    results.objective_bound = report.bound
    results.timing_info.wall_time = report.seconds
    results.solution_loader = _Loader(solved)
    results.declare("report", ConfigValue()).set_value(report)
    results.extra_info.declare("report", ConfigValue()).set_value(report)
    return results


class _Loader(SolutionLoader):
    """The modern interface's access to the first-stage values, the duals and the reduced costs.

    If no Suffix has asked for the duals, they are computed when they are first needed. Pickled results hold
    the attributes `_prices` and `_found` under these names.
    """

    # The result is kept only while its duals are still to be computed, and is left out of a pickle.
    _pending_result: SolveResult | None = None
    # The duals and the reduced costs, under the Suffix names "dual" and "rc".
    _prices: Any = None

    def __init__(self, solved: SolveResult) -> None:
        self._values = ComponentMap(solved.values())
        self._found = solved.x is not None
        self._pyomo_model = solved.model
        self._prices = solved.suffix_values
        self._pending_result = None if self._prices else solved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pending_result"}

    def _suffix_values(self) -> dict[str, Any]:
        """Return the duals and the reduced costs by Suffix name, or an empty dict if there are none."""
        if self._pending_result is not None:
            self._prices = result_with_duals(self._pending_result).suffix_values
            self._pending_result = None
        return self._prices or {}

    def get_number_of_solutions(self) -> int:
        return int(self._found)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        if not self._found:
            raise NoSolutionError
        return _select(self._values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        suffix_values = self._suffix_values()
        if not suffix_values:
            raise NoDualsError(NO_DUALS_MESSAGE)
        return dict(_select(suffix_values["dual"], cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        suffix_values = self._suffix_values()
        if not suffix_values:
            raise NoReducedCostsError(NO_DUALS_MESSAGE)
        return _select(suffix_values["rc"], vars_to_load)

    def load_import_suffixes(self) -> None:
        if import_suffixes(self._pyomo_model):
            fill_suffixes(self._pyomo_model, self._suffix_values())


def _select(values: ComponentMap, components: Sequence[Any] | None) -> ComponentMap:
    """Return the values of those of the components that have one, or a copy of all values for None."""
    if components is None:
        components = list(values)
    return ComponentMap((component, values[component]) for component in components if component in values)
