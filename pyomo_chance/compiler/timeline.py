"""The stages of a model's StageBlock: the stage of each Var and RandomParam, the outcomes and the paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
import scipy.sparse as sp

from ..components.rows import check_row_labels, in_leader_order
from ..components.scenario_block import IndexedScenarioBlock, ScenarioBlock
from ..components.stage_block import StageBlock, stage_params
from ..core import Floats, ModelError, UnsupportedModelError
from ..program import Scenarios
from ..program.horizon import Chain, StageOutcomes, describe_num_paths
from .data import warn_once
from .placement import Placement

# The paths of a tree are listed as scenarios only up to this number, as it grows exponentially with stages.
MAX_LISTED_PATHS = 25_000

# A listed tree has a value for each variable on each path. This limits their number, and so the memory.
MAX_LISTED_VALUES = 2e7


class Timeline:
    """Numbers the stages of a StageBlock, and gives their data.

    Stage 0 is the first that has random outcomes. Earlier stages have negative numbers, and their Vars are
    first-stage variables. A *position* counts all stages of the block from 0 instead.

    Attributes:
        block: The StageBlock.
        labels: The block's index at each position.
        params: The RandomParams at each position.
        skipped: The number of stages before stage 0.
        chain: The probabilities of the outcomes, from stage 0 on.
    """

    def __init__(self, block: Any, placement: Placement) -> None:
        self.block = block
        self.labels = list(block.index_set())
        probabilities = block._outcome_probabilities()
        self.params: list[list[Any]] = []
        for label in self.labels:
            if label in block:
                self.params.append(stage_params(block[label]))
            else:
                self.params.append([])
        is_random = [
            bool(params) or matrix.size > 1 for params, matrix in zip(self.params, probabilities, strict=True)
        ]
        self.skipped = is_random.index(True) if any(is_random) else len(probabilities)
        self.chain = Chain(tuple(sp.csr_array(matrix) for matrix in probabilities[self.skipped :]))
        self._placement = placement
        self._position_by_label = {label: position for position, label in enumerate(self.labels)}
        self._stage_by_derived_param_id: dict[int, int] = {}

    @staticmethod
    def of(model: Any, placement: Placement) -> Timeline | None:
        """Return the timeline of a model's StageBlock, or None if it has none.

        Raises:
            UnsupportedModelError: If the model also has a ScenarioBlock or a second StageBlock.
        """
        blocks = list(model.component_objects(pyo.Block, active=True))
        stage_block = next((block for block in blocks if isinstance(block, StageBlock)), None)
        if stage_block is None:
            return None
        for other in blocks:
            has_recourse = isinstance(other, (StageBlock, ScenarioBlock, IndexedScenarioBlock))
            if has_recourse and other is not stage_block:
                raise UnsupportedModelError(
                    f"The model has '{other.name}' beside StageBlock '{stage_block.name}', but only one "
                    "block can say what is known when. Declare its components in the stages of that "
                    "StageBlock."
                )
        return Timeline(stage_block, placement)

    @cached_property
    def can_list_paths(self) -> bool:
        """Whether the tree is small enough to have one scenario for each path."""
        num_variables = sum(1 for _ in self.block.model().component_data_objects(pyo.Var))
        max_paths = min(MAX_LISTED_PATHS, MAX_LISTED_VALUES / max(num_variables, 1))
        return self.chain.log10_num_paths <= math.log10(max_paths)

    def stage_of(self, component: Any) -> int | None:
        """Return the stage of a component, or None if it lies outside the StageBlock."""
        if id(component) in self._stage_by_derived_param_id:
            return self._stage_by_derived_param_id[id(component)]
        stage_block = StageBlock.around(self._placement.stand_in(component))
        if stage_block is None:
            return None
        return self._position_by_label[stage_block.index()] - self.skipped

    def is_recourse(self, variable: Any) -> bool:
        """Whether a Var is decided after the first random outcome."""
        stage = self.stage_of(variable)
        return stage is not None and stage >= 0

    def label(self, stage: int) -> Any:
        """Return the StageBlock's index for a stage."""
        return self.labels[stage + self.skipped]

    def add_derived_param(self, param: Any, stage: int) -> None:
        """Treat a RandomParam that the compiler has made, and that is in no block, as data of a stage."""
        self._stage_by_derived_param_id[id(param)] = stage

    def outcomes(self, params: Sequence[Any]) -> StageOutcomes:
        """Return the values of some RandomParams in each outcome of their stages."""
        stages = tuple(map(self._stage_of_param, params))
        return StageOutcomes(tuple(map(self._ordered_samples, params, stages)), stages)

    def scenarios(self, params: Sequence[Any], covering: bool) -> Scenarios:
        """Return all paths as scenarios. If they are too many, return the covering ones or raise an error."""
        if self.can_list_paths:
            return self.outcomes(params).scenarios_along(*self.chain.all_paths())
        if covering:
            return self.covering_scenarios(params)
        raise UnsupportedModelError(
            f"StageBlock '{self.block.name}' has {describe_num_paths(self.chain)}, which are too many to "
            "give a value in each. Solve with SolverFactory('sddp'), and then use its report or "
            "simulate(model)."
        )

    def covering_scenarios(self, params: Sequence[Any]) -> Scenarios:
        """Return a few paths, as scenarios, in which every outcome of every stage occurs."""
        return self.outcomes(params).scenarios_along(self.chain.covering_paths())

    def _stage_of_param(self, param: Any) -> int:
        stage = self.stage_of(param)
        if stage is None:
            raise ModelError(
                f"{param._title} lies outside StageBlock '{self.block.name}', so it is not clear when it is "
                "seen. Declare it in the stage that sees it."
            )
        return stage

    def _ordered_samples(self, param: Any, stage: int) -> Floats:
        """Return a RandomParam's samples, with their rows matched by label to the others of its stage."""
        neighbours = self.params[stage + self.skipped]
        labelled = [(other._title, other._rows) for other in neighbours if other._stream is None]
        leader, warnings = check_row_labels(labelled)
        warn_once(self.block, warnings[:1])
        samples: Floats = in_leader_order(param._samples_as_given, param._rows, leader)
        return samples
