"""A policy for many stages: the cuts that stand for the future after each node."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..core import Floats, Ints


class Cut(NamedTuple):
    """`value + slopes @ (states - point)` is at most the future cost, or for a feasibility cut at most zero.

    Stage 0 is the first decision.
    """

    stage: int
    node: int
    value: float
    slopes: Floats
    point: Floats
    is_feasibility: bool = False


@dataclass(frozen=True, eq=False)
class Policy:
    """`states` has the columns that each stage hands on, and `first` the first decision if known."""

    states: tuple[Ints, ...]
    cuts: tuple[Cut, ...]
    first: Floats | None = None

    def times(self, units: Floats, cost_unit: float) -> Policy:
        """For variables and a cost that are these multiples of the present ones."""
        own, cuts = [units[columns] for columns in self.states], []
        for cut in self.cuts:
            unit, factor = own[cut.stage], 1.0 if cut.is_feasibility else cost_unit
            cuts.append(
                cut._replace(
                    value=cut.value * factor, slopes=cut.slopes * factor / unit, point=cut.point * unit
                )
            )
        return Policy(
            self.states, tuple(cuts), None if self.first is None else self.first * units[: len(self.first)]
        )
