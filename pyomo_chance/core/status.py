"""How a solve ends."""

from collections.abc import Callable
from enum import Enum

from .clock import Clock, Stop


class Status(Enum):
    """Each value is the name of Pyomo's termination condition. STOPPED may come with an answer."""

    OPTIMAL = "optimal"
    LOCAL = "locallyOptimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "maxTimeLimit"
    FAILED = "noSolution"


class Ended(Exception):
    """A part of a search has decided the whole model, or an engine has failed on it."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


def status_of(search: Callable[[], Status], clock: Clock) -> Status:
    """Run a search, and say how it ended even if it was cut short."""
    try:
        return search()
    except Ended as ended:
        return ended.status
    except (Stop, KeyboardInterrupt) as stop:
        clock.interrupted |= isinstance(stop, KeyboardInterrupt)
        return Status.STOPPED
