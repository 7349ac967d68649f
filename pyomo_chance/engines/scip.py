"""SCIP, for mixed-integer nonlinear and for nonconvex problems, to global optimality."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Floats, Status, tolerances as tol
from ..program import Functions, Problem, Terms
from ..program.graph import Algebra
from ..program.numeric import ARITHMETIC, BY_ABS
from .base import Settings, Solution, library
from .scaling import column_units

_FUNCTIONS = ("exp", "log", "sin", "cos")
_OPERATIONS = frozenset((*ARITHMETIC, *_FUNCTIONS, "abs", "max", "min"))
_MOST_FOR_NLP = 1000
"""On larger problems the Ipopt inside PySCIPOpt's wheel can corrupt memory, so SCIP does without it."""
_LOOSE_BOUND = 1e5
"""A larger bound says nothing about the size of its variable."""
_STATUS = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "timelimit": Status.STOPPED,
    "userinterrupt": Status.STOPPED,
}


def accepts(problem: Problem) -> bool:
    return (problem.objective.operations | problem.rows.operations) <= _OPERATIONS


def build(problem: Problem, settings: Settings, units: Floats | None = None) -> tuple[Any, list[Any]]:
    """A SCIP model of the problem, and its variables; with `units`, multiples of SCIP's own."""
    scip = library("scip")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/gap": settings.rel_gap, "limits/absgap": tol.ABSOLUTE_GAP})
    # SCIP would otherwise tighten this tolerance past what its LP solver can do.
    model.setParams({"numerics/feastol": tol.FALLBACK, "constraints/nonlinear/tightenlpfeastol": False})
    if problem.width > _MOST_FOR_NLP:
        model.setParam("nlp/disable", True)
    units = np.ones(problem.width) if units is None else units
    columns = zip(problem.lower / units, problem.upper / units, problem.integer, strict=True)
    x = [model.addVar(lb=_finite(a), ub=_finite(b), vtype="I" if whole else "C") for a, b, whole in columns]
    x = [v if unit == 1 else unit * v for v, unit in zip(x, units.tolist(), strict=True)]
    rows = expressions(problem.rows, x)
    for row, low, high in zip(rows, problem.row_lower, problem.row_upper, strict=True):
        if np.isfinite(low) or np.isfinite(high):
            model.addCons(scip.ExprCons(row, lhs=_finite(low), rhs=_finite(high)))
    (objective,) = expressions(problem.objective, x)
    if problem.objective.terms:
        epigraph = model.addVar(lb=None)
        model.addCons(objective - epigraph <= 0)
        objective = epigraph
    model.setObjective(objective)
    return model, x


def solve(problem: Problem, settings: Settings, convex: bool = False) -> Solution:
    model, x = build(problem, settings, _units(problem))
    if convex:
        # Bounds from linear programs serve only spatial branching, and beside a big-M they can be wrong.
        model.setParam("propagating/obbt/freq", -1)
        # SCIP may not see that cross terms are convex. Told so, it no longer cuts square by square.
        both = Functions.stack([problem.objective, problem.rows])
        crossed = both.is_quadratic and any(map(_has_products, both.terms))
        model.setParam("constraints/nonlinear/assumeconvex", crossed)
    if not problem.is_linear:  # Heuristics that solve nonlinear programs cost more than they bring.
        model.setHeuristics(library("scip").SCIP_PARAMSETTING.FAST)
    solution = run(model, x, problem, settings)
    if model.getStatus() in ("unbounded", "inforunbd"):
        flat = problem.with_costs(0.0)
        feasibility = run(*build(flat, settings), flat, settings)
        return Solution(Status.UNBOUNDED if feasibility.has_point else feasibility.status)
    return solution


def _has_products(terms: Terms) -> bool:
    nodes = (terms.atoms.nodes[atom] for atom in np.unique(terms.atom))
    return any(node.op == "mul" and all(arg.degree for arg in node.args) for node in nodes)


def _units(problem: Problem) -> Floats:
    """SCIP gives each power a variable, and one that reaches 1e10 defeats its linear programs."""
    sizes = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    telling = problem.curved_columns & ~problem.integer & (sizes < _LOOSE_BOUND)
    return column_units(np.where(telling, sizes, 0.0), above=32.0, wanted=11.0)


def run(
    model: Any, x: list[Any], problem: Problem, settings: Settings, has_callbacks: bool = False
) -> Solution:
    model.setParam("limits/time", min(settings.clock.remaining, tol.FARTHEST))
    try:
        model.optimize() if has_callbacks else model.optimizeNogil()
        status = _STATUS.get(model.getStatus(), Status.FAILED)
    except Exception as error:  # PySCIPOpt has no class of its own for these.
        if "LP solver" not in str(error):
            raise
        status = Status.FEASIBLE if model.getNSols() else Status.FAILED
    settings.clock.interrupted |= model.getStatus() == "userinterrupt"
    if status not in (Status.OPTIMAL, Status.STOPPED, Status.FEASIBLE):
        return Solution(status)
    bound = model.getDualbound()
    bound = bound if abs(bound) < model.infinity() else -math.inf
    if not model.getNSols():
        return Solution(status, bound=bound)
    best = model.getBestSol()
    return replace(Solution.at(problem, status, np.array([best[v] for v in x])), bound=bound)


def expressions(functions: Functions, x: list[Any]) -> list[Any]:
    scip = library("scip")
    return functions.symbolic(_algebra(scip), x, scip.quicksum)


def _algebra(scip: Any) -> Algebra:
    def power(base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, float):
            return scip.exp(exponent * scip.log(base))
        # SCIP finds convexity in (a x + b)^2 more readily than in its expansion.
        return (base if isinstance(base, scip.Variable) else scip.scip.buildGenExprObj(base)) ** exponent

    return {**ARITHMETIC, **BY_ABS, **{name: getattr(scip, name) for name in _FUNCTIONS}, "pow": power}


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
