"""Where the simplex method starts a scenario: at its own last basis, or at that of the scenario before it.

Its own is nearer where x moves little and the scenarios differ much, and the other where x jumps about.
"""

from typing import Any

from ...engines.linear import LinearSession

_MEMORY = 0.7
"""The weight of the past in the running means of the pivots."""


class StartingBases:
    """It counts pivots and not seconds, so that each run takes the same path."""

    def __init__(self, session: LinearSession) -> None:
        self._session, self._bases, self._choices = session, dict[int, Any](), 0
        self._pivots: dict[bool, float] = {}

    def load(self, name: int) -> bool:
        """Whether it has loaded the basis of this name. The worse way is tried again, ever less often."""
        if self._bases.get(name) is None:
            return False
        self._choices += 1
        is_nearer = self._pivots.get(True, 0.0) <= self._pivots.get(False, 0.0)
        is_own = is_nearer != (self._choices.bit_count() == 1 and self._choices > 1)
        if is_own:
            self._session.load_basis(self._bases[name])
        return is_own

    def save(self, name: int, was_own: bool, had_neighbour: bool = True) -> None:
        """After an optimal solve. Only a scenario at the same x counts as a neighbour."""
        self._bases[name] = self._session.save_basis()
        if was_own or had_neighbour:
            pivots = self._session.pivots()
            self._pivots[was_own] = _MEMORY * self._pivots.get(was_own, pivots) + (1 - _MEMORY) * pivots
