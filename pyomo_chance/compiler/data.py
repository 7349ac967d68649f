"""Gathers a model's scenarios from its RandomParams and ScenarioBlocks, or from samples that replace them.

Row s of every input belongs to scenario s. Inputs with row labels, such as DataFrames, are first put in the
order of one of them, the *leader* (see `components.rows`).
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..components.random_param import RandomParam
from ..components.rows import RowLabels, check_row_labels, in_leader_order, model_row_labels
from ..components.scenario_block import ScenarioBlockData
from ..components.traversal import live_blocks, live_params
from ..core import Floats, Ints, ModelError, tolerances as tol
from ..program import Scenarios

# The scenarios are gathered many times in one solve, but each warning is logged only once for each model.
_warnings_by_model: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def random_params(model: Any) -> list[Any]:
    """Return the RandomParams of a model, whether or not any expression uses them."""
    return [param for param in live_params(model) if isinstance(param, RandomParam)]


def unused_params(model: Any, used: Sequence[Any]) -> list[Any]:
    """Return the RandomParams that the modeller may have forgotten to use.

    After a `chance.*` transformation there are none, because it may have built the data into its constraints.
    """
    used_ids = set(map(id, used))
    unused = [param for param in random_params(model) if id(param) not in used_ids and not param._is_for_show]
    if unused and any("_replaced" in vars(block) for block in live_blocks(model)):
        return []
    return unused


def own_scenarios(model: Any, params: Sequence[Any]) -> Scenarios:
    """Return the model's own scenarios, with one sample array for each of `params`.

    If `model` is a block, the probabilities and the order of the scenarios are those of the whole model.

    Raises:
        ModelError: If the inputs differ in their number of scenarios or in their probabilities, or if two
            RandomParams have been drawn from the same random numbers.
    """
    whole_model = model.model()
    weighted_blocks = [block for block in _scenario_blocks(whole_model) if block.probabilities is not None]
    tree_blocks = _tree_blocks(model)
    sizes = [(param._title, len(param._samples_as_given)) for param in (*params, *random_params(model))]
    sizes += [(f"ScenarioBlock '{block.name}'", len(block.probabilities)) for block in weighted_blocks]
    sizes += [(f"ScenarioBlock '{block.name}' (its nodes=)", len(block._labels)) for block in tree_blocks]
    size = _common_size(sizes)
    _require_independent_draws(params)
    leader = _leading_labels(whole_model, params, size)
    warn_once(model, _tree_warnings(tree_blocks))
    arrays = tuple(in_leader_order(param._samples_as_given, param._rows, leader) for param in params)
    return Scenarios(size, arrays, _common_weights(weighted_blocks), _tree_nodes(model, size))


def other_scenarios(model: Any, params: Sequence[Any], samples: Any, argument: str) -> Scenarios:
    """Return equally likely scenarios from samples that the user has passed.

    Args:
        model: The model whose samples they replace.
        params: The RandomParams that need samples, in the order of the result's arrays.
        samples: A mapping from RandomParams, or their names, to samples.
        argument: The keyword under which they were passed, for messages.
    """
    param_by_name = {param.name: param for param in (*random_params(model), *params)}
    example = "{" + ", ".join(f"{param.name!r}: array" for param in params) + "}"
    if not isinstance(samples, Mapping):
        raise ModelError(f"{argument}= takes samples by RandomParam name: pass {example}.")
    given = {getattr(key, "name", key): table for key, table in samples.items()}
    unknown_names = given.keys() - param_by_name.keys()
    if unknown_names:
        name = next(iter(unknown_names))
        raise ModelError(
            f"{argument}= names {name!r}, which is not a RandomParam of the model. Pass {example}."
        )
    for param in params:
        if param.name not in given:
            raise ModelError(f"{argument}= has no samples for {param._title}. Pass {example}.")

    arrays = {}
    labels = {}
    try:
        for name, table in given.items():
            arrays[name], labels[name] = param_by_name[name]._convert_samples(table)
        size = _common_size([(param_by_name[name]._title, len(arrays[name])) for name in given])
        leader, warnings = check_row_labels([(param_by_name[name]._title, labels[name]) for name in given])
        _check_order_of_nodes(model, leader)
    except ModelError as error:
        raise ModelError(f"In {argument}=: {error}") from None
    warn_once(model, [f"In {argument}=: {warning}" for warning in warnings[:1]])
    ordered = tuple(in_leader_order(arrays[param.name], labels[param.name], leader) for param in params)
    return Scenarios(size, ordered, None, _tree_nodes(model, size))


def row_labels(model: Any, samples: Any, size: int) -> RowLabels | None:
    """Return the labels of the model's scenarios, or of the `samples` that replace them, if they have any."""
    if samples is None:
        return model_row_labels(model.model(), size)
    param_by_name = {param.name: param for param in random_params(model)}
    for key, table in samples.items():
        _, labels = param_by_name[getattr(key, "name", key)]._convert_samples(table)
        if labels is not None:
            return labels
    return None


def warn_once(model: Any, messages: Iterable[str]) -> None:
    """Log those of the warnings that have not been logged for this model before."""
    for message in messages:
        logged = _warnings_by_model.setdefault(model.model(), set())
        if message not in logged:
            logged.add(message)
            logging.getLogger("pyomo_chance").warning("%s", message)


def _scenario_blocks(model: Any) -> list[Any]:
    return [block for block in live_blocks(model) if isinstance(block, ScenarioBlockData)]


def _tree_blocks(model: Any) -> list[Any]:
    """Return the ScenarioBlocks that have `nodes=`. Their `_labels` number each scenario's node from 0."""
    return [block for block in _scenario_blocks(model) if block._labels is not None]


def _tree_nodes(model: Any, size: int) -> tuple[Ints, ...]:
    """Return each scenario's node in each block of a tree with `size` scenarios, from the root down."""
    nodes = [block._labels for block in _tree_blocks(model) if len(block._labels) == size]
    return tuple(sorted(nodes, key=np.max))


def _common_size(sizes: Sequence[tuple[str, int]]) -> int:
    """Return the number of scenarios that all inputs, given as (title, size), agree on. It is 1 for none."""
    if not sizes:
        return 1
    first_title, size = sizes[0]
    for title, other_size in sizes[1:]:
        if other_size != size:
            raise ModelError(
                f"{first_title} has {size} scenarios but {title} has {other_size}. Row s is the same "
                "scenario everywhere in a model: give them the same number of rows."
            )
    return size


def _common_weights(weighted_blocks: list[Any]) -> Floats | None:
    """Return the probabilities that the blocks agree on, or None if all scenarios are equally likely."""
    if not weighted_blocks:
        return None
    first, *others = weighted_blocks
    weights: Floats = first.probabilities
    for other in others:
        if not np.allclose(other.probabilities, weights, rtol=tol.RELATIVE, atol=0):
            raise ModelError(
                f"ScenarioBlocks '{first.name}' and '{other.name}' give the scenarios "
                "different probabilities. A model has one set of scenarios: give them once."
            )
    if np.ptp(weights) > tol.ROUNDING * weights[0]:
        return weights
    return None


def _require_independent_draws(params: Sequence[Any]) -> None:
    """Raise a ModelError if two RandomParams were drawn from the same stream of random numbers."""
    param_by_stream: dict[Any, Any] = {}
    for param in params:
        if param._stream is None:
            continue
        first = param_by_stream.setdefault(param._stream, param)
        if first is not param:
            raise ModelError(
                f"{first._title} and {param._title} were drawn under one name and "
                "seed, in copies of a block, so they are not independent. Give them different seeds."
            )


def _leading_labels(model: Any, params: Sequence[Any], size: int) -> RowLabels | None:
    """Return the row labels that order a model's scenarios, and warn if the pairing of rows is doubtful."""
    # Drawn samples are independent of all others, so any order fits them.
    given = {id(param): param for param in (*random_params(model), *params) if param._stream is None}
    inputs = [(param._title, param._rows) for param in given.values() if len(param._samples_as_given) == size]
    only_unlabelled_samples = bool(inputs) and all(labels is None for _, labels in inputs)
    for block in _scenario_blocks(model):
        if block.probabilities is not None and len(block.probabilities) == size:
            inputs.append((f"ScenarioBlock '{block.name}' (its probabilities=)", block._weight_rows))
        if block._labels is not None and len(block._labels) == size:
            inputs.append((f"ScenarioBlock '{block.name}' (its nodes=)", block._node_rows))

    leader, warnings = check_row_labels(inputs)
    if only_unlabelled_samples and leader is not None and leader.are_row_numbers and not leader.is_default:
        leader_title = next(title for title, labels in inputs if labels is leader)
        param_title, _ = inputs[0]
        warnings.append(
            f"{leader_title} has the row labels {leader}, but {param_title} has none, so the rows were "
            "paired by position. If the labels number the scenarios, call sort_index() first. Otherwise "
            "pass an array to confirm this."
        )
    warn_once(model, warnings[:1])
    return leader


def _tree_warnings(tree_blocks: Sequence[Any]) -> Iterator[str]:
    """Yield a warning for each pair of consecutive blocks whose `nodes=` do not form a tree.

    In a tree, each node lies within one node of every block that has fewer nodes.
    """
    by_depth = sorted(tree_blocks, key=lambda block: block._labels.max())
    for early, late in pairwise(by_depth):
        _, first_scenario_of_node = np.unique(late._labels, return_index=True)
        first_in_same_node = first_scenario_of_node[late._labels]
        conflicts = np.flatnonzero(early._labels != early._labels[first_in_same_node])
        if len(conflicts):
            scenario = conflicts[0]
            yield (
                f"The nodes= of ScenarioBlocks '{early.name}' and '{late.name}' form no tree: scenarios "
                f"{first_in_same_node[scenario]} and {scenario} (from 0) share a node of '{late.name}' but "
                f"not of '{early.name}', so a decision forgets what an earlier one knew. Label each node by "
                "its whole path, as in ('dry', 'wet')."
            )


def _check_order_of_nodes(model: Any, labels: RowLabels | None) -> None:
    """Refuse samples that list a tree's scenarios in another order, as they take its nodes by position."""
    for block in _tree_blocks(model):
        if labels is None or len(labels) != len(block._labels):
            continue
        model_labels = model_row_labels(block, len(labels))
        if model_labels is not None and labels.match(model_labels).order is not None:
            raise ModelError(
                "The rows have the labels of the model's scenarios in another order, so they do not fit "
                f"the nodes= of ScenarioBlock '{block.name}'. Put them in the order {model_labels}."
            )
