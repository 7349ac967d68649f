"""The workers of one solve."""

import concurrent.futures
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..arguments import whole_number
from ..errors import ModelError
from . import remote
from .placement import DaskWorker, LocalWorker, Worker, dask_addresses, is_dask


class WorkerPool:
    def __init__(self, workers: list[Worker]) -> None:
        self.workers, self.name, self.is_used = workers, uuid.uuid4().hex, False

    def __len__(self) -> int:
        return len(self.workers)

    def release(self) -> None:
        """Drop the actors of this solve. The processes stay for the next one."""
        remote.forget(self.name)
        for worker in self.workers if self.is_used else ():
            with suppress(Exception):  # A broken executor has nothing to forget.
                worker.release(self.name)


def check_workers(workers: Any, executor: Any) -> None:
    if workers is not None:
        whole_number(workers, "workers", 1)
    if executor is not None and not (is_dask(executor) or isinstance(executor, concurrent.futures.Executor)):
        raise ModelError(
            f"executor must be a dask.distributed.Client or a concurrent.futures.Executor, not {executor!r}. "
            "For a Dask cluster pass Client(cluster); for local processes pass workers= instead."
        )


@contextmanager
def worker_pool(count: int | None, executor: Any) -> Iterator[WorkerPool | None]:
    """With an executor, `count` is the number of shares; by default it has one for each of its workers."""
    check_workers(count, executor)
    workers: list[Worker]
    if executor is None:
        workers = [LocalWorker(k) for k in range(int(count))] if count and count > 1 else []
    elif is_dask(executor):
        if executor.status != "running" or not dask_addresses(executor):
            raise ModelError(
                "The Dask client in executor= is closed or has no workers. Start or scale its cluster."
            )
        workers = [DaskWorker(executor, k) for k in range(int(count or len(dask_addresses(executor))))]
    else:
        count = count or getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        workers = [Worker(executor)] * int(count)
    pool = WorkerPool(workers)
    try:
        yield pool if workers else None
    finally:
        pool.release()
