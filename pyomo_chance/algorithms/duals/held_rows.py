"""The scenario copies of random constraints that a solution satisfies and that may bind there."""

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions, Program, RandomConstraint, no_rows
from ...program.recourse import RecourseCopies
from ..cutting_planes.lazy_rows import worst_copies

# The number of copies asked for at a time is two for each variable of a constraint, plus this many.
SPARE_COPIES = 10


class HeldRows:
    """A growing selection of the copies of random rows, from the scenarios in which a solution holds them.

    Rows with recourse variables are selected in all of these scenarios. Of the other rows, only the tightest
    copies are, and `add_violated` adds more.

    The rows are grouped by `program.modes`: a constraint has one mode, or two if a switch chooses between
    two blocks. A copy's key is `scenario * rows in the mode + row`.
    """

    def __init__(self, program: Program, x: Floats, y: Floats | None) -> None:
        self._program = program
        self._holds_by_mode = _scenarios_that_hold(program, x, y)
        self._keys_by_mode: list[Ints] = []
        for mode, holds in zip(program.modes, self._holds_by_mode, strict=True):
            num_rows = len(mode.rows)
            keys: Ints
            if self._has_recourse(mode):
                keys = np.flatnonzero(np.repeat(holds, num_rows))
            else:
                keys = self._tightest_copies(mode, holds, x, thresholds=np.full(num_rows, -np.inf))
            self._keys_by_mode.append(keys)

    def _has_recourse(self, mode: RandomConstraint) -> bool:
        return mode.rows.width > self._program.core.width

    def _tightest_copies(self, mode: RandomConstraint, holds: Bools, x: Floats, thresholds: Floats) -> Ints:
        """Return the sorted keys of the copies with the largest values at x, above each row's threshold."""
        count = SPARE_COPIES + 2 * len(mode.rows.variables())
        scenarios, rows = worst_copies(self._program.table(mode.rows), x, count, thresholds, holds)
        return np.sort(scenarios * len(mode.rows) + rows)

    def _num_copies(self) -> int:
        return sum(len(keys) for keys in self._keys_by_mode)

    def add_violated(self, x: Floats) -> bool:
        """Select the copies that another point x violates most, and return whether any of them is new."""
        num_before = self._num_copies()
        for i, (mode, holds) in enumerate(zip(self._program.modes, self._holds_by_mode, strict=True)):
            if self._has_recourse(mode):
                continue
            thresholds = tol.STRICT_FACTOR * self._program.table(mode.rows).tolerances(x)
            violated = self._tightest_copies(mode, holds, x, thresholds)
            self._keys_by_mode[i] = np.union1d(self._keys_by_mode[i], violated)
        return self._num_copies() > num_before

    def functions(self, copies: RecourseCopies | None) -> Functions:
        """Return the selected copies as rows `<= 0`, with their recourse variables placed by `copies`."""
        parts = [no_rows(self._program.core.width)]
        for mode, keys in zip(self._program.modes, self._keys_by_mode, strict=True):
            if not len(keys):
                continue
            scenarios, rows = np.divmod(keys, len(mode.rows))
            functions = self._program.table(mode.rows).functions(scenarios, rows)
            if copies is not None:
                functions = copies.place(functions, scenarios)
            parts.append(functions)
        return Functions.stack(parts)

    def duals_by_mode(self, duals: Floats) -> tuple[sp.csr_array, ...]:
        """Arrange the duals of the `functions` in a sparse (rows, scenarios) array for each mode."""
        arrays = []
        start = 0
        for mode, keys in zip(self._program.modes, self._keys_by_mode, strict=True):
            scenarios, rows = np.divmod(keys, len(mode.rows))
            shape = (len(mode.rows), self._program.scenarios.size)
            arrays.append(sp.csr_array((duals[start : start + len(keys)], (rows, scenarios)), shape=shape))
            start += len(keys)
        return tuple(arrays)


def _scenarios_that_hold(program: Program, x: Floats, y: Floats | None) -> list[Bools]:
    """Return for each of the program's modes the scenarios in which a solution keeps to its rows."""
    masks: list[Bools] = []
    for constraint in program.random_constraints:
        if constraint.switch is not None and y is not None:
            is_on = y[:, constraint.switch] == 1
            masks.append(is_on)
            if len(constraint.modes) > 1:
                masks.append(~is_on)
        elif constraint in program.robust:
            masks.append(np.ones(program.scenarios.size, dtype=bool))
        else:
            fails = program.table(constraint.rows).violated_scenarios(x, y)
            masks.append(~fails & (program.scenarios.mass > 0))
    return masks
