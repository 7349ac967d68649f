"""SCIP's branch and bound, with rows that an oracle supplies only when they are violated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import Floats, Status, Stop, tolerances as tol
from ..program import Functions, Problem, no_rows
from . import scip
from .base import Settings, Solution, guarded, library
from .scaling import row_scales

_MOST_REPEATS = 5
"""A node that brings the same point more often than this is stuck."""
_ROOT_ROUNDS, _NODE_ROUNDS = 30, 2
"""How often the fractional points of one node are separated."""
_LAZY = {
    "numerics/feastol": tol.TREE,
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
_LEAN = {
    "conflict/enable": False,
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/sbiterquot": 0.05,
    "branching/relpscost/sbiterofs": 500,
}
_LAST = -5_000_000
"""The priority of the oracle, which is dear and so is asked after all of SCIP's own checks."""


@dataclass(frozen=True)
class Separation:
    """What an oracle says of a point.

    Attributes:
        cuts: Valid linear rows `<= 0`. The point is accepted if it violates none.
        completed: The point with its epigraph columns at their true values, if the oracle accepts that.
        cutoff: From now on only points that cost less are wanted.
    """

    cuts: Functions
    completed: Floats | None = None
    cutoff: float = np.inf


Oracle = Callable[[Floats], Separation]


@dataclass(frozen=True)
class TreeOptions:
    """How to search.

    Attributes:
        start: A feasible point.
        cutoff: Only points that cost less are wanted. If there is none, the status is INFEASIBLE.
        dormant: Rows `<= 0` that stay out of the linear program until they are violated.
        separator: It is asked about fractional points, and is told the depth of their node.
        stride: Below this depth, the separator is asked only at multiples of it.
        lean: Spend nothing on the engine's own cuts and heuristics, as suits big-M rows.
    """

    start: Floats | None = None
    cutoff: float = np.inf
    dormant: Functions = field(default_factory=lambda: no_rows(0))
    separator: Callable[[Floats, int], Separation] | None = None
    stride: int = 1
    lean: bool = False


def violated(cuts: Functions, point: Floats, tolerance: float = tol.VIOLATED) -> Functions:
    """The cuts that an engine, with its relative tolerance, would see as violated."""
    if not len(cuts):
        return cuts
    cuts = cuts.scaled(row_scales(cuts))
    return cuts.take(np.flatnonzero(cuts.values(point) > tolerance * np.maximum(np.abs(cuts.constant), 1.0)))


def search_tree(problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions) -> Solution:
    """The problem is scaled already, and has a linear objective."""
    (model, x), levels = scip.build(problem, settings), library("scip").SCIP_PARAMSETTING
    model.setHeuristics(levels.OFF if options.lean else levels.FAST)
    if options.lean:
        model.setSeparating(levels.OFF)
    model.setParams(_LAZY | _LEAN if options.lean else _LAZY)
    with guarded("SCIP"):
        for row in scip.expressions(options.dormant.scaled(row_scales(options.dormant)), x):
            settings.clock.check()
            model.addCons(row <= 0, initial=False, dynamic=True, removable=True, propagate=False)
    callbacks = _Callbacks(model, x, oracle, problem, options)
    handler, frequency = callbacks.handler(), -1 if options.separator is None else 1
    priorities = {"sepapriority": -1, "enfopriority": _LAST, "chckpriority": _LAST}
    model.includeConshdlr(handler, "oracle", "lazy rows", sepafreq=frequency, **priorities)
    model.addPyCons(model.createCons(handler, "oracle", propagate=False))
    interrupted, found = settings.clock.interrupted, scip.run(model, x, problem, settings, has_callbacks=True)
    if callbacks.error is None:
        return found
    settings.clock.interrupted = interrupted  # SCIP takes our own stop for the user's.
    if not isinstance(callbacks.error, Stop):
        raise callbacks.error
    return replace(found, status=Status.STOPPED, bound=callbacks.bound)


class _Callbacks:
    """An exception cannot pass through SCIP, so it is kept, and the solve is ended and distrusted."""

    def __init__(
        self, model: Any, x: list[Any], oracle: Oracle, problem: Problem, options: TreeOptions
    ) -> None:
        self._model, self._x, self._oracle, self._problem, self._options = model, x, oracle, problem, options
        self._cutoff, self._offers = options.cutoff, [] if options.start is None else [options.start]
        self._limit_cost()
        self._pending: list[Functions] = []
        self._rounds: dict[int, int] = {}
        self._repeats: dict[Any, int] = {}
        self._result = library("scip").SCIP_RESULT
        self.error: BaseException | None = None
        self.bound = -np.inf

    def handler(self) -> Any:
        def caught(method: Callable[..., Any], fallback: Any) -> Callable[..., dict[str, Any]]:
            def callback(_: Any, *arguments: Any) -> dict[str, Any]:
                try:
                    return {"result": fallback if self.error else method(*arguments)}
                except BaseException as error:
                    self.error = error
                    self._model.interruptSolve()
                    return {"result": fallback}

            return callback

        methods = {
            "conscheck": caught(self._check, self._result.INFEASIBLE),
            "consenfolp": caught(self._enforce, self._result.CUTOFF),
            "consenfops": caught(self._enforce, self._result.CUTOFF),
            "conssepalp": caught(self._separate, self._result.DIDNOTRUN),
            "conslock": lambda _, *arguments: self._lock(*arguments),
        }
        return type("OracleHandler", (library("scip").Conshdlr,), methods)()

    def _lock(self, constraint: Any, kind: Any, positive: int, negative: int) -> None:
        for variable in self._x:
            self._model.addVarLocksType(variable, kind, positive + negative, positive + negative)

    def _check(self, constraints: Any, solution: Any, *_: Any) -> Any:
        cuts = self._ask(self._oracle, solution)
        if len(cuts):
            self._pending.append(cuts)
        return self._result.INFEASIBLE if len(cuts) else self._result.FEASIBLE

    def _enforce(self, *_: Any) -> Any:
        self.bound = scip.dual_bound(self._model)
        cuts = self._ask(self._oracle)
        if not len(cuts):
            self._offer()
            return self._result.FEASIBLE
        # Where its LP has failed, SCIP offers the same point whatever rows it gets. It must then branch.
        key = (
            self._model.getCurrentNode().getNumber(),
            cuts.constant.tobytes(),
            self._model.getSolObjVal(None),
        )
        self._repeats = {key: self._repeats.get(key, 0) + 1}
        if self._repeats[key] > _MOST_REPEATS:
            return self._result.INFEASIBLE
        pending, self._pending = [cuts, *self._pending], []
        with guarded("SCIP"):
            for row in scip.expressions(Functions.stack(pending), self._x):
                self._model.addCons(row <= 0, removable=True)
        self._offer()
        return self._result.CONSADDED

    def _separate(self, *_: Any) -> Any:
        model, separator, stride = self._model, self._options.separator, self._options.stride
        self.bound, node, depth = scip.dual_bound(model), model.getCurrentNode().getNumber(), model.getDepth()
        self._rounds = {node: self._rounds.get(node, 0) + 1}
        self._offer()
        spent = self._rounds[node] > (_NODE_ROUNDS if depth else _ROOT_ROUNDS)
        if separator is None or spent or (depth > stride and depth % stride):
            return self._result.DIDNOTRUN
        cuts = self._ask(lambda point: separator(point, depth), tolerance=tol.DEEP)
        matrix = cuts.linear
        for i, constant in enumerate(cuts.constant.tolist()):
            row = model.createEmptyRowUnspec(lhs=None, rhs=-constant, local=False)
            model.cacheRowExtensions(row)
            for k in range(matrix.indptr[i], matrix.indptr[i + 1]):
                model.addVarToRow(row, model.getTransformedVar(self._x[matrix.indices[k]]), matrix.data[k])
            model.flushRowExtensions(row)
            model.addCut(row, forcecut=True)
            model.addPoolCut(row)
            model.releaseRow(row)
        return self._result.SEPARATED if len(cuts) else self._result.DIDNOTFIND

    def _ask(self, oracle: Oracle, solution: Any = None, tolerance: float = tol.VIOLATED) -> Functions:
        """The violated cuts at a solution of SCIP's, or else at the optimum of its current node."""
        point = np.array([self._model.getSolVal(solution, v) for v in self._x])
        found = oracle(np.clip(point, self._problem.lower, self._problem.upper))
        self._cutoff = min(self._cutoff, found.cutoff)
        cuts = violated(found.cuts, point, tolerance)
        if found.completed is not None and len(cuts) and self._problem.is_whole(found.completed):
            self._offers.append(found.completed)
        return cuts

    def _limit_cost(self) -> None:
        if self._cutoff < self._model.getObjlimit():
            self._model.setObjlimit(self._cutoff)

    def _offer(self) -> None:
        self._limit_cost()
        offers, self._offers = self._offers, []
        for point in sorted(offers, key=self._problem.cost)[:1]:
            if self._problem.cost(point) < self._model.getPrimalbound():
                solution = self._model.createOrigSol()
                for variable, value in zip(self._x, point.tolist(), strict=True):
                    self._model.setSolVal(solution, variable, value)
                self._model.trySol(solution, printreason=False)
