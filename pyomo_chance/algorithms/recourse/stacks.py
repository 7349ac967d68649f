"""Several scenarios of a small linear stage as one block-diagonal program.

A call of the engine costs more than the few pivots that such a scenario needs, and holds the interpreter.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Status
from ...engines import Settings
from ...engines.sessions import open_linear
from ...program import Functions, Problem
from .base import Batch
from .starts import StartingBases

STACK_ROWS = 1500
"""A stack has about this many rows. In a higher one each pivot costs more than the calls that it saves."""


class Stacks:
    """One engine, with a basis for each stack of about `size` scenarios in all.

    Rows are `matrix @ y + offsets <= 0`, or `== 0`.
    """

    def __init__(
        self, box: Problem, one: Functions, equal: Bools, costs: Floats, size: int, settings: Settings
    ) -> None:
        self.height = height = math.ceil(size / math.ceil(size * len(one) / STACK_ROWS))
        rows = Functions.affine(sp.kron(sp.eye_array(height), one.linear, format="csr"))
        problem = Problem.box(np.tile(box.lower, height), np.tile(box.upper, height))
        self._session = open_linear(
            problem.with_rows(rows, upper=np.inf).with_costs(np.tile(costs, height)), settings
        )
        self._session.expect_changes()
        self._equal, self._rows = np.tile(equal, height), np.arange(len(rows))
        self._starts = StartingBases(self._session)

    def solve(self, name: int, at: Ints, offsets: Floats, costs: Floats, batch: Batch, like: Any) -> bool:
        """Fill in y and the duals of these scenarios. False unless all have an optimum.

        `like` is the basis of one scenario at this x, or None if the last stack was solved at it.
        """
        session, filled = self._session, np.resize(at, self.height)
        limits = -offsets[:, filled].T.ravel()
        session.set_row_bounds(self._rows, np.where(self._equal, limits, -np.inf), limits)
        if costs.shape[1] > 1:
            session.set_costs(costs[:, filled].T.ravel())
        if not (is_own := self._starts.load(name)) and like is not None:
            session.load_basis(like, self.height)
        found = session.solve().unless_stopped()
        if found.status is not Status.OPTIMAL:
            return False
        self._starts.save(name, is_own)
        batch.costs[at] = 0.0
        batch.y[:, at], batch.duals[1:, at] = (
            v.reshape(self.height, -1)[: len(at)].T for v in (found.x, found.duals)
        )
        return True
