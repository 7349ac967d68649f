"""Integer linear recourse that is feasible but maybe not the best, at the price of a few warm solves."""

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...engines import Solution
from .base import Batch
from .linear import LinearRecourse


class DivingRecourse(LinearRecourse):
    """One fractional variable after another is rounded up, or else down, and the relaxation solved again."""

    def _minimise(self) -> Solution:
        stage, session, found = self.stage, self._session, super()._minimise()
        lower, upper, is_relaxation = stage.lower.copy(), stage.upper.copy(), True
        while (
            found.has_point
            and (shares := (found.x + tol.INTEGRALITY) % 1 * stage.integer).max() > 2 * tol.INTEGRALITY
        ):
            j, is_relaxation = int(shares.argmax()), False
            for value in (np.ceil(found.x[j]), np.floor(found.x[j])):
                lower[j] = upper[j] = value
                session.set_bounds(lower, upper)
                if (found := super()._minimise()).has_point:
                    break
        session.set_bounds(stage.lower, stage.upper)
        return found if found.has_point or is_relaxation else Solution(Status.FAILED)

    def _share_basis(self, batch: Batch, s: int, pending: Ints, offsets: Floats, costs: Floats) -> Ints:
        """A basis would give the other scenarios fractional values."""
        return pending
