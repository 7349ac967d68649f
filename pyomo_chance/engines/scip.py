"""SCIP, the default engine for global optima of nonlinear problems and for searches with lazy cuts."""

from ..core import Status, tolerances as tol
from ..program import Problem
from . import scip_callbacks, scip_model
from .capabilities import Capability
from .engine_settings import EngineSettings
from .interface import Engine
from .scaling import Scaling
from .solution import Solution
from .tree import Oracle, TreeOptions

# The absolute gap for nonlinear problems. SCIP makes no cut for a violation within its tolerance, so for a
# finer gap it would branch without end.
NONLINEAR_ABSOLUTE_GAP = 4 * tol.FALLBACK

# Up to this many variables, cuts from aggregated rows take far longer than the tree that they spare.
MAX_VARIABLES_WITHOUT_AGGREGATION = 60


class ScipEngine(Engine):
    """SCIP through PySCIPOpt. `scip_model` writes and runs its models; `scip_callbacks` adds lazy cuts."""

    name = "scip"
    package = scip_model.PACKAGE
    remedy = scip_model.REMEDY
    options = ("mip_solver",)
    capabilities = frozenset(
        {Capability.MIP, Capability.MINLP, Capability.LAZY_CUTS, Capability.INTERRUPTION}
    )
    is_default = True

    def accepts(self, capability: Capability, problem: Problem) -> bool:
        """Whether SCIP knows every function in the problem."""
        return (problem.objective.operations | problem.rows.operations) <= scip_model.OPERATIONS

    def solve_mip(self, problem: Problem, settings: EngineSettings) -> Solution:
        scaling = Scaling.of(problem)
        solution = scaling.solve(problem, lambda scaled: self.solve_minlp(scaled, settings, convex=True))
        return solution.restated_for(problem)

    def solve_minlp(self, problem: Problem, settings: EngineSettings, convex: bool) -> Solution:
        """Solve by spatial branch and bound."""
        model, variables = scip_model.build(problem, settings)
        if convex:
            # Bounds from linear programs serve only spatial branching, and beside a big-M they can be wrong.
            model.setParam("propagating/obbt/freq", -1)
        if not problem.is_linear:
            model.setParam("limits/absgap", NONLINEAR_ABSOLUTE_GAP)
            # Heuristics that solve nonlinear programs cost more than they bring.
            model.setHeuristics(self.library().SCIP_PARAMSETTING.FAST)
            if problem.width <= MAX_VARIABLES_WITHOUT_AGGREGATION:
                model.setParam("separating/aggregation/freq", -1)
        solution = scip_model.run(model, variables, problem, settings)
        if model.getStatus() in ("unbounded", "inforunbd"):
            return _infeasible_or_unbounded(problem, settings)
        return solution

    def search_tree(
        self, problem: Problem, oracle: Oracle, settings: EngineSettings, options: TreeOptions
    ) -> Solution:
        return scip_callbacks.search_tree(problem, oracle, settings, options)


def _infeasible_or_unbounded(problem: Problem, settings: EngineSettings) -> Solution:
    """Decide between the two by a solve without costs, which cannot be unbounded."""
    without_costs = problem.with_costs(0.0)
    model, variables = scip_model.build(without_costs, settings)
    feasibility = scip_model.run(model, variables, without_costs, settings)
    if feasibility.has_point:
        return Solution(Status.UNBOUNDED)
    return Solution(feasibility.status)
