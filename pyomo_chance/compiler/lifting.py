"""Replaces convex abs, max and min terms by variables, so that recourse problems are smooth.

Where lower is better, the *kink* `max(a, b)` can be *lifted*: it becomes a new variable `t`, with the
constraints `a <= t` and `b <= t`. The optimum does not change.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..program.forms import Form
from ..program.graph import Node
from ..program.numeric import NONSMOOTH_FUNCTIONS
from .expressions import Translator
from .relations import Relation, kink_pieces


class KinkLifter:
    """Lifts kinks, with one variable for each distinct kink, and collects the relations of these variables.

    Args:
        translator: Holds the columns.
        feature_range: Gives the minimum and the maximum of a feature over the scenarios.
        always_recourse: Make every new variable recourse, so that it belongs to these relations alone.

    Attributes:
        variable_by_kink: The form of the variable that stands for each lifted kink.
    """

    def __init__(
        self,
        translator: Translator,
        feature_range: Callable[[Node], tuple[float, float]],
        always_recourse: bool = False,
    ) -> None:
        self._translator = translator
        self._feature_range = feature_range
        self._always_recourse = always_recourse
        self.variable_by_kink: dict[Node, Form] = {}
        self._new_relations: list[Relation] = []

    def lift(self, form: Form, name: str, source: Any) -> Form:
        """Lift the convex kinks of a form for which lower is better.

        `name` and `source` are those of the new relations.
        """
        forms = self._translator.forms
        forms.check()
        corrections = []
        for (feature, factor), coefficient in form.terms.items():
            if factor.op not in NONSMOOTH_FUNCTIONS or (factor.random and not factor.recourse):
                continue
            sign = -1.0 if factor.op == "min" else 1.0
            # The term must be convex in every scenario.
            feature_values: Sequence[float] = (1.0,)
            if feature.random:
                feature_values = self._feature_range(feature)
            if min(sign * coefficient * value for value in feature_values) >= 0:
                variable = self._variable_for(factor, sign, name, source)
                corrections.append(Form({(feature, factor): -coefficient}))
                corrections.append(forms.multiply(Form({(feature, forms.one): coefficient}), variable))
        if not corrections:
            return form
        return forms.add([form, *corrections])

    def lift_relations(self, relations: Sequence[Relation]) -> list[Relation]:
        """Return the relations with their inequalities lifted, followed by all new relations so far."""
        lifted = []
        for relation in relations:
            if relation.equality:
                lifted.append(relation)
            else:
                form = self.lift(relation.form, relation.name, relation.source)
                lifted.append(replace(relation, form=form))
        return lifted + self._new_relations

    def _variable_for(self, kink: Node, sign: float, name: str, source: Any) -> Form:
        """Return a variable that is above all pieces of a kink (`sign` 1), or below them (`sign` -1)."""
        if kink in self.variable_by_kink:
            return self.variable_by_kink[kink]
        forms = self._translator.forms
        is_recourse = kink.recourse or self._always_recourse
        variable = self._translator.add_auxiliary(f"{kink.op} in {name}", is_recourse)
        self.variable_by_kink[kink] = variable
        for piece in kink_pieces(kink, forms):
            excess = self.lift(forms.scale(forms.subtract(piece, variable), sign), name, source)
            self._new_relations.append(Relation(excess, equality=False, name=name, source=source))
        return variable
