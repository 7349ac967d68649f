"""The `Compiler`, which reads single components of a Pyomo model as forms and relations."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from ..components.ambiguity import Ball
from ..components.chance_constraint import ChanceConstraintData
from ..components.risk_traversal import has_risk, sign_in
from ..core import Floats, Ints, ModelError, UnsupportedModelError
from ..program import RiskMeasure, Rows, Scenarios, Table
from ..program.forms import Form, FormAlgebra
from ..program.graph import Node
from .ambiguity import worst_case_premium
from .columns import Auxiliary, Epigraph, RiskColumn
from .data import other_scenarios, own_scenarios
from .expressions import Translator
from .modes import Mode, Modes
from .parts import Parts, constraints_of, declared_chances
from .placement import Placement
from .refusals import refuse_changed_meaning
from .relations import Relation, as_inequalities, translate_constraint
from .risks import split_expectation
from .timeline import Timeline

# The (lower, upper) bounds of each Var, by the Var's id. A bound that is absent is infinite.
BoundsById = dict[int, tuple[float, float]]

# A ChanceConstraint, and the relations that must hold jointly with its probability.
ChanceRelations = tuple[Any, list[Relation]]


class Compiler:
    """Reads the active components of a model on request, without changing the model.

    Variables and RandomParams are numbered as they are met. So `scenarios`, `current_first_stage` and
    `bounds` cover only what has been read before they are called.

    Args:
        model: A concrete model or a block of one.
        samples: Samples by RandomParam name, which replace the model's own.
        average: Take expectations in closed form where possible. Otherwise each is a risk column.
        original: Read what the `chance.*` transformations replaced, and not their replacements.
        anticipative: Read the wait-and-see model, in which all Vars are recourse and each risk measure is
            replaced by its argument.
        nominal: Ignore every `radius=`.
        part: The positions of the scenarios to read, or None for all.
        check: It is called often, and may raise an exception to end the work.

    Attributes:
        translator: The expression walker, which also holds the columns.
        forms: The arithmetic on forms.
        placement: Tells which block a Var belongs to.
        modes: The blocks that chance constraints switch.
        timeline: The stages of the model's StageBlock, or None.
        with_radius: Descriptions of the components read so far that have a `radius=`.
        has_means: Whether means of the data have been built into a form.
    """

    def __init__(
        self,
        model: Any,
        samples: Any = None,
        average: bool = True,
        original: bool = False,
        anticipative: bool = False,
        nominal: bool = False,
        part: Ints | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
        if not model.parent_component().is_constructed():
            raise ModelError(f"Model '{model.name}' is abstract. Pass model.create_instance() instead.")
        refuse_changed_meaning(model)

        self.model = model
        self.anticipative = anticipative
        self.nominal = nominal or anticipative
        self.with_radius: list[str] = []
        self.has_means = False
        self._samples = samples
        self._average = average
        self._original = original
        self._part = part
        self._part_scenarios: Scenarios | None = None

        self.placement = Placement(model)
        self.modes = Modes(_chances_that_may_switch(model, original))
        self.timeline = Timeline.of(model, self.placement)
        if self.timeline is not None and (samples is not None or anticipative):
            raise UnsupportedModelError(
                f"StageBlock '{self.timeline.block.name}' has outcomes by stage, and not scenarios. To try a "
                "policy on other data, solve with SolverFactory('sddp') and use "
                "simulate(model, samples=...)."
            )
        self.forms = FormAlgebra(check)
        self.translator = Translator(
            self.forms,
            self.modes,
            split_expectation=self._split_expectation,
            is_recourse=self.is_recourse,
            is_profit=self._is_profit,
            worst_case_premium=self._worst_case_premium,
            anticipative=anticipative,
        )

    # Reading components

    @cached_property
    def parts(self) -> Parts:
        """The model's active components."""
        return Parts(self.model, self._original)

    def objective(self) -> Any:
        """Return the active Objective, or None if there is none."""
        objectives = self.parts.objectives
        if not objectives:
            return None
        if len(objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in objectives)
            raise ModelError(f"The model has several active objectives: {names}. Deactivate all but one.")
        return objectives[0]

    def constraints(self) -> tuple[list[Relation], list[ChanceRelations]]:
        """Return the relations that always hold, and each chance constraint with its `joint_relations`."""
        ordinary = self.relations_in(None)
        chances = [(chance, self.joint_relations(chance)) for chance in self.parts.chances]
        return ordinary, chances

    def relations_in(self, mode: Mode | None) -> list[Relation]:
        """Return the relations of the Constraints in a mode's block, or with None of those in no mode."""
        result = []
        for constraint in self.parts.constraints:
            if self.modes.mode_of(constraint) is mode:
                result += self._relations_of(constraint)
        return result

    def joint_relations(self, chance: Any) -> list[Relation]:
        """Return what a chance constraint, active or not, asks for. With a switch that is `switch >= 1`."""
        if self.modes.has_switch(chance):
            is_off = self.forms.subtract(self.forms.constant(1.0), self.translator.switch(chance))
            return [Relation(is_off, equality=False, name=chance.block.name, source=chance)]
        result = []
        for constraint in constraints_of(chance):
            result += self._relations_of(constraint)
        return result

    def _relations_of(self, constraint: Any) -> list[Relation]:
        """Translate a Constraint. The wait-and-see model leaves out those with a risk measure."""
        if constraint.expr is None or (self.anticipative and has_risk(constraint.expr)):
            return []
        return list(translate_constraint(self.translator, constraint.expr, constraint.name, constraint))

    def bounds(self) -> tuple[BoundsById, list[Relation]]:
        """Return the numeric bounds of the Vars met so far, and their random bounds as relations."""
        numeric = {}
        random: list[Relation] = []
        for variable in self.translator.variables:
            if isinstance(variable, Auxiliary):
                continue
            self.forms.check()
            domain_lower, domain_upper = variable.domain.bounds()
            lower = self._read_bound(variable, variable.lower, domain_lower, -1.0, random)
            upper = self._read_bound(variable, variable.upper, domain_upper, 1.0, random)
            numeric[id(variable)] = (lower, upper)
        return numeric, random

    def _read_bound(
        self, variable: Any, bound: Any, domain_bound: float | None, sign: float, random: list[Relation]
    ) -> float:
        """Return a Var's numeric lower (`sign` -1) or upper (`sign` 1) bound.

        A bound that is not a number is appended to `random`, and that of the domain is returned instead.
        """
        if bound is not None and bound is not domain_bound:
            name = f"bound of {variable.name}"
            form = self.translator.form(bound, f"A {name}", variable)
            number = self.forms.constant_value(form)
            if number is not None:
                if math.isnan(number):
                    raise ModelError(f"A {name} is NaN. Give a number, or None for no bound.")
                return number
            difference = self.forms.subtract(self.translator.form(variable, name, variable), form)
            excess = self.forms.scale(difference, sign)
            random.append(Relation(excess, equality=False, name=name, source=variable, slope=-sign))
        if domain_bound is None:
            return sign * math.inf
        return domain_bound

    def is_recourse(self, variable: Any) -> bool:
        """Whether a Var is decided after some random data are known."""
        if self.timeline is not None:
            return self.timeline.is_recourse(variable)
        return self.placement.scenario_block(variable) is not None

    def varies_by_scenario(self, expression: Any, name: str) -> bool:
        """Whether an expression of the Constraint `name` has random data or recourse."""
        return self.translator.form(expression, f"Constraint '{name}'").varies_by_scenario

    def record_radius(self, owner: str) -> None:
        """Note that a component has a `radius=`, and refuse that in a model with stages."""
        self.with_radius.append(owner)
        if self.timeline is not None:
            raise UnsupportedModelError(
                f"{owner} has radius=, which is for scenarios and not for the stages of StageBlock "
                f"'{self.timeline.block.name}'. Leave it out, and use nested_cvar for caution."
            )

    # Laying out and evaluating forms

    def rows(self, forms: Sequence[Form], names: Sequence[str]) -> Rows:
        """Lay out forms as rows: over all columns if any has recourse, else over the first-stage ones."""
        translator = self.translator
        translator.order_by_stage()
        if any(form.recourse for form in forms):
            width = len(translator.variables)
        else:
            width = translator.num_first_stage
        return Rows(forms, names, width, self.param_sizes(), self.forms.check)

    def relation_rows(self, relations: Sequence[Relation]) -> Rows:
        """Lay out the forms of some relations as rows, one for each."""
        return self.rows([relation.form for relation in relations], [relation.name for relation in relations])

    def inequality_rows(self, relations: Sequence[Relation]) -> Rows:
        """Lay out relations as rows that are `<= 0`, with two rows for each equation."""
        return self.relation_rows(as_inequalities(relations, self.forms))

    def param_sizes(self) -> list[int]:
        """Return the number of indices of each RandomParam met so far."""
        return [len(param) for param in self.translator.params]

    def table(self, forms: Sequence[Form], name: str) -> Table:
        """Bind forms to the scenarios, so that they can be evaluated in each."""
        return Table.bind(self.rows(forms, [name] * len(forms)), self.scenarios(), store=False)

    def data_values(self, data: Form, name: str) -> Floats:
        """Return the value in each scenario of a form without variables."""
        values: Floats = self._data_table([data], name).values(np.zeros(0))[0]
        return values

    def feature_range(self, feature: Node) -> tuple[float, float]:
        """Return the minimum and the maximum of a feature over the scenarios."""
        values = self.data_values(self.forms.from_node(feature), "A coefficient")
        return float(values.min()), float(values.max())

    def outcome_values(self, data: Form, name: str) -> Floats:
        """Return the value of a function of one stage's data in each of that stage's outcomes.

        The values repeat cyclically, up to the largest number of outcomes of any stage.
        """
        assert self.timeline is not None
        scenarios = self.timeline.covering_scenarios(self.translator.params)
        rows = Rows([data], [name], 0, self.param_sizes())
        values: Floats = Table.bind(rows, scenarios, store=False).values(np.zeros(0))[0]
        return values

    def _data_table(self, forms: Sequence[Form], name: str) -> Table:
        """Bind forms without variables to the scenarios."""
        rows = Rows(forms, [name] * len(forms), 0, self.param_sizes())
        return Table.bind(rows, self.scenarios(covering=True), store=False)

    def scenarios(self, samples: Any = None, argument: str = "samples", covering: bool = False) -> Scenarios:
        """Return the scenarios of the RandomParams met so far.

        Args:
            samples: Samples by RandomParam name, to use instead of the compiler's.
            argument: The keyword under which the user passed them, for messages.
            covering: If a StageBlock has too many paths to list, return a few in which every outcome occurs
                instead of raising an error.
        """
        params = self.translator.params
        if self.timeline is not None:
            if samples is not None:
                raise UnsupportedModelError(
                    f"{argument}= does not apply to StageBlock '{self.timeline.block.name}'. Leave it out, "
                    "and judge the policy with simulate(model, samples=...)."
                )
            return self.timeline.scenarios(params, covering)
        if samples is None:
            samples = self._samples
        if samples is not None:
            return other_scenarios(self.model, params, samples, argument)
        if self._part is None:
            return own_scenarios(self.model, params)
        # Taking a part copies the samples, so it is only repeated when further RandomParams have been met.
        if self._part_scenarios is None or len(self._part_scenarios.arrays) != len(params):
            self._part_scenarios = own_scenarios(self.model, params).take(self._part)
        return self._part_scenarios

    def current_first_stage(self, y: Floats | None = None) -> Floats:
        """Return the current values of the first-stage columns met so far.

        Risk and epigraph columns are computed from the Vars, and other auxiliary columns are zero.

        Args:
            y: The recourse values, with shape (scenarios, recourse variables). Without them, the risk
                columns that depend on recourse are zero.
        """
        self.translator.order_by_stage()
        x = np.zeros(self.translator.num_first_stage)
        # An auxiliary column depends only on earlier columns, which are filled in by the time it is reached.
        for j, variable in enumerate(self.translator.variables[: len(x)]):
            if isinstance(variable, RiskColumn) and (y is not None or not variable.body.recourse):
                losses = self.table([variable.body], variable.name).values(x, np.nan, y)[0]
                if np.isnan(losses).any():
                    x[j] = np.nan
                else:
                    x[j] = variable.measure.value(self.scenarios(), losses)
            elif isinstance(variable, Epigraph):
                rows = self.rows(variable.below, [variable.name] * len(variable.below))
                x[j] = rows.deterministic().values(x).max()
            elif not isinstance(variable, Auxiliary):
                if variable.value is None:
                    raise ModelError(
                        f"Variable '{variable.name}' has no value. Solve the model first, or set it."
                    )
                x[j] = variable.value
        return x

    # Callbacks of the translator

    def _split_expectation(self, form: Form, owner: str) -> tuple[Form, Form]:
        """Return the expectation of the terms for which it has a closed form, and the other terms."""
        if not self._average or self.timeline is not None:
            return Form({}), form
        self.has_means = True
        tabulate = partial(self._data_table, name=owner)
        return split_expectation(form, self.forms, tabulate, self.scenarios().mass)

    def _is_profit(self, risk: Any) -> bool:
        """Whether the model gains from a higher value of a RiskExpression.

        The objective decides if it has the expression, and otherwise the first constraint that does.
        """
        objective = self.objective()
        if objective is not None:
            sign = sign_in(objective.expr, risk)
            if sign:
                return bool(objective.sense * sign < 0)
        constraints = list(self.parts.constraints)
        for chance in self.parts.chances:
            constraints += constraints_of(chance)
        for constraint in constraints:
            lower, body, upper = constraint.to_bounded_expression()
            sign = sign_in(body, risk)
            if sign:
                is_only_bounded_below = upper is None and lower is not None
                return (sign > 0) == is_only_bounded_below
        return False

    def _worst_case_premium(self, loss: Form, measure: RiskMeasure, ball: Ball, owner: str) -> Form | None:
        self.record_radius(owner)
        if self.nominal:
            return None
        return worst_case_premium(self.translator, loss, measure, ball, owner)


def _chances_that_may_switch(model: Any, original: bool) -> list[Any]:
    """Return the chance constraints whose blocks count as switched.

    That includes those which `chance.extensive` has replaced, as their blocks' Vars can still be evaluated.
    """
    chances = declared_chances(model, original)
    if original:
        return chances
    for block in model.block_data_objects(active=True):
        if hasattr(block, "_copies"):
            chances += [part for part in block._replaced if isinstance(part, ChanceConstraintData)]
    return chances
