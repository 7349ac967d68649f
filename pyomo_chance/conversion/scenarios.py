"""`from_scenarios`, which merges the deterministic models of all scenarios into one stochastic model.

The user's function builds one model for each scenario. Of each, `snapshots` records the structure and the
numbers. A copy of the first model becomes the result: `differences` makes those of its numbers random that
differ in any other scenario, and `stages` declares which variables are recourse.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from numpy.typing import ArrayLike

from ..core import ModelError
from . import editing, lookup
from .differences import Differences, write_differences
from .snapshots import take_snapshot
from .stages import TreePosition, add_stages, read_tree_position, require_same_stages
from .terms import Prototypes


def from_scenarios(
    scenario_creator: Callable[..., pyo.ConcreteModel],
    names: Iterable[Hashable],
    first_stage: str | Iterable[str] | None = None,
    probabilities: ArrayLike | Mapping[Any, float] | None = None,
    **keywords: Any,
) -> pyo.ConcreteModel:
    """Build one stochastic model from a function that builds each scenario's model, as for mpi-sppy.

    The scenarios' models must have the same variables and constraints, and differ only in their numbers. A
    Param that differs becomes a RandomParam of the same name. Other numbers that differ are gathered in the
    RandomParam `scenario_data`. The objective becomes its expectation.

    Args:
        scenario_creator: Takes a scenario's name and the `keywords`, and returns that scenario's
            ConcreteModel. It is called once for each name.
        names: The distinct names of the scenarios. They label the scenarios in results.
        first_stage: The names of the Vars, or Blocks, that are decided before the data are known. By default
            they are read from mpi-sppy's scenario nodes on each model, which may also form a tree.
        probabilities: One for each name, as a list or as a dict by name. By default they are the models'
            `_mpisppy_probability`, or else equal.
        **keywords: Passed on to `scenario_creator`.

    Returns:
        The stochastic model, whose components have the names that they have in each scenario's model.

    Raises:
        ModelError: If the names are not distinct, if the function returns no ConcreteModel, if the models
            differ in structure or in their stages, if the first stage is not stated, or if the
            probabilities do not fit the names.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import from_scenarios
        >>> demand = {"low": 10, "usual": 20, "high": 40}
        >>> def scenario_creator(name, price):
        ...     m = pyo.ConcreteModel()
        ...     m.order = pyo.Var(bounds=(0, None))
        ...     m.short = pyo.Var(bounds=(0, None))
        ...     m.met = pyo.Constraint(expr=m.order + m.short >= demand[name])
        ...     m.cost = pyo.Objective(expr=m.order + price * m.short)
        ...     return m
        >>> m = from_scenarios(scenario_creator, ["low", "usual", "high"], first_stage=["order"], price=2)
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.order.value, 6)
        20.0
    """
    names = _checked_names(names)
    prototypes: Prototypes = {}
    differences = Differences(names)
    positions: list[TreePosition] = []
    for scenario, name in enumerate(names):
        scenario_model = scenario_creator(name, **keywords)
        lookup.require_concrete(scenario_model, f"For scenario {name!r}, the scenario function has returned")
        positions.append(read_tree_position(scenario_model, first_stage, name))
        if scenario == 0:
            model = _clone_without_mpisppy(scenario_model)
            scenario_model = model
        differences.add(scenario, take_snapshot(scenario_model, prototypes, name))
        require_same_stages(positions[0], positions[-1], first_name=names[0], other_name=name)

    write_differences(model, differences, prototypes)
    add_stages(model, positions, names, probabilities)
    editing.take_expectations(model)
    editing.clear_recourse_values(model)
    return model


def _checked_names(names: Any) -> list[Any]:
    """Return the scenarios' names as a list, which must not be empty or have a name twice."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        names = list(names)
    if not isinstance(names, list) or not names:
        raise ModelError(f"names is {names!r}. Pass a list with a name for each scenario.")

    most_common_name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ModelError(
            f"names has {most_common_name!r} {count} times. Give each scenario a name of its own."
        )
    return names


def _clone_without_mpisppy(model: pyo.ConcreteModel) -> pyo.ConcreteModel:
    """Clone a model, and remove mpi-sppy's attributes so that its pickle does not need that package.

    The clone is needed because the user's function may return a model that it keeps.
    """
    copy = model.clone()
    for name in list(vars(copy)):
        if name.startswith("_mpisppy"):
            delattr(copy, name)
    return copy
