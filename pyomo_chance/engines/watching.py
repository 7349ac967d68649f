"""Running a long engine call in a helper thread, so that it can be abandoned.

Engines look at the clock only now and then, and in some phases not for many seconds. A call that overruns
the time limit, or ignores Ctrl-C, is abandoned, and ends by itself at its next look. Python waits for that
before it exits.
"""

import concurrent.futures
import os
import threading
from collections.abc import Callable
from typing import TypeVar

from ..core import Clock, StopSolve

# How often the waiting thread looks at the clock.
POLL_SECONDS = 0.05

T = TypeVar("T")
_thread_state = threading.local()


def watched(call: Callable[[], T], clock: Clock, interrupt: Callable[[], object]) -> T:
    """Run a call that releases the interpreter lock, and abandon it if it runs on after time is up.

    Args:
        interrupt: Asks the engine to end. It then has half of the clock's grace period to do so.

    Raises:
        StopSolve: If the call was abandoned. It is still running, so its engine must not be touched again.
    """
    helper = _helper_thread()
    future = helper.submit(call)
    deadline = None
    try:
        while not concurrent.futures.wait([future], POLL_SECONDS).done:
            if clock.remaining:
                continue
            if deadline is None:
                deadline = clock.elapsed + clock.grace_seconds / 2
            interrupt()
            if clock.elapsed > deadline:
                raise StopSolve
    except BaseException:
        interrupt()
        helper.shutdown(wait=False)
        _thread_state.process = None  # The next call gets a new helper, as this one is busy.
        raise
    return future.result()


def _helper_thread() -> concurrent.futures.Executor:
    """The calling thread's helper. It is reused, as engines set up much for each new thread."""
    if getattr(_thread_state, "process", None) != os.getpid():
        _thread_state.helper = concurrent.futures.ThreadPoolExecutor(1, "engine")
        _thread_state.process = os.getpid()
    return _thread_state.helper
