"""Actors: objects that are built once on the workers, and then called many times."""

import concurrent.futures
import logging
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from . import remote
from .pool import WorkerPool

logger = logging.getLogger("pyomo_chance")

_MOST_LOSSES = 3
_POLL_SECONDS = 0.1


class Actors:
    """One object `make(*parts(k), settings=)` for each share k of some work.

    A worker is sent an object's parts only when it says that it lacks them: at first, and after a
    restart. If workers keep failing, the share is done in this process.
    """

    def __init__(
        self, count: int, make: Callable[..., Any], parts: Callable[[int], tuple[Any, ...]], settings: Any
    ) -> None:
        self._pool: WorkerPool = settings.workers
        self._make, self._parts, self._settings = make, parts, settings
        self._names = [f"{self._pool.name}-{uuid.uuid4().hex}" for _ in range(count)]
        self._losses, self._built = [0] * count, [False] * count

    def __len__(self) -> int:
        return len(self._names)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of the first objects, each with its own arguments."""
        self._pool.is_used = True
        results: dict[int, Any] = {}
        pending = {k: self._start(k, method, own) for k, own in enumerate(arguments)}
        while pending:
            k = next(iter(pending))
            kind, value = self._result(k, pending.pop(k))
            if kind == "error":
                raise value
            if kind == "value":
                results[k] = value
            else:
                self._built[k] = False
                pending[k] = self._start(k, method, arguments[k])
        return [results[k] for k in range(len(arguments))]

    def _start(self, k: int, method: str, arguments: tuple[Any, ...]) -> Any:
        worker, name, recipe = self._pool.workers[k], self._names[k], None
        if not self._built[k]:
            parts = (self._make, self._settings.unlimited(), self._parts(k))
            recipe = pickle.dumps(parts, pickle.HIGHEST_PROTOCOL)
        self._built[k], future = True, concurrent.futures.Future[Any]()
        request = (self._settings.clock.remaining, method, arguments)
        if self._losses[k] >= _MOST_LOSSES:
            future.set_result(remote.call(name, recipe, *request))
            return future
        try:
            return worker.submit(remote.call, name, recipe and worker.upload(recipe), *request)
        except Exception as error:
            future.set_exception(error)
            return future

    def _result(self, k: int, future: Any) -> tuple[str, Any]:
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(_POLL_SECONDS) and not future.done():
            self._settings.clock.check()
        try:
            return future.result()
        except (Exception, concurrent.futures.CancelledError) as error:
            self._losses[k] += 1
            fate = "sent again" if self._losses[k] < _MOST_LOSSES else "solved locally"
            logger.warning("A worker failed (%r); its share is %s.", error, fate)
            try:
                self._pool.workers[k].recover()
            except Exception:
                self._losses[k] = _MOST_LOSSES
            return "lost", None
