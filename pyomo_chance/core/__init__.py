"""What every other layer uses: errors, statuses, tolerances, the clock and its log, and workers."""

from .arrays import Bools, Floats, Ints
from .clock import Clock, Progress, StopSolve
from .errors import (
    EngineError,
    ModelError,
    NotConvexError,
    Refusal,
    SolverUnavailableError,
    UnsupportedModelError,
)
from .gap import cutoff, gap_closed, tree_gap_closed
from .report import Attempt, Report
from .status import SearchEnded, Status, run_search
