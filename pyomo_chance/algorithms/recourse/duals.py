"""Lower bounds from stored dual solutions, for linear programs that differ only in their rows' offsets.

The dual solution of one such program is feasible in the dual of every other, and so bounds its cost. See
Higle and Sen, "Stochastic Decomposition".
"""

import numpy as np

from ...core import Floats, Ints

# Only this many of the latest dual solutions are kept, as each is tried on every program.
MAX_STORED_DUALS = 400


class StoredDuals:
    """The latest dual solutions, each of which gives the bound `cost >= duals @ offsets + constant`.

    In both methods, `offsets` has the shape (rows, programs).

    Attributes:
        duals: The stored solutions, with the shape (rows, solutions) and the latest first.
    """

    def __init__(self, num_rows: int) -> None:
        self.duals: Floats = np.zeros((num_rows, 0))
        self._constants: Floats = np.zeros(0)

    def add(self, costs: Floats, duals: Floats, offsets: Floats) -> None:
        """Store the duals of solved programs, given their optimal costs and their offsets."""
        constants = costs - (duals * offsets).sum(axis=0)
        self.duals = np.hstack([duals, self.duals])[:, :MAX_STORED_DUALS]
        self._constants = np.append(constants, self._constants)[:MAX_STORED_DUALS]

    def best_bounds(self, offsets: Floats) -> tuple[Floats, Ints]:
        """Return each program's highest lower bound, and the column of `duals` that gives it."""
        bounds = offsets.T @ self.duals + self._constants
        return bounds.max(axis=1), bounds.argmax(axis=1)
