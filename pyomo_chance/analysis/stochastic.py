"""What it is worth to know the future, and to plan for not knowing it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..algorithms.cutting_planes.convexity import is_convex
from ..algorithms.heuristics.expected_value import expected_value, wait_and_see
from ..compiler.completion import best_recourse
from ..compiler.model import compile_model
from ..core import ModelError, Status, UnsupportedModelError
from ..engines import Settings
from ..program import Program
from ..program.check import clean_decision, recheck
from ..reductions.scaling.program import scale
from ..strategy.registry import METHODS


@dataclass(frozen=True)
class StochasticValue:
    """Objectives are in the model's own sense; `vss` and `evpi` are gains, and never negative.

    Attributes:
        recourse_problem: The optimum of the model itself.
        wait_and_see: The mean of the optima with each scenario known in advance.
        expected_value: The optimum with all data at their mean.
        eev: The model's objective at that problem's first stage; infinitely bad if that stage
            leaves some scenario without recourse.
        vss: The value of the stochastic solution: how much better the optimum is than `eev`.
        evpi: The expected value of perfect information: how much better `wait_and_see` is.
    """

    recourse_problem: float
    wait_and_see: float
    expected_value: float
    eev: float
    vss: float
    evpi: float


def stochastic_value(model: Any, solver: str | None = None, **options: Any) -> StochasticValue:
    """Compare a model with its wait-and-see and expected-value versions. The model is not changed.

    Args:
        solver: Solves the model itself; by default `gbd` where it fits, else `extensive`.
        **options: For that solver.
    """
    compiled = compile_model(model, average=False)
    program = scale(compiled.program).program
    _refuse_other_risk(program, [f"the radius= in {owner}" for owner in compiled.compiler.with_radius])
    recourse, convex, settings = program.recourse, is_convex(program), Settings()
    solver = solver or ("gbd" if recourse and METHODS["gbd"].accepts(program) else "extensive")
    report = pyo.SolverFactory(solver).solve(model, **options, load_solutions=False).report
    if report.objective is None:
        raise ModelError(
            f"The model has no stochastic value, as its solve ended {report.status}. Make it solvable."
        )
    anticipative = scale(compile_model(model, anticipative=True).program).program
    foreseen = anticipative.objective(wait_and_see(anticipative, settings, convex))
    mean, eev = expected_value(program, settings), math.inf
    if mean.has_point:
        x = mean.x[: program.core.width]
        y = None if recourse is None else best_recourse(program, x, settings)
        if y is None or not np.isnan(y).any():
            check = recheck(program, clean_decision(program, x, y), y)
            eev = math.inf if check.broken else check.cost
    planned, eev = map(program.objective, (-math.inf if mean.status is Status.UNBOUNDED else mean.cost, eev))
    optimum, sense = report.objective, math.copysign(1.0, program.sign)
    gains = [max(sense * (eev - optimum), 0.0), max(sense * (optimum - foreseen), 0.0)]
    return StochasticValue(optimum, foreseen, planned, eev, *gains)


def _refuse_other_risk(program: Program, others: list[str]) -> None:
    in_rows = program.core.rows.uses()
    others += [f"ChanceConstraint '{c.name}'" for c in program.chances]
    others += [f"the {r.name}" for r in program.risks if not r.is_mean or in_rows[r.column]]
    if others:
        raise UnsupportedModelError(
            f"stochastic_value compares expected objectives scenario by scenario, which {others[0]} "
            "does not allow. Deactivate it, or use evaluate() to compare decisions."
        )
