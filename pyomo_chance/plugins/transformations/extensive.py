"""`chance.extensive`, which writes the deterministic equivalent as a plain Pyomo model for any solver."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from ...algorithms.bounds.big_m import big_m_form
from ...compiler.columns import Auxiliary
from ...compiler.expressions import component_of
from ...compiler.model import CORE, RECOURSE, Compiled, compile_model
from ...compiler.parts import chance_of, constraints_of
from ...core import Floats
from ...engines import Settings
from ...program import Recourse, RecourseCopies, Risk
from ...program.requirements import require_all_scenarios, require_no_nested_risk
from ...reductions.extensive import ExtensiveForm, Section, require_small
from ...strategy.solvers import explaining_refusals
from .base import ChanceTransformation, add_constraint, chance_constraints
from .writing import compare_to_zero, pyomo_expressions


class Extensive(ChanceTransformation):
    """Adds the block `chance_extensive`, with a copy of each random constraint for each scenario.

    docs/extensive.md lists the block's components, whose names are public. The current values of Params and
    fixed variables are built into its constraints. Pass `force=True` to write out a model above the size
    limit.
    """

    name = "chance.extensive"
    summary = "Write out one copy per scenario, with big-M constraints."
    takes_stages = True

    def _apply_to(self, model: Any, force: bool = False, **options: Any) -> None:
        """Compile the model, build its extensive form, and write that in place of all that is random."""
        block = self._new_block(options)
        compiled = compile_model(model)
        with explaining_refusals(self.name, compiled.program):
            require_all_scenarios(compiled.program)
            require_no_nested_risk(compiled.program)
            if not force:
                require_small(compiled.program)
            form = big_m_form(compiled.program, Settings())
        writer = _BlockWriter(block, compiled)
        writer.write(form)

        to_deactivate = []
        for component in writer.replaced:
            if chance_of(component) is not None:
                continue  # It is deactivated with its chance constraint.
            if component.is_variable_type():
                _drop_random_bounds(component, compiled)
            else:
                to_deactivate.append(component)
        self._attach(model, block, [*to_deactivate, *chance_constraints(model)])


class _BlockWriter:
    """Writes an extensive form into a Pyomo block.

    With recourse, the block gets the attribute `_copies`. It maps each recourse Var, and each switched block,
    to the Var that stands for it in each scenario.

    Attributes:
        replaced: The Constraints, the Vars with random bounds and the Objective that the block stands for.
    """

    def __init__(self, block: Any, compiled: Compiled) -> None:
        self._block = block
        self._compiled = compiled
        self._chance_by_name = {chance.name: chance for chance in chance_constraints(compiled.compiler.model)}
        self._risk_numbers = {risk: number for number, risk in enumerate(compiled.program.risks)}
        # The Pyomo Var behind each column of the extensive form.
        self._variables = list(compiled.variables)
        self.replaced = self._replaced_components()

    def write(self, form: ExtensiveForm) -> None:
        """Add all variables and constraints to the block."""
        self._add_variables(form)
        for name in ("rows", "floor", "budget", "tail", "defines", "certain"):
            self._block.add_component(name, pyo.Constraint(pyo.Any))
        for section in form.sections:
            self._add_section(section)
        self._add_deterministic_rows()
        self._add_objective()

    def _replaced_components(self) -> ComponentSet:
        """Return the components that vary by scenario, lie in a chance constraint or have a risk measure."""
        replaced = ComponentSet()
        for key, relations in self._compiled.relations.items():
            if key != CORE:
                replaced.update(relation.source for relation in relations if relation.source is not None)
        for chance in self._chance_by_name.values():
            replaced.update(constraints_of(chance))
        replaced.update(self._compiled.components_with_risks())
        replaced -= ComponentSet(self._chance_by_name.values())
        return replaced

    def _add_variables(self, form: ExtensiveForm) -> None:
        """Declare the block's Vars, and list them in the order of the extensive form's columns."""
        block = self._block
        program = self._compiled.program
        scenarios = program.scenarios.possible.tolist()
        block.risk = pyo.Var(range(len(program.risks)))
        block.threshold = pyo.Var([self._risk_numbers[risk] for risk in program.risks if risk.is_cvar])
        excess_indices = [(number, scenario) for number in block.threshold for scenario in scenarios]
        block.excess = pyo.Var(excess_indices, bounds=(0, None))
        fails_indices = []
        for chance, may_fail in form.switches.items():
            fails_indices += [(chance.name, scenario) for scenario in may_fail.tolist()]
        block.fails = pyo.Var(fails_indices, domain=pyo.Binary)
        for name, scenario in fails_indices:
            block._sources[block.fails[name, scenario]] = self._chance_by_name[name]

        self._replace_auxiliary_columns()
        if form.copies is not None:
            self._add_recourse_copies(form.copies)
        for risk, columns in form.risk_columns.items():
            number = self._risk_numbers[risk]
            if risk.is_cvar:
                self._variables.append(block.threshold[number])
                self._variables += [block.excess[number, scenario] for scenario in scenarios]
            elif columns:
                self._add_epigraph_variables(number, form.problem.lower[columns])
        self._variables += [block.fails[index] for index in fails_indices]

    def _replace_auxiliary_columns(self) -> None:
        """Give a Pyomo Var to each first-stage column that the compiler has added."""
        block = self._block
        for risk, number in self._risk_numbers.items():
            self._variables[risk.column] = block.risk[number]
        columns = [j for j, variable in enumerate(self._variables) if isinstance(variable, Auxiliary)]
        block.auxiliary = pyo.Var(range(len(columns)))
        for column, variable in zip(columns, block.auxiliary.values(), strict=True):
            self._variables[column] = variable
            variable.domain = pyo.Binary if self._compiled.program.core.integer[column] else pyo.Reals

    def _add_epigraph_variables(self, number: int, lower: Floats) -> None:
        """Add the variables of a risk measure that is neither an expectation nor a CVaR."""
        if self._block.component("epigraph") is None:
            self._block.epigraph = pyo.Constraint(pyo.Any)
            self._block.epigraph_variables = pyo.Var(pyo.Any, dense=False)
        for position, bound in enumerate(lower.tolist()):
            variable = self._block.epigraph_variables[number, position]
            variable.setlb(bound)
            self._variables.append(variable)

    def _add_recourse_copies(self, copies: RecourseCopies) -> None:
        """Add the copies of the recourse variables, indexed by name and by the first scenario of each."""
        block = self._block
        recourse = self._compiled.program.recourse
        assert recourse is not None
        stage = recourse.stage
        originals = self._compiled.recourse_variables
        components = [component_of(original) for original in originals]
        names = [original.name for original in originals]
        for j, original in enumerate(originals):
            if isinstance(original, Auxiliary):  # Several of these may have the same name.
                names[j] = f"{original.name} {j}"

        first_scenarios, positions = copies.owners
        owners = list(zip(first_scenarios.tolist(), positions.tolist(), strict=True))
        block.recourse = pyo.Var([(names[j], scenario) for scenario, j in owners])
        for scenario, j in owners:
            copy = block.recourse[names[j], scenario]
            copy.domain = pyo.Integers if stage.integer[j] else pyo.Reals
            copy.bounds = (_pyomo_bound(stage.lower[j]), _pyomo_bound(stage.upper[j]))
            self._variables.append(copy)
            if components[j] is not None:
                block._sources[copy] = components[j]

        block._copies = ComponentMap()
        for j, component in enumerate(components):
            if component is not None:
                block._copies[component] = [self._variables[column] for column in copies.columns[:, j]]

    def _add_section(self, section: Section) -> None:
        """Add the rows of one section to the Constraint that is named after the section's kind."""
        owner = section.constraint
        target = self._block.component(section.kind)
        if isinstance(owner, Risk):
            name: int | str = self._risk_numbers[owner]
        elif isinstance(owner, Recourse):
            name = "recourse"
        else:
            name = owner.name

        bodies = pyomo_expressions(section.functions, self._variables)
        equalities = np.broadcast_to(section.equal, len(bodies))
        origins = zip(section.scenarios.tolist(), section.rows.tolist(), strict=True)
        for body, (scenario, row), is_equality in zip(bodies, origins, equalities, strict=True):
            index: Any = (name, scenario, row)
            if section.kind == "floor":
                index = (name, row)
            elif section.kind in ("budget", "defines"):
                index = name
            target[index] = compare_to_zero(body, is_equality)

            if section.kind == "budget":
                source = self._chance_by_name[name]
            elif isinstance(owner, Risk):
                continue
            elif isinstance(owner, Recourse):  # Its row 0 is the cost, which has no relation.
                source = self._compiled.relations[RECOURSE][row - 1].source
            else:
                source = self._compiled.relations[owner][row].source
            self._block._sources[target[index]] = source

    def _add_deterministic_rows(self) -> None:
        """Add the rows that do not vary by scenario, but come from a component that is replaced."""
        core = self._compiled.program.core
        sources = [relation.source for relation in self._compiled.relations[CORE]]
        rows = np.array([row for row, source in enumerate(sources) if source in self.replaced], dtype=np.intp)
        bodies = pyomo_expressions(core.rows.take(rows), self._variables)
        for row, body in zip(rows.tolist(), bodies, strict=True):
            relation = compare_to_zero(body, is_equality=core.row_lower[row] == 0)
            add_constraint(self._block, "certain", row, relation, sources[row])

    def _add_objective(self) -> None:
        """Add an objective with the user's sense, if the model's own is replaced."""
        objective = self._compiled.compiler.objective()
        if objective is None or objective not in self.replaced:
            return
        program = self._compiled.program
        (body,) = pyomo_expressions(program.core.objective.scaled(np.array([program.sign])), self._variables)
        self._block.objective = pyo.Objective(expr=body, sense=objective.sense)
        self._block._sources[self._block.objective] = objective


def _pyomo_bound(bound: float) -> float | None:
    return None if np.isinf(bound) else float(bound)


def _drop_random_bounds(variable: Any, compiled: Compiled) -> None:
    """Remove a Var's random bounds, for which the new block has constraints."""
    for side in ("lower", "upper"):
        bound = getattr(variable, side)
        if bound is None:
            continue
        form = compiled.compiler.translator.form(bound, variable.name, variable)
        if form.varies_by_scenario:
            setattr(variable, side, None)
