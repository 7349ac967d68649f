"""Moving all that depends on a switch into the rows of its two modes.

This is the step from (CCPR-OBJ) to (CCPR) in Lodi, Malaguti, Nannicini and Thomopulos. Afterwards no
row holds a switch: each either always holds, or holds in one mode.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..program.forms import Form
from ..program.graph import Node, Tape
from .expressions import RiskColumn
from .modes import Mode
from .reader import Compiler
from .relations import Relation


class ModeRows:
    """The rows of the blocks that chance constraints switch on and off.

    Attributes:
        rows: The relations of each mode.
        links: New recourse variables, each with the switched terms that it stands for.
    """

    def __init__(self, compiler: Compiler, chances: Sequence[Any]) -> None:
        self._translator, self._forms = compiler.translator, compiler.forms
        self.pairs = [pair for pair in compiler.modes.pairs if any(pair[0].chance is c for c in chances)]
        self.rows = {mode: compiler.relations_in(mode) for pair in self.pairs for mode in pair}
        self.links: list[tuple[Node, Form]] = []

    def switch(self, mode: Mode) -> Node:
        return self._forms.node(self._translator.switch(mode.chance))

    def resolve(
        self,
        ordinary: list[Relation],
        joint: list[list[Relation]],
        risks: list[tuple[RiskColumn, int]],
        objective: Any,
    ) -> None:
        """Rewrites in place the ordinary rows, the other chance rows, and the risks by their directions."""
        for pair in self.pairs:
            always = []
            for relation in ordinary:
                if self._split(relation.form, pair)[1].terms:
                    for mode in pair:
                        self.rows[mode].append(relation)
                else:
                    always.append(relation)
            ordinary[:] = always
            for column, direction in risks:
                column.body = self._linked(column.body, pair, direction, column.name, objective)
            for found in (*joint, *(rows for mode, rows in self.rows.items() if mode not in pair)):
                found[:] = [
                    replace(r, form=self._linked(r.form, pair, int(not r.equality), r.name, r.source))
                    for r in found
                ]
            for mode in pair:
                self.rows[mode] = [replace(r, form=self._in(mode, r.form, pair)) for r in self.rows[mode]]

    def _split(self, form: Form, pair: tuple[Mode, Mode]) -> tuple[Form, Form]:
        """The terms without the switch, and those with it."""
        switch = self.switch(pair[0])
        switched = {
            (f, h): c
            for (f, h), c in form.terms.items()
            if h is switch or (h.recourse and h.op != "var" and switch in Tape([h]).variables)
        }
        rest = Form({t: c for t, c in form.terms.items() if t not in switched}) if switched else form
        return rest, Form(switched)

    def _in(self, mode: Mode, form: Form, pair: tuple[Mode, Mode]) -> Form:
        rest, switched = self._split(form, pair)
        if not switched.terms:
            return form
        return self._forms.add((rest, self._forms.substitute(switched, self.switch(mode), float(mode.on))))

    def _linked(self, form: Form, pair: tuple[Mode, Mode], direction: int, name: str, source: Any) -> Form:
        """The form with one variable for its switched terms, which each mode bounds or defines."""
        forms, (rest, switched) = self._forms, self._split(form, pair)
        if not switched.terms:
            return form
        link = self._translator.auxiliary(f"the share of {pair[0].block.name} in {name}", recourse=True)
        self.links.append((forms.node(link), switched))
        excess = forms.scale(forms.subtract(switched, link), direction or 1)
        for mode in pair:
            self.rows[mode].append(Relation(excess, not direction, name, source))
        return forms.add((rest, link))
