"""What the two interfaces to Ipopt share: its options, and the treatment of dependent equations."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core import Floats, Status, tolerances as tol
from ..program import Problem
from .capabilities import Capability
from .derivatives import Derivatives
from .engine_settings import EngineSettings
from .interface import Engine, guarded
from .solution import Solution

# The options of every run of Ipopt.
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": tol.INTERIOR_POINT,
    "constr_viol_tol": tol.SIMPLEX,
    "acceptable_tol": tol.FALLBACK,
    "acceptable_constr_viol_tol": tol.MIP_FEASIBILITY,
    "bound_relax_factor": tol.INTERIOR_POINT / 10,
    "diverging_iterates_tol": tol.UNBOUNDED_SIZE,
    "max_iter": 500,
    "option_file_name": "",  # Ipopt would otherwise obey any ipopt.opt in the working folder.
}


class IpoptResult(NamedTuple):
    """How a run of Ipopt ended, with its last point and the rows' duals."""

    status: Status
    x: Floats
    duals: Floats


class IpoptBase(Engine, ABC):
    """Ipopt with exact derivatives from CasADi. A subclass calls one build of it in `_run`."""

    options = ("nlp_solver",)
    capabilities = frozenset({Capability.NLP, Capability.INTERRUPTION})

    @guarded("Ipopt")
    def solve_nlp(self, problem: Problem, settings: EngineSettings, start: Floats, units: Floats) -> Solution:
        """Run Ipopt on `x / units`.

        Ipopt takes its equations to be independent. With one for each variable it ignores the objective,
        and with more it gives up. As narrow ranges they get a slack each, which makes them independent.
        """
        exact = problem.with_bounds(problem.lower / units, problem.upper / units)
        derivatives = Derivatives(problem, units)
        if not settings.clock.remaining:
            return Solution.at(problem, Status.STOPPED, start)

        num_equations = np.count_nonzero(exact.row_lower == exact.row_upper)
        if num_equations >= np.count_nonzero(exact.lower < exact.upper):
            result = self._run(_with_equations_as_ranges(exact), derivatives, settings, start / units)
        else:
            result = self._run(exact, derivatives, settings, start / units)
            if num_equations and result.status in (Status.INFEASIBLE, Status.FAILED):
                result = self._run(_with_equations_as_ranges(exact), derivatives, settings, start / units)

        solution = Solution.at(problem, result.status, result.x * units, result.duals)
        if not np.isfinite(solution.cost):
            return Solution(Status.FAILED)
        return solution

    @abstractmethod
    def _run(
        self, problem: Problem, derivatives: Derivatives, settings: EngineSettings, start: Floats
    ) -> IpoptResult:
        """Run Ipopt once, with the bounds of `problem` and the functions of `derivatives`."""


def _with_equations_as_ranges(problem: Problem) -> Problem:
    """The problem with the upper bound of each equation raised by a rounding error."""
    is_equation = problem.row_lower == problem.row_upper
    widths = is_equation * tol.ROUNDING * (1 + np.abs(np.where(is_equation, problem.row_upper, 0)))
    return replace(problem, row_upper=problem.row_upper + widths)
