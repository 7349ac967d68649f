"""Worst cases over a Wasserstein ball (`radius=`), written as ordinary forms and relations.

The ball holds every distribution that arises when the scenarios are moved by at most `radius` on average. The
data may take any values. For a loss that is a maximum of functions affine in the data, the worst case is the
sample's own risk plus a *premium*:

    worst-case mean = mean + radius * L(x)
    worst-case CVaR = CVaR + radius / (1 - level) * L(x)

Here L(x) is the Lipschitz constant of the loss in the data. See Peyman Mohajerin Esfahani and Daniel Kuhn,
"Data-Driven Distributionally Robust Optimization Using the Wasserstein Metric: Performance Guarantees and
Tractable Reformulations".

A chance constraint on one inequality with a random right-hand side is equivalent to an ordinary constraint.
See Zhi Chen, Daniel Kuhn and Wolfram Wiesemann, "Data-Driven Chance Constrained Programs over Wasserstein
Balls". Any other chance constraint is replaced by a worst-case CVaR, which is safe but conservative.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.gdp.disjunct import DisjunctData

from ..components.ambiguity import Ball
from ..components.traversal import enclosing_block
from ..core import Floats, UnsupportedModelError
from ..program import CVaR, RiskMeasure, Scenarios
from ..program.forms import Form
from .columns import Epigraph, RiskColumn
from .expressions import Translator
from .lipschitz import NotPiecewiseAffine, Slope, all_slopes, lipschitz_constant, slope_groups
from .operators import extremum
from .relations import Relation, as_inequalities
from .risks import DirectedForm, column_directions


def worst_case_premium(
    translator: Translator, loss: Form, measure: RiskMeasure, ball: Ball, owner: str
) -> Form:
    """Return what the worst case over the ball adds to the risk measure of the sample."""
    with _requiring_piecewise_affine(owner):
        groups = slope_groups(loss, translator.forms)
    lipschitz = _lipschitz_form(translator, groups, ball, owner)
    return translator.forms.scale(lipschitz, _tail_radius(ball, measure))


def worst_case_relation(
    translator: Translator,
    chance: Any,
    relations: list[Relation],
    scenarios: Scenarios,
    values_of: Callable[[Form], Floats],
) -> tuple[Relation, bool]:
    """Replace a chance constraint with a radius by one relation without random data.

    Args:
        translator: Holds the columns that are added.
        chance: The ChanceConstraint.
        relations: Those of its relations that vary by scenario.
        scenarios: The sample at the centre of the ball.
        values_of: Gives the value in each scenario of a form without variables.

    Returns:
        A relation that implies the chance constraint, and whether it is equivalent to it.
    """
    forms = translator.forms
    ball = chance._ball
    owner = f"ChanceConstraint '{chance.name}'"
    _refuse_unsupported_chance(chance, owner)
    rows = as_inequalities(relations, forms)
    cvar = CVaR(chance.probability)
    with _requiring_piecewise_affine(owner):
        groups_by_row = [slope_groups(row.form, forms) for row in rows]

    # A row's norm is the Lipschitz constant of its form. It is only used if no slope depends on a variable.
    norms: list[float | None] = [None] * len(rows)
    if all(map(_has_constant_slopes, groups_by_row)):
        norms = [
            forms.constant_value(_lipschitz_form(translator, groups, ball, owner)) for groups in groups_by_row
        ]

    if len(rows) == 1 and norms[0] and all(len(group) == 1 for group in groups_by_row[0]):
        # The row is h(x) + f(data) <= 0 with an affine f, so a number can take the place of f.
        (row,) = rows
        data = Form({term: coefficient for term, coefficient in row.form.terms.items() if term[0].random})
        level = _safe_level(cvar, scenarios, values_of(data), _tail_radius(ball, cvar) * norms[0])
        form = forms.add((forms.subtract(row.form, data), forms.constant(level)))
        return replace(row, form=form), True

    # Dividing a row by its norm makes its value the distance of the data to a violation.
    losses = [row.form for row in rows]
    for i, norm in enumerate(norms):
        if norm:
            losses[i] = forms.scale(losses[i], 1 / norm)
    with _requiring_piecewise_affine(owner):
        slopes = [slope for loss in losses for slope in all_slopes(loss, forms)]
    premium = forms.scale(_lipschitz_form(translator, [slopes], ball, owner), _tail_radius(ball, cvar))
    risk = translator.risk(extremum("max", losses, forms), cvar, f"CVaR that stands for {owner}")
    return Relation(forms.add((risk, premium)), equality=False, name=chance.name, source=chance), False


def epigraph_relations(translator: Translator, uses: Sequence[DirectedForm]) -> list[Relation]:
    """Return the relations that keep each `Epigraph` column at or above its forms.

    Args:
        translator: Holds the columns.
        uses: All forms of the model.

    Raises:
        UnsupportedModelError: If the model could gain from a higher value of such a column, which then need
            not equal the maximum.
    """
    columns = [variable for variable in translator.variables if isinstance(variable, (Epigraph, RiskColumn))]
    epigraphs = [column for column in columns if isinstance(column, Epigraph)]
    if not epigraphs:
        return []
    for column, direction in column_directions(columns, uses):
        if direction != 1 and isinstance(column, Epigraph):
            raise UnsupportedModelError(
                f"The {column.name} has no single worst case, as the model may gain from a higher value. "
                "Minimise such a risk measure or bound it above; a mean may instead be maximised or bounded "
                "below. For both, call expectation() once for each."
            )
    forms = translator.forms
    relations = []
    for epigraph in epigraphs:
        for form in epigraph.below:
            excess = forms.subtract(form, forms.from_node(epigraph.node))
            relations.append(Relation(excess, equality=False, name=epigraph.name, source=epigraph.source))
    return relations


def _refuse_unsupported_chance(chance: Any, owner: str) -> None:
    """Refuse the chance constraints that make no sense if the data are unbounded."""
    if chance.probability == 1:
        consequence = "So probability 1 cannot be met. Lower it, or leave radius= out."
    elif enclosing_block(chance, DisjunctData) is not None:
        consequence = "So no big-M is safe for its Disjunct. Declare it outside, or leave radius= out."
    else:
        return
    raise UnsupportedModelError(f"{owner} has radius=, with which the data may take any value. {consequence}")


@contextmanager
def _requiring_piecewise_affine(owner: str) -> Iterator[None]:
    """Turn `NotPiecewiseAffine` into an error for the modeller."""
    try:
        yield
    except NotPiecewiseAffine as cause:
        raise UnsupportedModelError(
            f"{owner} has radius=, which needs a cost that is affine in the random data or a maximum of "
            f"such, but it {cause}. Write it in that form, with MaxExpression or abs in place of simple "
            "recourse, or leave radius= out."
        ) from None


def _has_constant_slopes(groups: list[list[Slope]]) -> bool:
    for group in groups:
        for slope in group:
            if any(coefficient.has_variables for coefficient in slope.values()):
                return False
    return True


def _lipschitz_form(translator: Translator, groups: list[list[Slope]], ball: Ball, owner: str) -> Form:
    """Return the Lipschitz constant for the ball's norm, with an `Epigraph` column for each maximum."""
    maximum = partial(translator.epigraph, name=f"radius= in {owner}", source=translator.source)
    return lipschitz_constant(groups, ball.dual_norm, translator.forms, maximum)


def _tail_radius(ball: Ball, measure: RiskMeasure) -> float:
    """Return how far the scenarios that a measure looks at can be moved on average.

    A CVaR looks only at its tail, on which the whole radius can be spent.
    """
    if measure.tail_level is None:
        return ball.radius
    return ball.radius / (1 - measure.tail_level)


def _safe_level(cvar: CVaR, scenarios: Scenarios, values: Floats, distance: float) -> float:
    """Return the level up to which the whole tail of `values` can only just be moved.

    It solves `mean over the tail of max(level - value, 0) = distance`.
    """
    tail, weights = cvar.weights(scenarios, values)
    # Candidate k is the solution if exactly the last k + 1 scenarios of the tail lie below the level.
    candidates = (distance + np.cumsum((weights * values[tail])[::-1])) / np.cumsum(weights[::-1])
    return float(candidates.min())
