"""Loads the solution of a program into the model, and reads stored recourse values back.

A first-stage Var takes its value as usual. A recourse Var has a value for each scenario, so these are kept in
one `StoredRecourse`, in the attribute `_answer` of each block that has recourse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Objective

from ..components.construction import Shared
from ..core import Floats, Report
from ..program.check import check_solution, with_exact_risks
from ..program.duals import Duals
from ..program.policy import Policy
from .columns import Auxiliary
from .data import random_params
from .duals import fill_suffixes, first_stage_duals
from .expressions import component_of
from .model import Compiled
from .policies import store_policy
from .reader import Compiler


@dataclass
class StoredRecourse:
    """The recourse values of a solve. They are pickled with the model, so the field names are fixed.

    Attributes:
        first_stage: Each first-stage Var with its value in that solve.
        samples: Each RandomParam with the sample array that it had in that solve.
        columns: A ComponentMap from each recourse Var, and each switched block, to its column of `y`.
        y: A read-only array with shape (scenarios, recourse variables).
    """

    first_stage: list[tuple[Any, float]]
    samples: list[tuple[Any, Any]]
    columns: Any
    y: Shared

    @property
    def is_current(self) -> bool:
        """Whether the first-stage values and the samples are still those of the solve."""
        if not all(variable.value == value for variable, value in self.first_stage):
            return False
        return all(param._table is table for param, table in self.samples)


@dataclass(frozen=True)
class SolveResult:
    """The certified result of a solve, in the user's units, ready to be loaded into the model.

    Attributes:
        model: The model that was solved.
        compiled: Its compiled form, or None if time was up before the model had been read.
        report: The report, whose `status` is the name of Pyomo's termination condition.
        x: The first-stage columns, or None without a solution.
        y: The recourse columns, with shape (scenarios, recourse variables), if there are any.
        policy: The policy, if the method has trained one.
        duals: The duals, if they were computed.
    """

    model: Any
    compiled: Compiled | None
    report: Report
    x: Floats | None
    y: Floats | None = None
    policy: Policy | None = None
    duals: Duals | None = None

    @property
    def sense(self) -> int:
        """The objective's sense: -1 if the user maximises, and otherwise 1."""
        if self.compiled is not None:
            return int(self.compiled.program.sign)
        objective = next(self.model.component_data_objects(Objective, active=True), None)
        if objective is None:
            return 1
        return int(objective.sense)

    def values(self) -> list[tuple[Any, float]]:
        """Return each first-stage Var with its value. The list is empty without a solution."""
        if self.x is None or self.compiled is None:
            return []
        pairs = zip(self.compiled.variables, self.x.tolist(), strict=True)
        return [(variable, value) for variable, value in pairs if not isinstance(variable, Auxiliary)]

    @cached_property
    def suffix_values(self) -> dict[str, Any]:
        """The duals and reduced costs by the name of their Suffix, if they were computed."""
        if self.duals is None or self.compiled is None:
            return {}
        return first_stage_duals(self.compiled, self.duals)

    def load(self) -> None:
        """Set the first-stage Vars and the Suffixes, and keep the policy and the recourse on their blocks."""
        if self.x is not None:
            fill_suffixes(self.model, self.suffix_values)
        for variable, value in self.values():
            variable.set_value(value, skip_validation=True)
        if self.compiled is None:
            return
        if self.policy is not None:
            store_policy(self.compiled, self.policy)
        if self.x is not None and self.y is not None:
            self._store_recourse(self.compiled, self.y)

    def _store_recourse(self, compiled: Compiled, y: Floats) -> None:
        y.flags.writeable = False
        compiler = compiled.compiler
        # An unused RandomParam counts too, because its row labels may determine the order of the scenarios.
        params = [*compiler.translator.params, *random_params(compiler.model)]
        samples = [(param, param._table) for param in params]
        stored = StoredRecourse(self.values(), samples, recourse_positions(compiled), Shared(y))
        for component in stored.columns:
            compiler.placement.storage_block(component)._answer = stored


def recourse_positions(compiled: Compiled) -> ComponentMap:
    """Map each recourse Var, and each switched block, to its position among the recourse columns."""
    components = map(component_of, compiled.recourse_variables)
    return ComponentMap((component, j) for j, component in enumerate(components) if component is not None)


def stored_recourse(compiled: Compiled) -> Floats | None:
    """Return all recourse columns of the last solve, or None unless they are current and still feasible."""
    program = compiled.program
    positions = recourse_positions(compiled)
    if not positions:
        return None
    stored = compiled.compiler.placement.storage_block(next(iter(positions)))._answer
    if stored is None or not stored.is_current:
        return None
    if list(stored.columns.values()) != list(positions.values()):
        return None
    y: Floats = stored.y.value
    if y.shape != (program.scenarios.size, len(compiled.recourse_variables)):
        return None
    x = with_exact_risks(program, compiled.compiler.current_first_stage(y), y)
    if check_solution(program.with_first_stage_fixed(x), x, y).violated:
        return None
    return y


def stored_values(component: Any, compiler: Compiler) -> Floats | None:
    """Return the values by scenario of a recourse Var or of a block's switch, or None if none are current."""
    for block in compiler.model.component_data_objects(Block, descend_into=False):
        # After chance.extensive, the values are those of the Vars that it has made for each scenario.
        if component in getattr(block, "_copies", ()):
            values = [copy.value for copy in block._copies[component]]
            if None in values:
                return None
            if component.ctype is Block:
                return np.round(values)
            return np.array(values, dtype=float)
    stored = compiler.placement.storage_block(component)._answer
    if stored is None or component not in stored.columns or not stored.is_current:
        return None
    return stored.y.value[:, stored.columns[component]]
