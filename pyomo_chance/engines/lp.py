"""Opening a linear program in the engine that the user has chosen."""

from ..program import Problem
from .capabilities import Capability
from .linear import LinearSession
from .settings import Settings


def open_linear(problem: Problem, settings: Settings, checked: bool = False) -> LinearSession:
    """Load a continuous linear program into the LP engine.

    Args:
        checked: Verify each bound and each report of infeasibility, as `LinearSession` describes.
    """
    engine = settings.engines.required(Capability.LP, problem)
    return engine.open_linear(problem, settings, checked)
