"""CVaRs and rows for every scenario, in a convex program without recourse, expectations or chance rows."""

from collections.abc import Sequence

import numpy as np

from ...core import Floats, Status, tolerances as tol, tree_gap_closed
from ...engines import Settings
from ...engines.scip_tree import TreeOptions
from ...program import Functions, Problem, Program
from ...reductions.risk_rows import minus_column, with_tail
from ..benders.loop import BendersLoop, Refinement
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import convexity_guard
from ..cutting_planes.lazy_rows import violated_rows
from ..deterministic.lazy_tree import has_lazy_tree, solve_lazily
from .guess import first_guess
from .reduced import ReducedProblem
from .selection import Partition, Selection, Subset

_GAP = tol.GAP / 100
"""A reduced problem becomes exact after a few more rounds, so by default it is taken that far."""
_ROOT_GAP = 1e-4
_FEW = 100
"""Up to this many scenarios, an integer model is cheap to solve with all of them."""


class OneStageTails(ReducedProblem):
    """`subsets` are for Algorithm 3.1. Without them, each CVaR gets a `Partition` near a first guess."""

    def __init__(self, program: Program, settings: Settings, subsets: Sequence[Subset] = ()) -> None:
        super().__init__(program, settings, program.core)
        self.guard, self._subsets = convexity_guard(program), subsets
        self._selections: Sequence[Selection] = subsets
        self._losses: list[Functions] = []
        self._last_x: Floats = np.zeros(0)

    def run(self, gap: float | None = None) -> Status:
        program, core, gap = self.program, self.fixed, _GAP if gap is None else gap
        loop = BendersLoop(self, self.incumbent, self.settings.clock, gap, (np.arange(core.width),))
        if program.risks and not self._subsets:
            self._select(first_guess(program, self.settings))
        if core.integer.any():
            status = loop.converge(core.relaxed(), _ROOT_GAP).status
            if status is Status.INFEASIBLE:
                return status
            if status is Status.UNBOUNDED:
                return self._unbounded_if_feasible(loop)
            # A reduced problem describes a CVaR only near one point, and integer points lie far apart.
            many = program.scenarios.size > _FEW and program.risks and not self._subsets
            if status is Status.OPTIMAL and many and has_lazy_tree(core, self.settings):
                status = self._search_tree(loop)
                if status is not Status.FEASIBLE:
                    return status
        return loop.converge(core, gap).status

    def _select(self, x: Floats) -> None:
        self._selections = [Partition(self.program, risk, x) for risk in self.program.risks]

    def _search_tree(self, loop: BendersLoop) -> Status:
        """Search one tree with the tail of each point as a cut. FEASIBLE if that leaves a gap."""
        best = self.incumbent
        oracle = BendersOracle(self.program, self.settings, self.guard, best)
        root = self._with_root_cuts().with_rows(oracle(self._last.x).cuts)
        found = solve_lazily(root, oracle, self.settings, TreeOptions(separator=lambda x, _: oracle(x)))
        best.raise_bound(found.bound)
        if found.status in (Status.INFEASIBLE, Status.STOPPED):
            return found.status
        if found.has_point:  # The tree's tolerances are looser than ours.
            self._select(found.x)
            loop.converge(self.program.core.with_integers_at(found.x), loop.gap, local=True)
        proven = tree_gap_closed(best.cost, best.bound, max(loop.gap, self.settings.rel_gap))
        return Status.OPTIMAL if proven else Status.FEASIBLE

    def _with_root_cuts(self) -> Problem:
        """The core, with for each CVaR the one row that has given the last relaxation its bound."""
        rooted, found, row = self.fixed, self._last, len(self._last.duals)
        for risk, losses in zip(self.program.risks[::-1], self._losses[::-1], strict=True):
            row -= len(losses) + 1
            duals = np.maximum(found.duals[row : row + len(losses)], 0.0)
            if found.duals[row + len(losses)] > tol.SIMPLEX and duals.any():
                cut = losses.total(duals / duals.sum()).tangents(found.x)
                rooted = rooted.with_rows(minus_column(cut, risk.column))
        return rooted

    def _build(self) -> tuple[Problem, list[int], int]:
        problem, thresholds, self._losses = self.fixed, [], []
        for selection in self._selections:
            losses, groups, shares = selection.groups()
            self.guard.check(losses, [selection.risk.name] * len(losses))
            self._losses.append(losses)
            thresholds.append(problem.width)
            problem = with_tail(problem, selection.risk, losses, groups, shares)
        return problem, thresholds, problem.width - self.fixed.width - len(thresholds)

    def refine(self, point: Floats, within: Problem) -> Refinement:
        program, x, changed = self.program, point[: self.fixed.width].copy(), False
        for selection, threshold in zip(self._selections, point[self._thresholds], strict=True):
            losses, rows = selection.table.worst_rows(x)
            x[selection.risk.column] = selection.risk.measure.value(program.scenarios, losses)
            changed |= selection.update(losses, rows, threshold + tol.NOISE * abs(threshold))
        # If a point comes twice, its rows are violated only by what the engine tolerates.
        violated = [] if np.array_equal(x, self._last_x) else violated_rows(program, self.guard, x)
        for functions in violated:
            self.fixed = self.fixed.with_rows(functions)
        changed, self._last_x = changed or bool(violated), x
        if violated or not self.fixed.holds(x, tol.STRICT if changed else tol.LENIENT):
            return Refinement(changed)
        self._offer(self.fixed.cost(x), x)
        return Refinement(changed, x, self.fixed.cost(x))
