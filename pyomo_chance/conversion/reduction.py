"""`reduce_scenarios`, which copies a model with a few weighted scenarios in place of many.

`algorithms.sampling.choose_representatives` chooses the scenarios. This module writes them into the copy.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..algorithms.sampling.representatives import choose_representatives
from ..compiler.data import own_scenarios, random_params, row_labels
from ..components.rows import with_row_labels
from ..components.scenario_block import ScenarioBlockData
from ..components.stage_block import StageBlock
from ..components.traversal import WITH_DISJUNCTS
from ..core import Floats, Ints, ModelError, UnsupportedModelError
from ..core.arguments import check_integer
from . import editing, lookup

logger = logging.getLogger("pyomo_chance")


@dataclass(frozen=True, repr=False)
class ScenarioReduction:
    """Which scenarios `reduce_scenarios` has kept, and how well they represent the original ones.

    It is the attribute `reduction` of the reduced model, and prints as a sentence.

    Attributes:
        original_size: The number of scenarios in the original model.
        scenarios: The positions, from 0, that the kept scenarios have in the original model.
        distance: The mean Euclidean distance from an original scenario to its representative, in the data's
            units. It is an upper bound on the 1-Wasserstein distance between the two samples.
        relative_distance: `distance` as a share of the mean distance between two scenarios that are picked
            at random.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, reduce_scenarios
        >>> m = pyo.ConcreteModel()
        >>> m.demand = RandomParam(samples=[9, 10, 11, 49, 50, 51])
        >>> reduction = reduce_scenarios(m, 2, seed=0).reduction
        >>> reduction.original_size, reduction.scenarios.tolist(), round(reduction.distance, 3)
        (6, [1, 4], 0.667)
    """

    original_size: int
    scenarios: Ints
    distance: float
    relative_distance: float

    def __repr__(self) -> str:
        return (
            f"{self.original_size:,} scenarios were reduced to {len(self.scenarios):,}, at a distance of "
            f"{self.distance:.4g} ({self.relative_distance:.0%} of that between two of them)"
        )


def reduce_scenarios(
    model: pyo.ConcreteModel, size: int, seed: int | np.random.Generator | None = None
) -> pyo.ConcreteModel:
    """Return a copy of a model with a few weighted scenarios that represent all of its scenarios.

    k-means splits the scenarios into clusters. One member of each cluster is kept, and gets the probability
    of the whole cluster. A reduced sample says little about a tail, and a warning says so: judge a chance
    constraint or a CVaR with `evaluate` on the full sample.

    Args:
        model: A model with RandomParams. It is not changed.
        size: The number of scenarios to keep. Fewer are kept if fewer are distinct.
        seed: An integer or a NumPy Generator that makes the choice repeatable.

    Returns:
        The new model, with the same names and scenario labels. Its ScenarioBlocks have the new
        probabilities, and a block `scenarios` is added if none is active. Its attribute `reduction` is a
        ScenarioReduction.

    Raises:
        ModelError: If the model has no RandomParam, if `size` is not between 1 and the number of scenarios,
            or if `seed` is not valid.
        UnsupportedModelError: If the model has a StageBlock or a scenario tree.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, reduce_scenarios
        >>> m = pyo.ConcreteModel()
        >>> m.demand = RandomParam(samples=[9, 10, 11, 50])
        >>> small = reduce_scenarios(m, 2, seed=0)
        >>> small.demand.samples.tolist(), small.scenarios.probabilities.tolist()
        ([10.0, 50.0], [0.75, 0.25])
    """
    lookup.require_concrete(model, "reduce_scenarios was given")
    size = check_integer(size, "size", 1)
    params = random_params(model)
    _refuse_trees(model)
    if not params:
        raise ModelError(
            f"Model '{model.name}' has no RandomParam, so it has no scenarios to reduce. Declare one."
        )
    scenarios = own_scenarios(model, params)
    if size > scenarios.size:
        raise ModelError(f"size={size} is more than the model's {scenarios.size} scenarios. Ask for fewer.")
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = check_integer(seed, "seed")

    kept = choose_representatives(scenarios, size, np.random.default_rng(seed))

    reduced = model.clone()
    labels = row_labels(model, None, scenarios.size)
    for param, all_samples in zip(random_params(reduced), scenarios.arrays, strict=True):
        samples = all_samples[kept.scenarios]
        if labels is not None:
            samples = with_row_labels(samples, _select_labels(labels.labels, kept.scenarios))
        param.samples = samples
    _set_probabilities(reduced, kept.weights)

    relative_distance = kept.distance / kept.spread if kept.spread else 0.0
    reduction = ScenarioReduction(scenarios.size, kept.scenarios, kept.distance, relative_distance)
    _attach_reduction(reduced, reduction)
    _log_reduction(reduction)
    return reduced


def _refuse_trees(model: pyo.ConcreteModel) -> None:
    """Raise an UnsupportedModelError if the model has a StageBlock, or a ScenarioBlock with `nodes=`."""
    for block in model.component_data_objects(pyo.Block, active=True):
        is_stage = isinstance(block.parent_component(), StageBlock)
        if is_stage or (isinstance(block, ScenarioBlockData) and block._labels is not None):
            raise UnsupportedModelError(
                f"reduce_scenarios chooses among scenarios one by one, which would break the tree of "
                f"'{block.parent_component().name}'. Give it fewer outcomes, or use SolverFactory('sddp')."
            )


def _select_labels(labels: Any, positions: Ints) -> Any:
    """Return the labels at some positions of a list or a pandas Index."""
    if isinstance(labels, list):
        return [labels[position] for position in positions]
    return labels[positions]


def _set_probabilities(model: pyo.ConcreteModel, probabilities: Floats) -> None:
    """Give the probabilities to all ScenarioBlocks of a model, and add such a block if none is active."""
    all_blocks = model.block_data_objects(descend_into=WITH_DISJUNCTS)
    scenario_blocks = [block for block in all_blocks if isinstance(block, ScenarioBlockData)]
    for block in scenario_blocks:
        block.probabilities = probabilities
        block._answer = None  # Recourse values from an earlier solve belong to the original scenarios.
    if not any(block.active for block in scenario_blocks):
        editing.add_scenario_block(model, "scenarios", probabilities=probabilities)


def _attach_reduction(model: pyo.ConcreteModel, reduction: ScenarioReduction) -> None:
    """Set `model.reduction`, or an attribute of a similar name if the user has taken that one."""
    name = "reduction"
    if hasattr(model, name) and not isinstance(model.reduction, ScenarioReduction):
        name = editing.unused_name(model, name)
    setattr(model, name, reduction)


def _log_reduction(reduction: ScenarioReduction) -> None:
    """Log the reduction, as a warning unless nothing was lost."""
    level = logging.WARNING if reduction.distance else logging.INFO
    logger.log(
        level,
        "%s. A reduced sample says little about a tail, so judge a chance constraint, a CVaR or a constraint "
        "that must always hold with evaluate() on the full sample.",
        reduction,
    )
