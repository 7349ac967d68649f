"""`chance.scenario`, which makes every chance constraint hold in all scenarios."""

from typing import Any

from ...compiler.parts import constraints_of
from ...components.chance_constraint import ChanceConstraint
from .base import ChanceTransformation, add_constraint, chance_constraints


class ScenarioApproach(ChanceTransformation):
    """Replaces chance constraints by ordinary constraints with the same random data.

    The result is the scenario design problem (4.2.1) of Kůdela's thesis, still written for one scenario.
    """

    name = "chance.scenario"
    summary = "Make chance constraints hold in all scenarios."

    def _apply_to(self, model: Any, **options: Any) -> None:
        """Copy the chance constraints' relations to `rows`, and keep switched blocks on."""
        block = self._new_block(options, "rows")
        chances = chance_constraints(model)
        for chance in chances:
            if chance.block is None:
                for constraint in constraints_of(chance):
                    add_constraint(block, "rows", (chance.name, len(block.rows)), constraint.expr, constraint)

        # A block is always on once its chance constraint is deactivated, but so would its recovery be.
        # A chance constraint with probability 1 keeps the recovery off.
        with_recovery = {chance.name: chance for chance in chances if chance.recovery is not None}
        if with_recovery:
            block.on = ChanceConstraint(
                list(with_recovery),
                block={name: chance.block for name, chance in with_recovery.items()},
                recovery={name: chance.recovery for name, chance in with_recovery.items()},
                probability=1,
            )
            block._sources.update((block.on[name], chance) for name, chance in with_recovery.items())
        self._attach(model, block, chances)
