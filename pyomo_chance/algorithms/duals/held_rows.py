"""The copies of random rows that hold at an answer and may bind there."""

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions, Program, RandomConstraint, no_rows
from ...program.recourse import Copies
from ..cutting_planes.lazy_rows import worst_copies

_SPARE = 10
"""A constraint starts with this many copies more than two for each of its variables."""


class HeldRows:
    """Rows with recourse are there for every scenario that holds. Of the others, only the tightest are."""

    def __init__(self, program: Program, x: Floats, y: Floats | None) -> None:
        self._program, self._held, self._keys = program, list[Bools](), list[Ints]()
        for constraint in program.random_constraints:
            if constraint.switch is not None and y is not None:
                on = y[:, constraint.switch] == 1
                self._held += [on, ~on][: len(constraint.modes)]
            elif constraint in program.robust:
                self._held.append(np.ones(program.scenarios.size, dtype=bool))
            else:
                self._held.append(
                    ~program.table(constraint.rows).failures(x, y) & (program.scenarios.mass > 0)
                )
        for mode, held in zip(program.modes, self._held, strict=True):
            height = len(mode.rows)
            if self._has_recourse(mode):
                self._keys.append(np.flatnonzero(np.repeat(held, height)))
            else:
                self._keys.append(self._worst(mode, held, x, np.full(height, -np.inf)))

    def _has_recourse(self, mode: RandomConstraint) -> bool:
        return mode.rows.width > self._program.core.width

    def _worst(self, mode: RandomConstraint, held: Bools, x: Floats, limits: Floats) -> Ints:
        """A copy's key is its scenario times the number of rows, plus its row."""
        count = _SPARE + 2 * len(mode.rows.variables())
        scenarios, rows = worst_copies(self._program.table(mode.rows), x, count, limits, held)
        return np.sort(scenarios * len(mode.rows) + rows)

    def add_violated(self, x: Floats) -> bool:
        before = sum(map(len, self._keys))
        for i, (mode, held) in enumerate(zip(self._program.modes, self._held, strict=True)):
            if not self._has_recourse(mode):
                limits = tol.STRICT * self._program.table(mode.rows).tolerances(x)
                self._keys[i] = np.union1d(self._keys[i], self._worst(mode, held, x, limits))
        return sum(map(len, self._keys)) > before

    def functions(self, copies: Copies | None) -> Functions:
        parts = [no_rows(self._program.core.width)]
        for mode, keys in zip(self._program.modes, self._keys, strict=True):
            if len(keys):
                scenarios, rows = np.divmod(keys, len(mode.rows))
                own = self._program.table(mode.rows).functions(scenarios, rows)
                parts.append(own if copies is None else copies.place(own, scenarios))
        return Functions.stack(parts)

    def by_mode(self, multipliers: Floats) -> tuple[sp.csr_array, ...]:
        """Those of the `functions`, as a (rows, scenarios) array for each mode."""
        parts, size = (
            np.split(multipliers, np.cumsum([len(keys) for keys in self._keys])),
            self._program.scenarios.size,
        )
        return tuple(
            sp.csr_array((own, np.divmod(keys, len(mode.rows))[::-1]), shape=(len(mode.rows), size))
            for mode, keys, own in zip(self._program.modes, self._keys, parts, strict=False)
        )
