"""Integer linear recourse at the price of a few warm solves: any that is feasible, or the best."""

import numpy as np

from ...core import Floats, Ints, Status, gap_closed, tolerances as tol
from ...engines import Solution
from .base import Batch
from .linear import LinearRecourse

_MOST_NODES = 40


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


class BranchingRecourse(DivingRecourse):
    """The best integer recourse, by a short depth-first search of warm linear programs.

    An integer engine takes longer to start than that takes to end. It gets the scenarios that are left open.
    """

    def _minimise(self) -> Solution:
        stage, session, root = self.stage, self._session, LinearRecourse._minimise(self)
        if not root.has_point:
            return Solution(Status.FAILED) if root.status is Status.UNBOUNDED else root
        best, found, box = Solution(Status.INFEASIBLE), root, (stage.lower, stage.upper)
        waiting, basis = list[tuple[float, tuple[Floats, Floats]]](), session.save_basis()
        for _ in range(_MOST_NODES):
            if found.has_point and not gap_closed(best.cost, found.cost, tol.ROUNDING):
                misses = np.abs(found.x - np.round(found.x)) * stage.integer
                if misses.max() <= tol.SIMPLEX:
                    best = found
                else:
                    waiting += [(found.cost, side) for side in _sides(box, int(misses.argmax()), found.x)]
            waiting = [node for node in waiting if not gap_closed(best.cost, node[0], tol.ROUNDING)]
            if not waiting or found.status is Status.FAILED:
                break
            session.set_bounds(*(box := waiting.pop()[1]))
            found = LinearRecourse._minimise(self)
        else:
            found = Solution(Status.FAILED)
        if found is not root:
            session.set_bounds(stage.lower, stage.upper)
            session.load_basis(basis)
        return found if found.status is Status.FAILED else best


def _sides(box: tuple[Floats, Floats], column: int, y: Floats) -> list[tuple[Floats, Floats]]:
    """The two branches, with the nearer one last."""
    lower, upper = box[0].copy(), box[1].copy()
    lower[column], upper[column] = np.ceil(y[column]), np.floor(y[column])
    return [(box[0], upper), (lower, box[1])][:: 1 if y[column] % 1 >= 0.5 else -1]
