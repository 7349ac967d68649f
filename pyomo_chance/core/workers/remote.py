"""The code that runs on a worker: it builds actors, keeps them, and calls their methods."""

import pickle
from enum import Enum, auto
from typing import Any, NamedTuple

from ..clock import Clock

# An executor may route the request to forget a solve's actors to another worker. So that they do not pile
# up, a process drops its oldest actors beyond this number.
MAX_ACTORS_PER_PROCESS = 64


class ReplyKind(Enum):
    """How the call of an actor's method has ended."""

    RESULT = auto()
    ERROR = auto()
    ACTOR_MISSING = auto()


class Reply(NamedTuple):
    """A worker's reply to a call. `value` is the method's result, or the exception that it has raised."""

    kind: ReplyKind
    value: Any = None


class _Actor(NamedTuple):
    """An object on this worker, with the clock that limits its calls."""

    instance: Any
    clock: Clock


# The actors of this process by name, oldest first.
_actors: dict[str, _Actor] = {}


def call(name: str, recipe: bytes | None, seconds: float, method: str, arguments: tuple[Any, ...]) -> Reply:
    """Call a method of an actor, which is built first if this process does not have it.

    Exceptions are returned in the reply, so one that reaches the caller means that the worker has failed.

    Args:
        name: The actor's unique name.
        recipe: The pickled factory, settings and arguments, or None if they were sent before.
        seconds: The time limit of this call.
        method: The name of the method.
        arguments: Its positional arguments.
    """
    try:
        actor = _actors.get(name)
        if actor is None:
            if recipe is None:
                return Reply(ReplyKind.ACTOR_MISSING)
            actor = _build_actor(name, recipe)
        actor.clock.limit = actor.clock.elapsed + seconds
        return Reply(ReplyKind.RESULT, getattr(actor.instance, method)(*arguments))
    except Exception as error:
        return Reply(ReplyKind.ERROR, error)


def _build_actor(name: str, recipe: bytes) -> _Actor:
    """Build an actor from its recipe, and keep it under its name."""
    make, settings, arguments = pickle.loads(recipe)
    actor = _Actor(make(*arguments, settings=settings), settings.clock)
    _actors[name] = actor
    for old_name in list(_actors)[:-MAX_ACTORS_PER_PROCESS]:
        _actors.pop(old_name, None)
    return actor


def forget(pool_name: str) -> None:
    """Drop the actors of one solve, whose names start with the name of its worker pool."""
    for name in list(_actors):
        if name.startswith(pool_name):
            _actors.pop(name, None)
