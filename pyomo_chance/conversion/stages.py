"""Assigning the variables of a merged model to stages, by `first_stage=` or by mpi-sppy's scenario nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..components.rows import with_row_labels
from ..components.samples import as_probabilities
from ..components.traversal import WITH_DISJUNCTS
from ..core import Floats, ModelError
from . import editing, lookup
from .snapshots import Address, addressed_members, format_address


@dataclass(frozen=True)
class TreePosition:
    """One scenario's place in the scenario tree.

    Attributes:
        nodes: The name of its node in each stage but the last.
        stages: For each nonanticipative variable, the stage that decides it, counted from 0. The variables
            of the last stage are not listed.
        probability: The probability that its model states, if it states one.
    """

    nodes: tuple[str, ...]
    stages: dict[Address, int]
    probability: float | None


class _Node(NamedTuple):
    """A node of the scenario tree, with the variables that all scenarios through it share."""

    name: str
    variables: list[Any]


def read_tree_position(model: pyo.ConcreteModel, first_stage: Any, scenario_name: Any) -> TreePosition:
    """Read a scenario's place in the tree from its model. `first_stage` overrides mpi-sppy's nodes."""
    probability = _mpisppy_probability(model)
    nodes = _read_nodes(model, first_stage, scenario_name)

    addresses_by_id = {id(variable): address for address, variable in addressed_members(model, pyo.Var)}
    stages = {}
    # Going backwards gives a variable that several nodes list to the earliest of them.
    for stage in reversed(range(len(nodes))):
        for variable in nodes[stage].variables:
            stages[addresses_by_id[id(variable)]] = stage
    return TreePosition(tuple(node.name for node in nodes), stages, probability)


def _mpisppy_probability(model: pyo.ConcreteModel) -> float | None:
    """Return the probability that a model states for mpi-sppy, or None if it has none or says "uniform"."""
    probability = getattr(model, "_mpisppy_probability", None)
    if probability is None or isinstance(probability, str):
        return None
    return float(pyo.value(probability))


def _read_nodes(model: pyo.ConcreteModel, first_stage: Any, scenario_name: Any) -> list[_Node]:
    """Return a scenario's node in each stage but the last."""
    if first_stage is not None:
        variables = []
        for name in lookup.as_list(first_stage):
            for component in lookup.find_components(model, name, "first_stage"):
                variables += _variables_in(component)
        return [_Node("ROOT", variables)]

    if not hasattr(model, "_mpisppy_node_list"):
        raise ModelError(
            f"The model of scenario {scenario_name!r} does not say which Vars are decided first. Pass their "
            "names as first_stage=, or mark them with mpi-sppy's attach_root_node."
        )
    # mpi-sppy's extensive form makes the supplementary variables nonanticipative too.
    return [
        _Node(node.name, [*node.nonant_vardata_list, *node.nonant_ef_suppl_vardata_list])
        for node in model._mpisppy_node_list
    ]


def _variables_in(component: Any) -> list[Any]:
    """Return the variables that a Var or a Block in `first_stage=` stands for."""
    members = lookup.members_of(component)
    if issubclass(component.ctype, pyo.Var):
        return members
    if component.ctype not in WITH_DISJUNCTS:
        raise ModelError(
            f"first_stage= has the {component.ctype.__name__} '{component.name}'. List only Vars and Blocks."
        )
    variables: list[Any] = []
    for block in members:
        variables.extend(block.component_data_objects(pyo.Var, descend_into=WITH_DISJUNCTS))
    return variables


def require_same_stages(first: TreePosition, other: TreePosition, first_name: Any, other_name: Any) -> None:
    """Raise a ModelError if a variable belongs to different stages in two scenarios."""
    if first.stages == other.stages:
        return
    for address in {**first.stages, **other.stages}:
        if first.stages.get(address) != other.stages.get(address):
            raise ModelError(
                f"Var '{format_address(address)}' belongs to different stages in scenarios {first_name!r} "
                f"and {other_name!r}. Mark the same Vars in each, or pass first_stage=."
            )


def add_stages(
    model: pyo.ConcreteModel, positions: Sequence[TreePosition], names: list[Any], probabilities: Any
) -> None:
    """Add a ScenarioBlock for each stage after the first.

    The blocks adopt their variables, which therefore stay where they are and keep their names.
    """
    weights = _scenario_probabilities(positions, names, probabilities)
    last_block = editing.add_scenario_block(model, "scenarios", probabilities=with_row_labels(weights, names))

    stages = positions[0].stages
    inner_blocks = {}
    for stage in sorted(set(stages.values()) - {0}):
        # Two scenarios share a node if their paths from the root agree up to this stage.
        paths = [repr(position.nodes[: stage + 1]) for position in positions]
        _, node_numbers = np.unique(paths, return_inverse=True)
        inner_blocks[stage] = editing.add_scenario_block(
            model, f"stage_{stage + 1}", nodes=with_row_labels(node_numbers, names)
        )

    for address, variable in addressed_members(model, pyo.Var):
        if address not in stages:
            last_block._adopt(variable)
        elif stages[address] > 0:
            inner_blocks[stages[address]]._adopt(variable)


def _scenario_probabilities(
    positions: Sequence[TreePosition], names: list[Any], probabilities: Any
) -> Floats:
    """Return the checked probabilities in the order of the names, from the argument or from the models."""
    if probabilities is None:
        probabilities = _stated_probabilities(positions, names)
    elif hasattr(probabilities, "keys"):
        for name in names:
            if name not in probabilities:
                raise ModelError(f"probabilities= has none for scenario {name!r}. Give one for each name.")
        probabilities = [probabilities[name] for name in names]

    weights = as_probabilities(probabilities, "from_scenarios")
    if len(weights) != len(names):
        raise ModelError(
            f"probabilities= has {len(weights)} numbers for {len(names)} scenarios. Pass one each."
        )
    return weights


def _stated_probabilities(positions: Sequence[TreePosition], names: list[Any]) -> Sequence[float | None]:
    """Return the probabilities that the scenarios' models state, or equal ones if no model states any."""
    stated = [position.probability for position in positions]
    if all(probability is None for probability in stated):
        return [1 / len(names)] * len(names)
    if None in stated:
        raise ModelError(
            f"Scenario {names[stated.index(None)]!r} has no _mpisppy_probability, but others have. Give "
            "each scenario one, or pass probabilities=."
        )
    return stated
