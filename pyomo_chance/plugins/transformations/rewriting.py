"""`chance.cvar` and `chance.bonferroni`, which restate chance constraints with their own expressions."""

from typing import Any

from pyomo.core.expr import MaxExpression

from ...components.chance_constraint import ChanceConstraint
from ...components.risk import cvar
from ...core import tolerances as tol
from .approximation import ApproximatingTransformation
from .base import add_constraint


class CVaRApproximation(ApproximatingTransformation):
    """Replaces each chance constraint by `cvar(largest excess of its inequalities, probability) <= 0`.

    The CVaR is at least the quantile, so this is safe in the sample. It is (4.5.11) of Kůdela's thesis.
    """

    name = "chance.cvar"
    summary = "Replace chance constraints by their CVaR approximation."

    def _apply_to(self, model: Any, **options: Any) -> None:
        """Add one CVaR constraint to `rows` for each chance constraint that has random inequalities."""
        block, splits = self._split_chances(model, options, "rows")
        for chance, inequalities in splits:
            if not inequalities:
                continue
            excesses = tuple(inequality.excess for inequality in inequalities)
            largest_excess = MaxExpression(excesses) if len(excesses) > 1 else excesses[0]
            level = min(chance.probability, 1 - tol.ROUNDING)  # The level of a CVaR must be below 1.
            add_constraint(block, "rows", chance.name, cvar(largest_excess, level) <= 0, chance)
        self._attach(model, block, [split.chance for split in splits])


class Bonferroni(ApproximatingTransformation):
    """Gives each of a chance constraint's m inequalities its own chance constraint, with 1/m of the risk.

    This is safe by Bonferroni's inequality. It is (4.5.12) of Kůdela's thesis.
    """

    name = "chance.bonferroni"
    summary = "Split joint chance constraints into individual ones."

    def _apply_to(self, model: Any, **options: Any) -> None:
        """Add the ChanceConstraint `single`, indexed by the original's name and the inequality's number."""
        block, splits = self._split_chances(model, options)
        relations = {}
        probabilities = {}
        sources = {}
        for chance, inequalities in splits:
            for i, inequality in enumerate(inequalities):
                index = (chance.name, i)
                relations[index] = inequality.excess <= 0
                probabilities[index] = 1 - (1 - chance.probability) / len(inequalities)
                sources[index] = inequality.source
        block.single = ChanceConstraint(list(relations), expr=relations, probability=probabilities)
        block._sources.update((block.single[index], source) for index, source in sources.items())
        self._attach(model, block, [split.chance for split in splits])
