"""Two ways to stand in for all scenarios of a CVaR with a few rows. Each gives a lower bound."""

from abc import ABC, abstractmethod

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, largest, spans, sums
from ...program import Functions, Program, Risk

_OUT = -1
_LEAST_BAND, _MOST_BAND = 40, 2040
"""The single scenarios on each side of the tail's edge are the first number plus four for each variable."""


class Selection(ABC):
    def __init__(self, program: Program, risk: Risk) -> None:
        self.risk, self.scenarios, self.table = risk, program.scenarios, program.table(risk.rows)
        self.tail_mass = self.scenarios.size * (1 - risk.level)

    @abstractmethod
    def groups(self) -> tuple[Functions, Ints, Floats]:
        """Loss rows, the group of scenarios each stands for, and each group's probability."""

    @abstractmethod
    def update(self, losses: Floats, rows: Ints, threshold: float) -> bool:
        """Adapt to each scenario's loss and worst row at an answer. False if nothing is left to change."""


class Subset(Selection):
    """Algorithm 3.1: the worst scenarios of the last answer, b times as many as the tail holds."""

    def __init__(self, program: Program, risk: Risk, b: float, delta_b: float) -> None:
        super().__init__(program, risk)
        self.b, self._delta_b, self._reference = b, delta_b, np.inf
        self._select(np.random.default_rng(0).random(self.scenarios.size))  # This is step 1.

    def _select(self, losses: Floats) -> None:
        """Take the worst scenarios, as in (3.10)."""
        mass = self.b * max(self.tail_mass, 1.0)  # A far thinner tail would take for ever to grow.
        top = self.scenarios.worst(losses, mass)
        enough = np.searchsorted(np.cumsum(self.scenarios.mass[top]), mass - tol.MASS)
        self.active = top[: enough + 1]

    def groups(self) -> tuple[Functions, Ints, Floats]:
        groups = np.repeat(np.arange(len(self.active)), len(self.table.rows))
        shares = self.scenarios.mass[self.active] / self.scenarios.size
        return self.table.take(self.active).all_functions(), groups, shares

    def update(self, losses: Floats, rows: Ints, threshold: float) -> bool:
        """Steps 3 and 4. The true significance level (3.12) must keep falling, or b grows."""
        if len(self.active) == np.count_nonzero(self.scenarios.mass):
            return False
        significance = self.scenarios.mass_of(losses >= threshold)
        if significance < self._reference:
            self._reference = significance
        else:
            self.b += self._delta_b
        self._select(losses)
        return True


class Partition(Selection):
    """Scenarios surely in the tail as one term, a band of single ones, and none of the rest.

    A group is replaced by its mean row, which is exact while all of it is on one side of the
    threshold. Otherwise it is split, and never merged again, so the updates cannot cycle.
    """

    def __init__(self, program: Program, risk: Risk, x: Floats) -> None:
        super().__init__(program, risk)
        self._band = min(_LEAST_BAND + 4 * len(risk.rows.variables()), _MOST_BAND)
        losses, rows = self.table.worst_rows(x)
        top = self.scenarios.worst(losses, self.tail_mass + self._band)
        edge = min(int(np.searchsorted(np.cumsum(self.scenarios.mass[top]), self.tail_mass)), len(top) - 1)
        top, sure = top[: edge + self._band], max(edge - self._band, 0)
        with np.errstate(invalid="ignore"):
            self._distance = np.nan_to_num(np.abs(losses - losses[top[edge]]), copy=False)
        self._label = np.full(self.scenarios.size, _OUT, dtype=np.int32)
        self._pairs: tuple[Ints, Ints] = (NO_INDICES, NO_INDICES)
        self._counted = self.scenarios.mass > 0
        self._relabel(top, rows[top], np.arange(len(top)) >= sure, np.ones(len(top), dtype=bool))

    def groups(self) -> tuple[Functions, Ints, Floats]:
        members = np.flatnonzero(self._label != _OUT)
        labels, mass = self._label[members], self.scenarios.mass[members]
        losses = self.table.means(members, labels, mass, self._pairs)
        return losses, self._pairs[0], sums(labels, mass) / self.scenarios.size

    def update(self, losses: Floats, rows: Ints, threshold: float) -> bool:
        above = losses > threshold
        members = np.flatnonzero((self._label != _OUT) | (above & self._counted))
        above, group = above[members], self._label[members] + 1
        mostly_above = sums(group, np.where(above, 1.0, -1.0)) > 0
        mostly_above[0] = False
        misplaced = np.flatnonzero(above != mostly_above[group])
        alone = np.zeros(len(members), dtype=bool)
        alone[misplaced[largest(-self._distance[members[misplaced]], self._band)]] = True
        before = len(self._pairs[0])
        self._relabel(members, rows[members], alone, above)
        return len(self._pairs[0]) > before

    def _relabel(self, members: Ints, rows: Ints, alone: np.ndarray, above: np.ndarray) -> None:
        """Split groups by side and by worst row. A new group keeps its parent's rows."""
        height, parents = len(self.table.rows), self._label[members].astype(np.int64)
        keys = (parents + 1) * (height + 1) + np.where(above, rows + 1, 0)
        keys = np.where(alone, -1 - np.arange(len(members)), keys)
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        self._label[members] = labels
        old_groups, old_rows = self._pairs
        starts, ends = (np.searchsorted(old_groups, parents[first], side=s) for s in ("left", "right"))
        groups = np.arange(len(first))
        inherited = np.repeat(groups, ends - starts) * height + old_rows[spans(starts, ends - starts)]
        self._pairs = np.divmod(np.union1d(inherited, (groups * height + rows[first])[above[first]]), height)
