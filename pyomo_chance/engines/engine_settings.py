"""The part of a solve's settings that an engine obeys."""

from dataclasses import dataclass, field

from ..core import Clock, tolerances as tol
from ..program import Problem

# Presolve is where an engine most often errs, so a retry does without it up to this many variables.
MAX_VARIABLES_WITHOUT_PRESOLVE = 2000


@dataclass(frozen=True)
class EngineSettings:
    """The limits within which an engine solves a problem.

    Attributes:
        clock: The time limit, and whether the user has pressed Ctrl-C.
        rel_gap: The relative gap at which branch and bound stops.
        retry: The number of earlier attempts at the same model. Engines take it as their random seed.
    """

    clock: Clock = field(default_factory=Clock)
    rel_gap: float = tol.GAP
    retry: int = field(default=0, kw_only=True)

    def presolves(self, problem: Problem) -> bool:
        """Whether an engine should use its presolve on this problem."""
        return not self.retry or problem.width > MAX_VARIABLES_WITHOUT_PRESOLVE
