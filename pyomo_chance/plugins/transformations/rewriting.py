"""Transformations that restate chance constraints in terms of their own Pyomo expressions."""

from typing import Any

from pyomo.core.expr import MaxExpression

from ...components.chance_constraint import ChanceConstraint
from ...components.risk import cvar
from ...core import tolerances as tol
from .approximation import Approximating


class CVaRApproximation(Approximating):
    """`cvar(largest row, probability) <= 0`, (4.5.11) of Kudela's thesis: a safe approximation."""

    name, summary = "chance.cvar", "Replace chance constraints by their CVaR approximation."

    def _apply_to(self, model: Any, **options: Any) -> None:
        block, chances = self._begin(model, options, "rows")
        for name, (chance, sides) in chances.items():
            if sides:
                worst = MaxExpression(tuple(e for e, _ in sides)) if len(sides) > 1 else sides[0][0]
                block.rows[name] = cvar(worst, min(chance.probability, 1 - tol.ROUNDING)) <= 0
                block._sources[block.rows[name]] = chance
        self._attach(model, block, [chance for chance, _ in chances.values()])


class Bonferroni(Approximating):
    """Each of m rows gets a chance constraint of its own with 1/m of the risk, (4.5.12) of the thesis."""

    name, summary = "chance.bonferroni", "Split joint chance constraints into single rows."

    def _apply_to(self, model: Any, **options: Any) -> None:
        block, chances = self._begin(model, options)
        parts = {
            (name, i): (excess <= 0, 1 - (1 - chance.probability) / len(sides), row)
            for name, (chance, sides) in chances.items()
            for i, (excess, row) in enumerate(sides)
        }
        relations, levels = ({key: part[k] for key, part in parts.items()} for k in (0, 1))
        block.single = ChanceConstraint(list(parts), expr=relations, probability=levels)
        block._sources.update((block.single[key], part[2]) for key, part in parts.items())
        self._attach(model, block, [chance for chance, _ in chances.values()])
