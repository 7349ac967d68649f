"""`stochastic_value`: what it is worth to plan for uncertainty, and to know the future.

The model is compared with two simpler problems. The wait-and-see problem knows each scenario in advance,
and the expected-value problem replaces all data by their mean.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..algorithms.cutting_planes.convexity import is_convex
from ..algorithms.heuristics.expected_value import solve_expected_value_problem, wait_and_see_cost
from ..compiler.completion import best_recourse
from ..compiler.model import compile_model
from ..core import Floats, ModelError, Status, UnsupportedModelError
from ..engines import Settings
from ..program import Program
from ..program.check import check_solution, clean_first_stage
from ..reductions.scaling.program import scale
from ..strategy.registry import METHODS
from ..strategy.solvers import SOLVERS


@dataclass(frozen=True)
class StochasticValue:
    """The result of `stochastic_value`.

    The objectives are in the model's own sense. `vss` and `evpi` are gains, and are never negative.

    Attributes:
        recourse_problem: The optimum of the model itself.
        wait_and_see: The mean of the optima with each scenario known in advance.
        expected_value: The optimum with all data at their mean.
        eev: The model's objective at the first stage of that expected-value problem. It is infinitely
            bad if that first stage is infeasible in some scenario.
        vss: The value of the stochastic solution: how much better the optimum is than `eev`.
        evpi: The expected value of perfect information: how much better `wait_and_see` is than the optimum.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, ScenarioBlock, expectation, stochastic_value
        >>> m = pyo.ConcreteModel()
        >>> m.order = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 30])
        >>> m.day = ScenarioBlock()
        >>> m.day.short = pyo.Var(bounds=(0, None))
        >>> m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.order + expectation(3 * m.day.short))
        >>> result = stochastic_value(m)
        >>> [round(cost, 4) for cost in (result.wait_and_see, result.recourse_problem, result.eev)]
        [20.0, 30.0, 35.0]
    """

    recourse_problem: float
    wait_and_see: float
    expected_value: float
    eev: float
    vss: float
    evpi: float


def stochastic_value(model: BlockData, solver: str | None = None, **options: Any) -> StochasticValue:
    """Compute the value of the stochastic solution (VSS) and of perfect information (EVPI).

    This solves the model, its wait-and-see problem and its expected-value problem. The model is not changed.

    Args:
        model: A model whose objective is an expectation.
        solver: The name of the pyomo_chance solver for the model itself. By default it is "gbd" where that
            fits, else "extensive".
        **options: Options for that solver.

    Returns:
        A `StochasticValue` with `vss`, `evpi` and the objectives that they come from.

    Raises:
        ModelError: If `solver` or an option is invalid, or if the model's own solve gives no solution.
        UnsupportedModelError: If the model has a chance constraint, a `radius=`, a StageBlock, or a risk
            measure other than an expectation in the objective.

    Example:
        The best order is 30, and costs 30. Ordering the mean demand of 20 costs 35 on average, and
        knowing the demand in advance costs 20:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, ScenarioBlock, expectation, stochastic_value
        >>> m = pyo.ConcreteModel()
        >>> m.order = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 30])
        >>> m.day = ScenarioBlock()
        >>> m.day.short = pyo.Var(bounds=(0, None))
        >>> m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.order + expectation(3 * m.day.short))
        >>> result = stochastic_value(m)
        >>> round(result.vss, 4), round(result.evpi, 4)
        (5.0, 10.0)
    """
    if solver:
        _check_solver(solver)
    compiled = compile_model(model, average=False)
    program = scale(compiled.program).program
    _require_only_expectations(program, compiled.compiler.with_radius)
    convex = is_convex(program)
    settings = Settings()

    if not solver:
        gbd_fits = program.recourse is not None and METHODS["gbd"].accepts(program)
        solver = "gbd" if gbd_fits else "extensive"
    report = pyo.SolverFactory(solver).solve(model, **options, load_solutions=False).report
    optimum = report.objective
    if optimum is None:
        raise ModelError(
            f"The model has no stochastic value, as its solve ended {report.status}. Make it solvable."
        )

    anticipative = scale(compile_model(model, anticipative=True).program).program
    wait_and_see_objective = anticipative.objective(wait_and_see_cost(anticipative, settings, convex))

    # Costs are those of the scaled program, which minimises. `program.objective` converts them back.
    mean_solution = solve_expected_value_problem(program, settings)
    mean_cost = -math.inf if mean_solution.status is Status.UNBOUNDED else mean_solution.cost
    eev_cost = math.inf
    if mean_solution.has_point:
        eev_cost = _cost_of_first_stage(program, mean_solution.x[: program.core.width], settings)
    eev = program.objective(eev_cost)

    sense = math.copysign(1.0, program.sign)
    return StochasticValue(
        recourse_problem=optimum,
        wait_and_see=wait_and_see_objective,
        expected_value=program.objective(mean_cost),
        eev=eev,
        vss=max(sense * (eev - optimum), 0.0),
        evpi=max(sense * (optimum - wait_and_see_objective), 0.0),
    )


def _check_solver(solver: Any) -> None:
    """Refuse an unknown solver name, and Pyomo's own solvers, which cannot read scenarios.

    The name is looked up in Pyomo's factory, so that a solver that the user has registered is valid too.
    """
    name = str(solver).partition(":")[0]  # The factory also takes "solver:subsolver".
    if name not in pyo.SolverFactory or pyo.SolverFactory.get_class(name).__module__.startswith("pyomo."):
        raise ModelError(
            f"solver={solver!r} is not the name of a pyomo_chance solver. Pass one of {', '.join(SOLVERS)}, "
            "or leave it out."
        )


def _cost_of_first_stage(program: Program, x: Floats, settings: Settings) -> float:
    """Return the cost of a first stage with its best recourse, or infinity if it is infeasible."""
    y = None
    if program.recourse is not None:
        y = best_recourse(program, x, settings)
        if np.isnan(y).any():
            return math.inf
    check = check_solution(program, clean_first_stage(program, x, y), y)
    if check.violated:
        return math.inf
    return check.cost


def _require_only_expectations(program: Program, components_with_radius: list[str]) -> None:
    """Refuse whatever couples the scenarios, other than an expectation in the objective."""
    is_in_constraint = program.core.rows.used_columns()
    obstacles = [f"the radius= in {component}" for component in components_with_radius]
    obstacles += [f"ChanceConstraint '{chance.name}'" for chance in program.chances]
    for risk in program.risks:
        if not risk.is_mean or is_in_constraint[risk.column]:
            obstacles.append(f"the {risk.name}")
    if obstacles:
        raise UnsupportedModelError(
            f"stochastic_value compares expected objectives scenario by scenario, which {obstacles[0]} "
            "does not allow. Deactivate it, or use evaluate() to compare decisions."
        )
