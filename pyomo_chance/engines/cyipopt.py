"""The user's own build of Ipopt, an optional engine for local optima of smooth nonlinear problems."""

from typing import Any

import numpy as np

from ..core import Clock, Floats, Ints, Status
from ..program import Problem
from .derivatives import Derivatives
from .engine_settings import EngineSettings
from .ipopt_base import IPOPT_OPTIONS, IpoptBase, IpoptResult

# Ipopt's ApplicationReturnStatus by number. Any other counts as FAILED.
STATUS_OF_CODE = {
    0: Status.LOCAL,  # Solve_Succeeded
    1: Status.LOCAL,  # Solved_To_Acceptable_Level
    2: Status.INFEASIBLE,  # Infeasible_Problem_Detected
    4: Status.UNBOUNDED,  # Diverging_Iterates
    5: Status.STOPPED,  # User_Requested_Stop
    -5: Status.STOPPED,  # Maximum_WallTime_Exceeded
}


class CyipoptEngine(IpoptBase):
    """Ipopt through cyipopt. The derivatives still come from CasADi."""

    name = "cyipopt"
    package = "cyipopt"
    remedy = (
        "Install Ipopt's development files and run `pip install cyipopt`, or leave the option "
        "out to use the Ipopt that comes with CasADi."
    )

    def _run(
        self, problem: Problem, derivatives: Derivatives, settings: EngineSettings, start: Floats
    ) -> IpoptResult:
        """Build a solver for this one run, and call it."""
        solver = self.library().Problem(
            n=problem.width,
            m=len(problem.rows),
            problem_obj=_Callbacks(derivatives, settings.clock),
            lb=problem.lower,
            ub=problem.upper,
            cl=problem.row_lower,
            cu=problem.row_upper,
        )
        for name, value in IPOPT_OPTIONS.items():
            solver.add_option(name, value)
        x, info = solver.solve(start)
        return IpoptResult(STATUS_OF_CODE.get(info["status"], Status.FAILED), x, info["mult_g"])


class _Callbacks:
    """The functions and derivatives of a problem, under the method names that cyipopt calls."""

    def __init__(self, derivatives: Derivatives, clock: Clock) -> None:
        self._derivatives = derivatives
        self._clock = clock

    def objective(self, x: Floats) -> float:
        value, _ = self._derivatives.grad_f(x, [])
        return float(value)

    def gradient(self, x: Floats) -> Floats:
        _, gradient = self._derivatives.grad_f(x, [])
        return gradient.full().ravel()

    def constraints(self, x: Floats) -> Floats:
        values, _ = self._derivatives.jac_g(x, [])
        return values.full().ravel()

    def jacobianstructure(self) -> Ints:
        return np.array(self._derivatives.jac_g.sparsity_out(1).get_triplet(), dtype=int)

    def jacobian(self, x: Floats) -> Floats:
        _, jacobian = self._derivatives.jac_g(x, [])
        return np.array(jacobian.nonzeros())

    def hessianstructure(self) -> Ints:
        """The rows and columns of the lower triangle. CasADi holds the upper one, so they are swapped."""
        return np.array(self._derivatives.hess_lag.sparsity_out(0).get_triplet(), dtype=int)[::-1]

    def hessian(self, x: Floats, duals: Floats, objective_factor: float) -> Floats:
        return np.array(self._derivatives.hess_lag(x, [], objective_factor, duals).nonzeros())

    def intermediate(self, *_: Any) -> bool:
        """Whether Ipopt may go on after an iteration."""
        return self._clock.remaining > 0
