"""The termination status of a solve, and ways to end a search early."""

from collections.abc import Callable
from enum import Enum

from .clock import Clock, StopSolve


class Status(Enum):
    """How a solve has ended. Each value is the name of one of Pyomo's termination conditions.

    STOPPED stands for the time limit or Ctrl-C, and may come with a solution.
    """

    OPTIMAL = "optimal"
    LOCAL = "locallyOptimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "maxTimeLimit"
    FAILED = "noSolution"


class SearchEnded(Exception):
    """Ends a search with a status, when one of its steps has settled the whole model or an engine failed."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


def run_search(search: Callable[[], Status], clock: Clock) -> Status:
    """Run a search and return its status, also if SearchEnded, the time limit or Ctrl-C stops it."""
    try:
        return search()
    except SearchEnded as ended:
        return ended.status
    except StopSolve:
        return Status.STOPPED
    except KeyboardInterrupt:
        clock.interrupted = True
        return Status.STOPPED
