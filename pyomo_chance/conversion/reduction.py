"""A model with fewer scenarios, which have weights."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..algorithms.sampling.representatives import representatives
from ..compiler.data import own_scenarios, random_params, row_labels
from ..components.rows import labelled
from ..components.scenario_block import ScenarioBlockData
from ..components.stage_block import StageBlock
from ..components.traversal import WITH_DISJUNCTS
from ..core import Ints, ModelError, UnsupportedModelError
from ..core.arguments import whole_number
from . import editing


@dataclass(frozen=True, repr=False)
class ScenarioReduction:
    """What `reduce_scenarios` has done.

    Attributes:
        scenarios: The numbers, from 0, that the kept scenarios have in the original model.
        distance: The mean Euclidean distance from a scenario to the one that stands for it, in the data's
            units. It bounds the 1-Wasserstein distance between the two samples.
        relative_distance: The same as a share of the distance between two scenarios picked at random.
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


def reduce_scenarios(model: Any, size: int, seed: Any = None) -> Any:
    """A new model with `size` of this one's scenarios, each weighted by those that it stands for.

    Its attribute `reduction` has the distance lost. The given model stays as it was.
    """
    editing.require_concrete(model, "reduce_scenarios was given")
    size, params = whole_number(size, "size", 1), random_params(model)
    _refuse_trees(model)
    if not params:
        raise ModelError(
            f"Model '{model.name}' has no RandomParam, so it has no scenarios to reduce. Declare one."
        )
    scenarios = own_scenarios(model, params)
    if size > scenarios.size:
        raise ModelError(f"size={size} is more than the model's {scenarios.size} scenarios. Ask for fewer.")
    is_seed = not (seed is None or isinstance(seed, np.random.Generator))
    found = representatives(
        scenarios, size, np.random.default_rng(whole_number(seed, "seed") if is_seed else seed)
    )
    reduced, rows = model.clone(), row_labels(model, None, scenarios.size)
    for param, array in zip(random_params(reduced), scenarios.arrays, strict=True):
        kept = array[found.scenarios]
        param.samples = kept if rows is None else labelled(kept, _taken(rows.labels, found.scenarios))
    blocks = [
        b for b in reduced.block_data_objects(descend_into=WITH_DISJUNCTS) if isinstance(b, ScenarioBlockData)
    ]
    for block in blocks:
        block.probabilities, block._answer = found.weights, None
    if not any(block.active for block in blocks):
        editing.add_scenario_block(reduced, "scenarios", probabilities=found.weights)
    share = found.distance / found.spread if found.spread else 0.0
    reduction = ScenarioReduction(scenarios.size, found.scenarios, found.distance, share)
    if isinstance(getattr(reduced, "reduction", reduction), ScenarioReduction):
        reduced.reduction = reduction
    else:
        setattr(reduced, editing.free_name(reduced, "reduction"), reduction)
    logging.getLogger("pyomo_chance").log(
        logging.WARNING if found.distance else logging.INFO,
        "%s. A reduced sample says little about a tail, so judge a chance constraint, a CVaR or a row that "
        "must always hold with evaluate() on the full sample.",
        reduction,
    )
    return reduced


def _taken(labels: Any, scenarios: Ints) -> Any:
    return [labels[s] for s in scenarios] if isinstance(labels, list) else labels[scenarios]


def _refuse_trees(model: Any) -> None:
    for block in model.component_data_objects(pyo.Block, active=True):
        is_stage = isinstance(block.parent_component(), StageBlock)
        if is_stage or (isinstance(block, ScenarioBlockData) and block._labels is not None):
            raise UnsupportedModelError(
                f"reduce_scenarios chooses among scenarios one by one, which would break the tree of "
                f"'{block.parent_component().name}'. Give it fewer outcomes, or use SolverFactory('sddp')."
            )
