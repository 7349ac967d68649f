"""Solves a two-stage program with CVaRs by a sequence of reduced problems.

The reduced problem holds the second stage of the tail scenarios only. Every other scenario is solved on its
own, at the reduced problem's first stage. This is Algorithm 3.1, as section 3.3 applies it to recourse, in
Garcia-Bertrand and Minguez, "Iterative Scenario Based Reduction Technique for Stochastic Optimization Using
Conditional Value-at-Risk".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core import Bools, Floats, Ints, Status, gap_closed, tolerances as tol
from ...core.arrays import NO_INDICES
from ...engines import Settings
from ...engines.tree import violated_cuts
from ...program import Incumbent, Problem, Program, RecourseCopies
from ...program.check import with_exact_risks
from ...reductions.risk_rows import mean_row, with_tail
from ..benders.loop import BendersLoop, Refinement
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import convexity_guard
from ..cutting_planes.lazy_rows import with_robust_rows
from ..heuristics.expected_value import solve_expected_value_problem
from ..recourse.evaluator import RecourseEvaluator, unbounded_recourse_refusal
from ..recourse.local import RecourseOptions
from .reduced import Formulation, ReducedProblem
from .selection import Subset

# An expectation of recourse gets one Benders cut per iteration for each of this many groups of scenarios.
CUT_GROUPS = 20

# The continuous relaxation of an integer model only finds the tail, so it is solved to no finer gap.
MIN_ROOT_GAP = 1e-3

# Of the scenarios that have no optimal recourse at a point, at most this many join the reduced problem.
MAX_NEW_BLOCKING_SCENARIOS = 5


class Evaluation(NamedTuple):
    """The result of solving all scenarios at one point.

    Attributes:
        was_cut_off: Whether the point violates the Benders cuts that were added there.
        x: Its first stage. If it has a recourse, the risk columns have their true values.
        y: Each scenario's recourse, or None if some scenario has no optimal one.
    """

    was_cut_off: bool
    x: Floats
    y: Floats | None


class TwoStageTails(ReducedProblem):
    """The search over reduced problems for a program with recourse.

    Args:
        program: The program to solve.
        settings: The clock, the gap and the engines.
        subsets: The selection of each CVaR. The reduced problem holds the scenarios of all of them.
        accumulate: Start from the tail at the mean scenario's first stage, and keep the selected scenarios
            from one iteration to the next. The paper's rule starts at random and drops them.
        mean_scenario: Replace an expectation by the cost of one more copy of the second stage, with the mean
            data, as in the paper's objective (5.3). Otherwise it is exact, through the Benders cuts that the
            scenarios' solves give anyway.

    Attributes:
        guard: Checks the convexity of the rows that are cut, and says whether it is proven.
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
        self.guard = convexity_guard(program)
        self._stage = program.recourse.stage
        self._subsets = subsets
        self._accumulate = accumulate
        self._risks_at_mean = [risk for risk in program.risks if risk.is_mean and mean_scenario]
        self._evaluator = RecourseEvaluator(program, settings, RecourseOptions(convex=True))

        base = program.core
        self._oracle: BendersOracle | None = None
        if program.has_expected_recourse and not mean_scenario:
            self._oracle = BendersOracle(program, settings, self.guard, Incumbent(), CUT_GROUPS)
            base = self._oracle.master
        base = with_robust_rows(base, program, np.arange(program.scenarios.size))
        super().__init__(program, settings, base)

        # The kept scenarios are in the reduced problem whatever the subsets select. They include the blocking
        # ones, which have been infeasible or unbounded at some point.
        self._kept = NO_INDICES
        self._blocking = NO_INDICES
        self._has_all_scenarios = False
        self._is_unbounded = np.zeros(0, dtype=bool)

    def run(self, gap: float | None = None) -> Status:
        """Solve reduced problems until the bounds are within this relative gap, or that of the settings."""
        if gap is None:
            gap = self.settings.rel_gap
        program = self.program
        core = self.base
        # The cost columns are boxed too only if one of them has no cut yet.
        decision_columns = np.delete(np.arange(program.core.width), list(program.auxiliary))
        boxed = (decision_columns, np.arange(core.width))
        loop = BendersLoop(self, self.incumbent, self.settings.clock, gap, boxed)
        if self._accumulate or self._oracle is not None:
            self._start_from_mean_scenario()

        if self._accumulate and core.integer.any():
            # The relaxation finds the tail far more cheaply than integer programs would.
            root_status = loop.converge(core.relaxed(), max(gap, MIN_ROOT_GAP)).status
            if root_status is Status.INFEASIBLE:
                return root_status
            if root_status is Status.UNBOUNDED:
                return self._unbounded_if_feasible(loop)
            self._kept = self._blocking

        status = loop.converge(core, gap).status
        if self.incumbent.x is None and self._is_unbounded.any() and status is Status.FEASIBLE:
            raise unbounded_recourse_refusal(self._is_unbounded)
        return status

    def _start_from_mean_scenario(self) -> None:
        """Evaluate the mean scenario's first stage, for first cuts and, if accumulating, first tails."""
        solution = solve_expected_value_problem(self.program.relaxed(), self.settings)
        if not solution.has_point:
            return
        thresholds = None
        if self._accumulate:
            thresholds = [-math.inf] * len(self._subsets)
        self._evaluate(np.resize(solution.x, self.base.width), thresholds)

    def _formulate(self) -> Formulation:
        """Add the second stage of the selected and the kept scenarios to the base problem, and the CVaRs."""
        program = self.program
        selected = [subset.active for subset in self._subsets]
        scenarios = np.unique(np.concatenate([self._kept, *selected]))
        if self._accumulate:
            self._kept = scenarios
        self._has_all_scenarios = len(scenarios) == program.scenarios.size

        problem, copies = self._with_second_stage(self.base, program, scenarios)
        probabilities = program.scenarios.mass[scenarios] / program.scenarios.size
        threshold_columns = []
        for subset in self._subsets:
            copy_of_loss = np.repeat(np.arange(len(scenarios)), len(subset.risk.rows))
            losses = copies.place(subset.table.take(scenarios).all_functions(), copy_of_loss)
            threshold_columns.append(problem.width)
            problem = with_tail(problem, subset.risk, losses, copy_of_loss, probabilities)
        if self._risks_at_mean:
            problem = self._with_mean_scenario(problem)
        return Formulation(problem, threshold_columns, len(scenarios))

    def _with_second_stage(
        self, problem: Problem, program: Program, scenarios: Ints
    ) -> tuple[Problem, RecourseCopies]:
        """Return the problem with a copy of the second stage for each given scenario, and the copies."""
        copies = RecourseCopies(self._stage, scenarios, problem.width)
        return copies.added_to(problem, program.table(self._stage.rows).features(scenarios)), copies

    def _with_mean_scenario(self, problem: Problem) -> Problem:
        """Return the problem with the mean scenario's second stage, whose losses replace the expectations."""
        mean_program = self.program.with_scenarios(self.program.scenarios.mean())
        only_scenario = np.zeros(1, dtype=np.intp)
        problem, copies = self._with_second_stage(problem, mean_program, only_scenario)
        for risk in self._risks_at_mean:
            losses = copies.place(mean_program.table(risk.rows).all_functions(), only_scenario)
            problem = problem.with_rows(mean_row(risk, losses, np.ones(1)))
        return problem

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Solve all scenarios at a point's first stage, update the subsets, and offer it if feasible."""
        thresholds = point[self._threshold_columns].tolist()
        was_cut_off, x, y = self._evaluate(point[: self.base.width], thresholds)
        changed = was_cut_off or not self._has_all_scenarios
        if y is None or not self.program.core.satisfies_rows(x):
            return Refinement(changed)
        cost = self.base.cost(np.pad(x, (0, self.base.width - len(x))))
        self._offer(cost, x, y)
        was_exact = gap_closed(cost, self._last_solution.cost, self.settings.rel_gap)
        return Refinement(changed and not was_exact, x, cost)

    def _evaluate(self, point: Floats, thresholds: list[float] | None) -> Evaluation:
        """Solve all scenarios at a point, add its cuts, and update the subsets if given thresholds."""
        x = point[: self.program.core.width]
        was_cut_off = False
        if self._oracle is not None:
            cuts = self._oracle(point).cuts
            was_cut_off = len(violated_cuts(cuts, point, tol.SIMPLEX)) > 0
            self.base = self.base.with_rows(cuts)

        recourse = self._evaluator.solve(x, complete=True)
        self._is_unbounded = recourse.costs == -np.inf
        is_unsolved = ~np.isfinite(recourse.costs)
        if is_unsolved.any():
            self._keep_blocking_scenarios(is_unsolved, recourse.violations)
            return Evaluation(was_cut_off, x, None)

        if thresholds is not None:
            for subset, threshold in zip(self._subsets, thresholds, strict=True):
                losses, worst_rows = subset.table.max_over_rows(x, recourse.y)
                subset.update(losses, worst_rows, threshold)
        completed = with_exact_risks(self.program, x, recourse.y)
        # An expectation that the mean scenario stands for keeps its approximate value.
        columns_at_mean = [risk.column for risk in self._risks_at_mean]
        completed[columns_at_mean] = x[columns_at_mean]
        return Evaluation(was_cut_off, completed, recourse.y)

    def _keep_blocking_scenarios(self, is_unsolved: Bools, violations: Floats) -> None:
        """Keep the most violated unsolved scenarios. If all of these are kept already, keep every one."""
        worst_first = np.argsort(-np.where(is_unsolved, 1 + violations, 0), kind="stable")
        is_new = is_unsolved[worst_first] & ~np.isin(worst_first, self._kept)
        new_scenarios = worst_first[is_new][:MAX_NEW_BLOCKING_SCENARIOS]
        if not len(new_scenarios):
            new_scenarios = np.arange(len(is_unsolved))
        self._blocking = np.union1d(self._blocking, new_scenarios)
        self._kept = np.union1d(self._kept, self._blocking)
