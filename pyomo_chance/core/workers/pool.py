"""The workers of one solve, as chosen by the options `workers=` and `executor=`."""

import concurrent.futures
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..arguments import check_integer
from ..errors import ModelError
from . import remote
from .placement import DaskWorker, LocalWorker, Worker, dask_addresses, is_dask


class WorkerPool:
    """The workers that one solve may use.

    Attributes:
        workers: One for each share of the work.
        name: A unique prefix for the names of this solve's actors.
        is_used: Whether any actor has been called.
    """

    def __init__(self, workers: list[Worker]) -> None:
        self.workers = workers
        self.name = uuid.uuid4().hex
        self.is_used = False

    def __len__(self) -> int:
        return len(self.workers)

    def release(self) -> None:
        """Drop the actors of this solve, here and on the workers. The processes stay for the next solve."""
        remote.forget(self.name)
        if not self.is_used:
            return
        for worker in self.workers:
            with suppress(Exception):  # A broken executor has no actors left to drop.
                worker.release(self.name)


def check_workers(workers: Any, executor: Any) -> None:
    """Raise a ModelError unless the options `workers=` and `executor=` are valid."""
    if workers is not None:
        check_integer(workers, "workers", minimum=1)
    if executor is not None and not (is_dask(executor) or isinstance(executor, concurrent.futures.Executor)):
        raise ModelError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, not {executor!r}. "
            "For a Dask cluster pass Client(cluster); for local processes pass workers= instead."
        )


@contextmanager
def worker_pool(count: int | None, executor: Any) -> Iterator[WorkerPool | None]:
    """Provide the workers for a solve, and release them afterwards.

    Args:
        count: Without an executor, the number of local processes. With one, the number of shares into which
            the work is split, by default one for each of its workers.
        executor: A Dask client, a `concurrent.futures.Executor` or None.

    Yields:
        The pool, or None if all work stays in this process.
    """
    check_workers(count, executor)
    pool = WorkerPool(_make_workers(count, executor))
    try:
        if pool.workers:
            yield pool
        else:
            yield None
    finally:
        pool.release()


def _make_workers(count: int | None, executor: Any) -> list[Worker]:
    """Return one worker for each share of the work, or none if all work stays in this process."""
    if executor is None:
        if count is None or count == 1:
            return []
        return [LocalWorker(number) for number in range(int(count))]

    if is_dask(executor):
        if executor.status != "running" or not dask_addresses(executor):
            raise ModelError(
                "The Dask client in executor= is closed or has no workers. Start or scale its cluster."
            )
        if count is None:
            count = len(dask_addresses(executor))
        return [DaskWorker(executor, number) for number in range(int(count))]

    if count is None:
        count = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    return [Worker(executor)] * int(count)
