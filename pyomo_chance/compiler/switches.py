"""Moves everything that depends on a switch into the relations of the switch's two modes.

This is the step from (CCPR-OBJ) to (CCPR) in Lodi, Malaguti, Nannicini and Thomopulos, "Nonlinear
Chance-Constrained Problems with Applications to Hydro Scheduling". Afterwards no relation contains a switch:
each either always holds, or holds in one mode. So no method meets a product with a switch.

An ordinary constraint with a switch is copied into both modes, with the switch set to 1 and to 0. A risk
measure or a relation of another chance constraint cannot be moved like that. There the terms with the switch
are replaced by a new recourse variable, a *link*, which each mode bounds or defines.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..program.forms import Form
from ..program.graph import Node, Tape
from .columns import RiskColumn
from .modes import Mode, ModePair
from .reader import Compiler
from .relations import Relation


class ModeRelations:
    """The relations of the blocks that chance constraints switch on and off.

    Attributes:
        pairs: The on and the off mode of each chance constraint that has been read.
        by_mode: The relations that hold in each mode.
        links: The node of each link variable, with the terms that it stands for.
    """

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._translator = compiler.translator
        self._forms = compiler.forms
        self.pairs: list[ModePair] = []
        self.by_mode: dict[Mode, list[Relation]] = {}
        self.links: list[tuple[Node, Form]] = []

    def read(self, chances: Sequence[Any]) -> None:
        """Read the blocks of those of the chance constraints that have a switch."""
        for pair in self._compiler.modes.pairs:
            if any(pair.on.chance is chance for chance in chances):
                self.pairs.append(pair)
                for mode in pair:
                    self.by_mode[mode] = self._compiler.relations_in(mode)

    def switch_node(self, mode: Mode) -> Node:
        """Return the node of the binary variable that chooses between a mode and its opposite."""
        return self._forms.to_node(self._translator.switch(mode.chance))

    def remove_switches(
        self,
        ordinary: list[Relation],
        chance_relations: list[list[Relation]],
        risks: list[tuple[RiskColumn, int]],
        objective: Any,
    ) -> None:
        """Remove all switches from the model. The lists and the risk columns are changed in place.

        Args:
            ordinary: The relations that always hold.
            chance_relations: The relations of each chance constraint without a switch.
            risks: Each risk column with its direction.
            objective: The Pyomo Objective, which becomes the source of the risk columns' new relations.
        """
        for pair in self.pairs:
            ordinary[:] = self._move_into_modes(ordinary, pair)
            for column, direction in risks:
                column.body = self._with_link(column.body, pair, direction, column.name, objective)
            other_modes = [relations for mode, relations in self.by_mode.items() if mode not in pair]
            for relations in (*chance_relations, *other_modes):
                for i, relation in enumerate(relations):
                    direction = int(not relation.equality)
                    form = self._with_link(relation.form, pair, direction, relation.name, relation.source)
                    relations[i] = replace(relation, form=form)
            for mode in pair:
                self.by_mode[mode] = [
                    replace(relation, form=self._with_switch_fixed(relation.form, mode))
                    for relation in self.by_mode[mode]
                ]

    def _move_into_modes(self, relations: list[Relation], pair: ModePair) -> list[Relation]:
        """Add the relations that contain the pair's switch to both modes, and return the others."""
        without_switch = []
        for relation in relations:
            _, switched = self._split(relation.form, pair.on)
            if switched.terms:
                for mode in pair:
                    self.by_mode[mode].append(relation)
            else:
                without_switch.append(relation)
        return without_switch

    def _split(self, form: Form, mode: Mode) -> tuple[Form, Form]:
        """Return the terms without the mode's switch, and those with it."""
        switch = self.switch_node(mode)
        switched = {}
        for term, coefficient in form.terms.items():
            _, factor = term
            may_contain_switch = factor.recourse and factor.op != "var"
            if factor is switch or (may_contain_switch and switch in Tape([factor]).variables):
                switched[term] = coefficient
        if not switched:
            return form, Form({})
        rest = {term: coefficient for term, coefficient in form.terms.items() if term not in switched}
        return Form(rest), Form(switched)

    def _with_switch_fixed(self, form: Form, mode: Mode) -> Form:
        """Return a form with the switch replaced by its value in a mode."""
        rest, switched = self._split(form, mode)
        if not switched.terms:
            return form
        fixed = self._forms.substitute(switched, self.switch_node(mode), float(mode.on))
        return self._forms.add((rest, fixed))

    def _with_link(self, form: Form, pair: ModePair, direction: int, name: str, source: Any) -> Form:
        """Return a form with a new link variable in place of its terms with the pair's switch.

        Both modes get the relation `terms <= link` if `direction` is 1, `terms >= link` if it is -1, and
        `terms == link` if it is 0.
        """
        forms = self._forms
        rest, switched = self._split(form, pair.on)
        if not switched.terms:
            return form
        link = self._translator.add_auxiliary(f"the share of {pair.on.block.name} in {name}", recourse=True)
        self.links.append((forms.to_node(link), switched))
        excess = forms.subtract(switched, link)
        if direction:
            excess = forms.scale(excess, direction)
        for mode in pair:
            self.by_mode[mode].append(Relation(excess, equality=not direction, name=name, source=source))
        return forms.add((rest, link))
