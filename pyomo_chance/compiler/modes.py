"""The ScenarioBlocks that chance constraints switch on and off.

In each scenario, a `ChanceConstraint(block=..., recovery=...)` is in one of two *modes*. In the on mode the
constraints of `block` hold. In the off mode those of `recovery` hold, if there is one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo

from ..core import ModelError


@dataclass(eq=False)
class Mode:
    """One of the two states of a `ChanceConstraint(block=...)` in a scenario."""

    chance: Any
    on: bool

    @property
    def block(self) -> Any:
        """The ScenarioBlock that holds in this mode. It is None in the off mode without a recovery."""
        return self.chance.block if self.on else self.chance.recovery


class ModePair(NamedTuple):
    """The two modes of one chance constraint."""

    on: Mode
    off: Mode


class Modes:
    """Tells which mode, if any, each component of a model belongs to.

    Attributes:
        pairs: The modes of each chance constraint that needs a switch. One without a recovery whose block
            has no Vars or Expressions needs none, as it is the same as `expr=` with the block's constraints.

    Raises:
        ModelError: If a block is switched twice, is not in the model, or has a chance constraint or another
            switched block inside.
    """

    def __init__(self, chances: Iterable[Any]) -> None:
        chances = list(chances)
        self._mode_by_block_id: dict[int, Mode] = {}
        self.pairs: list[ModePair] = []
        for chance in chances:
            if chance.block is None:
                continue
            pair = ModePair(Mode(chance, on=True), Mode(chance, on=False))
            for mode in pair:
                if mode.block is not None:
                    self._register(mode)
            values_in_block = chance.block.component_data_objects((pyo.Var, pyo.Expression))
            if chance.recovery is not None or next(values_in_block, None) is not None:
                self.pairs.append(pair)

        switched_blocks = [mode.block for mode in self._mode_by_block_id.values()]
        for inner in (*chances, *switched_blocks):
            outer = self.mode_of(inner)
            if outer is not None:
                raise ModelError(
                    f"'{inner.name}' lies inside ScenarioBlock '{outer.block.name}', which ChanceConstraint "
                    f"'{outer.chance.name}' switches on and off. Declare it beside that block."
                )

    def _register(self, mode: Mode) -> None:
        """Record the mode of a block, which must be in the model and have no other mode."""
        title = f"ChanceConstraint '{mode.chance.name}'"
        block = mode.block
        if block.model() is not mode.chance.model():
            raise ModelError(f"{title} switches '{block.name}', which is not in its model. Add it there.")
        other = self._mode_by_block_id.setdefault(id(block), mode)
        if other is not mode:
            raise ModelError(
                f"{title} switches ScenarioBlock '{block.name}', which '{other.chance.name}' switches "
                "already. Give each block= and each recovery= a ScenarioBlock of its own."
            )

    def mode_of(self, component: Any) -> Mode | None:
        """Return the mode whose block a component lies in, at any depth, or None."""
        if not self._mode_by_block_id or component is None:
            return None
        block = component.parent_block()
        while block is not None:
            if id(block) in self._mode_by_block_id:
                return self._mode_by_block_id[id(block)]
            block = block.parent_block()
        return None

    def has_switch(self, chance: Any) -> bool:
        """Whether a chance constraint needs a binary variable that switches its block."""
        return any(pair.on.chance is chance for pair in self.pairs)
