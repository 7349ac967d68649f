"""`save_solution` and `load_solution`, which move a decision or a policy between a model and a file."""

import logging
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

from ...compiler.duals import fill_suffixes
from ...compiler.model import compile_model
from ...compiler.policies import shape_hash, valid_policy
from ...compiler.reader import Compiler
from ...components.construction import Shared
from ...components.random_param import has_random_data
from ...components.traversal import WITH_DISJUNCTS
from ...core import ModelError, tolerances as tol
from .document import read_document, write_document, wrong_model_error
from .policies import policy_from_json, policy_to_json

logger = logging.getLogger("pyomo_chance")


class _ModelVariables(NamedTuple):
    """The variables of a model, as a solution file names them.

    Attributes:
        first_stage: Each first-stage variable by its name, which includes its index.
        recourse_names: The names of the Var components that have recourse variables.
    """

    first_stage: dict[str, Any]
    recourse_names: set[str]


def save_solution(model: pyo.ConcreteModel, path: str | os.PathLike[str]) -> None:
    """Write a model's first-stage values, and any policy that `sddp` has left on it, to a JSON file.

    Variables are stored by name, so `load_solution` can read the file into the same model in another
    process. The values of recourse variables are not stored. The write is atomic: if it fails, an existing
    file stays as it was.

    Args:
        model: A model that has been solved, or whose first-stage variables were given values.
        path: The file to create or replace.

    Returns:
        None.

    Raises:
        ModelError: If the model has neither first-stage values nor a policy, if a value is not finite, if its
            variables or stages have changed since its policy was made, or if the file cannot be written.

    Example:
        >>> import json
        >>> from pathlib import Path
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, save_solution
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.75)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> save_solution(m, "plan.json")
        >>> json.loads(Path("plan.json").read_text())["content"]["values"]
        {'stock': 30.0}
    """
    compiler = Compiler(model)
    variables = _model_variables(compiler)
    policy = _policy_to_save(model, compiler)
    values = _first_stage_values(variables.first_stage)
    if policy is None and not _has_decision(variables.first_stage):
        raise ModelError(f"Model '{model.name}' has no first-stage values and no policy. Solve it first.")
    content = {"values": values, "recourse": sorted(variables.recourse_names), "policy": policy}
    write_document(_as_path(path), content)


def load_solution(model: pyo.ConcreteModel, path: str | os.PathLike[str]) -> None:
    """Load the first-stage values, and any policy, from a file that `save_solution` has written.

    Fixed variables keep their values. Imported Suffixes such as `dual` are cleared, as they belong to another
    solution. A policy that was made for other data is loaded with a warning. If the file is refused, the
    model stays as it was.

    Args:
        model: A model with the same variables as the one that was saved. For a decision without a policy, it
            may also be the deterministic model from which that one was made.
        path: The file to read.

    Returns:
        None.

    Raises:
        ModelError: If the file cannot be read, is damaged or is from a later format version, if it has other
            variables or stages than the model, or if a value violates its variable's bounds or integrality.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import load_solution, save_solution
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=30)
        >>> save_solution(m, "plan.json")
        >>> m.stock.value = None
        >>> load_solution(m, "plan.json")
        >>> m.stock.value
        30.0
    """
    compiler = Compiler(model)
    file = _as_path(path)
    content = read_document(file)

    # Everything is checked before the model is changed.
    variables = _model_variables(compiler)
    _require_same_variables(content, variables, file)
    assignments = _checked_assignments(content["values"], variables.first_stage, file)
    compiled = None
    policy = None
    if content["policy"] is not None:
        compiled = compile_model(model)
        policy = policy_from_json(compiled.program, content["policy"], file)

    for variable, value in assignments:
        variable.set_value(value, skip_validation=True)
    fill_suffixes(model, {})
    if compiler.timeline is not None:
        compiler.timeline.block._policy = Shared(policy)
    if compiled is not None and valid_policy(compiled) is None:
        logger.warning(
            "The policy in '%s' was made for other numbers than the model has now. It can be simulated, but "
            "a solve will not start from it.",
            file,
        )


def _as_path(path: object) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(
            f"The path of a solution file must be a string or a Path, not {type(path).__name__}."
        )
    return Path(path).expanduser()


def _model_variables(compiler: Compiler) -> _ModelVariables:
    """Sort the variables of the compiler's model into first stage and recourse."""
    model = compiler.model
    first_stage = {}
    recourse_names = set()
    for variable in model.component_data_objects(pyo.Var, descend_into=WITH_DISJUNCTS):
        if compiler.is_recourse(variable):
            recourse_names.add(variable.parent_component().getname(fully_qualified=True, relative_to=model))
        elif not hasattr(variable.parent_block(), "_replaced"):  # A transformation's variables are left out.
            first_stage[variable.getname(fully_qualified=True, relative_to=model)] = variable
    return _ModelVariables(first_stage, recourse_names)


def _policy_to_save(model: pyo.ConcreteModel, compiler: Compiler) -> dict[str, Any] | None:
    """Return the policy on the model's StageBlock as JSON data, or None if there is no policy."""
    if compiler.timeline is None:
        return None
    stage_block = compiler.timeline.block
    stored_policy = stage_block._policy.value
    if stored_policy is None:
        return None

    program = compile_model(model).program
    if stored_policy.shape != shape_hash(program):
        raise ModelError(
            f"StageBlock '{stage_block.name}' has other variables or stages than its policy was made for. "
            "Solve with SolverFactory('sddp') again."
        )
    return policy_to_json(program, stored_policy)


def _first_stage_values(first_stage: dict[str, Any]) -> dict[str, float | None]:
    """Return the variables' values by name. Each must be None or finite."""
    values: dict[str, float | None] = {}
    for name, variable in first_stage.items():
        if variable.value is None:
            values[name] = None
            continue
        value = float(variable.value)
        if not math.isfinite(value):
            raise ModelError(f"Variable '{name}' has the value {value}. Solve the model first.")
        values[name] = value
    return values


def _has_decision(first_stage: dict[str, Any]) -> bool:
    """Whether there is a decision to save: a free variable has a value, or all variables are fixed."""
    free_variables = [variable for variable in first_stage.values() if not variable.fixed]
    if not free_variables:
        return bool(first_stage)
    return any(variable.value is not None for variable in free_variables)


def _require_same_variables(content: dict[str, Any], variables: _ModelVariables, path: Path) -> None:
    """Raise a ModelError unless a file's content has the same variables as the model.

    A Var that is recourse in the file may be an ordinary one in the model. That allows loading a decision
    into the deterministic model from which the saved one was made.
    """
    for name in content["values"]:
        if name not in variables.first_stage:
            raise wrong_model_error(path, f"it has '{name}', which is no first-stage Var here")

    recourse_in_file = set(content["recourse"])
    recourse_in_model = set(variables.recourse_names)
    for name in variables.first_stage.keys() - content["values"].keys():
        component_name = variables.first_stage[name].parent_component().name
        if component_name not in recourse_in_file:
            raise wrong_model_error(path, f"it has no value for '{name}'")
        recourse_in_model.add(component_name)

    if recourse_in_file != recourse_in_model:
        name = min(recourse_in_file ^ recourse_in_model)
        owner = "the file" if name in recourse_in_file else "this model"
        raise wrong_model_error(path, f"only {owner} has the recourse Var '{name}'")


def _checked_assignments(
    values: dict[str, float | None], first_stage: dict[str, Any], path: Path
) -> list[tuple[Any, float | None]]:
    """Pair each variable that is not fixed with its value from the file, which it must allow."""
    assignments = []
    for name, value in values.items():
        variable = first_stage[name]
        if variable.fixed:
            continue
        if value is not None and not _is_allowed(variable, value):
            raise wrong_model_error(
                path, f"'{variable.name}' is {value:g} in it, which the bounds or the domain here forbid"
            )
        assignments.append((variable, value))
    return assignments


def _is_allowed(variable: Any, value: float) -> bool:
    """Whether a value satisfies a variable's bounds and integrality, within a tolerance."""
    lower_bound = _bound_value(variable.lower)
    upper_bound = _bound_value(variable.upper)
    slack = tol.INTEGRALITY * max(abs(value), 1.0)
    meets_lower_bound = lower_bound is None or value >= lower_bound - slack
    meets_upper_bound = upper_bound is None or value <= upper_bound + slack
    meets_integrality = not variable.is_integer() or abs(value - round(value)) <= tol.INTEGRALITY
    return meets_lower_bound and meets_upper_bound and meets_integrality


def _bound_value(bound: Any) -> float | None:
    """Return a bound's value, or None if there is no bound or it has random data, and so no single value."""
    if has_random_data(bound):
        return None
    return pyo.value(bound)
