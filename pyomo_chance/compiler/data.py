"""Gathering a model's scenarios, or others that stand in for them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.param import Param

from ..components.random_param import RandomParam
from ..components.scenario_block import ScenarioBlock
from ..core import Floats, ModelError, tolerances as tol
from ..program import Scenarios


def random_params(model: Any) -> list[Any]:
    return [p for p in model.component_objects(Param, active=True) if isinstance(p, RandomParam)]


def own_scenarios(model: Any, params: Sequence[Any]) -> Scenarios:
    """The samples of `params`, with the weights of the whole model that `model` is part of."""
    weighted = [b for b in _scenario_blocks(model.model()) if b.probabilities is not None]
    trees = [b for b in _scenario_blocks(model) if b._labels is not None]
    counts = [(p._title, len(p.samples)) for p in (*params, *random_params(model))]
    counts += [(f"ScenarioBlock '{b.name}'", len(b.probabilities)) for b in weighted]
    size = _common_size(counts + [(f"ScenarioBlock '{b.name}' (its nodes=)", len(b._labels)) for b in trees])
    streams: dict[Any, Any] = {}
    for param in (p for p in params if p._stream is not None):
        if streams.setdefault(param._stream, param) is not param:
            raise ModelError(
                f"{streams[param._stream]._title} and {param._title} were drawn under one name and "
                "seed, in copies of a block, so they are not independent. Give them different seeds."
            )
    return Scenarios(size, tuple(p._table.value for p in params), _common_weights(weighted))


def _scenario_blocks(model: Any) -> list[Any]:
    return [block for block in model.block_data_objects(active=True) if isinstance(block, ScenarioBlock)]


def _common_weights(weighted: list[Any]) -> Floats | None:
    """The blocks' probabilities, unless all scenarios are equally likely."""
    for other in weighted[1:]:
        if not np.allclose(other.probabilities, weighted[0].probabilities, rtol=tol.RELATIVE, atol=0):
            raise ModelError(
                f"ScenarioBlocks '{weighted[0].name}' and '{other.name}' give the scenarios "
                "different probabilities. A model has one set of scenarios: give them once."
            )
    weights: Any = weighted[0].probabilities if weighted else None
    return weights if weighted and np.ptp(weights) > tol.ROUNDING * weights[0] else None


def other_scenarios(model: Any, params: Sequence[Any], samples: Any, argument: str) -> Scenarios:
    """Equally likely scenarios from `{name of a RandomParam: its samples}`."""
    known = {p.name: p for p in (*random_params(model), *params)}
    example = "{" + ", ".join(f"{p.name!r}: array" for p in params) + "}"
    if not isinstance(samples, Mapping):
        raise ModelError(f"{argument}= takes samples by RandomParam name: pass {example}.")
    given = {getattr(key, "name", key): table for key, table in samples.items()}
    for name in given.keys() - known.keys():
        raise ModelError(
            f"{argument}= names {name!r}, which is not a RandomParam of the model. Pass {example}."
        )
    for param in params:
        if param.name not in given:
            raise ModelError(f"{argument}= has no samples for {param._title}. Pass {example}.")
    try:
        arrays = {name: known[name]._checked(table) for name, table in given.items()}
        size = _common_size((known[name]._title, len(array)) for name, array in arrays.items())
    except ModelError as error:
        raise ModelError(f"In {argument}=: {error}") from None
    return Scenarios(size, tuple(arrays[p.name] for p in params))


def _common_size(counts: Iterable[tuple[str, int]]) -> int:
    (first, size), *others = list(counts) or [("", 1)]
    for other, count in others:
        if count != size:
            raise ModelError(
                f"{first} has {size} scenarios but {other} has {count}. Row s is the same "
                "scenario everywhere in a model: give them the same number of rows."
            )
    return size
