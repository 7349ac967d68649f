"""Worst cases over a Wasserstein ball, written as ordinary forms and rows. The data may take any values.

Peyman Mohajerin Esfahani and Daniel Kuhn, "Data-Driven Distributionally Robust Optimization Using the
Wasserstein Metric: Performance Guarantees and Tractable Reformulations".

Zhi Chen, Daniel Kuhn and Wolfram Wiesemann, "Data-Driven Chance Constrained Programs over Wasserstein Balls".
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.gdp.disjunct import DisjunctData

from ..components.ambiguity import Ball
from ..components.traversal import enclosing
from ..core import Floats, UnsupportedModelError
from ..program import CVaR, RiskMeasure, Scenarios
from ..program.forms import Form
from .expressions import Epigraph, RiskColumn, Translator
from .lipschitz import NotPiecewiseAffine, Slope, lipschitz_constant, pieces_of, slope_groups
from .relations import Relation
from .risks import column_directions


@contextmanager
def _refusing_other_shapes(owner: str) -> Iterator[None]:
    try:
        yield
    except NotPiecewiseAffine as cause:
        raise UnsupportedModelError(
            f"{owner} has radius=, which needs a cost that is affine in the random data or a maximum of "
            f"such, but it {cause}. Write it in that form, with MaxExpression or abs in place of simple "
            "recourse, or leave radius= out."
        ) from None


def _steepness(translator: Translator, groups: list[list[Slope]], ball: Ball, owner: str) -> Form:
    largest = partial(translator.epigraph, name=f"radius= in {owner}")
    return lipschitz_constant(groups, ball.dual_norm, translator.forms, largest)


def _reach(ball: Ball, measure: RiskMeasure) -> float:
    """How far the scenarios that count can be moved on average. A CVaR's are few, so they go further."""
    if measure.tail_level is None:
        return ball.radius
    return ball.radius / (1 - measure.tail_level)


def premium(translator: Translator, loss: Form, measure: RiskMeasure, ball: Ball, owner: str) -> Form:
    """What the worst case adds to the risk measure of the sample."""
    with _refusing_other_shapes(owner):
        groups = slope_groups(loss, translator.forms)
    return translator.forms.scale(_steepness(translator, groups, ball, owner), _reach(ball, measure))


def epigraph_rows(translator: Translator, uses: Sequence[tuple[Form, int]]) -> list[Relation]:
    """The rows that hold the epigraph columns up. The model must only gain when these fall."""
    forms = translator.forms
    columns = [v for v in translator.variables if isinstance(v, (Epigraph, RiskColumn))]
    epigraphs = [v for v in columns if isinstance(v, Epigraph)]
    for column, direction in column_directions(columns, uses) if epigraphs else ():
        if direction != 1 and isinstance(column, Epigraph):
            raise UnsupportedModelError(
                f"The {column.name} has no one worse side. Minimise such a risk measure or bound it above; a "
                "mean may instead be maximised or bounded below. For both, call expectation() once for each."
            )
    return [
        Relation(forms.subtract(below, forms.of(column.node)), False, column.name, column.source)
        for column in epigraphs
        for below in column.below
    ]


def worst_case_row(
    translator: Translator,
    chance: Any,
    found: list[Relation],
    scenarios: Scenarios,
    values_of: Callable[[Form], Floats],
) -> tuple[Relation, bool]:
    """A row without data that implies a chance constraint's random ones, and whether it is equivalent."""
    forms, ball, owner = translator.forms, chance._ball, f"ChanceConstraint '{chance.name}'"
    if chance.probability == 1 or enclosing(chance, DisjunctData) is not None:
        raise UnsupportedModelError(
            f"{owner} has radius=, with which the data may take any value. "
            + (
                "So probability 1 cannot be met. Lower it, or leave radius= out."
                if chance.probability == 1
                else "So no big-M is safe for its Disjunct. Declare it outside, or leave radius= out."
            )
        )
    rows, tail = [row for relation in found for row in relation.inequalities(forms)], CVaR(chance.probability)
    with _refusing_other_shapes(owner):
        groups = [slope_groups(row.form, forms) for row in rows]
    is_fixed = all(not c.has_variables for own in groups for group in own for s in group for c in s.values())
    norms = [forms.number(_steepness(translator, own, ball, owner)) for own in groups] if is_fixed else []
    if len(rows) == 1 and norms and norms[0] and all(len(group) == 1 for group in groups[0]):
        data = Form({term: c for term, c in rows[0].form.terms.items() if term[0].random})
        level = _safe_level(tail, scenarios, values_of(data), _reach(ball, tail) * norms[0])
        side = forms.add((forms.subtract(rows[0].form, data), forms.constant(level)))
        return replace(rows[0], form=side), True
    # Rows with fixed slopes are divided by their norms, which makes each the distance to a violation.
    scaled = [forms.scale(row.form, 1 / ((is_fixed and norms[i]) or 1.0)) for i, row in enumerate(rows)]
    with _refusing_other_shapes(owner):
        pieces = [slope for form in scaled for slope in pieces_of(form, forms)]
    extra = forms.scale(_steepness(translator, [pieces], ball, owner), _reach(ball, tail))
    risk = translator.risk(translator.extreme("max", scaled), tail, f"CVaR that stands for {owner}")
    return Relation(forms.add((risk, extra)), False, chance.name, chance), False


def _safe_level(tail: CVaR, scenarios: Scenarios, values: Floats, reach: float) -> float:
    """The level that the whole tail can only just be moved up to: `mean (level - value)+ = reach`."""
    worst, weights = tail.weights(scenarios, values)
    return float(((reach + np.cumsum((weights * values[worst])[::-1])) / np.cumsum(weights[::-1])).min())
