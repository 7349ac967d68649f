"""Removes from Benders cuts the huge slopes that a big-M in the recourse gives to a binary variable.

An engine takes 1e-9 for zero, and beside a slope of 1e9 that hides the whole cut. But no cut need push a
cost below the least value that it can have, so the slope can be reduced, with no change at integer points.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...core import Floats
from ...program import Functions, Problem, Program, Rows
from ...program.bounds import Bounds
from ..bounds.big_m import tighten_binary_coefficients

# In a scaled program, a slope above this comes from a big-M.
BIG_M_SLOPE = 1e4


class CutStrengthener:
    """Reduces the big-M slopes of integer variables in the cuts of one master.

    Args:
        program: The two-stage program.
        master: Its master problem, whose last columns are the estimates of the recourse cost.
        estimate_weights: Each scenario's probability in each estimate, of shape (estimates, scenarios). None
            if the estimates are not weighted sums of whole scenarios' costs.
    """

    def __init__(self, program: Program, master: Problem, estimate_weights: sp.csr_array | None) -> None:
        self._program = program
        self._master = master
        self._estimate_weights = estimate_weights

    def strengthen(self, cuts: Functions) -> Functions:
        """Return cuts that allow the same integer points. If none has a big-M slope, all are unchanged."""
        is_big_m = self._master.integer[cuts.linear.indices] & (np.abs(cuts.linear.data) > BIG_M_SLOPE)
        if not is_big_m.any():
            return cuts
        return tighten_binary_coefficients(cuts, self._bounds.lower, self._bounds.upper, self._master.integer)

    @cached_property
    def _bounds(self) -> Bounds:
        """The master's bounds, with a lower bound on each column that stands for a cost."""
        program = self._program
        bounds = Bounds(self._master)
        for risk in program.risks:
            min_loss = self._min_by_scenario(risk.rows).min()
            bounds.lower[risk.column] = max(bounds.lower[risk.column], min_loss)
        if self._estimate_weights is not None and program.recourse is not None:
            min_costs = self._min_by_scenario(program.recourse.stage.rows)
            bounds.lower[program.core.width :] = self._estimate_weights @ min_costs
        return bounds

    def _min_by_scenario(self, rows: Rows) -> Floats:
        """Return a lower bound on the first of these rows in each scenario, from the variables' bounds."""
        lower, upper, _ = self._program.columns
        variable_bounds = Bounds(Problem.box(lower, upper))
        table = self._program.table(rows)
        all_scenarios = np.arange(table.size)
        minima = []
        for batch in table.batches(table.size):
            scenarios = all_scenarios[batch]
            first_rows = table.functions(scenarios, np.zeros_like(scenarios))
            minima.append(variable_bounds.range(first_rows)[0])
        return np.concatenate(minima)
