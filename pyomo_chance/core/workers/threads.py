"""Threads for work that is spent inside HiGHS, which releases the interpreter lock while it runs."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

# The part of each solve that runs in the interpreter leaves nothing to gain from more threads.
MAX_THREADS = 8

# Threads that have not paid off are tried again after at most this many serial rounds.
MAX_SERIAL_ROUNDS = 32

T = TypeVar("T")


def usable_cores() -> int:
    """Return the number of cores that this process may run on, up to MAX_THREADS."""
    if hasattr(os, "sched_getaffinity"):
        num_cores = len(os.sched_getaffinity(0))
    else:
        num_cores = os.cpu_count() or 1
    return min(num_cores, MAX_THREADS)


def run_in_threads(calls: Sequence[Callable[[], T]], threads: int) -> list[T]:
    """Run the calls in up to `threads` threads, and return their results in order.

    The threads end with the calls, so that none is left when the process forks.
    """
    num_threads = min(threads, len(calls))
    if num_threads < 2:
        return [call() for call in calls]
    with ThreadPoolExecutor(num_threads, thread_name_prefix="scenarios") as pool:
        return list(pool.map(lambda call: call(), calls))


class AdaptiveThreads:
    """Runs rounds of calls in threads while that is faster than running them serially.

    On a busy machine, a thread can wait longer to be woken than a short solve takes. So a threaded round that
    used less than one core is followed by serial rounds, and their number about doubles each time that this
    happens again. The results are the same either way.
    """

    def __init__(self) -> None:
        self._backoff_rounds = 0
        self._serial_rounds_left = 0

    def run(self, calls: Sequence[Callable[[], T]], threads: int | None = None) -> list[T]:
        """Run one round of calls, and return their results in order. By default each call has a thread."""
        if self._serial_rounds_left > 0:
            self._serial_rounds_left -= 1
            return run_in_threads(calls, threads=1)

        wall_start = time.perf_counter()
        cpu_start = time.process_time()
        results = run_in_threads(calls, threads or len(calls))
        cpu_seconds = time.process_time() - cpu_start
        wall_seconds = time.perf_counter() - wall_start

        if cpu_seconds > wall_seconds:
            self._backoff_rounds = 0
        else:
            self._backoff_rounds = min(2 * self._backoff_rounds + 1, MAX_SERIAL_ROUNDS)
        self._serial_rounds_left = self._backoff_rounds
        return results
