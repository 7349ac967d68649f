"""Translates a Pyomo constraint into relations `form <= 0` and `form == 0`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import expr as pe, is_potentially_variable

from ..core import ModelError
from ..program.forms import Form, FormAlgebra
from ..program.graph import Node
from .expressions import Translator

# Each abs, max or min that is split doubles the number of rows. A form is left as it is if its own terms
# would give more rows than this.
MAX_BRANCHES = 4


@dataclass(frozen=True)
class Relation:
    """The constraint `form <= 0` or `form == 0`, which becomes a row of the program.

    Attributes:
        form: The left-hand side.
        equality: Whether it is an equation.
        name: What messages call it.
        source: The Pyomo component that it comes from.
        slope: The derivative of the form with respect to the bound that Pyomo sees in that component, which
            gives the sign of the dual. It is zero for a relation that only defines an auxiliary variable.
    """

    form: Form
    equality: bool
    name: str
    source: Any
    slope: float = 0.0

    def inequalities(self, forms: FormAlgebra) -> list[Relation]:
        """Return an equation as two inequalities, and an inequality as it is."""
        if not self.equality:
            return [self]
        return [
            replace(self, form=forms.scale(self.form, sign), equality=False, slope=sign * self.slope)
            for sign in (1.0, -1.0)
        ]


def as_inequalities(relations: Sequence[Relation], forms: FormAlgebra) -> list[Relation]:
    """Return the relations with each equation replaced by two adjacent inequalities."""
    return [inequality for relation in relations for inequality in relation.inequalities(forms)]


def varying_by_scenario(relations: Sequence[Relation]) -> list[Relation]:
    """Return the relations that have random data or recourse."""
    return [relation for relation in relations if relation.form.varies_by_scenario]


def translate_constraint(
    translator: Translator, expression: Any, name: str, source: Any
) -> Iterator[Relation]:
    """Translate `a <= b`, `a == b` or `lower <= body <= upper`. A side at infinity gives no relation.

    Args:
        translator: The expression walker.
        expression: The Pyomo relational expression.
        name: The name for the relations and for messages.
        source: The component that holds the expression, or None.
    """
    forms = translator.forms
    owner = f"Constraint '{name}'"
    args = expression.args
    sides = [None if arg is None else translator.form(arg, owner, source) for arg in args]
    equality = isinstance(expression, pe.EqualityExpression)
    is_ranged = len(sides) == 3
    starts_with_bound = is_ranged or (_is_bound(args[0]) and not _is_bound(args[1]))
    if is_ranged and _are_equal(sides[0], sides[2]):
        sides = sides[1:]
        equality = True
        is_ranged = False
        starts_with_bound = False

    for i in range(len(sides) - 1):
        left, right = sides[i : i + 2]
        if left is None or right is None:
            continue
        if not equality and (
            forms.constant_value(left) == -math.inf or forms.constant_value(right) == math.inf
        ):
            continue
        form = forms.subtract(left, right)
        require_finite(form, owner)
        label = name
        if is_ranged:
            label = f"{name} (lower)" if i == 0 else f"{name} (upper)"
        slope = 1.0 if starts_with_bound and i == 0 else -1.0
        if equality:
            yield Relation(form, equality, label, source, slope)
        else:
            for branch in branches(form, forms):
                yield Relation(branch, equality, label, source, slope)


def _is_bound(side: Any) -> bool:
    """Whether Pyomo takes a side for a bound. If neither side is one, the bound is a zero on the right."""
    return not is_potentially_variable(side)


def _are_equal(lower: Form | None, upper: Form | None) -> bool:
    return lower is not None and upper is not None and lower.terms == upper.terms


def require_finite(form: Form, owner: str) -> None:
    """Raise a ModelError if a coefficient is NaN or infinite."""
    if not all(map(math.isfinite, form.terms.values())):
        raise ModelError(
            f"{owner} has a coefficient that is NaN or infinite. Check the values of its Params "
            "and fixed variables."
        )


def branches(form: Form, forms: FormAlgebra) -> list[Form]:
    """Split a form at its convex abs, max and min terms into forms of which it is the maximum.

    For example, `|a| + b <= 0` becomes `a + b <= 0` and `-a + b <= 0`. The branches are often linear, and
    then their data separate from their variables.
    """
    convex_kinks = []
    for term, coefficient in form.terms.items():
        feature, factor = term
        convex_ops = ("abs", "max") if coefficient > 0 else ("min",)
        if factor.op in convex_ops and feature is forms.one:
            convex_kinks.append(term)
    if not convex_kinks or 2 ** len(convex_kinks) > MAX_BRANCHES:
        return [form]

    kink = convex_kinks[0]
    rest = Form({term: coefficient for term, coefficient in form.terms.items() if term != kink})
    result = []
    for piece in kink_pieces(kink[1], forms):
        with_piece = forms.add((rest, forms.scale(piece, form.terms[kink])))
        result += branches(with_piece, forms)
    return result


def kink_pieces(kink: Node, forms: FormAlgebra) -> list[Form]:
    """Return the forms of which an abs or max node is the largest, or a min node the smallest."""
    args = [forms.expand(arg) for arg in kink.args]
    if kink.op == "abs":
        return [args[0], forms.scale(args[0], -1.0)]
    return args
