"""Chooses where the simplex method starts a scenario: at its own last basis, or at the previous scenario's.

Its own basis is nearer if the first stage moves little and the scenarios differ much. The previous scenario's
is nearer if the first stage jumps about.
"""

from typing import Any

from ...engines.linear import LinearSession

# The weight of the past in the running means of the number of pivots.
PIVOT_MEMORY = 0.7


class StartingBases:
    """Remembers the last basis of each program, and learns which of the two starts needs fewer pivots.

    It counts pivots and not seconds, so that each run makes the same choices.
    """

    def __init__(self, session: LinearSession) -> None:
        self._session = session
        self._bases: dict[int, Any] = {}
        self._num_choices = 0
        # The key says whether the start was the program's own basis.
        self._mean_pivots: dict[bool, float] = {}

    def load_if_better(self, program_id: int) -> bool:
        """Load a program's own last basis if that is the start to take, and return whether it is.

        The worse start is tried again at each choice whose number is a power of two.
        """
        basis = self._bases.get(program_id)
        if basis is None:
            return False
        self._num_choices += 1
        use_own_basis = self._mean_pivots.get(True, 0.0) <= self._mean_pivots.get(False, 0.0)
        if self._num_choices > 1 and self._num_choices.bit_count() == 1:
            use_own_basis = not use_own_basis
        if use_own_basis:
            self._session.load_basis(basis)
        return use_own_basis

    def save(self, program_id: int, used_own_basis: bool, follows_another: bool) -> None:
        """Record the basis and the pivots of an optimal solve.

        Args:
            program_id: Identifies the program.
            used_own_basis: What `load_if_better` has returned for this solve.
            follows_another: Whether the solve before was at the same first stage. If not, the pivots say
                nothing about starting from the previous scenario.
        """
        self._bases[program_id] = self._session.save_basis()
        if used_own_basis or follows_another:
            pivots = self._session.pivots()
            mean = self._mean_pivots.get(used_own_basis, pivots)
            self._mean_pivots[used_own_basis] = PIVOT_MEMORY * mean + (1 - PIVOT_MEMORY) * pivots
