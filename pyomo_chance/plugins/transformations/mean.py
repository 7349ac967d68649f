"""chance.mean: the expected-value model."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import NumericValue, as_numeric

from ...compiler.data import own_scenarios, random_params
from ...compiler.reader import Compiler
from ...components.risk import realised
from ...components.scenario_block import ScenarioBlock
from .base import ChanceTransformation, chance_constraints, rows_of


class ExpectedValue(ChanceTransformation):
    """Every random param becomes its mean over the scenarios, every risk measure its argument, and
    every chance constraint ordinary rows, without its recovery. Expressions are rewritten in place."""

    name, summary = "chance.mean", "Replace all random data by their mean."

    def _apply_to(self, model: Any, **options: Any) -> None:
        block = self._new_block(options, "rows")
        params = random_params(Compiler(model).model.model())
        means = {
            id(entry): mean
            for param, array in zip(params, own_scenarios(model, params).mean().arrays, strict=True)
            for entry, mean in zip((param[key] for key in param._columns), array[0].tolist(), strict=True)
        }
        chances = chance_constraints(model)
        recoveries = [chance.recovery for chance in chances if chance.recovery is not None]
        for recovery in recoveries:
            means.update((id(c), 0.0) for c in recovery.component_data_objects((pyo.Var, pyo.Expression)))
        for chance in (c for c in chances if c.block is None):
            for i, row in enumerate(rows_of(chance)):
                block.rows[chance.name, i] = _relation(row.expr, means)
                block._sources[block.rows[chance.name, i]] = row
        self._attach(model, block, chances + recoveries)
        _substitute(model, means, block)


def _substitute(model: Any, means: dict[int, float], done: Any) -> None:
    """Rewrite the whole model in place, but for the block that is `done` already."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.expr is not None and row.parent_block() is not done:
            row.set_value(_relation(row.expr, means))
    for part in model.component_data_objects((pyo.Objective, pyo.Expression), active=True):
        part.set_value(realised(part.expr, means))
    for part in (b for b in model.block_data_objects() if isinstance(b, ScenarioBlock)):
        part._is_plain = True
    for variable in model.component_data_objects(pyo.Var):
        for side in ("lower", "upper"):
            if isinstance(getattr(variable, side), NumericValue):
                setattr(variable, side, realised(getattr(variable, side), means))


def _relation(relation: Any, means: dict[int, float]) -> Any:
    """Side by side, as a relation between two numbers would collapse to a bool."""
    sides = (None if side is None else as_numeric(realised(side, means)) for side in relation.args)
    return relation.create_node_with_local_data(tuple(sides))
