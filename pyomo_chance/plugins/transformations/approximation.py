"""The base class of the transformations that approximate chance constraints."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core.expr import EqualityExpression, InequalityExpression, as_numeric

from ...compiler.parts import constraints_of
from ...compiler.reader import Compiler
from ...core import UnsupportedModelError
from .base import ChanceTransformation, add_constraint, chance_constraints


class RandomInequality(NamedTuple):
    """The inequality `excess <= 0`, which varies by scenario, and the Constraint that it is a side of."""

    excess: Any
    source: Any


class SplitChance(NamedTuple):
    """A chance constraint, and those of its inequalities that vary by scenario."""

    chance: Any
    inequalities: list[RandomInequality]


class ApproximatingTransformation(ChanceTransformation):
    """A transformation that replaces the random inequalities of each chance constraint.

    The other inequalities and equations hold in all scenarios or in none. They become ordinary constraints,
    in the component `certain` of the new block.
    """

    def _split_chances(
        self, model: Any, options: dict[str, Any], *constraint_names: str
    ) -> tuple[Any, list[SplitChance]]:
        """Return the new block with `certain` filled in, and what is left of each chance constraint."""
        block = self._new_block(options, "certain", *constraint_names)
        compiler = Compiler(model)
        return block, [self._split(chance, compiler, block) for chance in chance_constraints(model)]

    def _split(self, chance: Any, compiler: Compiler, block: Any) -> SplitChance:
        """Add a chance constraint's deterministic sides to `block.certain`, and return the random ones."""
        if chance.block is not None:
            raise UnsupportedModelError(
                f"{self.name} cannot approximate ChanceConstraint '{chance.name}', which switches a block. "
                "Pass its relations as expr= if they have no recourse, or use SolverFactory('branch_cut')."
            )
        inequalities = []
        for constraint in constraints_of(chance):
            for relation in _one_sided_relations(constraint.expr):
                excess = relation.args[0] - relation.args[1]
                if not compiler.varies_by_scenario(excess, constraint.name):
                    add_constraint(block, "certain", len(block.certain), relation, constraint)
                elif isinstance(relation, EqualityExpression):
                    raise UnsupportedModelError(
                        f"{self.name} cannot approximate '{constraint.name}', an equality with random data. "
                        "Write it as two inequalities with some slack, or use SolverFactory('pnd')."
                    )
                else:
                    inequalities.append(RandomInequality(excess, constraint))
        return SplitChance(chance, inequalities)


def _one_sided_relations(relation: Any) -> Iterator[Any]:
    """Yield the finite sides of `lower <= body <= upper`, or any other relation as it is."""
    if relation.nargs() == 2:
        yield relation
        return
    lower, body, upper = relation.args
    for left, right in ((lower, body), (body, upper)):
        if not (_is_infinite(left) or _is_infinite(right)):
            yield InequalityExpression((as_numeric(left), right), strict=False)


def _is_infinite(side: Any) -> bool:
    return side is None or (isinstance(side, float) and math.isinf(side))
