"""The settings that every algorithm passes down to the solves of its subproblems."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..core import Clock
from ..core.workers.pool import WorkerPool
from ..core.workers.threads import usable_cores
from .engine_settings import EngineSettings
from .interface import Engine
from .registry import EngineChoice, registered_engines


@dataclass(frozen=True)
class Settings(EngineSettings):
    """The limits of a solve, the engines that the user has named, and the processors to use.

    Attributes:
        lp_solver: The name of the engine for linear programs, or None for the default.
        mip_solver: The same for mixed-integer problems and global searches.
        nlp_solver: The same for continuous nonlinear problems.
        workers: The processes that share the subproblems, if any.
        threads: The number of subproblems that this process may solve at once.
        registered: The engines to choose from. They are pickled with the settings, so a worker process also
            has those that were registered only in its parent.
    """

    lp_solver: str | None = None
    mip_solver: str | None = None
    nlp_solver: str | None = None
    workers: WorkerPool | None = None
    threads: int = field(default_factory=usable_cores)
    registered: tuple[Engine, ...] = field(default_factory=registered_engines, repr=False)

    @property
    def engines(self) -> EngineChoice:
        """The choice of an engine for each capability, under these options."""
        return EngineChoice(self.registered, self.lp_solver, self.mip_solver, self.nlp_solver)

    @property
    def linear_threads(self) -> int:
        """The number of linear or mixed-integer subproblems that may be solved at once."""
        return self.threads if self.engines.allows_linear_threads() else 1

    def check_installed(self) -> None:
        """Raise `SolverUnavailableError` if an engine that the user has named cannot be imported."""
        self.engines.check_installed()

    def for_worker(self) -> Settings:
        """The settings for use inside a worker: no time limit, no workers and one thread."""
        return replace(self, clock=Clock(), workers=None, threads=1)

    def in_overtime(self) -> Settings:
        """The settings for finishing a solution, which may run a little past the time limit."""
        return replace(self, clock=self.clock.overtime(), workers=None)
