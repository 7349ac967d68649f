"""The paths on which a policy is simulated: drawn from the stages' outcomes, or given by the user."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Floats, Ints, ModelError, tolerances as tol
from ..program import Scenarios
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Replay:
    """The outcomes and the data of each path of a simulation.

    Attributes:
        timeline: The model's stages.
        paths: The outcomes, with shape (paths, stages). For given data they are the nearest outcomes, which
            say in which state a Markov chain is.
        tables: The given data of each RandomParam by its id, with a row for each path. Drawn paths have none.
    """

    timeline: Timeline
    paths: Ints
    tables: Mapping[int, Floats] = field(default_factory=dict)

    @staticmethod
    def drawn(timeline: Timeline, size: int, seed: Any) -> Replay:
        """Draw `size` paths from the model's own outcomes."""
        return Replay(timeline, timeline.chain.draw(size, np.random.default_rng(seed)))

    @staticmethod
    def given(timeline: Timeline, samples: Any) -> Replay:
        """Take the paths from the user's data.

        `samples` maps the name that each RandomParam has within a stage to an array with the axes path, stage
        and index.
        """
        params_by_name = _params_by_local_name(timeline)
        if not isinstance(samples, Mapping) or samples.keys() != params_by_name.keys() or not samples:
            example = "{" + ", ".join(f"{name!r}: array" for name in params_by_name) + "}"
            raise ModelError(
                f"samples= takes the data of each RandomParam by its name in a stage. Pass {example}."
            )
        tables = {}
        for name, param_by_position in params_by_name.items():
            tables.update(_split_by_stage(timeline, name, param_by_position, samples[name]))
        sizes = {len(table) for table in tables.values()}
        if len(sizes) > 1:
            raise ModelError(
                f"samples= has {min(sizes)} paths in one array and {max(sizes)} in another. Give all arrays "
                "the same number of paths."
            )

        paths = np.zeros((sizes.pop(), len(timeline.chain)), dtype=np.intp)
        for stage, params in enumerate(timeline.params[timeline.skipped :]):
            if params:
                data = np.hstack([tables[id(param)] for param in params])
                outcomes = np.hstack(timeline.outcomes(params).arrays)
                paths[:, stage] = _nearest_outcomes(data, outcomes)
        return Replay(timeline, paths, tables)

    def scenarios(self, params: Sequence[Any]) -> Scenarios:
        """Return one scenario for each path, with the given data or else those of the path's outcomes."""
        of_outcomes = self.timeline.outcomes(params).scenarios_along(self.paths)
        arrays = tuple(
            self.tables.get(id(param), array) for param, array in zip(params, of_outcomes.arrays, strict=True)
        )
        return replace(of_outcomes, arrays=arrays)


def _params_by_local_name(timeline: Timeline) -> dict[str, dict[int, Any]]:
    """Group the RandomParams by their name within a stage, and then by the position of their stage."""
    params_by_name: dict[str, dict[int, Any]] = {}
    for position, params in enumerate(timeline.params):
        for param in params:
            stage_block = timeline.block[timeline.labels[position]]
            name = param.getname(fully_qualified=True, relative_to=stage_block)
            params_by_name.setdefault(name, {})[position] = param
    return params_by_name


def _split_by_stage(
    timeline: Timeline, name: str, param_by_position: dict[int, Any], given: Any
) -> dict[int, Floats]:
    """Split the data given under one name into a table for each stage's RandomParam, by that param's id.

    The second axis of the data has either all stages, or only those with this RandomParam.
    """
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"samples= has no array of numbers for {name!r}. Its axes are path, stage and index."
        ) from None
    num_stages = len(timeline.labels)
    if array.ndim < 2 or not len(array) or array.shape[1] not in (num_stages, len(param_by_position)):
        raise ModelError(
            f"samples= has an array of shape {array.shape} for {name!r}. Give it an axis for the paths, "
            f"then one for the {num_stages} stages of StageBlock '{timeline.block.name}', and then those of "
            "the index."
        )
    positions_in_array: Iterable[int] = range(len(param_by_position))
    if array.shape[1] == num_stages:
        positions_in_array = param_by_position.keys()
    tables = {}
    try:
        for position, param in zip(positions_in_array, param_by_position.values(), strict=True):
            tables[id(param)], _ = param._convert_samples(array[:, position])
    except ModelError as error:
        raise ModelError(f"In samples=: {error}") from None
    return tables


def _nearest_outcomes(data: Floats, outcomes: Floats) -> Ints:
    """Return the nearest row of `outcomes` for each row of `data`.

    Each column is measured in its standard deviation over the outcomes. Constant columns are ignored.
    """
    deviations = outcomes.std(axis=0)
    units = np.where(deviations > tol.TINY, deviations, np.inf)
    scaled_data = (data - outcomes[0]) / units
    scaled_outcomes = (outcomes - outcomes[0]) / units
    # These are the squared distances without the data's own squared norm, which is the same for all outcomes.
    distances = (scaled_outcomes**2).sum(axis=1) - 2 * scaled_data @ scaled_outcomes.T
    return np.asarray(distances.argmin(axis=1))
