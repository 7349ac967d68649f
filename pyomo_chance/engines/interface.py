"""The base class of all engines."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import scipy.sparse as sp

from ..core import Clock, EngineError, Floats, errors
from ..program import Problem
from .capabilities import Capability
from .engine_settings import EngineSettings
from .linear import LinearSession
from .one_shot import OneShotSession
from .solution import Solution
from .tree import Oracle, TreeOptions

# An engine that declares one of these capabilities must override at least one of its methods.
METHODS_OF_CAPABILITY = {
    Capability.LP: ("solve_linear", "open_linear"),
    Capability.DENSE_LP: ("solve_dense_lp",),
    Capability.QP: ("solve_qp",),
    Capability.NLP: ("solve_nlp",),
    Capability.MIP: ("solve_linear", "open_linear", "solve_mip"),
    Capability.MIQP: ("solve_miqp",),
    Capability.MINLP: ("solve_minlp",),
    Capability.LAZY_CUTS: ("search_tree",),
    Capability.BASES: ("open_linear",),
    Capability.RAYS: ("open_linear",),
}


class QuadraticProgram(NamedTuple):
    """Minimise `x' hessian x / 2 + costs' x` with `row_lower <= matrix @ x <= row_upper` and bounds on x."""

    hessian: sp.csr_array
    costs: Floats
    matrix: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


class Engine:
    """A numerical solver, with a declaration of what it can do.

    A subclass sets the attributes below, and overrides the methods of its capabilities. It keeps no state,
    as one instance serves all threads and is pickled for worker processes. Every problem is a minimisation,
    and duals have the signs that `Solution` describes.

    Attributes:
        name: The value that selects it in an option, such as "highs".
        package: The Python package that it needs, or None if it needs none.
        remedy: Whole sentences that tell the user how to install that package.
        options: Those of "lp_solver", "mip_solver" and "nlp_solver" that may name it.
        capabilities: The kinds of problem that it solves, and its features.
        is_default: Whether it may be chosen without being named.
    """

    name: str
    package: str | None = None
    remedy: str = ""
    options: tuple[str, ...] = ()
    capabilities: frozenset[Capability] = frozenset()
    is_default: bool = False

    @classmethod
    def library(cls) -> Any:
        """Import the engine's package, or raise `SolverUnavailableError` with the remedy."""
        if cls.package is None:
            return None
        return import_engine_package(cls.name, cls.package, cls.remedy)

    def accepts(self, capability: Capability, problem: Problem) -> bool:
        """Whether it takes this particular problem, for a capability that it has."""
        return True

    def solve_linear(self, problem: Problem, settings: EngineSettings) -> Solution | None:
        """Solve a linear program from scratch (LP, MIP). This suffices for an engine without warm starts.

        The problem is scaled and its rows have no constants, so they are
        `problem.row_lower <= problem.rows.linear @ x <= problem.row_upper`.

        Returns:
            The solution, with duals if no variable is integer. `Solution.at` builds it from x and the duals.
            None means "infeasible or unbounded".
        """
        raise NotImplementedError

    def open_linear(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> LinearSession:
        """Load an unscaled linear program that will be changed and solved again (LP, MIP)."""
        return OneShotSession(problem, settings, checked, self.solve_linear)

    def solve_mip(self, problem: Problem, settings: EngineSettings) -> Solution:
        """Solve an unscaled mixed-integer linear program (MIP)."""
        return self.open_linear(problem, settings).solve()

    def solve_dense_lp(self, problem: Problem, settings: EngineSettings) -> Solution:
        """Try a continuous linear program once (DENSE_LP). The bound must be proven, or the status FAILED."""
        raise NotImplementedError

    def solve_qp(
        self, program: QuadraticProgram, accuracy: float, clock: Clock | None
    ) -> tuple[Floats, Floats] | None:
        """Solve a convex quadratic program (QP). Return x and the duals, or None if it finds no optimum."""
        raise NotImplementedError

    def solve_nlp(self, problem: Problem, settings: EngineSettings, start: Floats, units: Floats) -> Solution:
        """Search for a local optimum of a scaled smooth problem (NLP).

        Args:
            start: The first point.
            units: The typical size of each variable.

        Returns:
            The last point, feasible or not. The status is LOCAL if the search has converged.
        """
        raise NotImplementedError

    def solve_miqp(self, problem: Problem, settings: EngineSettings) -> Solution:
        """Solve a scaled problem whose objective and rows are at most quadratic, globally (MIQP)."""
        raise NotImplementedError

    def solve_minlp(self, problem: Problem, settings: EngineSettings, convex: bool) -> Solution:
        """Solve a scaled nonlinear problem globally (MINLP). `convex` describes its continuous relaxation."""
        raise NotImplementedError

    def search_tree(
        self, problem: Problem, oracle: Oracle, settings: EngineSettings, options: TreeOptions
    ) -> Solution:
        """Run branch and bound, and accept only points that violate none of the oracle's cuts (LAZY_CUTS).

        The problem is scaled and has a linear objective. If the oracle raises `StopSolve`, the status is
        STOPPED. Any other exception of the oracle must reach the caller.
        """
        raise NotImplementedError


def import_engine_package(name: str, package: str, remedy: str) -> Any:
    """Import the package of the engine with this name, or raise `SolverUnavailableError`."""
    return errors.import_optional(package, f"The solver '{name}'", remedy)


@contextmanager
def guarded(engine: str) -> Iterator[None]:
    """Turn whatever an engine's library raises into an `EngineError`, as several raise a plain Exception."""
    try:
        yield
    except Exception as error:
        own_package = __name__.split(".")[0]
        if type(error).__module__.startswith(own_package):
            raise
        lines = str(error).strip().splitlines()
        cause = lines[-1] if lines else type(error).__name__
        raise EngineError(f"{engine} reported '{cause}'.") from error
