"""Lower bounds from stored multipliers, for linear programs that differ only in their offsets.

One program's multipliers are feasible for every other's dual; see Higle and Sen, "Stochastic Decomposition".
"""

import numpy as np

from ...core import Floats, Ints

_MOST_KEPT = 400


class StoredDuals:
    """It keeps the latest ones. Arrays have a column for each program."""

    def __init__(self, height: int) -> None:
        self.duals: Floats = np.zeros((height, 0))
        self._constants: Floats = np.zeros(0)

    def add(self, costs: Floats, duals: Floats, offsets: Floats) -> None:
        self.duals = np.hstack([duals, self.duals])[:, :_MOST_KEPT]
        self._constants = np.append(costs - (duals * offsets).sum(axis=0), self._constants)[:_MOST_KEPT]

    def best(self, offsets: Floats) -> tuple[Floats, Ints]:
        """Each program's highest bound, and the column of `duals` that gives it."""
        bounds = offsets.T @ self.duals + self._constants
        return bounds.max(axis=1), bounds.argmax(axis=1)
