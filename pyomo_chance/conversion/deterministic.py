"""`make_stochastic`, which turns a deterministic model into a stochastic one."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.gdp import Disjunct

from ..compiler.data import own_scenarios, random_params
from ..components.chance_constraint import ChanceConstraint
from ..components.construction import has_continuous_index
from ..components.random_param import RandomParam
from ..components.rows import with_row_labels
from ..components.samples import as_samples
from ..core import ModelError
from . import editing, lookup


class _SampledParam(NamedTuple):
    """One item of `samples=`: a Param or a single entry of one, and its scenarios."""

    target: Any
    samples: Any


class _ChanceRequest(NamedTuple):
    """One item of `chance=`: Constraints or members of them, which hold jointly or each on its own."""

    constraints: list[Any]
    is_joint: bool
    probability: Any


def make_stochastic(
    model: pyo.ConcreteModel,
    samples: Mapping[Any, Any] | Iterable[tuple[Any, Any]] | None = None,
    recourse: str | ComponentBase | Iterable[str | ComponentBase] | None = (),
    chance: Mapping[Any, Any] | Iterable[tuple[Any, Any]] | None = None,
    probabilities: ArrayLike | Mapping[Any, float] | None = None,
) -> pyo.ConcreteModel:
    """Return a copy of a deterministic model in which some Params are random.

    The objective becomes its expectation. A constraint with random data must hold in every scenario, unless
    `chance` lists it. In all arguments, a component is given as itself or by its name. Pyomo allows no
    scalar Param as the key of a dict, so use its name, a ComponentMap or a list of pairs.

    Args:
        model: The deterministic model. It is not changed.
        samples: Maps mutable Params, or single entries such as "price[2]", to their scenarios, in any form
            that `RandomParam(samples=)` takes.
        recourse: The Vars and Blocks that are decided once the data are known. All other variables belong
            to the first stage.
        chance: Maps Constraints to the probability with which they must hold. Each index gets a chance
            constraint of its own. A tuple of Constraints as a key makes one joint chance constraint, under
            the name of the first.
        probabilities: The scenarios' probabilities, as for a ScenarioBlock. By default they are equal.

    Returns:
        The new model, whose components have the names that they had. If only some indices of a Constraint
        are listed in `chance`, these move to a component `<name>_chance`.

    Raises:
        ModelError: If the model is abstract or gets no random data, if a component is not found or is of the
            wrong kind, if a Param is not mutable, or if the samples and probabilities do not fit together.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import make_stochastic
        >>> plain = pyo.ConcreteModel()
        >>> plain.demand = pyo.Param(initialize=25, mutable=True)
        >>> plain.order = pyo.Var(bounds=(0, None))
        >>> plain.short = pyo.Var(bounds=(0, None))
        >>> plain.met = pyo.Constraint(expr=plain.order + plain.short >= plain.demand)
        >>> plain.cost = pyo.Objective(expr=plain.order + 3 * plain.short)
        >>> m = make_stochastic(plain, samples={"demand": [10, 20, 30, 40]}, recourse=["short"])
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.order.value, 6)
        30.0
    """
    lookup.require_concrete(model, "make_stochastic was given")
    copy = model.clone()

    def find_in_copy(items: Any, argument: str) -> list[Any]:
        components = []
        for item in lookup.as_list(items):
            components += lookup.find_components(copy, item, argument, original=model)
        return components

    # All names are looked up before the first edit, since edits replace components.
    sampled_params = []
    for key, scenarios in lookup.key_value_pairs(samples, "samples"):
        sampled_params += [_SampledParam(target, scenarios) for target in find_in_copy([key], "samples")]
    recourse_components = []
    if recourse is not None:
        recourse_components = find_in_copy(recourse, "recourse")
    chance_requests = []
    for key, probability in lookup.key_value_pairs(chance, "chance"):
        constraints = find_in_copy(key, "chance")
        if not constraints:
            raise ModelError(
                f"chance= has the key {key}, which stands for no Constraint. Name at least one, or leave "
                "that entry out."
            )
        is_joint = isinstance(key, tuple)
        chance_requests.append(_ChanceRequest(constraints, is_joint, probability))
    if not sampled_params and not random_params(copy):
        raise ModelError(
            "make_stochastic has no data. Pass samples={'name of a mutable Param': its scenarios}."
        )

    _add_recourse(copy, recourse_components, probabilities)
    _add_random_params(copy, sampled_params)
    _add_chance_constraints(chance_requests)
    editing.take_expectations(copy)
    editing.clear_recourse_values(copy)
    own_scenarios(copy, random_params(copy))  # This raises if the inputs do not fit together.
    return copy


def _add_recourse(model: pyo.ConcreteModel, components: list[Any], probabilities: Any) -> None:
    """Add a ScenarioBlock that has the probabilities, and adopts the components without moving them."""
    if not components and probabilities is None:
        return
    block = editing.add_scenario_block(model, "scenarios", probabilities=probabilities)
    for component in components:
        is_variable = issubclass(component.ctype, (pyo.Var, pyo.BooleanVar))
        if not is_variable and component.ctype not in (pyo.Block, Disjunct):
            raise ModelError(
                f"recourse= has the {component.ctype.__name__} '{component.name}'. List only Vars and "
                "Blocks: a constraint belongs to the second stage if one of its Vars does."
            )
        if component.is_reference():
            for member in component.values():
                block._adopt(member)
        else:
            block._adopt(component)


def _add_random_params(model: pyo.ConcreteModel, sampled_params: list[_SampledParam]) -> None:
    """Replace each Param that has samples, for some or all of its entries, by a RandomParam."""
    items_by_param = ComponentMap()
    for item in sampled_params:
        _require_mutable_param(item.target)
        param = item.target.parent_component()
        earlier_items = items_by_param.setdefault(param, [])
        if earlier_items and (item.target is param or earlier_items[0].target is param):
            raise ModelError(f"samples= has Param '{param.name}' more than once. Keep one entry for it.")
        earlier_items.append(item)

    replacements = ComponentMap()
    for param, items in items_by_param.items():
        if items[0].target is param:
            samples = items[0].samples
        else:
            samples = _samples_by_index(param, items)
        editing.replace_by_random_param(param, samples, replacements)
    editing.substitute(model, replacements)


def _require_mutable_param(target: Any) -> None:
    """Raise a ModelError unless a key of `samples=` is an ordinary mutable Param, or an entry of one."""
    param = target.parent_component()
    if param.ctype is not pyo.Param or isinstance(param, RandomParam):
        kind = "RandomParam" if isinstance(param, RandomParam) else param.ctype.__name__
        raise ModelError(f"samples= has the {kind} '{target.name}'. It takes ordinary, mutable Params.")
    if not param.mutable:
        raise ModelError(
            f"Param '{param.name}' is not mutable, so Pyomo has written its values into the constraints, "
            "where they cannot be told from other numbers. Declare it with mutable=True, or use "
            "from_scenarios."
        )


def _samples_by_index(param: pyo.Param, entries: list[_SampledParam]) -> dict[Any, Any]:
    """Return samples for each index of a Param. An entry without any keeps its value in every scenario."""
    samples = {entry.target.index(): entry.samples for entry in entries}

    # The first entry's samples tell the number of scenarios and their labels.
    first_entry = entries[0]
    values, row_labels = as_samples(first_entry.samples, [None], [], f"Param '{first_entry.target.name}'")
    labels = None if row_labels is None else row_labels.labels
    for index in editing.param_indices(param):
        if index not in samples:
            samples[index] = with_row_labels(np.full(len(values), pyo.value(param[index])), labels)
    return samples


def _add_chance_constraints(requests: list[_ChanceRequest]) -> None:
    """Replace the constraints in the requests by chance constraints."""
    seen_ids: set[int] = set()
    # Separate requests for members of the same Constraint become one indexed ChanceConstraint.
    separate_by_constraint = ComponentMap()
    for request in requests:
        members = _active_members(request, seen_ids)
        if request.is_joint:
            relations = [member.expr for member in members]
            _replace_constraints(members, ChanceConstraint(expr=relations, probability=request.probability))
            continue
        for target in request.constraints:
            pairs = separate_by_constraint.setdefault(target.parent_component(), [])
            pairs.append((target, request.probability))

    for constraint, pairs in separate_by_constraint.items():
        first_target, probability = pairs[0]
        covers_all_indices = first_target is constraint
        if covers_all_indices:
            members = [member for member in constraint.values() if member.active]
        else:
            members = [member for member, _ in pairs]
            probability = {member.index(): member_probability for member, member_probability in pairs}
        chance_constraint = _separate_chance_constraints(constraint, members, probability, covers_all_indices)
        _replace_constraints(members, chance_constraint)


def _active_members(request: _ChanceRequest, seen_ids: set[int]) -> list[Any]:
    """Check a request and return its active constraints, whose ids are added to `seen_ids`."""
    members = []
    for target in request.constraints:
        if target.ctype is not pyo.Constraint:
            raise ModelError(
                f"chance= has the {target.ctype.__name__} '{target.name}'. It takes Constraints."
            )
        members += [member for member in lookup.members_of(target) if member.active]

    for member in members:
        if id(member) in seen_ids:
            raise ModelError(f"chance= has Constraint '{member.name}' twice. Give it one probability.")
        seen_ids.add(id(member))
    if not members:
        raise ModelError(
            f"chance= has Constraint '{request.constraints[0].name}', which is empty or deactivated. "
            "Leave it out."
        )
    return members


def _separate_chance_constraints(
    constraint: pyo.Constraint, members: list[Any], probability: Any, covers_all_indices: bool
) -> Any:
    """Return a ChanceConstraint with one index for each of these members of a Constraint."""
    relations = {member.index(): member.expr for member in members}
    if not constraint.is_indexed():
        return ChanceConstraint(expr=relations[None], probability=probability)
    if hasattr(probability, "iloc"):  # It is a pandas Series.
        probability = probability.to_dict()

    if covers_all_indices and has_continuous_index(constraint) and constraint.rule is not None:
        rule = _GrowingRows(relations, constraint)
        index_sets = editing.index_sets_like(constraint, list(constraint.index_set()))
        return ChanceConstraint(*index_sets, rule=rule, probability=probability)

    index_sets = editing.index_sets_like(constraint, list(relations))
    return ChanceConstraint(*index_sets, expr=relations, probability=probability)


class _GrowingRows:
    """The rule of a chance constraint to which a `pyomo.dae` discretisation may add indices.

    Pickled models refer to this class and its attributes by name.

    Attributes:
        relations: The expression, or `Constraint.Skip`, at each index that the Constraint had.
        rule: The Constraint's own rule, which is called for new indices only.
    """

    def __init__(self, relations: Mapping[Any, Any], constraint: pyo.Constraint) -> None:
        self.relations = {
            index: relations.get(index, pyo.Constraint.Skip) for index in constraint.index_set()
        }
        self.rule = constraint.rule

    def __call__(self, block: Any, *index_parts: Any) -> Any:
        index = index_parts if len(index_parts) > 1 else index_parts[0]
        if index in self.relations:
            return self.relations[index]
        return self.rule(block, index)


def _replace_constraints(members: list[Any], chance_constraint: Any) -> None:
    """Deactivate some constraints, and add a chance constraint in their place.

    A Constraint that has no active member left is deleted. The chance constraint takes the name of the first
    member's Constraint if that frees it, and otherwise that name with "_chance" appended.
    """
    constraints = list(ComponentMap((member.parent_component(), None) for member in members))
    block = constraints[0].parent_block()
    name = constraints[0].local_name

    for member in members:
        member.deactivate()
    for constraint in constraints:
        if not any(member.active for member in constraint.values()):
            constraint.parent_block().del_component(constraint)

    if hasattr(block, name):
        name = editing.unused_name(block, f"{name}_chance")
    block.add_component(name, chance_constraint)
