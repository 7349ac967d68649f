"""The compilation steps for a StageBlock.

SDDP needs the constraints of a stage to use only that stage's data, and variables of that or earlier stages.
So no constraint may look ahead, earlier data are passed on in variables, and chance constraints become
ordinary constraints. Stages are numbered as in `Timeline`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..components.random_param import RandomParam
from ..core import Floats, ModelError, UnsupportedModelError
from ..program import Program, Scenarios
from ..program.forms import Form, Term
from ..program.graph import Node, Tape
from ..program.horizon import Horizon
from .columns import Auxiliary
from .reader import Compiler
from .relations import Relation

# The stage of constants and of what lies outside the StageBlock. Stages before the first outcomes have
# negative numbers, and this one must be below all of them.
BEFORE_ALL_STAGES = -(10**9)


class Staging:
    """Assigns forms to stages, rewrites relations to fit their stage, and builds the program's `Horizon`."""

    def __init__(self, compiler: Compiler) -> None:
        assert compiler.timeline is not None
        self._compiler = compiler
        self._timeline = compiler.timeline
        self._translator = compiler.translator
        self._stage_by_node: dict[Node, int] = {}
        # The variable that passes each term with earlier data on to later stages.
        self._carrier_by_term: dict[Term, Form] = {}
        # By name, the minimum probability with which each chance constraint holds given the past.
        self._reliability: dict[str, float] = {}
        # The names of the chance constraints whose replacement asks for more than they do.
        self._restricted_chances: list[str] = []

    def check_order(self, relations: list[Relation]) -> None:
        """Raise a ModelError if a relation uses a Var or data of a later stage than its own."""
        for relation in relations:
            own_stage = self._timeline.stage_of(relation.source)
            if own_stage is None or self._stage_of_form(relation.form) <= own_stage:
                continue
            nodes = [node for term in relation.form.terms for node in term]
            leaves = [leaf for node in nodes for leaf in _leaves(node)]
            latest = max(leaves, key=self._stage_of_node)
            own_label = self._timeline.label(own_stage)
            later_label = self._timeline.label(self._stage_of_node(latest))
            raise ModelError(
                f"'{relation.name}', in stage {own_label!r} of StageBlock '{self._timeline.block.name}', "
                f"uses '{self._component(latest).name}' of the later stage {later_label!r}, "
                "which is not known yet. Declare it in that later stage."
            )

    def place_with(self, variables: list[Form], other: Form) -> None:
        """Put auxiliary variables into the latest stage that occurs in another form."""
        for form in variables:
            for _, node in form.terms:
                self._stage_by_node[node] = self._stage_of_form(other)

    def place_lifted(self, variable_by_kink: dict[Node, Form]) -> None:
        """Put each variable that stands for an abs, max or min into the stage of that term."""
        for kink, variable in variable_by_kink.items():
            self.place_with([variable], self._compiler.forms.from_node(kink))

    def carry_earlier_data(self, relations: list[Relation]) -> list[Relation]:
        """Return the relations with each term that has data of an earlier stage replaced by a variable.

        An equation in that earlier stage defines the variable, which thus becomes a state. This applies to
        terms that are at most linear in the variables, and whose variable is no later than their data.
        """
        forms = self._compiler.forms
        result = []
        for relation in relations:
            stage = self._stage_of_form(relation.form)
            earlier_terms = [
                (feature, factor)
                for feature, factor in relation.form.terms
                if feature.random
                and factor.degree < 2
                and self._stage_of_node(factor) <= self._stage_of_node(feature) < stage
            ]
            if not earlier_terms:
                result.append(relation)
                continue
            corrections = []
            for term in earlier_terms:
                if term not in self._carrier_by_term:
                    result.append(self._add_carrier(term, relation))
                difference = forms.subtract(self._carrier_by_term[term], Form({term: 1.0}))
                corrections.append(forms.scale(difference, relation.form.terms[term]))
            result.append(replace(relation, form=forms.add([relation.form, *corrections])))
        return result

    def _add_carrier(self, term: Term, relation: Relation) -> Relation:
        """Add a variable for a term of a relation, in the stage of the term's data. Return its equation."""
        carrier = self._translator.add_auxiliary(f"earlier data in {relation.name}", recourse=True)
        self._carrier_by_term[term] = carrier
        feature, _ = term
        ((_, node),) = carrier.terms
        self._stage_by_node[node] = self._stage_of_node(feature)
        difference = self._compiler.forms.subtract(carrier, Form({term: 1.0}))
        return replace(relation, form=difference, equality=True, slope=0.0)

    def quantile_relations(self, chance: Any, relations: list[Relation]) -> list[Relation]:
        """Return ordinary relations that make a stage's chance constraint hold, given any past.

        The chance constraint must be `h(x) + f(data) <= 0` with data of its own stage, or have no data. If x
        is decided before that stage, `f` becomes its quantile given the past, which is exact. Otherwise the
        stage could choose in which outcomes to fail. Then `f` is capped at its largest quantile, so that it
        fails only in the worst outcomes, which is a restriction.
        """
        forms = self._compiler.forms
        stage = self._timeline.stage_of(chance)
        self.check_order(relations)
        has_data = any(relation.form.random for relation in relations)
        if stage is not None and not has_data and chance.block is None:
            return relations
        data = self._random_side(chance, relations, stage)
        assert stage is not None
        (relation,) = relations
        rest = forms.subtract(relation.form, data)

        # There is a row of probabilities, and so a quantile, for each node of the Markov chain.
        probabilities = self._timeline.chain.probabilities[stage].toarray()
        values = self._compiler.outcome_values(data, chance.name)[: probabilities.shape[1]]
        quantiles = np.array(
            [Scenarios(len(row), (), row).quantile(values, chance.probability) for row in probabilities]
        )
        if self._stage_of_form(rest) == stage:
            quantiles[:] = quantiles.max()
            new_side = forms.apply("min", data, forms.constant(float(quantiles[0])))
            if quantiles[0] < values.max():
                self._restricted_chances.append(chance.name)
        else:
            new_side = self._as_data_of_previous_stage(quantiles, stage, chance.name)
        reliability_by_node = (probabilities * (values <= quantiles[:, None])).sum(axis=1)
        self._reliability[chance.name] = min(float(reliability_by_node.min()), 1.0)
        return [replace(relation, form=forms.add((rest, new_side)))]

    def _random_side(self, chance: Any, relations: list[Relation], stage: int | None) -> Form:
        """Return `f` of a chance constraint `h(x) + f(data) <= 0`, and refuse any other shape."""
        random_terms = {}
        for relation in relations:
            for (feature, factor), coefficient in relation.form.terms.items():
                if feature.random or factor.random:
                    random_terms[feature, factor] = coefficient
        data_leaves = (leaf for feature, _ in random_terms for leaf in _leaves(feature))
        if stage is None:
            cause = "lies outside the stages"
        elif chance.block is not None or len(relations) != 1 or relations[0].equality:
            cause = "is more than one inequality"
        elif any(factor.degree for _, factor in random_terms):
            cause = "has a random coefficient"
        elif any(self._stage_of_node(leaf) != stage for leaf in data_leaves):
            cause = "has data of an earlier stage"
        else:
            return Form(random_terms)
        raise UnsupportedModelError(
            f"ChanceConstraint '{chance.name}' {cause}. Beside StageBlock '{self._timeline.block.name}', a "
            "chance constraint must lie in a stage, and be one inequality whose right-hand side is data of "
            "that stage. Otherwise write the tree with ScenarioBlock(nodes=)."
        )

    def _as_data_of_previous_stage(self, quantiles: Floats, stage: int, name: str) -> Form:
        """Return a form that has the given value in each outcome of the stage before `stage`."""
        if not np.ptp(quantiles):
            return self._compiler.forms.constant(float(quantiles[0]))
        param = RandomParam(samples=quantiles, name=f"quantile of {name}")
        param.construct()
        self._timeline.add_derived_param(param, stage - 1)
        return self._translator.form(param, name)

    def add_horizon(self, program: Program, recourse_relations: list[Relation]) -> Program:
        """Return the program with its `Horizon`, and with the variables that its paths share."""
        timeline = self._timeline
        translator = self._translator
        recourse_nodes = translator.nodes[translator.num_first_stage :]
        variable_stages = np.array([max(self._stage_of_node(node), 0) for node in recourse_nodes], np.intp)
        relation_stages = [max(self._stage_of_form(relation.form), 0) for relation in recourse_relations]
        horizon = Horizon(
            timeline.block.name,
            timeline.chain,
            timeline.outcomes(translator.params),
            variable_stages,
            np.array([0, *relation_stages], dtype=np.intp),  # Row 0 is the recourse cost.
            timeline.can_list_paths,
            self._reliability,
        )

        recourse = program.recourse
        if recourse is not None:
            shared = []
            for stage, tree_nodes in enumerate(program.scenarios.nodes):
                num_tree_nodes = tree_nodes[-1] + 1
                positions = np.flatnonzero(variable_stages == stage)
                if num_tree_nodes < program.scenarios.size and len(positions):
                    shared.append((f"{horizon.name}[{timeline.label(stage)}]", positions, tree_nodes))
            coupling = recourse.coupling
            if shared:
                coupling = f"its paths share the earlier stages of StageBlock '{horizon.name}'"
            recourse = replace(recourse, shared_variables=tuple(shared), coupling=coupling)

        restrictions = tuple(
            f"ChanceConstraint '{name}' may fail in any outcomes, but was made to fail in its worst. "
            "So there is no bound."
            for name in self._restricted_chances
        )
        return replace(program, horizon=horizon, recourse=recourse, restrictions=restrictions)

    def _stage_of_form(self, form: Form) -> int:
        """Return the latest stage of any Var or data in a form."""
        stages = (self._stage_of_node(node) for term in form.terms for node in term)
        return max(stages, default=BEFORE_ALL_STAGES)

    def _stage_of_node(self, node: Node) -> int:
        """Return the latest stage of any Var or data in a node."""
        if node in self._stage_by_node:
            return self._stage_by_node[node]
        stage = None
        if node.op not in ("var", "data"):
            stage = max(map(self._stage_of_node, node.args), default=None)
        else:
            component = self._component(node)
            if not isinstance(component, Auxiliary):
                stage = self._timeline.stage_of(component)
        if stage is None:
            stage = BEFORE_ALL_STAGES
        self._stage_by_node[node] = stage
        return stage

    def _component(self, leaf: Node) -> Any:
        """Return the Var, `Auxiliary` or RandomParam behind a "var" or "data" node."""
        if leaf.op == "var":
            return self._translator.variables[leaf.value]
        param_position, _ = leaf.value
        return self._translator.params[param_position]


def _leaves(node: Node) -> list[Node]:
    """Return the "var" and "data" nodes of an expression."""
    if node.op in ("var", "data"):
        return [node]
    tape = Tape([node], into_features=True)
    return [*tape.variables, *tape.features]
