"""The blocks that chance constraints switch on and off."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from ..core import ModelError


@dataclass(eq=False)
class Mode:
    """One of the two states of a `ChanceConstraint(block=...)` in a scenario."""

    chance: Any
    on: bool

    @property
    def block(self) -> Any:
        return self.chance.block if self.on else self.chance.recovery


class Modes:
    """Which mode, if any, each component of a model belongs to.

    Attributes:
        pairs: The on and the off mode of each chance constraint that needs a switch. One whose
            block holds only constraints needs none: it is the same as `expr=` with these.
    """

    def __init__(self, chances: Iterable[Any]) -> None:
        chances = list(chances)
        self._of_block: dict[int, Mode] = {}
        self.pairs: list[tuple[Mode, Mode]] = []
        for chance in (c for c in chances if c.block is not None):
            pair = (Mode(chance, True), Mode(chance, False))
            for mode in (m for m in pair if m.block is not None):
                self._claim(mode)
            parts = chance.block.component_data_objects((pyo.Var, pyo.Expression))
            if chance.recovery is not None or next(parts, None) is not None:
                self.pairs.append(pair)
        for inner in (*chances, *(mode.block for mode in self._of_block.values())):
            outer = self.of(inner)
            if outer is not None:
                raise ModelError(
                    f"'{inner.name}' lies inside ScenarioBlock '{outer.block.name}', which ChanceConstraint "
                    f"'{outer.chance.name}' switches on and off. Declare it beside that block."
                )

    def _claim(self, mode: Mode) -> None:
        title, block = f"ChanceConstraint '{mode.chance.name}'", mode.block
        if block.model() is not mode.chance.model():
            raise ModelError(f"{title} switches '{block.name}', which is not in its model. Add it there.")
        other = self._of_block.setdefault(id(block), mode)
        if other is not mode:
            raise ModelError(
                f"{title} switches ScenarioBlock '{block.name}', which '{other.chance.name}' switches "
                "already. Give each block= and each recovery= a ScenarioBlock of its own."
            )

    def of(self, component: Any) -> Mode | None:
        """The mode whose block a component lies in."""
        block = component.parent_block() if self._of_block and component is not None else None
        while block is not None and id(block) not in self._of_block:
            block = block.parent_block()
        return None if block is None else self._of_block[id(block)]

    def has_switch(self, chance: Any) -> bool:
        return any(on.chance is chance for on, _ in self.pairs)
