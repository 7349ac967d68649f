"""Algorithm 3.1 with recourse (section 3.3 of Garcia-Bertrand and Minguez).

The reduced problem holds the second stage of the tail scenarios only. Every other scenario is solved on
its own, at the reduced problem's x.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core import Floats, Ints, Status, gap_closed, tolerances as tol
from ...core.arrays import NO_INDICES
from ...engines import Settings
from ...engines.scip_tree import violated
from ...program import Copies, Incumbent, Problem, Program
from ...program.check import with_risks
from ...reductions.risk_rows import mean_row, with_tail
from ..benders.loop import BendersLoop, Refinement
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import convexity_guard
from ..cutting_planes.lazy_rows import with_copies
from ..heuristics.expected_value import expected_value
from ..recourse.evaluator import RecourseEvaluator, unbounded_recourse
from ..recourse.local import RecourseChoices
from .reduced import ReducedProblem
from .selection import Subset

_CUT_GROUPS = 20
_ROOT_GAP = 1e-3
_UNSOLVED_PER_ROUND = 5


class TwoStageTails(ReducedProblem):
    """An expectation is exact, through the Benders cuts that the scenarios' solves give anyway.

    Args:
        accumulate: Start from the tail at the mean scenario's x, and never drop a scenario.
        mean_scenario: Instead, an expectation is the cost of one more copy of the second stage, (5.3).
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        subsets: Sequence[Subset],
        accumulate: bool,
        mean_scenario: bool,
    ) -> None:
        assert program.recourse is not None
        self.guard, self._stage = convexity_guard(program), program.recourse.stage
        self._subsets, self._accumulate, self._oracle = subsets, accumulate, None
        self._at_mean = [risk for risk in program.risks if risk.is_mean and mean_scenario]
        self._evaluator = RecourseEvaluator(program, settings, RecourseChoices(convex=True))
        if program.has_expected_recourse and not mean_scenario:
            self._oracle = BendersOracle(program, settings, self.guard, Incumbent(), _CUT_GROUPS)
        core = program.core if self._oracle is None else self._oracle.master
        super().__init__(program, settings, with_copies(core, program, np.arange(program.scenarios.size)))
        # The blocking scenarios are those that have been infeasible.
        self._kept = self._blocking = NO_INDICES
        self._unbounded, self._has_all = np.zeros(0, dtype=bool), False

    def run(self, gap: float | None = None) -> Status:
        program, core, gap = self.program, self.fixed, self.settings.rel_gap if gap is None else gap
        # The cost columns are boxed too only if one of them has no cut yet.
        boxed = (np.delete(np.arange(program.core.width), list(program.auxiliary)), np.arange(core.width))
        loop = BendersLoop(self, self.incumbent, self.settings.clock, gap, boxed)
        if self._accumulate or self._oracle is not None:
            mean = expected_value(program.relaxed(), self.settings)
            if mean.has_point:
                self._evaluate(
                    np.resize(mean.x, core.width), [-math.inf] * len(self._subsets) * self._accumulate
                )
        if self._accumulate and core.integer.any():
            # The relaxation finds the tail far more cheaply than integer programs would.
            status = loop.converge(core.relaxed(), max(gap, _ROOT_GAP)).status
            if status in (Status.INFEASIBLE, Status.UNBOUNDED):
                return status if status is Status.INFEASIBLE else self._unbounded_if_feasible(loop)
            self._kept = self._blocking
        status = loop.converge(core, gap).status
        if self.incumbent.x is None and self._unbounded.any() and status is Status.FEASIBLE:
            raise unbounded_recourse(self._unbounded)
        return status

    def _build(self) -> tuple[Problem, list[int], int]:
        program = self.program
        active = np.unique(np.concatenate([self._kept, *(s.active for s in self._subsets)]))
        self._kept = active if self._accumulate else self._kept
        self._has_all = len(active) == program.scenarios.size
        problem, copies = self._with_stage(self.fixed, program, active)
        thresholds, shares = [], program.scenarios.mass[active] / program.scenarios.size
        for subset in self._subsets:
            position = np.repeat(np.arange(len(active)), len(subset.risk.rows))
            losses = copies.place(subset.table.take(active).all_functions(), position)
            thresholds.append(problem.width)
            problem = with_tail(problem, subset.risk, losses, position, shares)
        if self._at_mean:
            mean, one = program.on(program.scenarios.mean()), np.zeros(1, dtype=np.intp)
            problem, copies = self._with_stage(problem, mean, one)
            for risk in self._at_mean:
                losses = copies.place(mean.table(risk.rows).all_functions(), one)
                problem = problem.with_rows(mean_row(risk, losses, np.ones(1)))
        return problem, thresholds, len(active)

    def _with_stage(self, problem: Problem, program: Program, scenarios: Ints) -> tuple[Problem, Copies]:
        copies = Copies(self._stage, scenarios, problem.width)
        return copies.added_to(problem, program.table(self._stage.rows).features(scenarios)), copies

    def refine(self, point: Floats, within: Problem) -> Refinement:
        cut, x, y = self._evaluate(point[: self.fixed.width], point[self._thresholds].tolist())
        changed = cut or not self._has_all
        if y is None or not self.program.core.holds(x):
            return Refinement(changed)
        cost = self.fixed.cost(np.pad(x, (0, self.fixed.width - len(x))))
        self._offer(cost, x, y)
        return Refinement(changed and not gap_closed(cost, self._last.cost, self.settings.rel_gap), x, cost)

    def _evaluate(self, point: Floats, thresholds: list[float]) -> tuple[bool, Floats, Floats | None]:
        """Solve all scenarios, and choose the next subsets if their thresholds are given.

        Says whether the point was cut off. Also gives its first stage, and its recourse if there is one.
        """
        program, x, cut = self.program, point[: self.program.core.width], False
        if self._oracle is not None:
            cuts = self._oracle(point).cuts
            cut, self.fixed = len(violated(cuts, point, tol.SIMPLEX)) > 0, self.fixed.with_rows(cuts)
        found = self._evaluator.solve(x, complete=True)
        unsolved, self._unbounded = ~np.isfinite(found.costs), found.costs == -np.inf
        if unsolved.any():
            worst = np.argsort(-np.where(unsolved, 1 + found.violations, 0), kind="stable")
            new = worst[unsolved[worst] & ~np.isin(worst, self._kept)][:_UNSOLVED_PER_ROUND]
            self._blocking = np.union1d(self._blocking, new if len(new) else np.arange(len(worst)))
            self._kept = np.union1d(self._kept, self._blocking)
            return cut, x, None
        for subset, threshold in zip(self._subsets, thresholds, strict=False):
            subset.update(*subset.table.worst_rows(x, found.y), threshold)
        exact, at_mean = with_risks(program, x, found.y), [risk.column for risk in self._at_mean]
        exact[at_mean] = x[at_mean]
        return cut, exact, found.y
