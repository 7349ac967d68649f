"""Feasible solutions of the whole model, made from bundles that do not yet agree."""

import numpy as np

from ...core import Floats, tolerances as tol
from ...engines import Settings
from ...program import Incumbent, Program
from ...program.check import check_solution, clean_solution
from ..cutting_planes.convexity import is_convex
from ..deterministic.solving import solve
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseOptions
from .bundles import Box, Reply, Subproblems
from .consensus import Consensus

# Up to this many terms, the extensive form is solved near the bundles' first stages, to no finer gap.
MAX_NEIGHBOURHOOD_TERMS = 100_000
MIN_NEIGHBOURHOOD_GAP = 1e-4


class Heuristics:
    """Looks for feasible solutions, checks them, and offers them to the incumbent.

    Unless stated otherwise, two-dimensional arrays have the shape (scenarios, shared variables).

    Args:
        program: The whole program.
        consensus: Its shared variables.
        subproblems: Its bundles.
        settings: The clock, the gap and the engines.
        incumbent: Receives the solutions.
        is_local: Whether the program is not convex, and is searched only locally.
    """

    def __init__(
        self,
        program: Program,
        consensus: Consensus,
        subproblems: Subproblems,
        settings: Settings,
        incumbent: Incumbent,
        is_local: bool,
    ) -> None:
        self._program = program
        self._consensus = consensus
        self._subproblems = subproblems
        self._settings = settings
        self._incumbent = incumbent
        self._is_local = is_local
        self._has_integers = bool(program.columns[2].any())
        self._tried_first_stages: set[bytes] = set()
        # Convex scenarios that only the first stage ties together can be solved one by one.
        self._evaluator: RecourseEvaluator | None = None
        if program.recourse is not None and program.recourse.coupling is None and is_convex(program):
            self._evaluator = RecourseEvaluator(program, settings, RecourseOptions(convex=True))

    def nearest_first_stage(self, means: Floats) -> Floats | None:
        """Return the feasible first-stage decisions nearest to their means, or None if none are found."""
        core = self._program.core
        positions = self._consensus.stages[0].positions
        columns = self._consensus.shared[positions]
        x: Floats = np.zeros(core.width)
        x[columns] = means[0, positions]
        if not (core.is_integral(x) and core.satisfies_rows(x, tol.STRICT_FACTOR)):
            projection = core.with_distance_objective(x, np.ones(core.width))
            solution = solve(projection, self._settings, convex=not self._is_local).raise_if_stopped()
            if not solution.has_point:
                return None
            x = solution.x[: core.width]
        x = np.where(core.integer, np.round(x), x)
        return np.clip(x, core.lower, core.upper)[columns]

    def complete(self, first_stage: Floats, multipliers: Floats, penalties: Floats, means: Floats) -> None:
        """Fix the first-stage decisions, find the later stages for them, and offer the result.

        The stages of a tree are fixed one after another, from solves under the multipliers and penalties.
        """
        consensus = self._consensus
        width = self._program.core.width
        key = first_stage.round(7).tobytes()
        if key in self._tried_first_stages:
            return
        if len(consensus.stages) == 1:
            # In a tree, the same first stage may lead to another solution once the multipliers have changed.
            self._tried_first_stages.add(key)

        if self._evaluator is not None:
            x = np.zeros(width)
            x[consensus.shared] = first_stage
            self.try_first_stage(x)
            return

        fixed = self._fix_shared_stages(first_stage, multipliers, penalties, means)
        if fixed is None:
            return
        zeros = consensus.zeros()
        values = self._subproblems.values_by_scenario(self._subproblems.solve(zeros, zeros, fixed))
        if values is not None:
            self._offer(values[0], values[:, width:])

    def _fix_shared_stages(
        self, first_stage: Floats, multipliers: Floats, penalties: Floats, means: Floats
    ) -> Floats | None:
        """Return values for all shared variables that agree at each node, or None if a bundle fails.

        Each stage is fixed at the bundles' mean or, in an integer model, at a typical scenario's choice.
        """
        consensus = self._consensus
        if self._has_integers:
            penalties = consensus.zeros()  # Integer subproblems stay linear.
        fixed = np.full(means.shape, np.nan)
        fixed[:, consensus.stages[0].positions] = first_stage
        for stage in range(1, len(consensus.stages)):
            replies = self._subproblems.solve(multipliers - penalties * means, penalties, fixed)
            values = self._subproblems.values_by_scenario(replies)
            if values is None:
                return None
            values = values[:, consensus.shared]
            positions = consensus.stages[stage].positions
            if self._has_integers:
                fixed[:, positions] = consensus.most_typical(values, stage)
            else:
                fixed[:, positions] = consensus.mean(values)[:, positions]
        return fixed

    def try_first_stage(self, x: Floats) -> None:
        """Offer a point of the core with its best recourse, if the scenarios can be solved one by one."""
        if self._evaluator is None:
            return
        recourse = self._evaluator.solve(x)
        if np.isfinite(recourse.costs).all():
            self._offer(x, recourse.y)

    def search_neighbourhood(self, values: Floats) -> None:
        """Solve the extensive form near the bundles' first stages, if at least half their integers agree."""
        program = self._program
        if program.scenarios.size * program.terms_per_scenario > MAX_NEIGHBOURHOOD_TERMS:
            return
        positions = self._consensus.stages[0].positions
        is_integer = self._consensus.is_integer[positions]
        smallest = values.min(axis=0)[positions]
        largest = values.max(axis=0)[positions]
        is_free = largest - smallest > tol.INTEGRALITY
        if not is_free.any() or 2 * is_free[is_integer].sum() > is_integer.sum():
            return

        margin = (largest - smallest) / 2
        lower = np.full(values.shape, -np.inf)
        upper = np.full(values.shape, np.inf)
        lower[:, positions] = np.where(is_integer, np.round(smallest), smallest - margin)
        upper[:, positions] = np.where(is_integer, np.round(largest), largest + margin)
        self.solve_extensive((lower, upper), max(self._settings.rel_gap / 10, MIN_NEIGHBOURHOOD_GAP))

    def solve_extensive(self, box: Box | None, gap: float) -> Reply:
        """Solve all scenarios as one problem, within a box if one is given, and offer the solution."""
        reply = self._subproblems.solve_extensive(box, gap)
        if reply.values is not None:
            self._offer(reply.values[0], reply.values[:, self._program.core.width :])
        return reply

    def _offer(self, x: Floats, y: Floats) -> None:
        """Offer a first stage and each scenario's recourse to the incumbent, if they pass the recheck."""
        recourse = None if self._program.recourse is None else y.copy()
        x, recourse = clean_solution(self._program, x, recourse)
        check = check_solution(self._program, x, recourse)
        if check.is_feasible:
            self._incumbent.offer(check.cost, x, recourse)
