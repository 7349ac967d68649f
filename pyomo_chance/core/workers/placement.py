"""The kinds of worker: any executor, a local process of our own, or one worker of a Dask cluster."""

import os
import signal
import threading
from collections.abc import Callable
from typing import Any, ClassVar

from . import remote

# A local process ends after this many seconds without a task.
MAX_IDLE_SECONDS = 300


class Worker:
    """Submits one share of the work to an executor, which may run each task in any of its processes."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task, and return its future."""
        return self._executor.submit(function, *arguments)

    def upload(self, recipe: bytes) -> Any:
        """Return what to pass to `submit` in place of a large pickled argument."""
        return recipe

    def release(self, pool_name: str) -> None:
        """Tell the worker to drop the actors of one solve."""
        self.submit(remote.forget, pool_name)

    def recover(self) -> None:
        """Prepare for another attempt after a task was lost. A plain executor offers no way to do that."""


class LocalWorker(Worker):
    """A local process, which is kept for later solves because starting one takes a second.

    The library loky starts it without running the user's script again, and without a fork, which would
    break the threads of an engine.
    """

    # All instances share these. There is one executor, with a single process, for each worker number.
    _executors: ClassVar[dict[int, Any]] = {}
    _lock = threading.Lock()
    _owner_pid = os.getpid()

    def __init__(self, number: int) -> None:
        self._number = number
        if LocalWorker._owner_pid != os.getpid():
            # A forked process cannot talk to its parent's workers, so it starts its own.
            LocalWorker._owner_pid = os.getpid()
            LocalWorker._executors = {}
            LocalWorker._lock = threading.Lock()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task, and the process if it is not running. Return the task's future."""
        with self._lock:
            if self._number not in self._executors:
                self._executors[self._number] = _single_process_executor()
            return self._executors[self._number].submit(function, *arguments)

    def recover(self) -> None:
        """End the process, so that the next task starts a new one."""
        with self._lock:
            if self._number in self._executors:
                self._executors.pop(self._number).shutdown(wait=False, kill_workers=True)


def _single_process_executor() -> Any:
    """Return an executor with one process, which does linear algebra in one thread and ignores Ctrl-C."""
    import loky

    # Ctrl-C reaches the whole process group, but it is for the main process to end the solve. The
    # initializer is `signal.signal` itself: a function of our own would import Pyomo before the worker has
    # started, and Python 3.14 would then report Pyomo's lock as leaked.
    return loky.ProcessPoolExecutor(
        max_workers=1,
        timeout=MAX_IDLE_SECONDS,
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )


class DaskWorker(Worker):
    """Sends its tasks to the same worker of a Dask cluster where possible, so that they find their actor."""

    def __init__(self, client: Any, number: int) -> None:
        self._client = client
        self._number = number
        self._preferred_workers = self._choose_worker()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task, preferably on the chosen Dask worker, and return its future."""
        return self._client.submit(
            function, *arguments, pure=False, workers=self._preferred_workers, allow_other_workers=True
        )

    def upload(self, recipe: bytes) -> Any:
        """Send the bytes to the chosen Dask worker, and return the future that stands for them."""
        return self._client.scatter([recipe], workers=self._preferred_workers, hash=False, timeout=10)[0]

    def release(self, pool_name: str) -> None:
        """Tell the whole cluster to drop the actors of one solve. The first worker does that for all."""
        if self._number == 0:
            self._client.run(remote.forget, pool_name, on_error="ignore")

    def recover(self) -> None:
        """Choose again among the Dask workers that are still alive."""
        self._preferred_workers = self._choose_worker()

    def _choose_worker(self) -> list[str] | None:
        """Return a list with the address of one Dask worker, or None if the cluster has none."""
        addresses = dask_addresses(self._client)
        if not addresses:
            return None
        return [addresses[self._number % len(addresses)]]


def is_dask(executor: Any) -> bool:
    """Whether an executor is a Dask client. Dask is optional, so it is not imported to find that out."""
    return hasattr(executor, "scatter") and hasattr(executor, "nthreads")


def dask_addresses(client: Any) -> list[str]:
    """Return one address per Dask worker process. More threads would only contend for its interpreter."""
    return sorted(client.nthreads())
