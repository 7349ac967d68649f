"""The cut pool: rows that join a relaxation when they are violated, and leave it when they stay slack."""

from typing import Any

import numpy as np

from ...core import Bools, Floats, Ints
from ...core.arrays import NO_INDICES
from ...engines import Session, Solution
from ...program import Functions

_LEAST_PURGED, _LEAST_SHARE = 10, 0.2
"""Deleting rows disturbs a warm engine, so it waits for this many stale rows plus this share of the pool."""


_MANY = 1000
"""Up to this many keys, a set is quicker than NumPy's search."""


class CutPool:
    """The rows of a session from `first` on. Without a session it only keeps their keys and ages.

    Attributes:
        keys: The owner's name for each row, or -1.
        ages: For how many solves each row has been slack. That of a lasting row is -inf.
    """

    def __init__(self, session: Session | None = None, first: int = 0, patience: float = np.inf) -> None:
        self._session, self.first, self._patience = session, first, patience
        self.keys: Ints = NO_INDICES
        self.ages: Floats = np.zeros(0)

    def __len__(self) -> int:
        return len(self.keys)

    def missing(self, keys: Ints) -> Ints:
        """The positions of the keys that no row in the pool has."""
        if len(self.keys) > _MANY:
            return np.flatnonzero(~np.isin(keys, self.keys))
        present = set(self.keys.tolist())
        return np.flatnonzero([key not in present for key in keys.tolist()])

    def add(
        self, rows: Functions, keys: Any = -1, lasting: bool = False, lower: Any = -np.inf, upper: Any = 0.0
    ) -> None:
        assert self._session is not None
        self._session.add_rows(rows, lower, upper)
        self.note(np.full(len(rows), keys), lasting)

    def note(self, keys: Ints, lasting: bool = False) -> None:
        self.keys = np.concatenate([self.keys, keys])
        self.ages = np.concatenate([self.ages, np.full(len(keys), -np.inf if lasting else 0.0)])

    def observe(self, found: Solution) -> Solution:
        """Age the rows by the multipliers of the session's last solve."""
        if found.has_point and self._session is not None:
            duals = np.abs(found.duals[self.first :])
            self.age(duals > self._session.dual_noise * duals.max(initial=0.0))
        return found

    def age(self, binding: Bools) -> None:
        self.ages = np.where(binding, np.minimum(self.ages, 0.0), self.ages + 1)

    def purge(self, patience: Floats | None = None) -> Ints:
        """Remove the rows that have been slack for longer than their patience, and say where they were."""
        stale = np.flatnonzero(self.ages > (self._patience if patience is None else patience))
        if self._session is not None and len(stale) <= _LEAST_PURGED + _LEAST_SHARE * len(self):
            return NO_INDICES
        self.remove(stale)
        return stale

    def remove(self, positions: Ints) -> None:
        if self._session is not None:
            self._session.delete_rows(self.first + positions)
        self.keys, self.ages = np.delete(self.keys, positions), np.delete(self.ages, positions)
