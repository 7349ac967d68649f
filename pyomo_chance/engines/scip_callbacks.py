"""SCIP's branch and bound with lazy cuts, through a constraint handler that asks an oracle."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Floats, Status, StopSolve, tolerances as tol
from ..program import Functions, Problem
from . import scip_model
from .engine_settings import EngineSettings
from .interface import guarded
from .scaling import row_scales
from .solution import Solution
from .tree import Oracle, TreeOptions, violated_cuts

# A node that brings the same point more often than this is stuck.
MAX_REPEATS = 5

# The number of times that fractional points are separated at the root.
MAX_ROUNDS_AT_ROOT = 30

# The same at any other node.
MAX_ROUNDS_AT_NODE = 2

# The oracle is expensive, so it is asked after all of SCIP's own checks.
ORACLE_PRIORITY = -5_000_000

# The parameters of every search with lazy cuts.
LAZY_PARAMETERS = {
    "numerics/feastol": tol.MIP_FEASIBILITY,
    # SCIP does not see all rows, so it may not reason from symmetry, duality or components.
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    "presolving/maxrestarts": 0,
    # The points of this heuristic lie so far out that the oracle sees only rounding.
    "heuristics/trivial/freq": -1,
}

# A lean search also does without conflict analysis, and with little strong branching.
LEAN_PARAMETERS = {
    "conflict/enable": False,
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/sbiterquot": 0.05,
    "branching/relpscost/sbiterofs": 500,
}


def search_tree(problem: Problem, oracle: Oracle, settings: EngineSettings, options: TreeOptions) -> Solution:
    """Run the search that `Engine.search_tree` describes."""
    model, variables = scip_model.build(problem, settings)
    _set_parameters(model, options.lean)
    with guarded("SCIP"):
        lazy_rows = options.lazy_rows.scaled(row_scales(options.lazy_rows))
        for row in scip_model.expressions(lazy_rows, variables):
            settings.clock.check()
            model.addCons(row <= 0, initial=False, dynamic=True, removable=True, propagate=False)
    callbacks = _Callbacks(model, variables, oracle, problem, options)
    callbacks.install()

    was_interrupted = settings.clock.interrupted
    solution = scip_model.run(model, variables, problem, settings, has_callbacks=True)
    if callbacks.error is None:
        return solution
    settings.clock.interrupted = was_interrupted  # SCIP reports our own stop as if it were the user's.
    if not isinstance(callbacks.error, StopSolve):
        raise callbacks.error
    return replace(solution, status=Status.STOPPED, bound=callbacks.bound)


def _set_parameters(model: Any, lean: bool) -> None:
    levels = scip_model.pyscipopt().SCIP_PARAMSETTING
    if lean:
        model.setHeuristics(levels.OFF)
        model.setSeparating(levels.OFF)
        model.setParams(LAZY_PARAMETERS | LEAN_PARAMETERS)
    else:
        model.setHeuristics(levels.FAST)
        model.setParams(LAZY_PARAMETERS)


class _Callbacks:
    """The callbacks of the constraint handler that stands for the oracle's rows.

    An exception cannot pass through SCIP. So it is stored, SCIP is interrupted, and every later point is
    rejected. That makes SCIP's final bound invalid.

    Attributes:
        error: The first exception in a callback, if any.
        bound: SCIP's last lower bound before that exception.
    """

    def __init__(
        self, model: Any, variables: list[Any], oracle: Oracle, problem: Problem, options: TreeOptions
    ) -> None:
        self._model = model
        self._variables = variables
        self._oracle = oracle
        self._problem = problem
        self._options = options
        self._results = scip_model.pyscipopt().SCIP_RESULT
        self._cutoff = options.cutoff
        # Feasible points and cuts wait here for a callback in which SCIP takes them.
        self._pending_points = [] if options.start is None else [options.start]
        self._pending_cuts: list[Functions] = []
        self._separation_rounds = _RepeatCounter()
        self._same_points = _RepeatCounter()
        self.error: BaseException | None = None
        self.bound = -np.inf
        self._apply_cutoff()

    def install(self) -> None:
        """Add the constraint handler to the model, with one constraint that makes SCIP call it."""
        methods = {
            "conscheck": self._catching(self._check, self._results.INFEASIBLE),
            "consenfolp": self._catching(self._enforce, self._results.CUTOFF),
            "consenfops": self._catching(self._enforce, self._results.CUTOFF),
            "conssepalp": self._catching(self._separate, self._results.DIDNOTRUN),
            "conslock": lambda _, *arguments: self._lock(*arguments),
        }
        # The class is made here, as its base class is imported only on first use.
        handler = type("OracleHandler", (scip_model.pyscipopt().Conshdlr,), methods)()
        separation_frequency = -1 if self._options.separator is None else 1
        self._model.includeConshdlr(
            handler,
            "oracle",
            "lazy rows",
            sepafreq=separation_frequency,
            sepapriority=-1,
            enfopriority=ORACLE_PRIORITY,
            chckpriority=ORACLE_PRIORITY,
        )
        self._model.addPyCons(self._model.createCons(handler, "oracle", propagate=False))

    def _catching(self, method: Callable[..., Any], result_on_error: Any) -> Callable[..., dict[str, Any]]:
        """Wrap a method as a callback that stores an exception instead of raising it."""

        def callback(_handler: Any, *arguments: Any) -> dict[str, Any]:
            if self.error is not None:
                return {"result": result_on_error}
            try:
                return {"result": method(*arguments)}
            except BaseException as error:
                self.error = error
                self._model.interruptSolve()
                return {"result": result_on_error}

        return callback

    def _lock(self, constraint: Any, kind: Any, positive: int, negative: int) -> None:
        """Tell SCIP that moving any variable in either direction may violate a cut."""
        for variable in self._variables:
            self._model.addVarLocksType(variable, kind, positive + negative, positive + negative)

    def _check(self, constraints: Any, solution: Any, *_: Any) -> Any:
        """Judge a candidate solution. Its cuts are added at the next enforcement."""
        cuts = self._violated_cuts(self._oracle, solution)
        if not len(cuts):
            return self._results.FEASIBLE
        self._pending_cuts.append(cuts)
        return self._results.INFEASIBLE

    def _enforce(self, *_: Any) -> Any:
        """Judge the integer optimum of the current node, and add the cuts that it violates."""
        model = self._model
        self.bound = scip_model.dual_bound(model)
        cuts = self._violated_cuts(self._oracle)
        if not len(cuts):
            self._submit_best_point()
            return self._results.FEASIBLE
        # Where its LP has failed, SCIP offers the same point whatever rows it gets. It must then branch.
        situation = (model.getCurrentNode().getNumber(), cuts.constant.tobytes(), model.getSolObjVal(None))
        if self._same_points.count(situation) > MAX_REPEATS:
            return self._results.INFEASIBLE
        all_cuts = [cuts, *self._pending_cuts]
        self._pending_cuts = []
        with guarded("SCIP"):
            for row in scip_model.expressions(Functions.stack(all_cuts), self._variables):
                model.addCons(row <= 0, removable=True)
        self._submit_best_point()
        return self._results.CONSADDED

    def _separate(self, *_: Any) -> Any:
        """Ask the separator for cuts at the fractional optimum of the current node."""
        model = self._model
        separator = self._options.separator
        stride = self._options.stride
        self.bound = scip_model.dual_bound(model)
        rounds = self._separation_rounds.count(model.getCurrentNode().getNumber())
        depth = model.getDepth()
        self._submit_best_point()
        max_rounds = MAX_ROUNDS_AT_NODE if depth else MAX_ROUNDS_AT_ROOT
        is_skipped_depth = depth > stride and depth % stride != 0
        if separator is None or rounds > max_rounds or is_skipped_depth:
            return self._results.DIDNOTRUN
        cuts = self._violated_cuts(
            lambda point: separator(point, depth), tolerance=tol.FRACTIONAL_CUT_VIOLATION
        )
        if not len(cuts):
            return self._results.DIDNOTFIND
        self._add_to_relaxation(cuts)
        return self._results.SEPARATED

    def _add_to_relaxation(self, cuts: Functions) -> None:
        """Add globally valid cuts to the current linear program and to SCIP's cut pool."""
        model = self._model
        matrix = cuts.linear
        for i, constant in enumerate(cuts.constant.tolist()):
            row = model.createEmptyRowUnspec(lhs=None, rhs=-constant, local=False)
            model.cacheRowExtensions(row)
            for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
                variable = model.getTransformedVar(self._variables[matrix.indices[entry]])
                model.addVarToRow(row, variable, matrix.data[entry])
            model.flushRowExtensions(row)
            model.addCut(row, forcecut=True)
            model.addPoolCut(row)
            model.releaseRow(row)

    def _violated_cuts(
        self, oracle: Oracle, solution: Any = None, tolerance: float = tol.CUT_VIOLATION
    ) -> Functions:
        """Ask the oracle about a solution of SCIP's or, without one, about the current node's optimum."""
        point = np.array([self._model.getSolVal(solution, variable) for variable in self._variables])
        separation = oracle(np.clip(point, self._problem.lower, self._problem.upper))
        self._cutoff = min(self._cutoff, separation.cutoff)
        cuts = violated_cuts(separation.cuts, point, tolerance)
        completed = separation.completed
        if completed is not None and len(cuts) and self._problem.is_integral(completed):
            self._pending_points.append(completed)
        return cuts

    def _apply_cutoff(self) -> None:
        if self._cutoff < self._model.getObjlimit():
            self._model.setObjlimit(self._cutoff)

    def _submit_best_point(self) -> None:
        """Give SCIP the cutoff, and the best pending point if it improves on SCIP's own."""
        self._apply_cutoff()
        if not self._pending_points:
            return
        point: Floats = min(self._pending_points, key=self._problem.cost)
        self._pending_points = []
        if self._problem.cost(point) < self._model.getPrimalbound():
            solution = self._model.createOrigSol()
            for variable, value in zip(self._variables, point.tolist(), strict=True):
                self._model.setSolVal(solution, variable, value)
            self._model.trySol(solution, printreason=False)


class _RepeatCounter:
    """Counts how many times in a row the same key has occurred."""

    def __init__(self) -> None:
        self._key: object = None
        self._count = 0

    def count(self, key: object) -> int:
        """Record an occurrence, and return the length of the current run."""
        if key != self._key:
            self._key = key
            self._count = 0
        self._count += 1
        return self._count
