"""`scenario_duals`: the dual of a constraint in each scenario."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from ..compiler.duals import duals_by_scenario
from ..compiler.model import CORE, Compiled, compile_model
from ..core import Floats, ModelError
from ..program.check import with_exact_risks
from ..strategy.duals import duals_of_decision
from .recourse import program_point
from .values import as_component, labelled_frame, model_of

if TYPE_CHECKING:
    from pandas import DataFrame


@overload
def scenario_duals(
    constraint: Constraint | ConstraintData | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: Literal[False] = False,
) -> Floats: ...


@overload
def scenario_duals(
    constraint: Constraint | ConstraintData | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    *,
    frame: Literal[True],
) -> DataFrame: ...


@overload
def scenario_duals(
    constraint: Constraint | ConstraintData | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: bool = False,
) -> Floats | DataFrame: ...


def scenario_duals(
    constraint: Constraint | ConstraintData | IndexedComponent_slice,
    samples: Mapping[Any, Any] | None = None,
    frame: bool = False,
) -> Floats | DataFrame:
    """Return a constraint's dual in each scenario, at the variables' current values.

    Each dual is divided by its scenario's probability, so it is the marginal cost within that scenario.
    The sign is Pyomo's: it is the objective's rate of change with the constraint's bound. Integer
    variables count as fixed.

    Args:
        constraint: A Constraint with recourse or random data, a member of one, or a slice of such.
        samples: Other, equally likely scenarios as `{name of a RandomParam: samples}`. Recourse is solved
            again on them. By default the model's own scenarios are used.
        frame: Whether to return a DataFrame, with the scenarios' labels as rows and the constraint's
            indices as columns.

    Returns:
        An array of shape (scenarios,), or (scenarios, indices) for an indexed constraint. A scenario has
        NaN if its probability is zero or if it has no feasible recourse.

    Raises:
        ModelError: If this is not an active Constraint with recourse or random data, if a variable has no
            value, or if no duals exist at the current values.
        UnsupportedModelError: If the model's stages have too many paths to list.
        SolverUnavailableError: If `frame` is true and pandas is not installed.

    Example:
        One more unit of demand costs 3 in the scenarios in which the order falls short:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, ScenarioBlock, expectation, scenario_duals
        >>> m = pyo.ConcreteModel()
        >>> m.order = pyo.Var(bounds=(0, 15))
        >>> m.demand = RandomParam(samples=[10, 20, 40])
        >>> m.day = ScenarioBlock()
        >>> m.day.short = pyo.Var(bounds=(0, None))
        >>> m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.order + expectation(3 * m.day.short))
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> [round(dual) for dual in scenario_duals(m.day.met)]
        [0, 3, 3]
    """
    constraint = as_component(constraint)
    if getattr(constraint, "ctype", None) is not Constraint:
        name = getattr(constraint, "name", constraint)
        raise ModelError(f"scenario_duals takes a Constraint, not {type(constraint).__name__} '{name}'.")
    members = list(constraint.values()) if constraint.is_indexed() else [constraint]

    compiled = compile_model(model_of(constraint), samples=samples, original=True)
    compiled.compiler.scenarios()  # This refuses a tree that is too large to list.
    if not _any_differs_by_scenario(compiled, members):
        raise ModelError(
            f"Constraint '{constraint.name}' is not active, or has neither recourse nor random data. The "
            "dual of a first-stage constraint is in a Suffix: add dual = Suffix(direction=Suffix.IMPORT)."
        )
    duals = _duals_by_scenario(compiled, members, samples, constraint.name)
    if not constraint.is_indexed():
        duals = duals[:, 0]
    if frame:
        return labelled_frame(duals, constraint, samples)
    return duals


def _any_differs_by_scenario(compiled: Compiled, members: list[ConstraintData]) -> bool:
    """Return whether any of these constraints is active and has recourse or random data."""
    source_ids: set[int] = set()
    for owner, relations in compiled.relations.items():
        if owner != CORE:
            source_ids.update(id(relation.source) for relation in relations)
    return any(id(member) in source_ids for member in members)


def _duals_by_scenario(compiled: Compiled, members: list[ConstraintData], samples: Any, name: str) -> Floats:
    """Return the duals as a (scenarios, members) array, with NaN where no recourse is feasible."""
    program = compiled.program
    num_scenarios = program.scenarios.size
    x, y = program_point(compiled, samples)
    if y is None:
        feasible = np.arange(num_scenarios)
    else:
        feasible = np.flatnonzero(~np.isnan(y).any(axis=1))
    by_scenario = np.full((num_scenarios, len(members)), np.nan)
    if len(feasible) == 0:
        return by_scenario

    if y is not None and len(feasible) < num_scenarios:
        program = program.subsample(feasible)
        y = y[feasible]
    # The decision can be the optimum only on the model's own scenarios, and only on all of them.
    may_be_optimal = samples is None and program is compiled.program
    dual_program, duals = duals_of_decision(program, with_exact_risks(program, x, y), y, may_be_optimal)
    if duals is None:
        raise ModelError(
            f"No duals were found for Constraint '{name}' at the variables' current values. Solve the model "
            "first."
        )
    by_scenario[feasible] = duals_by_scenario(compiled, dual_program, duals, members)
    return by_scenario
