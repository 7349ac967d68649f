"""Maps a program's duals to the model's components, with Pyomo's signs.

In Pyomo a dual is the rate at which the objective changes with a constraint's bound. A program's dual is the
rate at which its cost rises with the row's function. So a component's dual is the sum, over its relations, of

    program.sign * relation.slope * (the dual of the relation's row)

Adding 0.0 to a result turns -0.0 into 0.0.
"""

from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ..core import Floats
from ..program import Program
from ..program.duals import Duals
from .columns import Auxiliary
from .model import CORE, RECOURSE, Compiled
from .relations import Relation


def import_suffixes(model: Any) -> list[Any]:
    """Return the model's active Suffixes that ask for duals ("dual") or reduced costs ("rc")."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.local_name in ("dual", "rc") and suffix.import_enabled()]


def fill_suffixes(model: Any, values: dict[str, Any]) -> None:
    """Replace the contents of the import Suffixes by `values`, which has a map for each Suffix name.

    A Suffix is cleared even if there are no new values, because its old ones belong to another solution.
    """
    for suffix in import_suffixes(model):
        suffix.clear()
        suffix.update(values.get(suffix.local_name, {}))


def first_stage_duals(compiled: Compiled, duals: Duals) -> dict[str, ComponentMap]:
    """Return the duals and the reduced costs of the first stage, under the keys "dual" and "rc".

    The dual of a constraint with random data is for a bound that moves in all scenarios at once. That of a
    Var's random bound is added to the Var's reduced cost.
    """
    program = compiled.program
    column_duals = zip(compiled.variables, (program.sign * duals.columns + 0.0).tolist(), strict=True)
    reduced_costs = ComponentMap(
        (variable, dual) for variable, dual in column_duals if not isinstance(variable, Auxiliary)
    )
    constraint_duals = ComponentMap()

    groups = [(compiled.relations[CORE], duals.rows)]
    # A policy has no duals for the random constraints, so the two may differ in length.
    for constraint, by_scenario in zip(program.modes, duals.random, strict=False):
        groups.append((compiled.relations[constraint], by_scenario.sum(axis=1)))
    for relations, row_duals in groups:
        for relation, dual in zip(relations, row_duals.tolist(), strict=True):
            if not relation.slope or relation.form.recourse:
                continue
            source = relation.source
            target = reduced_costs if source.is_variable_type() else constraint_duals
            target[source] = target.get(source, 0.0) + program.sign * relation.slope * dual
    return {"dual": constraint_duals, "rc": reduced_costs}


def duals_by_scenario(compiled: Compiled, program: Program, duals: Duals, constraints: list[Any]) -> Floats:
    """Return the duals of some Constraints in each scenario, per unit of the scenario's probability.

    Args:
        compiled: The compiled model.
        program: The program that the duals belong to.
        duals: Its duals.
        constraints: Pyomo constraint data objects.

    Returns:
        An array with shape (scenarios, constraints). It is NaN in scenarios with probability zero.
    """
    position_by_id = {id(constraint): j for j, constraint in enumerate(constraints)}
    scenarios = program.scenarios
    totals = np.zeros((scenarios.size, len(constraints)))
    for relation, row_duals in _relations_with_duals(compiled, program, duals, position_by_id):
        totals[:, position_by_id[id(relation.source)]] += program.sign * relation.slope * row_duals
    inverse_probabilities = scenarios.size / np.where(scenarios.mass > 0, scenarios.mass, np.nan)
    return totals * inverse_probabilities[:, None] + 0.0


def _relations_with_duals(
    compiled: Compiled, program: Program, duals: Duals, source_ids: Container[int]
) -> Iterator[tuple[Relation, Floats]]:
    """Yield the recourse and random relations of the given sources, each with its dual by scenario."""
    for i, relation in enumerate(compiled.relations[RECOURSE]):
        if id(relation.source) in source_ids and duals.recourse is not None:
            yield relation, duals.recourse[i]
    for constraint, by_scenario in zip(program.modes, duals.random, strict=True):
        for i, relation in enumerate(compiled.relations[constraint]):
            if id(relation.source) in source_ids:
                yield relation, by_scenario[[i]].toarray()[0]
