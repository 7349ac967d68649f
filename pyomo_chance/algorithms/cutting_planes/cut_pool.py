"""The cut pool: rows that join a relaxation when they are violated, and leave it when they stay slack."""

import numpy as np

from ...core import Bools, Floats, Ints
from ...core.arrays import NO_INDICES
from ...engines import Session, Solution
from ...engines.session import Bounds
from ...program import Functions

# Deleting rows disturbs a warm engine, so a purge waits for this many stale rows...
MIN_PURGED_ROWS = 10

# ... plus this share of the pool.
MIN_PURGED_SHARE = 0.2


class CutPool:
    """The last rows of a session, each with a key and with the time for which it has been slack.

    Args:
        session: The session that holds the rows. Without one, the pool only keeps keys and ages.
        first: The position in the session of the pool's first row.
        patience: The number of solves for which a row may be slack before it is purged.

    Attributes:
        keys: The owner's number for each row, or -1.
        ages: For how many solves each row has been slack. A lasting row, which is never purged, has -inf.
    """

    def __init__(self, session: Session | None = None, first: int = 0, patience: float = np.inf) -> None:
        self._session = session
        self._patience = patience
        self.first = first
        self.keys: Ints = NO_INDICES
        self.ages: Floats = np.zeros(0)

    def __len__(self) -> int:
        return len(self.keys)

    def missing(self, keys: Ints) -> Ints:
        """The positions in `keys` of those that no row in the pool has."""
        return np.flatnonzero(~np.isin(keys, self.keys))

    def add(
        self,
        rows: Functions,
        keys: Ints | int = -1,
        lasting: bool = False,
        lower: Bounds = -np.inf,
        upper: Bounds = 0.0,
    ) -> None:
        """Add the constraints `lower <= rows <= upper` to the session and to the pool."""
        assert self._session is not None
        self._session.add_rows(rows, lower, upper)
        self.record_keys(np.full(len(rows), keys), lasting)

    def record_keys(self, keys: Ints, lasting: bool = False) -> None:
        """Record new rows by their keys, without adding anything to a session."""
        age = -np.inf if lasting else 0.0
        self.keys = np.concatenate([self.keys, keys])
        self.ages = np.concatenate([self.ages, np.full(len(keys), age)])

    def age_by_duals(self, solution: Solution) -> Solution:
        """Age the rows by their duals in a solution of the session, and return that solution."""
        if solution.has_point and self._session is not None:
            duals = np.abs(solution.duals[self.first :])
            self.age(duals > self._session.dual_noise * duals.max(initial=0.0))
        return solution

    def age(self, binding: Bools) -> None:
        """Reset the age of each binding row, and add one to that of the others."""
        self.ages = np.where(binding, np.minimum(self.ages, 0.0), self.ages + 1)

    def purge(self, patience: Floats | None = None) -> Ints:
        """Remove the rows that have been slack for too long, if they are enough to be worth it.

        Args:
            patience: One for each row, in place of the pool's own.

        Returns:
            The positions in the pool that the removed rows had.
        """
        max_ages = self._patience if patience is None else patience
        stale = np.flatnonzero(self.ages > max_ages)
        if self._session is not None and len(stale) <= MIN_PURGED_ROWS + MIN_PURGED_SHARE * len(self):
            return NO_INDICES
        self.remove(stale)
        return stale

    def remove(self, positions: Ints) -> None:
        """Remove the rows at these positions in the pool, also from the session."""
        if self._session is not None:
            self._session.delete_rows(self.first + positions)
        self.keys = np.delete(self.keys, positions)
        self.ages = np.delete(self.ages, positions)
