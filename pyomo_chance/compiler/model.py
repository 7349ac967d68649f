"""Compiles a whole Pyomo model to a `Program`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..components.risk_traversal import has_risk
from ..program import Problem, Program, RandomConstraint, Recourse
from ..program.forms import Form, FormAlgebra
from .columns import Auxiliary
from .draft import Draft
from .modes import Mode
from .reader import ChanceRelations, Compiler
from .refusals import refuse_unknown_components
from .relations import Relation, as_inequalities, varying_by_scenario
from .risks import compile_risks
from .stages import compile_recourse, shared_recourse_cost

# The key in `Compiled.relations` for the rows of `Program.core`.
CORE = "core"

# The key for the rows of the recourse. Relation i is row i + 1, because row 0 is the recourse cost.
RECOURSE = "recourse"

# The key for all relations of the blocks that chance constraints switch on and off.
SWITCHED = "switched"

# Builds the recourse problem of a single scenario. The first argument says, by name, which chance constraints
# hold (True) or fail (False) there. The second says whether the problem has the recourse cost, or no cost.
RecourseBuilder = Callable[[Mapping[str, bool], bool], Recourse]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A Program, and the map from its rows and columns back to the model.

    Attributes:
        program: The model as arrays and functions.
        compiler: The reader of the model, which holds the columns.
        relations: The relation behind each row. The keys are the program's `RandomConstraint`s, `CORE`,
            `RECOURSE` and `SWITCHED`.
        build_recourse: Builds one scenario's recourse with the rows of chosen chance constraints. It is None
            if the model has no recourse.
    """

    program: Program
    compiler: Compiler
    relations: dict[Any, list[Relation]]
    build_recourse: RecourseBuilder | None = None

    @property
    def variables(self) -> list[Any]:
        """The Var or `Auxiliary` behind each first-stage column."""
        return self.compiler.translator.variables[: self.program.core.width]

    @property
    def recourse_variables(self) -> list[Any]:
        """The Var or `Auxiliary` behind each recourse column."""
        return self.compiler.translator.variables[self.program.core.width :]

    def components_with_risks(self) -> list[Any]:
        """Return the active Constraints and the Objective that contain a risk measure."""
        parts = self.compiler.model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
        return [part for part in parts if has_risk(part.expr)]


def compile_model(
    model: Any,
    with_anticipative: bool = False,
    with_feasibility_stages: bool = False,
    **compiler_options: Any,
) -> Compiled:
    """Compile a model, without changing it.

    Args:
        model: A concrete Pyomo model or a block of one.
        with_anticipative: Also compile the wait-and-see model, as `Program.anticipative`.
        with_feasibility_stages: Also compile `Program.feasibility_stages`, the feasibility problem of
            each chance constraint with recourse.
        **compiler_options: The options of `Compiler`.

    Raises:
        ModelError: If the model is not valid, or (as UnsupportedModelError) no method could take it.
    """
    compiler = Compiler(model, **compiler_options)
    refuse_unknown_components(model)

    draft = Draft(compiler)
    draft.replace_chances_with_radius()
    draft.replace_chances_in_stages()
    draft.read_switched_blocks()
    draft.read_bounds_and_ordered_sets()
    draft.bound_epigraph_columns()
    draft.remove_unused_risks()
    draft.check_stage_order()
    draft.prepare_recourse()
    compiled = _Layout(draft).build()

    if with_feasibility_stages:
        compiled = _add_feasibility_problems(compiled)
    if with_anticipative:
        compiled = _add_wait_and_see_model(compiled)
    return compiled


def _add_feasibility_problems(compiled: Compiled) -> Compiled:
    """Add, for each chance constraint with recourse, the recourse without a cost in which it holds."""
    if compiled.build_recourse is None:
        return compiled
    stages = {
        chance.name: compiled.build_recourse({chance.name: True}, False)
        for chance in compiled.program.chances_with_recourse
    }
    return replace(compiled, program=replace(compiled.program, feasibility_stages=stages))


def _add_wait_and_see_model(compiled: Compiled) -> Compiled:
    compiler = compiled.compiler
    wait_and_see = compile_model(compiler.model, anticipative=True, check=compiler.forms.check)
    return replace(compiled, program=replace(compiled.program, anticipative=wait_and_see.program))


class _Layout:
    """Lays out a finished draft as the arrays of a Program, and records the relation behind each row."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._compiler = draft.compiler
        self._translator = draft.translator
        self._bounds = draft.final_bounds()
        self._num_first_stage = draft.translator.num_first_stage
        switched = [relation for relations in draft.switched.by_mode.values() for relation in relations]
        self._relations: dict[Any, list[Relation]] = {SWITCHED: switched}

    def build(self) -> Compiled:
        """Lay out the first stage and the random constraints, then the recourse, then the stages."""
        draft = self._draft
        # A relation without random data holds in all scenarios or in none, wherever it was declared.
        candidates = draft.all_relations(with_recovery=False)
        deterministic = [relation for relation in candidates if not relation.form.varies_by_scenario]
        program = self._program_without_recourse(deterministic)
        self._relations[CORE] = deterministic
        self._relations[RECOURSE] = [relation for relation in draft.ordinary if relation.form.recourse]

        build_recourse = None
        if self._translator.has_recourse:
            program, build_recourse = self._add_recourse(program)
        if draft.staging is not None:
            program = draft.staging.add_horizon(program, self._relations[RECOURSE])
        return Compiled(program, self._compiler, self._relations, build_recourse)

    def _program_without_recourse(self, deterministic: list[Relation]) -> Program:
        """Lay out everything but the recourse problem and the stages."""
        draft = self._draft
        compiler = self._compiler
        variables = self._translator.variables[: self._num_first_stage]
        scenarios = compiler.scenarios(covering=True)
        core = self._core(deterministic)
        chances = self._chance_constraints(draft.chances)
        chances += [self._switched_constraint(on, off) for on, off in draft.switched.pairs]
        robust = self._robust_constraints()
        ambiguous = self._chance_constraints(draft.ambiguous)
        risk_columns = list(self._translator.risks.values())
        risks = compile_risks(risk_columns, draft.directed_forms(), compiler.forms, compiler.rows)
        objective_name = "" if draft.objective is None else draft.objective.name
        return Program(
            core=core,
            sign=draft.sign,
            objective_name=objective_name,
            variable_names=tuple(variable.name for variable in variables),
            row_names=tuple(relation.name for relation in deterministic),
            scenarios=scenarios,
            chances=tuple(chances),
            robust=robust,
            ambiguous=tuple(ambiguous),
            restrictions=tuple(draft.restrictions),
            risks=tuple(risks),
            params=tuple(param._as_program_param() for param in self._translator.params),
            start=np.array([getattr(variable, "value", None) for variable in variables], dtype=float),
            auxiliary=tuple(j for j, variable in enumerate(variables) if isinstance(variable, Auxiliary)),
        )

    def _core(self, relations: list[Relation]) -> Problem:
        """Return the first-stage variables, the objective and the relations that do not vary by scenario."""
        lower, upper, integer = self._bounds[: self._num_first_stage].T.copy()
        objective = self._compiler.rows([self._draft.cost], ["objective"]).deterministic()
        rows = self._compiler.relation_rows(relations).deterministic()
        is_equality = np.array([relation.equality for relation in relations], dtype=bool)
        row_lower = np.where(is_equality, 0.0, -math.inf)
        row_upper = np.zeros(len(relations))
        return Problem(lower, upper, integer > 0, objective, rows, row_lower, row_upper)

    def _robust_constraints(self) -> tuple[RandomConstraint, ...]:
        """Return the ordinary first-stage relations with random data as one constraint, if there are any."""
        varying = varying_by_scenario(self._draft.ordinary)
        relations = [relation for relation in varying if not relation.form.recourse]
        if not relations:
            return ()
        return (self._random_constraint("every scenario", relations, probability=1),)

    def _chance_constraints(self, chances: list[ChanceRelations]) -> list[RandomConstraint]:
        """Lay out chance constraints without a switch, except those in which nothing varies by scenario."""
        constraints = []
        for chance, relations in chances:
            varying = varying_by_scenario(relations)
            if varying:
                constraints.append(self._random_constraint(chance.name, varying, chance.probability))
        return constraints

    def _switched_constraint(self, on: Mode, off: Mode) -> RandomConstraint:
        """Lay out a chance constraint with a switch, together with its recovery."""
        switched = self._draft.switched
        chance = on.chance
        switch = switched.switch_node(on).value - self._num_first_stage

        forms = self._compiler.forms
        when_off = [relation for relation in switched.by_mode[off] if not _always_holds(relation, forms)]
        recovery = None
        if when_off:
            recovery = self._random_constraint(f"{chance.name} (recovery)", when_off, probability=0.0)

        when_on = varying_by_scenario(switched.by_mode[on])
        if not when_on:
            # The switch must be on often enough even so, and a constraint needs a row. This one is 0 <= 0.
            when_on = [Relation(Form({}), equality=False, name=on.block.name, source=chance)]
        return self._random_constraint(chance.name, when_on, chance.probability, switch, recovery)

    def _random_constraint(
        self,
        name: str,
        relations: list[Relation],
        probability: float,
        switch: int | None = None,
        recovery: RandomConstraint | None = None,
    ) -> RandomConstraint:
        """Lay out relations that hold jointly with a probability. An equation takes two rows."""
        first_rows_of_equations = []
        row = 0
        for relation in relations:
            if relation.equality:
                first_rows_of_equations.append(row)
                row += 1
            row += 1
        inequalities = as_inequalities(relations, self._compiler.forms)
        rows = self._compiler.relation_rows(inequalities)
        constraint = RandomConstraint(
            name, rows, probability, tuple(first_rows_of_equations), switch=switch, recovery=recovery
        )
        self._relations[constraint] = inequalities
        return constraint

    def _add_recourse(self, program: Program) -> tuple[Program, RecourseBuilder]:
        """Return the program with its second stage, and the builder of single scenarios' problems."""
        compiler = self._compiler
        switched = self._draft.switched
        bounds = self._bounds[self._num_first_stage :]
        always = self._relations[RECOURSE]
        bodies = [column.body for column in self._translator.risks.values()]
        cost, risks, coupling = shared_recourse_cost(bodies, program.risks, compiler.rows)
        recourse = compile_recourse(compiler, always, cost, bounds, program.scenarios.size, coupling)
        if switched.links:
            link_nodes, terms = zip(*switched.links, strict=True)
            rows = compiler.rows(terms, ["a switched term"] * len(terms))
            positions = np.array([node.value - self._num_first_stage for node in link_nodes])
            recourse = replace(recourse, links=(positions, rows))

        # A state is the name of a chance constraint, and whether it holds.
        by_state = {(chance.name, True): relations for chance, relations in self._draft.chances}
        for mode, relations in switched.by_mode.items():
            by_state[mode.chance.name, mode.on] = relations

        def build_recourse(holds: Mapping[str, bool], with_cost: bool) -> Recourse:
            relations = list(always)
            for state in holds.items():
                relations += by_state.get(state, ())
            objective = cost if with_cost else Form({})
            return compile_recourse(compiler, relations, objective, bounds)

        return replace(program, risks=tuple(risks), recourse=recourse), build_recourse


def _always_holds(relation: Relation, forms: FormAlgebra) -> bool:
    """Whether a relation is constant and true."""
    number = forms.constant_value(relation.form)
    if number is None:
        return False
    return number == 0 or (number < 0 and not relation.equality)
