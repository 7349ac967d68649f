"""A model's objective and relations between reading and layout, and the steps that rewrite them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core import Floats, ModelError, UnsupportedModelError, tolerances as tol
from ..program import Expectation, Problem
from ..program.forms import Form
from .ambiguity import epigraph_relations, worst_case_relation
from .columns import Auxiliary, Indicator, Switch
from .domains import narrow_to_domains
from .lifting import KinkLifter
from .ordered_sets import OrderedSet, implied_bounds
from .reader import BoundsById, ChanceRelations, Compiler
from .relations import Relation, require_finite, varying_by_scenario
from .risks import DirectedForm, risk_directions, unused_risks
from .stages import merge_expectations
from .staging import Staging
from .switches import ModeRelations


class Draft:
    """The objective and the relations of a model, while they are rewritten for the methods.

    The constructor reads the objective and the constraints. `compile_model` then calls the steps below in the
    order in which they stand. A step does nothing if the model lacks what it deals with.

    Attributes:
        objective: The Pyomo Objective, or None.
        cost: The form to minimise. The objective is `sign * cost`.
        ordinary: The relations that always hold.
        chances: The chance constraints that no step has taken over, each with its relations.
        ambiguous: The chance constraints with a radius. An ordinary relation stands for each of them.
        restrictions: A note for each of those whose relation asks for more than the chance constraint does.
        switched: The relations of the blocks that chance constraints switch on and off.
        staging: The steps for a StageBlock, or None without one.
    """

    def __init__(self, compiler: Compiler) -> None:
        self.compiler = compiler
        self.translator = compiler.translator
        self.objective = compiler.objective()
        self.cost, self.sign = _read_cost(compiler, self.objective)
        self.ordinary, self.chances = compiler.constraints()
        self.ambiguous: list[ChanceRelations] = []
        self.restrictions: list[str] = []
        self.switched = ModeRelations(compiler)
        self.staging = None if compiler.timeline is None else Staging(compiler)
        self._var_bounds: BoundsById = {}

    def all_relations(self, with_recovery: bool = True) -> list[Relation]:
        """Return the ordinary relations, those of `chances`, and those of the switched blocks."""
        result = list(self.ordinary)
        for _, relations in self.chances:
            result += relations
        for mode, relations in self.switched.by_mode.items():
            if mode.on or with_recovery:
                result += relations
        return result

    def directed_forms(self) -> list[DirectedForm]:
        """Return the cost and all relations' forms, each with 1 if lower is better, or 0 for an equation."""
        constraints = [(relation.form, int(not relation.equality)) for relation in self.all_relations()]
        return [(self.cost, 1), *constraints]

    def replace_chances_with_radius(self) -> None:
        """Replace each chance constraint that has a `radius=` by an ordinary relation for its worst case."""
        if self.compiler.nominal:
            return
        self.ambiguous = [(chance, own) for chance, own in self.chances if chance._ball is not None]
        self.chances = [(chance, own) for chance, own in self.chances if chance._ball is None]
        for chance, relations in self.ambiguous:
            self._add_worst_case(chance, relations)

    def _add_worst_case(self, chance: Any, relations: list[Relation]) -> None:
        """Add the ordinary relations that stand for one chance constraint with a radius."""
        compiler = self.compiler
        owner = f"ChanceConstraint '{chance.name}'"
        compiler.record_radius(owner)
        self.ordinary += [relation for relation in relations if not relation.form.varies_by_scenario]
        varying = varying_by_scenario(relations)
        if not varying:
            return
        self.translator.source = chance
        values_of = partial(compiler.data_values, name=owner)
        worst_case, is_exact = worst_case_relation(
            self.translator, chance, varying, compiler.scenarios(), values_of
        )
        self.ordinary.append(worst_case)
        if not is_exact:
            self.restrictions.append(
                f"{owner} has radius=, and was replaced by its worst-case CVaR, which is safe but "
                "conservative."
            )

    def replace_chances_in_stages(self) -> None:
        """Replace each chance constraint of a StageBlock by an ordinary relation with a quantile."""
        if self.staging is None:
            return
        for chance, relations in self.chances:
            self.ordinary += self.staging.quantile_relations(chance, relations)
        self.chances = []

    def read_switched_blocks(self) -> None:
        """Read the blocks of the chance constraints that have a switch, and move these to `switched`."""
        self.switched.read([chance for chance, _ in self.chances])
        has_switch = self.compiler.modes.has_switch
        self.chances = [(chance, relations) for chance, relations in self.chances if not has_switch(chance)]

    def read_bounds_and_ordered_sets(self) -> None:
        """Read the Vars' bounds, and add relations for random bounds and for SOSConstraints."""
        # The sets are read first, because some Vars may occur nowhere else and need their bounds too.
        ordered_sets = [OrderedSet(self.compiler, sos) for sos in self.compiler.parts.ordered_sets]
        self._var_bounds, random_bounds = self.compiler.bounds()
        for bound in random_bounds:
            self._relations_beside(bound.source).append(bound)
        self._add_ordered_sets(ordered_sets)

    def _relations_beside(self, component: Any) -> list[Relation]:
        """Return the list of the relations that hold in the block where a component is declared."""
        mode = self.compiler.modes.mode_of(component)
        if mode is None:
            return self.ordinary
        return self.switched.by_mode.get(mode, self.ordinary)

    def _add_ordered_sets(self, ordered_sets: list[OrderedSet]) -> None:
        """Add each set's relations. Their big-M values follow from the relations that hold beside the set."""
        self.translator.order_by_stage()
        targets = [self._relations_beside(ordered_set.constraint) for ordered_set in ordered_sets]
        box_by_target_id: dict[int, Problem] = {}
        for target in targets:
            if id(target) in box_by_target_id:
                continue
            in_force = list(self.ordinary)
            if target is not self.ordinary:
                in_force += target
            bounds = _bounds_table(self.translator.variables, self._var_bounds)
            box_by_target_id[id(target)] = implied_bounds(self.compiler, bounds, in_force)
        for ordered_set, target in zip(ordered_sets, targets, strict=True):
            target += ordered_set.relations(box_by_target_id[id(target)])
            if self.staging is not None:
                self.staging.place_with(ordered_set.indicators, ordered_set.total)

    def bound_epigraph_columns(self) -> None:
        """Add the relations that define the maxima in the worst cases of `radius=`."""
        self.ordinary += epigraph_relations(self.translator, self.directed_forms())

    def remove_unused_risks(self) -> None:
        """Remove the risk columns that have cancelled out of all forms."""
        forms = [self.cost, *(relation.form for relation in self.all_relations())]
        unused = unused_risks(list(self.translator.risks.values()), forms)
        if unused:
            self.translator.remove_risks(unused)

    def check_stage_order(self) -> None:
        """Raise a ModelError if a constraint of a stage uses a Var or data of a later stage."""
        if self.staging is not None:
            self.staging.check_order(self.ordinary)

    def prepare_recourse(self) -> None:
        """Bring a model with recourse into the shape that decomposition needs.

        Afterwards the objective has one expectation of recourse, no relation has a switch or a convex abs,
        max or min, and earlier data enter a stage through variables.
        """
        if not self.translator.has_recourse:
            return
        constraint_forms = [relation.form for relation in self.all_relations()]
        self.cost = merge_expectations(self.cost, constraint_forms, self.translator)

        columns = list(self.translator.risks.values())
        risks = list(zip(columns, risk_directions(columns, self.directed_forms()), strict=True))
        chance_relations = [relations for _, relations in self.chances]
        self.switched.remove_switches(self.ordinary, chance_relations, risks, self.objective)

        feature_range = self.compiler.feature_range
        for mode, relations in self.switched.by_mode.items():
            mode_lifter = KinkLifter(self.translator, feature_range, always_recourse=True)
            self.switched.by_mode[mode] = mode_lifter.lift_relations(relations)
        forms = self.compiler.forms
        lifter = KinkLifter(self.translator, feature_range)
        for column, direction in risks:
            if direction:
                lifted = lifter.lift(forms.scale(column.body, direction), column.name, self.objective)
                column.body = forms.scale(lifted, direction)
        self.cost = lifter.lift(self.cost, "the objective", self.objective)
        self.ordinary = lifter.lift_relations(self.ordinary)

        if self.staging is not None:
            self.staging.place_lifted(lifter.variable_by_kink)
            self.ordinary = self.staging.carry_earlier_data(self.ordinary)

    def final_bounds(self) -> Floats:
        """Give the columns their final order, and return a row (lower, upper, integer) for each."""
        self.translator.order_by_stage()
        bounds = _bounds_table(self.translator.variables, self._var_bounds)
        always_defined = [self.cost]
        always_defined += [column.body for column in self.translator.risks.values()]
        always_defined += [relation.form for relation in self.ordinary]
        narrow_to_domains(bounds, always_defined, self.compiler)
        return bounds


def _read_cost(compiler: Compiler, objective: Any) -> tuple[Form, float]:
    """Return the form to minimise, and the sign by which the objective was multiplied to give it."""
    if objective is None:
        return compiler.forms.constant(0.0), 1.0
    owner = f"Objective '{objective.name}'"
    form = compiler.translator.form(objective.expr, owner, objective)
    require_finite(form, owner)
    if compiler.anticipative:
        form = compiler.translator.risk(form, Expectation(), f"expectation in {owner}")
    if form.varies_by_scenario:
        cause = "random data" if form.random else "recourse"
        raise ModelError(
            f"{owner} depends on {cause}, so it has one value per scenario. Say which number to optimise: "
            "expectation(...), cvar(...), or a variable that bounds it in a ChanceConstraint."
        )
    sign = 1.0 if objective.is_minimizing() else -1.0
    return compiler.forms.scale(form, sign), sign


def _bounds_table(variables: Sequence[Any], var_bounds: BoundsById) -> Floats:
    """Return a row (lower, upper, integer) for each column, where `integer` is 1 or 0."""
    table = np.tile([-math.inf, math.inf, 0.0], (len(variables), 1))
    for j, variable in enumerate(variables):
        if isinstance(variable, Auxiliary):
            if isinstance(variable, (Switch, Indicator)):
                table[j] = (0.0, 1.0, 1.0)
            continue
        lower, upper = var_bounds[id(variable)]
        if variable.is_continuous():
            table[j, :2] = (lower, upper)
        elif variable.is_integer():
            table[j] = (np.ceil(lower - tol.RELATIVE), np.floor(upper + tol.RELATIVE), 1.0)
        else:
            raise UnsupportedModelError(
                f"Variable '{variable.name}' has domain {variable.domain}, which is neither an "
                "interval nor a range of integers. Model its choices with binary variables."
            )
    return table
