"""Cuts without the huge slopes that a big-M in the recourse gives to a binary variable.

An engine takes 1e-9 for zero, and beside a slope of 1e9 that hides the whole cut. But no cut need push a
cost below the least value that it can have, so the slope can be reduced, with no change at whole points.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...core import Floats
from ...program import Functions, Problem, Program, Rows
from ...program.bounds import Bounds
from ..bounds.big_m import with_least_slopes

STEEP = 1e4
"""In a scaled program, a slope above this comes from a big-M."""


class CutStrengthener:
    """`weights` has each scenario's probability in each of the master's last columns, or is None."""

    def __init__(self, program: Program, master: Problem, weights: sp.csr_array | None) -> None:
        self._program, self._master, self._weights = program, master, weights

    def __call__(self, cuts: Functions) -> Functions:
        is_steep = self._master.integer[cuts.linear.indices] & (np.abs(cuts.linear.data) > STEEP)
        if not is_steep.any():
            return cuts
        return with_least_slopes(cuts, self._box.lower, self._box.upper, self._master.integer)

    @cached_property
    def _box(self) -> Bounds:
        """The master's bounds, with a floor under each column that stands for a cost."""
        program, box = self._program, Bounds(self._master)
        for risk in program.risks:
            box.lower[risk.column] = max(box.lower[risk.column], self._floors(risk.rows).min())
        if self._weights is not None and program.recourse is not None:
            box.lower[program.core.width :] = self._weights @ self._floors(program.recourse.stage.rows)
        return box

    def _floors(self, rows: Rows) -> Floats:
        """The least value of the first row in each scenario."""
        (lower, upper, _), table = self._program.columns, self._program.table(rows)
        box, every = Bounds(Problem.box(lower, upper)), np.arange(table.size)
        parts = (table.functions(every[part], 0 * every[part]) for part in table.batches(table.size))
        return np.concatenate([box.range(part)[0] for part in parts])
