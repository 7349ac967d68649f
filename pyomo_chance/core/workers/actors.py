"""Actors: objects that are built once on the workers, and then called many times.

This module is the calling side. `remote` has the code that runs on a worker.
"""

import concurrent.futures
import logging
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from . import remote
from .pool import WorkerPool
from .remote import Reply, ReplyKind

logger = logging.getLogger("pyomo_chance")

# After its worker has failed this many times, an actor runs in the main process instead.
MAX_WORKER_FAILURES = 3

# While waiting for a worker, the time limit and Ctrl-C are checked at this interval.
POLL_SECONDS = 0.1


class Actors:
    """A group of objects with one on each worker, each of which does a share of some work.

    Actor k is `make(*parts(k), settings=...)`. This recipe is sent with the first call, and again only if
    the worker has lost the actor, as after a restart. If a worker keeps failing, its share is done in the
    main process.

    Args:
        count: The number of actors, which is at most the number of workers.
        make: The actors' class or factory. It must be picklable.
        parts: Returns the positional arguments of `make` for the actor with a given number.
        settings: The solve's `engines.Settings`, which has the worker pool and the clock.
    """

    def __init__(
        self, count: int, make: Callable[..., Any], parts: Callable[[int], tuple[Any, ...]], settings: Any
    ) -> None:
        self._pool: WorkerPool = settings.workers
        self._make = make
        self._parts = parts
        self._settings = settings
        self._names = [f"{self._pool.name}-{uuid.uuid4().hex}" for _ in range(count)]
        self._num_failures = [0] * count
        self._recipe_sent = [False] * count

    def __len__(self) -> int:
        return len(self._names)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of the first `len(arguments)` actors in parallel, and return the results in order.

        Actor k gets `arguments[k]`. An exception that the method raises is raised here.
        """
        self._pool.is_used = True
        results: dict[int, Any] = {}
        pending = {actor: self._submit(actor, method, arguments[actor]) for actor in range(len(arguments))}
        while pending:
            actor = next(iter(pending))
            reply = self._wait_for_reply(actor, pending.pop(actor))
            if reply.kind is ReplyKind.ERROR:
                raise reply.value
            if reply.kind is ReplyKind.RESULT:
                results[actor] = reply.value
            else:
                self._recipe_sent[actor] = False
                pending[actor] = self._submit(actor, method, arguments[actor])
        return [results[actor] for actor in range(len(arguments))]

    def _submit(self, actor: int, method: str, arguments: tuple[Any, ...]) -> Any:
        """Start one call and return its future, which also carries any failure to start it."""
        worker = self._pool.workers[actor]
        name = self._names[actor]
        recipe = None
        if not self._recipe_sent[actor]:
            ingredients = (self._make, self._settings.for_worker(), self._parts(actor))
            recipe = pickle.dumps(ingredients, pickle.HIGHEST_PROTOCOL)
            self._recipe_sent[actor] = True
        seconds = self._settings.clock.remaining

        local_future = concurrent.futures.Future[Reply]()
        if self._num_failures[actor] >= MAX_WORKER_FAILURES:
            local_future.set_result(remote.call(name, recipe, seconds, method, arguments))
            return local_future
        try:
            if recipe is not None:
                recipe = worker.upload(recipe)
            return worker.submit(remote.call, name, recipe, seconds, method, arguments)
        except Exception as error:
            local_future.set_exception(error)
            return local_future

    def _wait_for_reply(self, actor: int, future: Any) -> Reply:
        """Wait for a call to end. If its worker has failed, the reply says that the actor is missing."""
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(POLL_SECONDS) and not future.done():
            self._settings.clock.check()
        try:
            return future.result()
        except (Exception, concurrent.futures.CancelledError) as error:
            self._recover_from_failure(actor, error)
            return Reply(ReplyKind.ACTOR_MISSING)

    def _recover_from_failure(self, actor: int, error: BaseException) -> None:
        """Count a failure of an actor's worker, warn of it, and prepare the worker for another attempt."""
        self._num_failures[actor] += 1
        if self._num_failures[actor] < MAX_WORKER_FAILURES:
            logger.warning("A worker failed (%r); its share is sent again.", error)
        else:
            logger.warning("A worker failed (%r); its share is solved locally.", error)
        try:
            self._pool.workers[actor].recover()
        except Exception:
            self._num_failures[actor] = MAX_WORKER_FAILURES
