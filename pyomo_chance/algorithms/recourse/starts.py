"""Lets the simplex method start each scenario at its own last basis."""

from typing import Any

from ...engines.linear import LinearSession


class StartingBases:
    """Remembers the last basis of each program that a session solves."""

    def __init__(self, session: LinearSession) -> None:
        self._session = session
        self._bases: dict[int, Any] = {}

    def load(self, program_id: int) -> bool:
        """Load a program's last basis if it has one, and return whether it has."""
        basis = self._bases.get(program_id)
        if basis is None:
            return False
        self._session.load_basis(basis)
        return True

    def save(self, program_id: int) -> None:
        """Record the basis of an optimal solve."""
        self._bases[program_id] = self._session.save_basis()
