"""The time limit, the handling of Ctrl-C and the progress log of one solve."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TextIO

from . import tolerances as tol

# After this many seconds without a line, the log says that work goes on.
MAX_SILENT_SECONDS = 5.0

# Finishing a solution may go on past the time limit, for these seconds plus this share of the limit.
GRACE_SECONDS = 0.6
GRACE_SHARE_OF_LIMIT = 0.05


class StopSolve(Exception):
    """Signals that time is up or that the user pressed Ctrl-C.

    Methods catch it and return their best solution.
    """


@dataclass(frozen=True)
class Progress:
    """The best objective value and the proven bound at one moment of a solve.

    Both values are in the sense and the units of the user's objective, and infinite while unknown.

    Attributes:
        seconds: The time since the solve was called.
        objective: The objective value of the best solution so far.
        bound: The best proven bound on the optimal value so far.
    """

    seconds: float
    objective: float
    bound: float


class Clock:
    """Keeps the time limit of a solve, and records and logs its progress.

    A clock starts when the solve is called, so compiling the model counts towards the time limit.

    Args:
        time_limit: In seconds, or None for no limit.
        streams: Each line of the log is written to all of these.

    Attributes:
        limit: The value of `elapsed` at which time is up.
        interrupted: Whether the user has pressed Ctrl-C, which leaves no time remaining.
        handles_interrupts: Whether this clock handles Ctrl-C. If not, no engine may intercept it either.
        sign: Methods minimise a cost. The user's objective is `sign * cost + offset`.
        offset: The constant in that formula.
        history: One entry for each change of the best objective value or of the bound.
    """

    def __init__(self, time_limit: float | None = None, streams: Sequence[TextIO] = ()) -> None:
        self._start = time.perf_counter()
        self.limit = math.inf if time_limit is None else time_limit
        self.interrupted = False
        self.handles_interrupts = False
        self.sign = 1.0
        self.offset = 0.0
        self.history: list[Progress] = []
        self._streams = streams
        self._last_log_time = -math.inf
        self._side_task: str | None = None

    @property
    def elapsed(self) -> float:
        """The seconds since the clock was started."""
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """The seconds until the time limit. They are zero once it has passed, and after Ctrl-C."""
        if self.interrupted:
            return 0.0
        return max(self.limit - self.elapsed, 0.0)

    @property
    def grace_seconds(self) -> float:
        """The seconds that finishing a solution may take once time is up."""
        if self.interrupted:
            return GRACE_SECONDS
        return GRACE_SECONDS + GRACE_SHARE_OF_LIMIT * self.limit

    def overtime(self) -> "Clock":
        """Return a clock for finishing a solution, with what is left of the time and the grace period."""
        if self.remaining == math.inf:
            return self
        if self.interrupted:
            return Clock(self.grace_seconds)
        return Clock(max(self.limit + self.grace_seconds - self.elapsed, 0.0))

    def check(self) -> None:
        """Raise StopSolve if time is up or the user has pressed Ctrl-C."""
        if not self.remaining:
            raise StopSolve

    def log(self, message: str) -> None:
        """Write one line to the log, after the elapsed time."""
        for stream in self._streams:
            self._last_log_time = self.elapsed
            print(f"[{self._last_log_time:7.2f} s] {message}", file=stream, flush=True)

    def record_progress(self, cost: float, bound: float, detail: str) -> None:
        """Record a method's best cost and lower bound, and log them unless a line was just written.

        Args:
            cost: The cost of the best solution, or infinity if there is none.
            bound: A lower bound on the optimal cost. One above `cost` is recorded as `cost`.
            detail: The text at the end of the log line.
        """
        progress = Progress(
            seconds=self.elapsed,
            objective=float(self.sign * cost + self.offset),
            bound=float(self.sign * min(bound, cost) + self.offset),
        )
        previous = self._latest_progress()
        if self._side_task is not None:
            progress = previous
            detail = f"{self._side_task}: {detail}"
        elif (progress.objective, progress.bound) != (previous.objective, previous.bound):
            self.history.append(progress)

        # The pause between lines grows with the elapsed time, up to two seconds.
        if self._streams and self.elapsed - self._last_log_time > min(self.elapsed / 10, 2.0):
            self.log_progress(progress, detail)

    def _latest_progress(self) -> Progress:
        if self.history:
            return self.history[-1]
        worst_objective = self.sign * math.inf
        return Progress(seconds=0.0, objective=worst_objective, bound=-worst_objective)

    def log_progress(self, point: Progress, detail: str) -> None:
        """Log an objective value, a bound and their relative gap. A gap of 1,000% or more is left out."""
        objective = float(point.objective)
        gap = abs(objective - float(point.bound)) / max(abs(objective), tol.TINY)
        gap_text = f"{gap:.2%}" if gap < 10 else "-"
        objective_text = _format_value(point.objective)
        bound_text = _format_value(point.bound)
        self.log(f"objective {objective_text:>13}  bound {bound_text:>13}  gap {gap_text:>7}  {detail}")

    @contextmanager
    def side_task(self, task: str) -> Iterator[None]:
        """Log steps under the name of a side task, and keep them out of the history.

        The costs and bounds of a side task belong to another problem, so its lines repeat the latest ones
        of the main problem. If side tasks are nested, the outermost name is shown.
        """
        outer_task = self._side_task
        if not outer_task:
            self._side_task = task
        try:
            yield
        finally:
            self._side_task = outer_task

    @contextmanager
    def limited_to(self, seconds: float, share: float = 0.5) -> Iterator[None]:
        """Limit the enclosed work to `seconds`, and to a share of the remaining time.

        If `seconds` is infinite, the time limit stays as it is and `share` does not apply.
        """
        outer_limit = self.limit
        if seconds < math.inf:
            self.limit = self.elapsed + min(seconds, share * self.remaining)
        try:
            yield
        finally:
            self.limit = outer_limit

    @contextmanager
    def keeping_log_alive(self) -> Iterator[None]:
        """Log "working" from a background thread whenever the log falls silent, as in a long engine call."""
        done = threading.Event()

        def log_when_silent() -> None:
            while not done.wait(MAX_SILENT_SECONDS / 5):
                if self.elapsed - max(self._last_log_time, 0.0) > MAX_SILENT_SECONDS:
                    self.log("working")

        if self._streams:
            threading.Thread(target=log_when_silent, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let a first Ctrl-C act as the time limit. A second one raises KeyboardInterrupt, as usual.

        Nothing changes outside the main thread, or if the user has installed a signal handler.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def on_interrupt(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, on_interrupt)
        self.handles_interrupts = True
        try:
            yield
        finally:
            self.handles_interrupts = False
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _format_value(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.10g}"
