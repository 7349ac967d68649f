"""Risk measures: expectations in closed form where there is one, and columns for the rest."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ..core import Floats, ModelError
from ..program import Risk, Rows, Table
from ..program.forms import Form, Forms, Term
from ..program.graph import Node, Tape
from .expressions import Auxiliary, RiskColumn
from .relations import branches

Tabulate = Callable[[Sequence[Form]], Table]
C = TypeVar("C", bound=Auxiliary)


def split_expectation(form: Form, forms: Forms, tabulate: Tabulate, mass: Floats) -> tuple[Form, Form]:
    """The expectation of the terms that separate or are quadratic, and the terms that are left."""
    separable = {term: c for term, c in form.terms.items() if not (term[1].random or term[1].recourse)}
    features = [f for f in dict.fromkeys(f for f, _ in separable) if f.random]
    means = {forms.one: 1.0}
    if features:
        table = tabulate([forms.of(f) for f in features])
        means.update(zip(features, table.mean_features(mass)[table.rows.feature].tolist(), strict=True))
    parts = [Form({(forms.one, h): c * means[f]}) for (f, h), c in separable.items()]
    rest: dict[Term, float] = {}
    for (f, h), c in form.terms.items():
        if h.random and not h.recourse and (factors := _separable_factors(h, forms)):
            weighted = forms.distribute(Form({(f, forms.one): c}), factors[0])
            parts.append(_mean_product(weighted, factors[1], forms, tabulate, mass))
        elif h.random or h.recourse:
            rest[f, h] = c
    return forms.add(parts), Form(rest)


def _separable_factors(node: Node, forms: Forms) -> list[Form]:
    if node.degree != 2 or node.op not in ("mul", "pow"):
        return []
    factors = [forms.form(a) for a in (node.args[0], node.args[0 if node.op == "pow" else 1])]
    return [] if any(h.random for factor in factors for _, h in factor.terms) else factors


def _mean_product(a: Form, b: Form, forms: Forms, tabulate: Tabulate, mass: Floats) -> Form:
    """The expectation of a product, from the second moments of its features."""
    features = list(dict.fromkeys(f for form in (a, b) for f, _ in form.terms))
    table, place = tabulate([forms.of(f) for f in features]), {f: i for i, f in enumerate(features)}
    moments = np.zeros((len(features), len(features)))
    for part in table.slices(table.size):
        values = table.features(part)[table.rows.feature]
        moments += (values * mass[part]) @ values.T / table.size
    product = forms.graph.product
    return forms.add(
        Form({(forms.one, product(h, k)): c * d * float(moments[place[f], place[g]])})
        for (f, h), c in a.terms.items()
        for (g, k), d in b.terms.items()
    )


def directions(columns: Sequence[RiskColumn], uses: Sequence[tuple[Form, int]]) -> list[int]:
    """Each column's `Risk.direction`. `uses` has the model's forms, each with 1 if lower is
    better and 0 if it must be exact."""
    found = []
    for column, direction in column_directions(columns, uses):
        found.append(direction)
        if not column.measure.is_mean and direction != 1:
            name = column.measure.name
            raise ModelError(
                f"The {column.name} is used in the nonconvex direction. {name} stresses the largest values, "
                "so it can only be minimised or bounded above, and not multiplied by a variable. For the "
                f"lower tail of a profit, write -{name}(-profit, ...)."
            )
    return found[::-1]


def column_directions(columns: Sequence[C], uses: Sequence[tuple[Form, int]]) -> Iterator[tuple[C, int]]:
    """Each column with its direction, from the last to the first, as a body has only earlier ones."""
    signs: dict[Node, set[int]] = {column.node: set() for column in columns}
    for form, direction in uses if columns else ():
        _note_signs(form, direction, signs)
    for column in reversed(columns):
        seen = signs[column.node] or {1}
        yield column, (direction := seen.pop() if len(seen) == 1 else 0)
        if isinstance(column, RiskColumn):
            _note_signs(column.body, direction, signs)


def unused(columns: Sequence[RiskColumn], forms: Sequence[Form]) -> list[RiskColumn]:
    """Those that have dropped out of the forms, as under a weight of zero."""
    signs: dict[Node, set[int]] = {column.node: set() for column in columns}
    for form in forms if columns else ():
        _note_signs(form, 1, signs)
    for column in reversed(columns):
        if signs[column.node]:
            _note_signs(column.body, 1, signs)
    return [column for column in columns if not signs[column.node]]


def compile_risks(
    columns: Sequence[RiskColumn],
    uses: Sequence[tuple[Form, int]],
    forms: Forms,
    lay_out: Callable[[Sequence[Form], Sequence[str]], Rows],
) -> list[Risk]:
    risks = []
    for column, direction in zip(columns, directions(columns, uses), strict=True):
        is_split = not column.measure.is_mean and not column.body.recourse
        bodies = branches(column.body, forms) if is_split else [column.body]
        rows = lay_out(bodies, [column.name] * len(bodies))
        risks.append(Risk(column.name, column.node.value, rows, column.measure, direction))
    return risks


def _note_signs(form: Form, direction: int, signs: dict[Node, set[int]]) -> None:
    """Record whether the form rises (1) or falls (-1) with each risk column, or may do both (0)."""
    stack = [(h, 0 if f.random else direction * (1 if c > 0 else -1)) for (f, h), c in form.terms.items()]
    while stack:
        node, sign = stack.pop()
        if node in signs:
            signs[node].add(sign)
        elif node.op == "sum":
            stack += [(a, sign if c > 0 else -sign) for a, c in zip(node.args, node.value[1], strict=True)]
        elif node.op in ("max", "min", "exp", "log"):
            stack += [(a, sign) for a in node.args]
        elif node.degree > 1 or node.op == "mul":
            stack += [(v, 0) for v in Tape([node]).variables if v in signs]
