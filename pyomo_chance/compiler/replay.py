"""The paths of a simulation: drawn from the stages' outcomes, or given by the user."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Floats, Ints, ModelError, tolerances as tol
from ..program import Scenarios
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Replay:
    """What each path of a simulation sees.

    Attributes:
        paths: The outcomes. For given data they are the nearest ones, which say where a Markov chain is.
        tables: The given data of each RandomParam by its id, with a row for each path.
    """

    timeline: Timeline
    paths: Ints
    tables: Mapping[int, Floats] = field(default_factory=dict)

    @staticmethod
    def drawn(timeline: Timeline, size: int, seed: Any) -> Replay:
        return Replay(timeline, timeline.chain.draw(size, np.random.default_rng(seed)))

    @staticmethod
    def given(timeline: Timeline, samples: Any) -> Replay:
        by_name: dict[str, dict[int, Any]] = {}
        for position, params in enumerate(timeline.params):
            for param in params:
                name = param.getname(True, relative_to=timeline.block[timeline.labels[position]])
                by_name.setdefault(name, {})[position] = param
        example = "{" + ", ".join(f"{name!r}: array" for name in by_name) + "}"
        if not isinstance(samples, Mapping) or samples.keys() != by_name.keys() or not samples:
            raise ModelError(
                f"samples= takes the data of each RandomParam by its name in a stage. Pass {example}."
            )
        tables = {
            key: table
            for name, own in by_name.items()
            for key, table in _tables(timeline, name, own, samples[name]).items()
        }
        if len(sizes := {len(table) for table in tables.values()}) > 1:
            raise ModelError(
                f"samples= has {min(sizes)} paths in one array and {max(sizes)} in another. Give all as many."
            )
        paths = np.zeros((sizes.pop(), len(timeline.chain)), dtype=np.intp)
        for stage, params in enumerate(timeline.params[timeline.skipped :]):
            if params:
                paths[:, stage] = _nearest(
                    np.hstack([tables[id(p)] for p in params]), np.hstack(timeline.outcomes(params).arrays)
                )
        return Replay(timeline, paths, tables)

    def scenarios(self, params: Sequence[Any]) -> Scenarios:
        drawn = self.timeline.outcomes(params).along(self.paths)
        return replace(
            drawn,
            arrays=tuple(self.tables.get(id(p), own) for p, own in zip(params, drawn.arrays, strict=True)),
        )


def _tables(timeline: Timeline, name: str, params: dict[int, Any], given: Any) -> dict[int, Floats]:
    """Its second axis has all stages, or only those with this RandomParam."""
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"samples= has no array of numbers for {name!r}. Its axes are path, stage and index."
        ) from None
    stages = len(timeline.labels)
    if array.ndim < 2 or not len(array) or array.shape[1] not in (stages, len(params)):
        raise ModelError(
            f"samples= has an array of shape {array.shape} for {name!r}. Give it an axis for the paths, "
            f"then one for the {stages} stages of StageBlock '{timeline.block.name}', and then those of the "
            "index."
        )
    places = params if array.shape[1] == stages else range(len(params))
    try:
        return {
            id(param): param._checked(array[:, k])[0]
            for k, param in zip(places, params.values(), strict=True)
        }
    except ModelError as error:
        raise ModelError(f"In samples=: {error}") from None


def _nearest(data: Floats, outcomes: Floats) -> Ints:
    """In units of each column's spread."""
    spreads = outcomes.std(axis=0)
    data, outcomes = (
        (a - outcomes[0]) / np.where(spreads > tol.TINY, spreads, np.inf) for a in (data, outcomes)
    )
    return np.asarray(((outcomes**2).sum(axis=1) - 2 * data @ outcomes.T).argmin(axis=1))
