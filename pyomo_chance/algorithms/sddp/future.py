"""The cuts that approximate the future cost after one node, and the selection of those that its engine holds.

A cut stays in the engine while it is the highest at some state that has been visited. That is the level-one
dominance of de Matos, Philpott and Finardi, "Improving the Performance of Stochastic Dual Dynamic
Programming".
"""

from typing import Any

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions
from ...program.policy import Cut
from ...reductions.stagewise.stage import StageProgram
from ..benders.oracle import without_rounding_noise
from ..cutting_planes.cut_pool import CutPool


class FutureCost:
    """All cuts of one node, and the subset that its engine holds.

    With theta for the future cost, an optimality cut is the row `slopes @ state - theta + constant <= 0`. A
    feasibility cut is the same without theta.

    Args:
        stage: The stage that the node belongs to.
        session: Holds the stage's constraints over its own columns. The cuts become its further rows, so it
            needs `add_rows` and `delete_rows`.

    Attributes:
        cuts: Every cut that was new when it was added. A cut's key is its position in this list.
        has_lower_bound: Whether there is an optimality cut, so that theta is bounded below.
    """

    def __init__(self, stage: StageProgram, session: Any) -> None:
        self._stage = stage
        self._pool = CutPool(session, first=stage.num_rows - 1, patience=0)
        self.cuts: list[Cut] = []
        self.has_lower_bound = False
        num_states = len(stage.outgoing)
        # Each cut is a row of its slopes, its coefficient of theta, and its constant.
        self._table: Floats = np.zeros((0, num_states + 2))
        # Each visited state has the value and the key of the optimality cut that is highest there.
        self._visited_states: Floats = np.zeros((0, num_states))
        self._highest_values: Floats = np.zeros(0)
        self._highest_keys: Ints = np.zeros(0, dtype=np.intp)

    @property
    def active_cuts(self) -> list[Cut]:
        """The cuts that the engine holds."""
        return [self.cuts[key] for key in self._pool.keys]

    def active_rows(self) -> Functions:
        """Return the cuts that the engine holds, as rows `<= 0` over the stage's own columns and theta."""
        return self._rows(self._pool.keys)

    def _rows(self, keys: Ints) -> Functions:
        table = self._table[keys]
        matrix = np.zeros((len(table), len(self._stage.own) + 1))
        matrix[:, self._stage.outgoing] = table[:, :-2]
        matrix[:, -1] = table[:, -2]
        return Functions.affine(matrix, table[:, -1])

    def _is_feasibility_cut(self) -> Bools:
        return self._table[:, -2] == 0

    def add(self, cut: Cut) -> bool:
        """Keep a cut if it exceeds all cuts of its kind at its own point, and return whether it does.

        The point of an optimality cut counts as visited either way. The engine is not changed yet.
        """
        values = self._table[:, :-2] @ cut.point + self._table[:, -1]
        values[self._is_feasibility_cut() != cut.is_feasibility] = -np.inf
        known_value = values.max(initial=-np.inf)
        is_new = bool(cut.value - known_value > tol.ROUNDING * abs(cut.value) + tol.SIMPLEX / 10)
        if is_new:
            self._store(cut)
        if cut.is_feasibility:
            return is_new
        if is_new:
            self._record_visit(cut.point, cut.value, len(self.cuts) - 1)
        else:
            self._record_visit(cut.point, known_value, int(values.argmax()))
        return is_new

    def _record_visit(self, state: Floats, highest_value: float, highest_key: int) -> None:
        self._visited_states = np.vstack([self._visited_states, state])
        self._highest_values = np.append(self._highest_values, highest_value)
        self._highest_keys = np.append(self._highest_keys, highest_key)

    def _store(self, cut: Cut) -> None:
        """Append a cut, and note at which of the visited states it is the highest."""
        slopes = without_rounding_noise(cut.slopes)
        theta_coefficient = 0.0 if cut.is_feasibility else -1.0
        constant = cut.value - slopes @ cut.point
        self._table = np.vstack([self._table, np.append(slopes, [theta_coefficient, constant])])
        if not cut.is_feasibility:
            self.has_lower_bound = True
            values = self._visited_states @ slopes + constant
            self._highest_keys[values >= self._highest_values] = len(self.cuts)
            self._highest_values = np.maximum(self._highest_values, values)
        self.cuts.append(cut)

    def update_engine(self, select_cuts: bool) -> None:
        """Give the engine the cuts that it should hold.

        Args:
            select_cuts: If true, these are the feasibility cuts and the cuts that are highest at a visited
                state. The pool deletes the others once enough have gathered. If false, they are all cuts.
        """
        if select_cuts:
            is_wanted = self._is_feasibility_cut()
            is_wanted[self._highest_keys] = True
        else:
            is_wanted = np.ones(len(self.cuts), dtype=bool)
        self._pool.age(is_wanted[self._pool.keys])
        self._pool.purge()
        is_wanted[self._pool.keys] = False
        missing = np.flatnonzero(is_wanted)
        if len(missing):
            self._pool.add(self._rows(missing), missing)
