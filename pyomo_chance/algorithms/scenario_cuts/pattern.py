"""Solves the model for one pattern, that is, for a fixed choice of the scenarios that are on.

What remains is a convex problem without big-M rows. Only a few scenarios bind in it, so a large model starts
with few of them, and a scenario's rows are copied in once a solution violates them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Bools, Floats, Ints, Status
from ...core.arrays import largest_indices_sorted, sum_by_label
from ...engines import Settings, Solution
from ...program import Problem
from ..deterministic.solving import solve
from .cuts import ScenarioCuts
from .master import Requirement, ScenarioMaster
from .scenario_copies import ScenarioCopies, solve_continuous
from .subproblems import Subproblem

# If the requirements have up to this many terms in all scenarios together, all scenarios are copied at once.
MAX_TERMS_TO_COPY_ALL = 8_000
# A pattern starts with this many scenarios of each requirement, and each round may add at least as many.
MIN_SCENARIOS_PER_ROUND = 5
# A scenario with more than this share of the largest sensitivity is copied from the start in later patterns.
BINDING_SHARE = 1e-4

# For each requirement, a mask over the scenarios.
ScenarioMasks = dict[Requirement, Bools]


@dataclass(frozen=True)
class PatternSolution:
    """The optimum of a pattern.

    Attributes:
        point: The solution over the master's columns, or None if there is none.
        is_complete: Whether all scenarios that are on hold there, with the recourse in `master.y`. If not,
            a few of them have already shown that the pattern cannot beat the cutoff.
        cuts: With these the master finds the same optimum for the pattern.
        sensitivities: For each requirement, how much each scenario holds the objective back. Without a
            point, it is 1 for the scenarios that were copied.
    """

    status: Status
    point: Floats | None = None
    is_complete: bool = False
    cuts: list[ScenarioCuts] = field(default_factory=list)
    sensitivities: dict[Requirement, Floats] = field(default_factory=dict)


class PatternSolver:
    """Solves patterns, and remembers from one to the next which scenarios had to be copied.

    Args:
        convex: False to trust local solves of rows that are not convex.

    Attributes:
        num_solves: The number of engine calls. A pattern can take several.
    """

    def __init__(
        self,
        master: ScenarioMaster,
        subproblems: dict[Requirement, Subproblem],
        settings: Settings,
        convex: bool,
    ) -> None:
        self._master = master
        self._subproblems = subproblems
        self._settings = settings
        self._convex = convex
        self.num_solves = 0
        num_scenarios = master.program.scenarios.size
        num_terms = num_scenarios * sum(len(requirement.mode.rows.row) for requirement in master.requirements)
        copy_all = num_terms <= MAX_TERMS_TO_COPY_ALL
        # A pattern starts with the scenarios that were binding in any earlier one. If it needs a second
        # round, that also has all those that earlier patterns had to add because they were violated.
        self._was_violated = {requirement: np.full(num_scenarios, copy_all) for requirement in subproblems}
        self._was_binding = {requirement: np.full(num_scenarios, copy_all) for requirement in subproblems}

    def solve(
        self, point: Floats, fixed: Bools, cutoff: float, scores: dict[Requirement, Floats]
    ) -> PatternSolution:
        """Solve the pattern of a point.

        Args:
            point: A point of the master.
            fixed: The integer columns that keep the point's rounded values. They include the switches.
            cutoff: The solve ends early once it is clear that the pattern costs at least this much.
            scores: For each requirement, how likely each scenario is to bind.
        """
        master = self._master
        lower = np.where(fixed, np.round(point), master.base.lower)
        upper = np.where(fixed, np.round(point), master.base.upper)
        base = replace(master.base, lower=lower, upper=upper, integer=master.base.integer & ~fixed)
        required = {requirement: requirement.applies(lower) for requirement in master.requirements}
        copied = self._first_scenarios(required, scores)

        is_complete = False
        while not is_complete:
            self._settings.clock.check()
            all_copies, solution = self._solve_with_copies(base, copied, point)
            missing = {
                requirement: np.flatnonzero(required[requirement] & ~copied[requirement])
                for requirement in copied
            }
            has_all_scenarios = not any(len(scenarios) for scenarios in missing.values())
            if solution.status is Status.UNBOUNDED and not has_all_scenarios:
                # There is no point to measure violations at, so about four times as many are simply tried.
                for requirement, scenarios in missing.items():
                    count = MIN_SCENARIOS_PER_ROUND + 3 * copied[requirement].sum()
                    copied[requirement][scenarios[:count]] = True
                continue
            if not solution.has_point:
                involved = {requirement: mask.astype(float) for requirement, mask in copied.items()}
                return PatternSolution(solution.status, sensitivities=involved)

            point = solution.x[: master.width].copy()
            for copies in all_copies:
                copies.store_recourse(solution.x)
            if solution.cost >= cutoff and solution.status is Status.OPTIMAL:
                is_complete = has_all_scenarios
                break
            is_complete = not self._copy_violated(point, missing, copied, required)

        if master.base.objective.nonlinear_terms:
            point[-1] = solution.cost  # The last column stands for a nonlinear objective.
        cuts, sensitivities = self._read_duals(all_copies, solution)
        return PatternSolution(solution.status, point, is_complete, cuts, sensitivities)

    def _first_scenarios(self, required: ScenarioMasks, scores: dict[Requirement, Floats]) -> ScenarioMasks:
        """Choose the required scenarios that were binding in other patterns, or have the highest scores."""
        chosen = {}
        for requirement, is_required in required.items():
            highest = largest_indices_sorted(scores[requirement][is_required], MIN_SCENARIOS_PER_ROUND)
            chosen[requirement] = is_required & self._was_binding[requirement]
            chosen[requirement][np.flatnonzero(is_required)[highest]] = True
        return chosen

    def _solve_with_copies(
        self, problem: Problem, copied: ScenarioMasks, point: Floats
    ) -> tuple[list[ScenarioCopies], Solution]:
        """Add the rows of the copied scenarios to a problem, and solve it."""
        all_copies = []
        for requirement, is_copied in copied.items():
            scenarios = np.flatnonzero(is_copied)
            if len(scenarios):
                columns = requirement.linking_columns[scenarios]
                copies = ScenarioCopies(
                    self._master, requirement, scenarios, problem, columns, fix_integers=True
                )
                all_copies.append(copies)
                problem = copies.problem
        self.num_solves += 1
        if problem.integer.any():
            return all_copies, solve(problem, self._settings).raise_if_stopped()

        # A barrier method would push a variable that nothing uses far away, so it keeps its current value.
        current = np.concatenate([point, *(copies.start for copies in all_copies)])
        current = np.clip(current, problem.lower, problem.upper)
        is_used = problem.rows.used_columns() | problem.objective.used_columns()
        lower = np.where(is_used, problem.lower, current)
        upper = np.where(is_used, problem.upper, current)
        solution = solve_continuous(
            problem.with_bounds(lower, upper), self._settings, start=None, convex=self._convex
        )
        return all_copies, solution

    def _copy_violated(
        self,
        point: Floats,
        missing: Mapping[Requirement, Ints],
        copied: ScenarioMasks,
        required: ScenarioMasks,
    ) -> bool:
        """Mark as copied the missing scenarios that the point is farthest from. Return False if all hold."""
        any_violated = False
        for requirement, scenarios in missing.items():
            if not len(scenarios):
                continue
            subproblem = self._subproblems[requirement]
            subproblem.update_distances(point, scenarios)
            violated = scenarios[~self._master.holds(requirement, point)[scenarios]]
            num_copied = int(copied[requirement].sum())
            count = MIN_SCENARIOS_PER_ROUND + (len(requirement.linking_variables) + num_copied) // 2
            farthest = violated[largest_indices_sorted(subproblem.distances[violated], count)]
            self._was_violated[requirement][farthest] = True
            copied[requirement] |= self._was_violated[requirement] & required[requirement]
            if len(violated):
                any_violated = True
        return any_violated

    def _read_duals(
        self, all_copies: list[ScenarioCopies], solution: Solution
    ) -> tuple[list[ScenarioCuts], dict[Requirement, Floats]]:
        """Return a solution's cuts and sensitivities, and remember which scenarios are binding."""
        all_cuts = []
        sensitivities = {}
        for copies in all_copies:
            requirement = copies.requirement
            cuts, by_copy = copies.benders_cuts(solution, self._subproblems[requirement].scales)
            all_cuts.append(cuts)
            sensitivities[requirement] = sum_by_label(copies.scenarios, by_copy, requirement.table.size)
            self._was_binding[requirement] |= sensitivities[requirement] > BINDING_SHARE * by_copy.max()
        return all_cuts, sensitivities
