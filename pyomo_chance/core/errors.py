"""The exceptions users see."""

import importlib
from collections.abc import Sequence
from typing import Any


class ModelError(ValueError):
    """The model, its data or an option is not valid."""


class UnsupportedModelError(ModelError):
    """The model is valid, but the chosen method does not fit it."""


class Refusal(UnsupportedModelError):
    """What is in a method's way. `strategy` adds the method's name, and those of the methods that fit.

    Attributes:
        cause: Continues a sentence whose subject is the method, and names the component at fault.
        remedy: Whole sentences on what to change so that this method does fit.
        instead: If other methods would run into the same thing only later, the ones that do not.
    """

    def __init__(self, cause: str, remedy: str = "", instead: tuple[str, ...] = ()) -> None:
        super().__init__(cause, remedy, instead)
        self.cause, self.remedy, self.instead = cause, remedy, instead

    def message(self, subject: str, solvers: Sequence[str]) -> str:
        others = "".join(f"{' or' if n == solvers[-1] else ','} {n!r}" for n in solvers[1:])
        advice = f" Use SolverFactory({solvers[0]!r}){others}." if solvers else ""
        return f"{subject} {self.cause}.{advice} {self.remedy}".strip()

    def __str__(self) -> str:
        return self.message("This computation", self.instead)


class NotConvexError(Exception):
    """A cut lies above its function somewhere. `row` is the caller's, or None for the objective."""

    def __init__(self, row: int | None) -> None:
        super().__init__(row)
        self.row = row


class EngineError(ModelError):
    """An engine has refused a problem or broken down on it. `strategy` then tries other units."""


class SolverUnavailableError(RuntimeError):
    """A solver that was asked for by name is not installed or not licensed."""


def listed(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def library(package: str, user: str, remedy: str) -> Any:
    """Import a package on first use, as it is optional or slow to load."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise SolverUnavailableError(
            f"{user} needs the package {package.split('.')[0]}, which is not installed or cannot be imported "
            f"({error}). {remedy}"
        ) from error
