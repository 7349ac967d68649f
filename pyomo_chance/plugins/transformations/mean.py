"""`chance.mean`, which turns a model into its expected-value model."""

from functools import partial
from typing import Any

import pyomo.environ as pyo

from ...compiler.data import own_scenarios, random_params
from ...compiler.parts import constraints_of
from ...compiler.reader import Compiler
from ...components.risk_traversal import realised
from ...components.scenario_block import ScenarioBlockData
from ...components.traversal import live_blocks, rewrite_model, rewrite_relation
from .base import ChanceTransformation, add_constraint, chance_constraints


class ExpectedValue(ChanceTransformation):
    """Replaces all random data by their mean over the scenarios.

    Each risk measure becomes its argument. Each chance constraint becomes ordinary constraints, and its
    recovery block is dropped. Unlike the other transformations, this one rewrites expressions in place.
    """

    name = "chance.mean"
    summary = "Replace all random data by their mean."

    def _apply_to(self, model: Any, **options: Any) -> None:
        """Substitute the means everywhere, and make the ScenarioBlocks ordinary blocks."""
        block = self._new_block(options, "rows")
        Compiler(model)  # This raises an error for a model that cannot be read.
        value_by_id = _mean_by_id(model)
        chances = chance_constraints(model)
        # A recovery block is never on, so its Vars and Expressions count as zero wherever they are used.
        recoveries = [chance.recovery for chance in chances if chance.recovery is not None]
        for recovery in recoveries:
            for component in recovery.component_data_objects((pyo.Var, pyo.Expression)):
                value_by_id[id(component)] = 0.0
        substitute_means = partial(realised, substitute=value_by_id)

        # A switched block needs no copy. It holds by itself once its chance constraint is deactivated.
        for chance in chances:
            if chance.block is None:
                for i, constraint in enumerate(constraints_of(chance)):
                    relation = rewrite_relation(constraint.expr, substitute_means)
                    add_constraint(block, "rows", (chance.name, i), relation, constraint)
        self._attach(model, block, chances + recoveries)
        rewrite_model(model, substitute_means, active=True)
        for other in (*live_blocks(model), *model.block_data_objects()):
            if isinstance(other, ScenarioBlockData):
                other._is_plain = True


def _mean_by_id(model: Any) -> dict[int, float]:
    """Return the mean of each entry of each RandomParam of the whole model, by the entry's id."""
    params = random_params(model.model())
    mean_scenario = own_scenarios(model, params).mean()
    means = {}
    for param, array in zip(params, mean_scenario.arrays, strict=True):
        for index, mean in zip(param._columns, array[0].tolist(), strict=True):
            means[id(param[index])] = mean
    return means
