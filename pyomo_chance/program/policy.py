"""A policy for a multistage program: the cuts that approximate the future cost after each node."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..core import Floats, Ints


class Cut(NamedTuple):
    """The affine function `value + slopes @ (states - point)` of a stage's outgoing state variables.

    An optimality cut is a lower bound on the future cost. A feasibility cut must be at most zero.

    Attributes:
        stage: The stage whose problem has the cut. Stage 0 is the first decision.
        node: The node of the `Chain` from which the next stage's outcome is drawn. It is 0 if that stage
            is independent of the past.
        value: The cut's value at `point`.
        slopes, point: One number for each state variable of the stage.
        is_feasibility: Whether it is a feasibility cut.
    """

    stage: int
    node: int
    value: float
    slopes: Floats
    point: Floats
    is_feasibility: bool = False


@dataclass(frozen=True, eq=False)
class Policy:
    """The cuts with which each stage can be decided by solving only that stage's problem.

    Attributes:
        states: For each stage, the program's columns that it passes on to the next.
        cuts: The cuts of all stages.
        first: The first-stage decision, if it is known.
    """

    states: tuple[Ints, ...]
    cuts: tuple[Cut, ...]
    first: Floats | None = None

    def rescaled(self, units: Floats, cost_unit: float) -> Policy:
        """Return the same policy for the variables `units * x` and the objective `cost_unit * cost`."""
        state_units_by_stage = [units[columns] for columns in self.states]
        cuts = []
        for cut in self.cuts:
            state_units = state_units_by_stage[cut.stage]
            factor = 1.0 if cut.is_feasibility else cost_unit
            slopes = cut.slopes * factor / state_units
            cuts.append(cut._replace(value=cut.value * factor, slopes=slopes, point=cut.point * state_units))
        first = self.first
        if first is not None:
            first = first * units[: len(first)]
        return Policy(self.states, tuple(cuts), first)
