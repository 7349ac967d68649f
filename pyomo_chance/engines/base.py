"""What all engines share: settings, solutions and the interface of a problem that changes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Clock, EngineError, Floats, Ints, Status, Stop, errors, tolerances as tol
from ..core.workers.pool import WorkerPool
from ..core.workers.threads import usable_cores
from ..program import Functions, Problem

_INSTALL = {
    "gurobi": ("gurobipy", "Run `pip install gurobipy`, or leave the option out to use HiGHS."),
    "cyipopt": (
        "cyipopt",
        "Install Ipopt's development files and run `pip install cyipopt`, or leave the option "
        "out to use the Ipopt that comes with CasADi.",
    ),
    "scip": ("pyscipopt", "Run `pip install pyscipopt`."),
    "ipopt": ("casadi", "Run `pip install casadi`."),
}


_SMALL = 2000


def library(solver: str) -> Any:
    package, remedy = _INSTALL[solver]
    return errors.library(package, f"The solver '{solver}'", remedy)


@contextmanager
def guarded(engine: str) -> Iterator[None]:
    """Turn whatever an engine raises into an `EngineError`. Several raise only a plain Exception."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.startswith(__name__.split(".")[0]):
            raise
        *_, cause = (type(error).__name__, *str(error).strip().splitlines())
        raise EngineError(f"{engine} reported '{cause}'.") from error


@dataclass(frozen=True)
class Settings:
    clock: Clock = field(default_factory=Clock)
    rel_gap: float = tol.GAP
    lp_solver: str | None = None
    mip_solver: str | None = None
    nlp_solver: str | None = None
    workers: WorkerPool | None = None
    retry: int = 0
    """How many solves of the model have gone before. A later one sets its engines differently."""
    threads: int = field(default_factory=usable_cores)
    """How many subproblems this process may solve at once."""

    @property
    def linear_threads(self) -> int:
        """Of the engines for linear subproblems, only HiGHS is run in several threads."""
        return self.threads if {self.lp_solver, self.mip_solver} <= {None, "highs"} else 1

    def presolves(self, problem: Problem) -> bool:
        """Presolve is where an engine most often errs, so a later solve of a small problem does without."""
        return not self.retry or problem.width > _SMALL

    def check_installed(self) -> None:
        for solver in {self.lp_solver, self.mip_solver, self.nlp_solver} & _INSTALL.keys():
            library(str(solver))

    def unlimited(self) -> Settings:
        """Without the clock and the workers: for a worker itself."""
        return replace(self, clock=Clock(), workers=None, threads=1)

    def in_overtime(self) -> Settings:
        """For finishing off an answer, also when time is up."""
        return replace(self, clock=self.clock.overtime(), workers=None)


@dataclass(frozen=True)
class Solution:
    """An engine's answer.

    Attributes:
        duals: Multipliers y of the Lagrangian `objective + y @ rows`: positive at a row's
            upper bound and negative at its lower bound, in every engine.
        values: The rows at x.
        has_duals: False if the engine has set no multipliers, so that `duals` holds only zeros.
    """

    status: Status
    x: Floats = field(default_factory=lambda: np.zeros(0))
    cost: float = math.inf
    bound: float = -math.inf
    duals: Floats = field(default_factory=lambda: np.zeros(0))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    has_duals: bool = True

    @property
    def has_point(self) -> bool:
        return self.cost < math.inf

    def unless_stopped(self) -> Solution:
        if self.status is Status.STOPPED:
            raise Stop
        return self

    @staticmethod
    def at(problem: Problem, status: Status, x: Floats, duals: Floats | None = None) -> Solution:
        x = np.clip(x, problem.lower, problem.upper)
        cost = problem.cost(x)
        known = duals is not None or bool((problem.lower == problem.upper).all())
        duals = np.zeros(len(problem.rows)) if duals is None else duals
        bound = cost if status is Status.OPTIMAL else -math.inf
        return Solution(status, x, cost, bound, duals, problem.rows.values(x), known)


class Session(ABC):
    """A problem that is changed a little and solved again.

    Attributes:
        dual_noise: The share of the largest multiplier that its engine may leave on a slack row.
    """

    lower: Floats
    upper: Floats
    dual_noise = 0.0

    @abstractmethod
    def add_rows(self, rows: Functions, lower: Any = -np.inf, upper: Any = 0.0) -> None: ...

    @abstractmethod
    def delete_rows(self, rows: Ints) -> None: ...

    @abstractmethod
    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None: ...

    @abstractmethod
    def set_bounds(self, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def set_objective(self, objective: Functions) -> None: ...

    @abstractmethod
    def solve(self) -> Solution: ...


def set_first_bounds(session: Session, lower: Floats, upper: Floats) -> None:
    """Set the bounds of a session's first columns, and leave those of the rest."""
    rest = slice(len(lower), None)
    session.set_bounds(np.append(lower, session.lower[rest]), np.append(upper, session.upper[rest]))


class Rebuilt(Session):
    """A session for engines that keep nothing between solves but a starting point."""

    dual_noise = tol.DUAL

    def __init__(self, problem: Problem, engine: Callable[[Problem, Floats | None], Solution]) -> None:
        self._problem = problem
        self._engine = engine
        self._start: Floats | None = None
        self.lower, self.upper = problem.lower, problem.upper

    def add_rows(self, rows: Functions, lower: Any = -np.inf, upper: Any = 0.0) -> None:
        self._problem = self._problem.with_rows(rows, lower, upper)

    def delete_rows(self, rows: Ints) -> None:
        self._problem = self._problem.keeping_rows(np.delete(np.arange(len(self._problem.rows)), rows))

    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None:
        low, high = self._problem.row_lower.copy(), self._problem.row_upper.copy()
        low[rows], high[rows] = lower, upper
        self._problem = replace(self._problem, row_lower=low, row_upper=high)

    def add_columns(self, count: int, lower: Any, upper: Any) -> None:
        self._problem = self._problem.with_columns(count, lower, upper)
        self.lower, self.upper, self._start = self._problem.lower, self._problem.upper, None

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._problem = replace(self._problem, lower=lower, upper=upper)
        self.lower, self.upper = lower, upper

    def set_objective(self, objective: Functions) -> None:
        self._problem = replace(self._problem, objective=objective.widen(self._problem.width))

    def solve(self) -> Solution:
        problem = self._problem
        bounded = np.flatnonzero(np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper))
        solution = self._engine(problem.keeping_rows(bounded), self._start)
        if not solution.has_point:
            return solution
        self._start = solution.x
        duals = np.zeros(len(problem.rows))
        duals[bounded] = solution.duals
        return replace(solution, duals=duals, values=problem.rows.values(solution.x))
