"""The package's exceptions, and helpers for their messages."""

import importlib
from collections.abc import Sequence
from typing import Any


class ModelError(ValueError):
    """Raised when a model, its data, a file or an option is not valid.

    The message names the component or argument at fault, the cause and a remedy.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ModelError, reduce_scenarios
        >>> try:
        ...     reduce_scenarios(pyo.ConcreteModel(), size=0)
        ... except ModelError as error:
        ...     print(error)
        size must be an integer of at least 1, not 0.
    """


class UnsupportedModelError(ModelError):
    """Raised when a model is valid, but the chosen method cannot handle it.

    A solver's message names the component that is in the way, and the solvers that do fit.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, UnsupportedModelError
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(domain=pyo.NonNegativeIntegers)
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.75)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> try:
        ...     results = pyo.SolverFactory("sl1qp").solve(m)  # It needs continuous variables.
        ... except UnsupportedModelError:
        ...     results = pyo.SolverFactory("chance").solve(m)
        ...     print("solved by another method:", m.stock.value)
        solved by another method: 30.0
    """


class Refusal(UnsupportedModelError):
    """Raised by a method, or by a part of one, to say why it cannot handle a model.

    The layer `strategy` completes the message with the method's name and the methods that do fit.

    Attributes:
        cause: The rest of a sentence whose subject is the method. It names the component at fault.
        remedy: Complete sentences on what to change so that this method fits.
        instead: The solvers to recommend, for a cause that other methods would also meet, only later.
    """

    def __init__(self, cause: str, remedy: str = "", instead: tuple[str, ...] = ()) -> None:
        super().__init__(cause, remedy, instead)
        self.cause = cause
        self.remedy = remedy
        self.instead = instead

    def message(self, subject: str, solvers: Sequence[str]) -> str:
        """Return the complete message, which starts with `subject` and recommends the `solvers`."""
        advice = ""
        if solvers:
            advice = f" Use SolverFactory({solvers[0]!r})"
            for name in solvers[1:]:
                separator = " or" if name == solvers[-1] else ","
                advice += f"{separator} {name!r}"
            advice += "."
        return f"{subject} {self.cause}.{advice} {self.remedy}".strip()

    def __str__(self) -> str:
        return self.message("This computation", self.instead)


class NotConvexError(Exception):
    """Raised when a cut lies above its function at some point, which proves the function nonconvex.

    Attributes:
        row: The function's row in the caller's numbering, or None for the objective.
    """

    def __init__(self, row: int | None) -> None:
        super().__init__(row)
        self.row = row


class EngineError(ModelError):
    """Raised when an engine rejects a problem or fails on it. `strategy` then tries another scaling."""


class SolverUnavailableError(RuntimeError):
    """Raised when a solver or an optional package that is needed is not installed or not licensed.

    The message names what is missing and says how to get it.

    Example:
        >>> import sys
        >>> from unittest import mock
        >>> from pyomo_chance import SolverUnavailableError, read_scenarios
        >>> with mock.patch.dict(sys.modules, pandas=None):  # Pretend that pandas is not installed.
        ...     try:
        ...         read_scenarios("demand.csv")
        ...     except SolverUnavailableError as error:
        ...         print(error)
        read_scenarios needs the package pandas, ... Run `pip install pandas`.
    """


def format_names(names: Sequence[str], max_shown: int = 3) -> str:
    """Join the first few names for a message, as in "a, b, c and 12 more"."""
    text = ", ".join(names[:max_shown])
    if len(names) > max_shown:
        text += f" and {len(names) - max_shown:,} more"
    return text


def import_optional(package: str, user: str, remedy: str) -> Any:
    """Import a package on first use, because it is optional or slow to load.

    Args:
        package: The module to import.
        user: The feature that needs it, as the subject of the error message.
        remedy: A sentence on how to install it.

    Raises:
        SolverUnavailableError: If it cannot be imported.
    """
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise SolverUnavailableError(
            f"{user} needs the package {package.split('.')[0]}, which is not installed or cannot be imported "
            f"({error}). {remedy}"
        ) from error
