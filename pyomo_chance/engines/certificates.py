"""What the multipliers of a linear program prove, computed from our own copy of it and not by the engine."""

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import NO_INDICES, sums
from .scaling import TYPICAL

_Box = tuple[Floats, Floats]


class RowCopy:
    """The rows `lower <= matrix @ x <= upper` that an engine was given, as triplets."""

    def __init__(self) -> None:
        self._rows, self._columns = NO_INDICES, NO_INDICES
        self._values = self.lower = self.upper = np.zeros(0)

    def add(self, rows: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        self._rows = np.concatenate([self._rows, len(self.lower) + rows])
        self._columns, self._values = (
            np.concatenate([self._columns, columns]),
            np.concatenate([self._values, values]),
        )
        self.lower, self.upper = np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])

    def delete(self, rows: Ints) -> None:
        kept = np.ones(len(self.lower), dtype=bool)
        kept[rows] = False
        at = kept[self._rows]
        self._rows = (np.cumsum(kept) - 1)[self._rows[at]]
        self._columns, self._values = self._columns[at], self._values[at]
        self.lower, self.upper = self.lower[kept], self.upper[kept]

    def bound(self, costs: Floats, duals: Floats, box: _Box, x: Floats, noise: float = tol.DUAL) -> float:
        """The least value of the Lagrangian over the box, which is a lower bound for any multipliers.

        No engine can make a reduced cost zero, and without a bound any remainder would undo the proof.
        So one below `noise` is followed only for the length of its variable at x, if that has no bound,
        or if the remainder is as small beside the terms that it is the sum of.
        """
        sides = np.where(duals > 0, self.upper, self.lower)
        duals = np.where(np.isfinite(sides), duals, 0.0)
        terms = self._values * duals[self._rows]
        reduced = costs + sums(self._columns, terms, len(costs))
        sizes, scales = np.abs(reduced), np.abs(costs) + sums(self._columns, np.abs(terms), len(costs))
        room, rounding = np.maximum(np.where(reduced > 0, x - box[0], box[1] - x), 0.0), tol.ROUNDING * scales
        is_noise = sizes <= rounding + noise * np.where(np.isinf(room), 1.0, np.minimum(scales, 1.0))
        room = np.where(is_noise, np.minimum(room, np.abs(x) + TYPICAL), room)
        return float(reduced @ x - sizes @ (room * (sizes > rounding)) - duals @ np.where(duals, sides, 0.0))

    def proves_infeasible(self, ray: Floats | None, box: _Box) -> bool:
        """Farkas' lemma: no point of the box satisfies the rows' sum under this ray, of either sign."""
        empty = np.bincount(self._rows[self._values != 0], minlength=len(self.lower)) == 0
        clashing = (self.lower > self.upper) | (empty & ((self.lower > 0) | (self.upper < 0)))
        if clashing.any() or (box[0] > box[1]).any():
            return True
        if ray is None or not ray.any():
            return False
        x, ray = np.clip(0.0, *box), ray / np.abs(ray).max()
        return any(self.bound(0 * x, y, box, x, tol.SIMPLEX) > 0 for y in (ray, -ray))
