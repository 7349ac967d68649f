"""Long engine calls, which are left behind if they overrun the time limit or ignore Ctrl-C.

Engines look at the clock only now and then, and in some phases not for many seconds. A call that is left
behind ends by itself at its next look. Python waits for that before it exits.
"""

import concurrent.futures
import os
import threading
from collections.abc import Callable
from typing import TypeVar

from ..core import Clock, Stop

_POLL_SECONDS = 0.05
_local = threading.local()
T = TypeVar("T")


def watched(call: Callable[[], T], clock: Clock, interrupt: Callable[[], object]) -> T:
    """Run a call that releases the interpreter. After `Stop`, its engine must not be touched again.

    `interrupt` asks the engine to end. One helper thread is kept, as engines set up much for each thread.
    """
    if getattr(_local, "process", None) != os.getpid():
        _local.helper, _local.process = concurrent.futures.ThreadPoolExecutor(1, "engine"), os.getpid()
    future, deadline = _local.helper.submit(call), None
    try:
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if not clock.remaining:
                deadline = deadline or clock.elapsed + clock.grace / 2
                interrupt()
                if clock.elapsed > deadline:
                    raise Stop
    except BaseException:
        interrupt()
        _local.helper.shutdown(wait=False)
        _local.process = None
        raise
    result: T = future.result()
    return result
