"""The state that the root, the heuristic and the tree share: the incumbent, and the ways to find cuts.

`CutSearch.separate_candidate` is the callback that the tree calls at each integer point.
"""

import math

import numpy as np

from ...core import Bools, Floats, Ints, SearchEnded, Status, cutoff, tolerances as tol
from ...engines import Settings
from ...engines.tree import Separation, violated_cuts
from ...program import Functions, Incumbent, Program, no_rows
from ...program.check import check_solution, clean_solution
from .cuts import CutList
from .direct import DirectSubproblem
from .lifting import CutLifter
from .master import Requirement, ScenarioMaster
from .pattern import PatternSolution, PatternSolver
from .projected import ProjectedSubproblem, subproblem_for
from .remote import RemoteSubproblems
from .subproblems import CutChoices, Subproblem

# A cut is counted on only if it is violated by this much, which the tree cannot overlook.
MIN_CUT_VIOLATION = 2.5 * tol.CUT_VIOLATION
# A separation of at most this many scenarios is not sent to the workers.
MAX_LOCAL_SCENARIOS = 8
# Cutting planes close in on a nonlinear set ever more slowly, so the patterns of candidates are solved: each
# one or, where the model has integer variables of its own, one in this many.
CANDIDATES_PER_PATTERN = 5
# With integer recourse, the search ends after this many candidates without a gain.
MAX_CANDIDATES_WITHOUT_GAIN = 15
# Integer recourse is chosen for a point that is better than the current one by this share.
TARGET_IMPROVEMENT = 0.02
# That is repeated for as long as it lowers the cost by this share.
MIN_ALTERNATION_GAIN = 1e-4


class CutSearch:
    """Keeps the best solution of a model with chance constraints, and finds cuts for points of its master.

    The tree never holds a solution that matters. Solutions are rechecked and kept here, and the tree only
    looks for points below the `cutoff`. So a tree that ends as infeasible has proven the incumbent optimal.

    Attributes:
        best: The incumbent, and the best lower bound.
        subproblems: The separation problem of each requirement.
        remote: The workers' copies of these, or None without workers.
        num_candidates: The number of the tree's integer points that have been judged.
    """

    def __init__(self, program: Program, settings: Settings, choices: CutChoices) -> None:
        self.program = program
        self.settings = settings
        self.choices = choices
        self.master = ScenarioMaster(program, settings)
        self.lifter = CutLifter(self.master)
        self.best = Incumbent()
        self.remote = RemoteSubproblems(self.master, choices, settings) if settings.workers else None
        requirements = self.master.requirements
        self.subproblems = {
            requirement: subproblem_for(self.master, requirement, choices, settings)
            for requirement in requirements
        }
        self.patterns = PatternSolver(self.master, self.subproblems, settings, choices.convex)
        self.num_candidates = 0
        self._candidates_since_pattern = 0
        self._candidates_since_gain = 0
        self._has_integer_recourse = any(
            self.master.own_integers(requirement).any() for requirement in requirements
        )
        self._has_only_switches_as_integers = not (
            self.master.has_other_integers or self._has_integer_recourse
        )
        # No bound may exceed the least master cost of the points that were cut off without a proof.
        self._min_unproven_cost = math.inf

    @property
    def cutoff(self) -> float:
        """The cost that a point must be below to improve on the incumbent by more than the gap."""
        return cutoff(self.best.cost, self.settings.rel_gap)

    def record_progress(self, bound: float = -math.inf) -> None:
        """Take in a lower bound of the master, and log the incumbent's cost and the best bound."""
        self.best.raise_bound(min(bound, self.best.cost, self._min_unproven_cost))
        self.settings.clock.record_progress(
            self.best.cost, self.best.bound, f"{self.num_candidates:,} candidates"
        )

    def offer(self, x: Floats, y: Floats | None, accept_tie: bool = False) -> bool:
        """Recheck a solution, and make it the incumbent if it is the best. Return whether it is feasible."""
        if y is not None:
            y = y.copy()  # It may be `master.y`, which goes on changing.
        x, y = clean_solution(self.program, x, y)
        check = check_solution(self.program, x, y)
        if not check.is_feasible:
            return False
        if check.cost < self.best.cost or (accept_tie and check.cost == self.best.cost):
            self.best.x = x
            self.best.y = y
            self.best.cost = check.cost
            self._candidates_since_gain = 0
            self.record_progress()
        return True

    def solve_pattern(self, point: Floats, fixed: Bools, cutoff: float = math.inf) -> PatternSolution:
        """Solve a point's pattern, and offer the solution as the incumbent.

        The arguments are those of `PatternSolver.solve`. If the solution fails the recheck, the status is
        FAILED.

        Raises:
            SearchEnded: If the pattern is unbounded, as the model then is.
        """
        scores: dict[Requirement, Floats] = {}
        for requirement, subproblem in self.subproblems.items():
            if subproblem.distances.any():
                scores[requirement] = subproblem.distances
            else:
                scores[requirement] = self.lifter.violation_scores(requirement, point)
        solution = self.patterns.solve(point, fixed, cutoff, scores)
        if solution.status is Status.UNBOUNDED:
            raise SearchEnded(Status.UNBOUNDED)
        if solution.point is not None and solution.is_complete:
            x, y = self.master.decision(solution.point)
            if not self.offer(x, y):
                return PatternSolution(Status.FAILED)
        return solution

    def pattern_cuts(self, solution: PatternSolution) -> Functions:
        """Return the rows that tell the master what the solve of a pattern has shown."""
        benders_cuts: CutList = []
        if not self.choices.euclidean:
            benders_cuts += solution.cuts
        rows = [self.lifter.add(benders_cuts)]
        if solution.point is not None:
            rows.append(self.master.tangents(solution.point, all_rows=True))
        if solution.status in (Status.OPTIMAL, Status.INFEASIBLE) and self._has_only_switches_as_integers:
            rows.append(self._combinatorial_cut(solution))
        return Functions.stack(rows)

    def _combinatorial_cut(self, solution: PatternSolution) -> Functions:
        """Return the row that forbids requiring together again all scenarios that have decided a pattern."""
        largest = max((values.max() for values in solution.sensitivities.values()), default=0.0)
        signs = np.zeros(self.master.width)
        for requirement, sensitivities in solution.sensitivities.items():
            deciding = requirement.switches[sensitivities > tol.NEGLIGIBLE_SLOPE * largest]
            signs[deciding] = 1.0 if requirement.applies_when_on else -1.0
        return Functions.affine(signs, 1 - signs.clip(min=0).sum())

    def known_cuts(self, point: Floats) -> Functions:
        """Return the violated cuts that take no subproblem: star inequalities, and the master's tangents."""
        rows = Functions.stack([self.lifter.star_inequalities(point), self.master.tangents(point)])
        return violated_cuts(rows, point, MIN_CUT_VIOLATION)

    def subproblem_cuts(self, point: Floats, thorough: bool = False) -> Functions:
        """Solve subproblems at a point, and return the violated rows. These are steps 5 to 14 of Algorithm 1.

        Args:
            point: A point of the master, which may be fractional.
            thorough: As in `Subproblem.separate`.
        """
        rows = [no_rows(self.master.width)]
        for requirement, subproblem in self.subproblems.items():
            self.settings.clock.check()
            scenarios = self._likely_violated_first(requirement, point)
            if len(scenarios):
                rows.append(self.lifter.add(self._separate(subproblem, point, scenarios, thorough)))
        rows.append(self.lifter.star_inequalities(point))
        return violated_cuts(Functions.stack(rows), point, MIN_CUT_VIOLATION)

    def _likely_violated_first(self, requirement: Requirement, point: Floats) -> Ints:
        """Return the scenarios in which a requirement applies at a point, by decreasing violation score."""
        scenarios = np.flatnonzero(requirement.applies(point))
        scores = self.lifter.violation_scores(requirement, point)
        return scenarios[np.argsort(-scores[scenarios], kind="stable")]

    def _separate(self, subproblem: Subproblem, point: Floats, scenarios: Ints, thorough: bool) -> CutList:
        """Run one subproblem on some scenarios as `choices.separate` says, here or on the workers."""
        strategy = self.choices.separate
        if strategy is None:
            all_violated = isinstance(subproblem, DirectSubproblem) or not subproblem.lifts_for_free
        else:
            all_violated = strategy == "all"
        groups = self._groups(scenarios) if strategy == "group" else [scenarios]
        is_expensive = isinstance(subproblem, ProjectedSubproblem) and len(scenarios) > MAX_LOCAL_SCENARIOS
        if self.remote is not None and is_expensive:
            return self.remote.separate(subproblem, point, groups, all_violated, thorough)
        return subproblem.separate(point, groups, all_violated, thorough)

    def _groups(self, scenarios: Ints) -> list[Ints]:
        """Group scenarios by their node after the scenario tree's first branching."""
        if self.program.recourse is None:
            return [scenarios]
        branched_stages = [labels for _, _, labels in self.program.recourse.shared_variables if labels.any()]
        if not branched_stages:
            return [scenarios]
        nodes = min(branched_stages, key=np.max)[scenarios]
        return [scenarios[nodes == node] for node in np.unique(nodes)]

    def separate_candidate(self, point: Floats) -> Separation:
        """Judge an integer point of the tree. These are steps 4 to 15 of Algorithm 1.

        If no cuts are returned, a solution at least as good as the point, up to the gap, is in hand.

        Raises:
            SearchEnded: If a search with integer recourse has stopped gaining.
        """
        self.settings.clock.check()
        cuts = no_rows(self.master.width)
        if self.master.linear.cost(point) < self.cutoff:
            self.num_candidates += 1
            self._candidates_since_gain += 1
            has_stalled = self._candidates_since_gain > MAX_CANDIDATES_WITHOUT_GAIN
            if self._has_integer_recourse and has_stalled and self.best.x is not None:
                raise SearchEnded(Status.FEASIBLE)
            cuts = self._accept_or_cut_off(point)
        self.record_progress()
        return Separation(cuts, cutoff=self.cutoff)

    def _accept_or_cut_off(self, point: Floats) -> Functions:
        """Return rows that cut off a candidate, or none once the incumbent is as good.

        The means are tried from the cheapest on: known cuts, subproblems, the pattern, and a no-good cut.
        """
        master = self.master
        cuts = self.known_cuts(point)
        if len(cuts):
            return cuts

        rounded = np.where(master.linear.integer, np.round(point), point)
        cost = master.linear.cost(point)
        cuts = violated_cuts(self.subproblem_cuts(rounded), point, MIN_CUT_VIOLATION)
        self._candidates_since_pattern += 1
        if len(cuts):
            if not self._pattern_is_due():
                return cuts
        else:
            x, y = master.decision(rounded)
            # A feasible candidate lowers the cutoff. That suffices unless the master understates its cost.
            if self.offer(x, y) and cost >= self.cutoff:
                return cuts

        self._candidates_since_pattern = 0
        if not self._has_integer_recourse:
            return self._cut_off_by_pattern(point, rounded, cuts)
        solution = self.improve_integer_recourse(rounded)
        if len(cuts) or cost >= self.cutoff:
            return cuts
        return self._no_good_cut(rounded, solution, cost)

    def _pattern_is_due(self) -> bool:
        """Whether to solve the pattern of a candidate, although there are cuts for it."""
        if self.program.is_linear:
            return False
        return self._has_only_switches_as_integers or self._candidates_since_pattern >= CANDIDATES_PER_PATTERN

    def _cut_off_by_pattern(self, point: Floats, rounded: Floats, cuts: Functions) -> Functions:
        """Solve a candidate's pattern, and return the rows that follow from it after the given cuts."""
        solution = self.solve_pattern(rounded, self.master.linear.integer, self.cutoff)
        rows = self.pattern_cuts(solution)
        if solution.point is None and not len(cuts):
            cuts = violated_cuts(self.subproblem_cuts(rounded, thorough=True), point, MIN_CUT_VIOLATION)
        cost = self.master.linear.cost(point)
        if len(cuts) or len(violated_cuts(rows, point, MIN_CUT_VIOLATION)) or cost >= self.cutoff:
            return Functions.stack([cuts, rows])
        return self._no_good_cut(rounded, solution, cost)

    def improve_integer_recourse(self, point: Floats) -> PatternSolution:
        """Choose integer recourse for a slightly better point, and solve for the rest, in turn.

        It ends when that stops gaining, and returns the last solution. The duals of that hold for its choice
        of integers alone, so they give no valid cuts.
        """
        linear = self.master.linear
        cost_signs = np.sign(linear.objective.linear.toarray()[0])
        cost_to_beat = math.inf
        while True:
            target = point - TARGET_IMPROVEMENT * cost_signs * np.abs(point) * ~linear.integer
            for requirement, subproblem in self.subproblems.items():
                if isinstance(subproblem, ProjectedSubproblem):
                    subproblem.choose_integers(target, np.flatnonzero(requirement.applies(point)))
            solution = self.solve_pattern(point, linear.integer)
            if solution.point is None or linear.cost(solution.point) > cost_to_beat:
                return solution
            point = solution.point
            cost_to_beat = cutoff(linear.cost(point), MIN_ALTERNATION_GAIN)

    def _no_good_cut(self, point: Floats, solution: PatternSolution, cost: float) -> Functions:
        """Return a row that forbids a solved pattern, as the last resort where rounding blunts the cuts.

        Args:
            point: The rounded candidate.
            solution: The solution of its pattern, with all integer variables fixed.
            cost: The candidate's cost in the master.
        """
        master = self.master
        fixed = master.linear.integer
        pattern_bound = cost
        if (master.upper - master.lower)[fixed].max(initial=0) > 1:
            # One row can forbid only binary values, so the pattern is solved again with the others free.
            fixed = master.is_switch
            solution = self.solve_pattern(point, fixed, self.cutoff)
            pattern_bound = min(self.best.bound, cost)
        if solution.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            self._min_unproven_cost = min(self._min_unproven_cost, pattern_bound)

        signs = np.where(point > master.lower, 1.0, -1.0) * (fixed & (master.lower < master.upper))
        for requirement in master.chance_requirements:
            if requirement.chance.recovery is None:
                # Switching more scenarios on is no better, so the row forbids that too.
                signs[requirement.switches] = np.maximum(signs[requirement.switches], 0.0)
        return Functions.affine(signs, 1 - signs @ point)
