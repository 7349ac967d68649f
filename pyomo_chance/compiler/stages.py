"""Getting a model with recourse into shape for decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import ModelError, tolerances as tol
from ..program import Expectation, Recourse, Risk, Rows, Stage
from ..program.forms import Form, Forms
from ..program.graph import Node, Tape
from ..program.numeric import KINKED_FUNCTIONS
from .expressions import Auxiliary, Switch, Translator
from .reader import Compiler
from .relations import Relation, choices

LayOut = Callable[[Sequence[Form], Sequence[str]], Rows]


def merge_expectations(cost: Form, others: Sequence[Form], translator: Translator) -> Form:
    """A sum of expectations of recourse that only the objective uses, as one expectation."""
    forms, columns = translator.forms, list(translator.risks.values())
    factors = [h for form in (*others, *(c.body for c in columns)) for _, h in form.terms]
    elsewhere = set(Tape([*factors, *(h for _, h in cost.terms if h.op != "var")]).variables)
    merged = [c for c in columns if c.measure.is_mean and c.body.recourse and c.node not in elsewhere]
    if not merged:
        return cost
    keys = [(forms.one, c.node) for c in merged]
    body = forms.add(forms.scale(c.body, cost.terms.get(k, 0.0)) for c, k in zip(merged, keys, strict=True))
    translator.forget(merged)
    rest = Form({term: c for term, c in cost.terms.items() if term not in keys})
    return forms.add((rest, translator.risk(body, Expectation(), merged[0].name)))


class KinkLifter:
    """Replaces convex `abs`, `max` and `min` terms by variables and rows, so that recourse
    problems are smooth. `signs` gives the least and the greatest value of a feature."""

    def __init__(
        self, translator: Translator, signs: Callable[[Node], tuple[float, float]], own: bool = False
    ) -> None:
        """With `own`, every new variable is recourse, so that it belongs to these rows alone."""
        self._translator, self._signs, self._own = translator, signs, own
        self.lifted: dict[Node, Form] = {}
        self.relations: list[Relation] = []

    def lift(self, form: Form, name: str, source: Any) -> Form:
        """A form for which lower is better, equal to this one at any optimum."""
        forms, parts = self._translator.forms, []
        forms.check()
        for (f, h), c in form.terms.items():
            if h.op not in KINKED_FUNCTIONS or (h.random and not h.recourse):
                continue
            side = -1.0 if h.op == "min" else 1.0
            if min(side * c * end for end in (self._signs(f) if f.random else (1.0,))) >= 0:
                bound = self._bound(h, side, name, source)
                parts += [Form({(f, h): -c}), forms.multiply(Form({(f, forms.one): c}), bound)]
        return forms.add([form, *parts]) if parts else form

    def smooth(self, relations: Sequence[Relation]) -> list[Relation]:
        """The relations without kinks, and all that have been added so far."""
        lifted = [
            r if r.equality else replace(r, form=self.lift(r.form, r.name, r.source)) for r in relations
        ]
        return lifted + self.relations

    def _bound(self, kink: Node, side: float, name: str, source: Any) -> Form:
        if kink not in self.lifted:
            forms, is_recourse = self._translator.forms, kink.recourse or self._own
            bound = self.lifted[kink] = self._translator.auxiliary(f"{kink.op} in {name}", is_recourse)
            for choice in choices(kink, forms):
                excess = self.lift(forms.scale(forms.subtract(choice, bound), side), name, source)
                self.relations.append(Relation(excess, False, name, source))
        return self.lifted[kink]


def shared_cost(
    bodies: Sequence[Form], risks: Sequence[Risk], lay_out: LayOut
) -> tuple[Form, list[Risk], str | None]:
    """The recourse cost of which every risk measure holds a multiple, the risks with these
    multiples, and what stands in the way if there is no such cost."""
    cost, split, coupling = Form({}), [], None
    for body, risk in zip(bodies, risks, strict=True):
        own = {term: c for term, c in body.terms.items() if term[1].recourse}
        if not own:
            split.append(risk)
            continue
        cost = cost if cost.terms else Form({term: c * (risk.direction or 1) for term, c in own.items()})
        ratios = np.array([c / cost.terms.get(term, np.nan) for term, c in own.items()])
        proportional = len(own) == len(cost.terms) and np.allclose(ratios, ratios[0], rtol=tol.ROUNDING)
        if not (proportional and ratios[0] * risk.direction > 0):
            coupling = (
                f"the {risk.name} ties the scenarios together, as it is no multiple of one recourse cost"
            )
        rest = Form({term: c for term, c in body.terms.items() if term not in own})
        split.append(replace(risk, multiple=float(ratios[0]), rest=lay_out([rest], [risk.name])))
    return cost, split, coupling


def compile_recourse(
    compiler: Compiler,
    relations: list[Relation],
    cost: Form,
    bounds: Any,
    size: int | None,
    coupling: str | None,
) -> Recourse:
    """`bounds` has a row (lower, upper, integer) for each recourse variable. Without the number of
    scenarios, it is the recourse of one alone, where switches play no part."""
    forms, translator, first = compiler.forms, compiler.translator, compiler.translator.first_stage
    variables, widths = translator.variables[first:], [len(p) for p in translator.params]
    lower, upper, integer = bounds.T
    integer = integer * [size is not None or not isinstance(v, Switch) for v in variables]

    def stage(cost: Form, found: Sequence[Relation], extra: int) -> Stage:
        names = ["recourse cost", *(r.name for r in found)]
        rows = Rows(
            [cost, *(r.form for r in found)], names, len(translator.variables) + extra, widths, forms.check
        )
        low, high = (np.append(side, [end] * extra) for side, end in ((lower, 0.0), (upper, np.inf)))
        equal = np.array([False, *(r.equality for r in found)])
        return Stage(rows, equal, first, low, high, np.append(integer, [0] * extra) > 0)

    violation = forms.of(forms.graph.variable(len(translator.variables), recourse=True))
    sides = (side for relation in relations for side in relation.inequalities(forms))
    relaxed = [replace(side, form=_relaxed(side.form, violation, forms)) for side in sides]
    nodes = () if size is None else _nodes(compiler, variables, size)
    if nodes:
        coupling = f"the scenarios share the variables of ScenarioBlock '{nodes[0][0]}'"
    names = tuple(v.name for v in variables)
    return Recourse(stage(cost, relations, 0), stage(violation, relaxed, 1), names, nodes, coupling)


def _relaxed(form: Form, violation: Form, forms: Forms) -> Form:
    sizes = [abs(c) for (_, h), c in form.terms.items() if h.recourse] or [1.0]
    return forms.add((form, forms.scale(violation, -min(max(min(sizes), 1.0), max(sizes)))))


def _nodes(compiler: Compiler, variables: Sequence[Any], size: int) -> tuple[tuple[str, Any, Any], ...]:
    blocks: dict[int, tuple[Any, list[int]]] = {}
    for position, variable in enumerate(variables):
        block = None if isinstance(variable, Auxiliary) else compiler.placement.scenario_block(variable)
        if block is not None and block._labels is not None:
            blocks.setdefault(id(block), (block, []))[1].append(position)
    for block in (b for b, _ in blocks.values() if len(b._labels) != size):
        raise ModelError(
            f"ScenarioBlock '{block.name}' has nodes= for {len(block._labels)} scenarios, so it cannot be "
            f"evaluated on {size} others. Pass samples with the same tree."
        )
    shared = ((b.name, np.array(positions), b._labels) for b, positions in blocks.values())
    return tuple(entry for entry in shared if entry[2].max() + 1 < size)
