"""The cuts that stand for the future after one node, and the choice of those that its engine holds.

A cut stays in the engine while it is the highest at some state that has been visited. That is the level-one
dominance of de Matos, Philpott and Finardi, "Improving the Performance of Stochastic Dual Dynamic
Programming".
"""

from typing import Any

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...program import Functions
from ...program.policy import Cut
from ...reductions.stagewise.stage import StageProgram
from ..benders.oracle import significant
from ..cutting_planes.cut_pool import CutPool


class FutureCost:
    """`session` holds the stage's rows over its own columns, and takes the cuts after them."""

    def __init__(self, stage: StageProgram, session: Any) -> None:
        self._stage, self._pool = stage, CutPool(session, stage.height - 1, patience=0)
        self.cuts, self.has_floor = list[Cut](), False
        # A row for each cut: its slopes, its slope in the future cost, and its constant.
        self._rows: Floats = np.zeros((0, len(stage.outgoing) + 2))
        # For each state that has been visited: the state, its highest cut's value, and that cut.
        self._points, self._heights = np.zeros((0, len(stage.outgoing))), np.zeros(0)
        self._highest: Ints = np.zeros(0, dtype=np.intp)

    @property
    def active(self) -> list[Cut]:
        return [self.cuts[k] for k in self._pool.keys]

    def rows(self, keys: Ints | None = None) -> Functions:
        """Cuts as rows `<= 0` over the stage's own columns; by default those that the engine holds."""
        chosen = self._rows[self._pool.keys if keys is None else keys]
        matrix = np.zeros((len(chosen), len(self._stage.own) + 1))
        matrix[:, self._stage.outgoing], matrix[:, -1] = chosen[:, :-2], chosen[:, -2]
        return Functions.affine(matrix, chosen[:, -1])

    def add(self, cut: Cut) -> bool:
        """Whether it says anything new at its own point."""
        values = self._rows[:, :-2] @ cut.point + self._rows[:, -1]
        values[(self._rows[:, -2] == 0) != cut.is_feasibility] = -np.inf
        known = values.max(initial=-np.inf)
        if is_new := cut.value - known > tol.ROUNDING * abs(cut.value) + tol.SIMPLEX / 10:
            self._keep(cut)
        if not cut.is_feasibility:
            self._points = np.vstack([self._points, cut.point])
            self._heights = np.append(self._heights, cut.value if is_new else known)
            self._highest = np.append(self._highest, len(self.cuts) - 1 if is_new else values.argmax())
        return bool(is_new)

    def _keep(self, cut: Cut) -> None:
        slopes = significant(cut.slopes)
        row = np.append(slopes, [0.0 if cut.is_feasibility else -1.0, cut.value - slopes @ cut.point])
        self._rows, self.has_floor = np.vstack([self._rows, row]), self.has_floor or not cut.is_feasibility
        if not cut.is_feasibility:
            heights = self._points @ slopes + row[-1]
            self._highest[heights >= self._heights], self._heights = (
                len(self.cuts),
                np.maximum(self._heights, heights),
            )
        self.cuts.append(cut)

    def update_engine(self, selects: bool) -> None:
        """Give the engine the cuts that count and that it lacks. With `selects`, take the others out."""
        counts = self._rows[:, -2] == 0 if selects else np.ones(len(self.cuts), dtype=bool)
        counts[self._highest] = True
        self._pool.age(counts[self._pool.keys])
        self._pool.purge()
        counts[self._pool.keys] = False
        if len(missing := np.flatnonzero(counts)):
            self._pool.add(self.rows(missing), missing)
