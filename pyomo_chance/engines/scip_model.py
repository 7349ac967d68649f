"""Writing a problem as a SCIP model, and running that model."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core import Status, tolerances as tol
from ..core.arrays import chunk_slices
from ..program import Functions, Problem
from ..program.graph import Algebra
from ..program.numeric import ARITHMETIC, NONSMOOTH_VIA_ABS
from .engine_settings import EngineSettings
from .interface import guarded, import_engine_package
from .solution import Solution
from .watching import watched

# The package that holds SCIP, and how to get it.
PACKAGE = "pyscipopt"
REMEDY = "Run `pip install pyscipopt`."

# The functions that PySCIPOpt has under the same names.
FUNCTIONS = ("exp", "log", "sin", "cos")

# All operations that can be written for SCIP.
OPERATIONS = frozenset((*ARITHMETIC, *FUNCTIONS, "abs", "max", "min"))

# On larger problems the Ipopt inside PySCIPOpt's wheel can corrupt memory, so SCIP does without it.
MAX_VARIABLES_WITH_NLP = 1000

# SCIP takes any number from this on for infinity, and reports infinity as this number.
SCIP_INFINITY = 1e20

# Writing a large model is slow, so the clock is checked after this many rows.
ROWS_PER_CLOCK_CHECK = 2000

# Any other status of SCIP counts as FAILED.
STATUS_OF_MODEL = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "timelimit": Status.STOPPED,
    "userinterrupt": Status.STOPPED,
}


def pyscipopt() -> Any:
    """The package, which is imported on first use."""
    return import_engine_package("scip", PACKAGE, REMEDY)


@guarded("SCIP")
def build(problem: Problem, settings: EngineSettings) -> tuple[Any, list[Any]]:
    """Write the problem as a SCIP model. Return the model and its variables."""
    model = _empty_model(problem, settings)
    variables = []
    for lower, upper, is_integer in zip(problem.lower, problem.upper, problem.integer, strict=True):
        kind = "I" if is_integer else "C"
        variables.append(model.addVar(lb=_finite_or_none(lower), ub=_finite_or_none(upper), vtype=kind))

    constraint = pyscipopt().ExprCons
    for part in chunk_slices(len(problem.rows), ROWS_PER_CLOCK_CHECK):
        settings.clock.check()
        rows = expressions(problem.rows.take(np.arange(part.start, part.stop)), variables)
        for row, lower, upper in zip(rows, problem.row_lower[part], problem.row_upper[part], strict=True):
            if lower > -SCIP_INFINITY or upper < SCIP_INFINITY:
                model.addCons(constraint(row, lhs=_finite_or_none(lower), rhs=_finite_or_none(upper)))

    (objective,) = expressions(problem.objective, variables)
    if problem.objective.nonlinear_terms:
        # SCIP takes only a linear objective.
        epigraph = model.addVar(lb=None)
        model.addCons(objective - epigraph <= 0)
        objective = epigraph
    model.setObjective(objective)
    return model, variables


def _empty_model(problem: Problem, settings: EngineSettings) -> Any:
    """A model with the parameters that every solve uses."""
    scip = pyscipopt()
    model = scip.Model()
    model.hideOutput()
    model.setParams(
        {
            "limits/gap": settings.rel_gap,
            "limits/absgap": tol.ABSOLUTE_GAP,
            "numerics/feastol": tol.FALLBACK,
            # SCIP would otherwise tighten that tolerance past what its LP solver can do.
            "constraints/nonlinear/tightenlpfeastol": False,
            "randomization/randomseedshift": settings.retry,
            "misc/catchctrlc": settings.clock.handles_interrupts,
        }
    )
    if not settings.presolves(problem):
        model.setPresolve(scip.SCIP_PARAMSETTING.OFF)
    if problem.width > MAX_VARIABLES_WITH_NLP:
        model.setParam("nlp/disable", True)
    return model


@guarded("SCIP")
def run(
    model: Any, variables: list[Any], problem: Problem, settings: EngineSettings, has_callbacks: bool = False
) -> Solution:
    """Optimise the problem's model within the time that remains, and read its best solution."""
    clock = settings.clock
    model.setParam("limits/time", min(clock.remaining, tol.DIVERGED_SIZE))
    try:
        _optimise(model, problem, settings, has_callbacks)
        status = STATUS_OF_MODEL.get(model.getStatus(), Status.FAILED)
    except Exception as error:  # PySCIPOpt has no exception class for a failure of its LP solver.
        if "LP solver" not in str(error):
            raise
        status = Status.FEASIBLE if model.getNSols() else Status.FAILED
    clock.interrupted |= model.getStatus() == "userinterrupt" and clock.remaining > 0
    if status not in (Status.OPTIMAL, Status.STOPPED, Status.FEASIBLE):
        return Solution(status)
    bound = dual_bound(model)
    if not model.getNSols():
        return Solution(status, bound=bound)
    best = model.getBestSol()
    x = np.array([best[variable] for variable in variables])
    return replace(Solution.at(problem, status, x), bound=bound)


def _optimise(model: Any, problem: Problem, settings: EngineSettings, has_callbacks: bool) -> None:
    """Start SCIP, in a watched helper thread where that is safe."""
    uses_nlp_solver = not problem.is_linear and problem.width <= MAX_VARIABLES_WITH_NLP
    if has_callbacks:
        model.optimize()
    elif uses_nlp_solver:
        # The derivatives for SCIP's nonlinear solver are tied to one thread.
        model.optimizeNogil()
    else:
        model.setParam("misc/catchctrlc", False)
        watched(model.optimizeNogil, settings.clock, partial(_interrupt, model))


def _interrupt(model: Any) -> None:
    if model.getStageName() in ("PRESOLVING", "SOLVING"):
        model.interruptSolve()


def dual_bound(model: Any) -> float:
    """The lower bound that SCIP has proven, or minus infinity."""
    bound = float(model.getDualbound())
    return bound if abs(bound) < SCIP_INFINITY else -math.inf


def expressions(functions: Functions, variables: list[Any]) -> list[Any]:
    """The functions as SCIP expressions in these variables."""
    scip = pyscipopt()
    return functions.symbolic(_algebra(scip), variables, scip.quicksum)


def _algebra(scip: Any) -> Algebra:
    """The operations of an expression graph, on SCIP expressions."""

    def power(base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, float):
            return scip.exp(exponent * scip.log(base))
        if isinstance(base, scip.Variable) and exponent == 2:
            return base**exponent
        # PySCIPOpt would multiply a power out, and SCIP is far slower to see that the product is convex.
        return scip.scip.buildGenExprObj(base) ** exponent

    functions = {name: getattr(scip, name) for name in FUNCTIONS}
    return {**ARITHMETIC, **NONSMOOTH_VIA_ABS, **functions, "pow": power}


def _finite_or_none(bound: float) -> float | None:
    return float(bound) if abs(bound) < SCIP_INFINITY else None
