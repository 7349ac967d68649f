"""The Ipopt that comes with CasADi, the default engine for local optima of smooth nonlinear problems."""

import math
from typing import Any

import numpy as np

from ..core import Clock, Floats, Status, tolerances as tol
from ..program import Problem
from .derivatives import CASADI_REMEDY, Derivatives
from .engine_settings import EngineSettings
from .ipopt_base import IPOPT_OPTIONS, IpoptBase, IpoptResult
from .watching import watched

# Ipopt's ApplicationReturnStatus by name. Any other counts as FAILED.
STATUS_OF_NAME = {
    "Solve_Succeeded": Status.LOCAL,
    "Solved_To_Acceptable_Level": Status.LOCAL,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
    "User_Requested_Stop": Status.STOPPED,
    "Maximum_WallTime_Exceeded": Status.STOPPED,
}

# With more terms than this, a solve takes long enough to be worth a check for Ctrl-C in each iteration.
MAX_TERMS_WITHOUT_CALLBACK = 2000

# With more terms than this, one factorisation may outlast the time limit, which Ipopt checks only between
# iterations. Such a solve is watched.
MAX_UNWATCHED_TERMS = 20_000


class IpoptEngine(IpoptBase):
    """Ipopt through CasADi's `nlpsol`."""

    name = "ipopt"
    package = "casadi"
    remedy = CASADI_REMEDY
    is_default = True

    def _run(
        self, problem: Problem, derivatives: Derivatives, settings: EngineSettings, start: Floats
    ) -> IpoptResult:
        """Build a solver for this one run, and call it."""
        clock = settings.clock
        max_wall_time = float(np.clip(clock.remaining, tol.TINY, tol.DIVERGED_SIZE))
        options = {
            "ipopt": {**IPOPT_OPTIONS, "max_wall_time": max_wall_time},
            "grad_f": derivatives.grad_f,
            "jac_g": derivatives.jac_g,
            "hess_lag": derivatives.hess_lag,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "inputs_check": False,
            "no_nlp_grad": True,
        }
        num_terms = len(problem.rows.coefficient_sizes[0]) + len(problem.objective.coefficient_sizes[0])
        if num_terms > MAX_TERMS_WITHOUT_CALLBACK:
            options["iteration_callback"] = _interrupt_callback(problem, clock)
        solver = self.library().nlpsol("solver", "ipopt", derivatives.nlp, options)

        # The default argument keeps the callback alive during a call that has been abandoned.
        def call(_: Any = options) -> Any:
            return solver(
                x0=start, lbx=problem.lower, ubx=problem.upper, lbg=problem.row_lower, ubg=problem.row_upper
            )

        if num_terms > MAX_UNWATCHED_TERMS and clock.remaining < math.inf:
            result = watched(call, clock, interrupt=lambda: None)
        else:
            result = call()
        status = STATUS_OF_NAME.get(solver.stats()["return_status"], Status.FAILED)
        return IpoptResult(status, result["x"].full().ravel(), result["lam_g"].full().ravel())


def _interrupt_callback(problem: Problem, clock: Clock) -> Any:
    """A function that CasADi calls after each iteration. It returns one after Ctrl-C, which stops Ipopt."""
    casadi = IpoptEngine.library()
    num_rows = len(problem.rows)
    size_of_output = {"x": problem.width, "f": 1, "g": num_rows, "lam_x": problem.width, "lam_g": num_rows}
    # The callback's inputs must be the solver's outputs.
    sizes = [size_of_output.get(name, 0) for name in casadi.nlpsol_out()]
    methods = {
        "get_n_in": lambda _: len(sizes),
        "get_sparsity_in": lambda _, i: casadi.Sparsity.dense(sizes[i], min(sizes[i], 1)),
        "eval": lambda *_: [float(clock.interrupted)],
    }
    # The class is made here, as its base class is imported only on first use.
    callback = type("Watcher", (casadi.Callback,), methods)()
    callback.construct("watcher", {})
    return callback
