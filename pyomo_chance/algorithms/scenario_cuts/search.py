"""What the root, the heuristic and the tree share: the best answer so far, and the ways to find cuts."""

import math

import numpy as np

from ...core import Bools, Ended, Floats, Ints, Status, cutoff, tolerances as tol
from ...engines import Settings
from ...engines.scip_tree import Separation, violated
from ...program import Functions, Incumbent, Program, no_rows
from ...program.check import clean_answer, recheck
from .lifting import CutLifter
from .master import ScenarioMaster
from .pattern import Patterns, PatternSolution
from .projection import own_integers
from .remote import RemoteSubproblems
from .subproblems import CutChoices, Direct, Projected, subproblem_for

_EFFECTIVE = 2.5 * tol.VIOLATED
"""A cut is counted on only if it is violated by this much, which the tree cannot overlook."""
_BETTER, _LEAST_GAIN = 0.02, 1e-4
"""Integer recourse is chosen for a point that is better by the first share, while that gains the second."""
_SAMPLED = 8
"""At a fractional point, the number of scenarios tried where one cut serves them all."""
_PATIENCE = 15
"""With integer recourse, the search ends after this many candidates without a gain."""
_VISITS = 5
"""Cutting planes close in on a curved set ever more slowly, so its patterns are solved: each one
or, where the model has integer variables of its own, one in this many."""


class CutSearch:
    """The tree never holds an answer that matters: answers are rechecked and kept here, and the
    tree only looks for better ones.

    Attributes:
        unproven: The least master cost of the points that were passed over without a proof.
    """

    def __init__(self, program: Program, settings: Settings, choices: CutChoices) -> None:
        self.program, self.settings, self.choices = program, settings, choices
        master = self.master = ScenarioMaster(program, settings)
        self.lifter, self.best = CutLifter(master), Incumbent()
        self.remote = RemoteSubproblems(master, choices, settings) if settings.workers else None
        self.subproblems = {r: subproblem_for(master, r, choices, settings) for r in master.requirements}
        self.patterns = Patterns(master, self.subproblems, settings, choices.convex)
        self.unproven, self.candidates = math.inf, 0
        self._unsettled = self._fruitless = 0
        self._has_integer_recourse = any(own_integers(master, r).any() for r in master.requirements)

    @property
    def cutoff(self) -> float:
        return cutoff(self.best.cost, self.settings.rel_gap)

    def log(self, bound: float = -math.inf) -> None:
        self.best.raise_bound(min(bound, self.best.cost, self.unproven))
        self.settings.clock.step(self.best.cost, self.best.bound, f"{self.candidates:,} candidates")

    def offer(self, x: Floats, y: Floats | None, ties: bool = False) -> bool:
        """Keep an answer if it is the best. False if it fails the recheck."""
        x, y = clean_answer(self.program, x, None if y is None else y.copy())
        check = recheck(self.program, x, y)
        if check.holds and (check.cost < self.best.cost or (ties and check.cost == self.best.cost)):
            self.best.x, self.best.y, self.best.cost, self._fruitless = x, y, check.cost, 0
            self.log()
        return check.holds

    def settle(self, point: Floats, fixed: Bools, cutoff: float = math.inf) -> PatternSolution:
        """Solve the point's pattern with some integer variables fixed, and offer the answer."""
        scores = {
            r: s.distances if s.distances.any() else self.lifter.violation_scores(r, point)
            for r, s in self.subproblems.items()
        }
        settled = self.patterns.solve(point, fixed, cutoff, scores)
        if settled.status is Status.UNBOUNDED:
            raise Ended(Status.UNBOUNDED)
        if (
            settled.point is not None
            and settled.complete
            and not self.offer(*self.master.decision(settled.point))
        ):
            return PatternSolution(Status.FAILED)
        return settled

    def rows_of(self, settled: PatternSolution) -> Functions:
        """A solved pattern's cuts, and a row against meeting the scenarios that decided it together again."""
        master, rows = self.master, [self.lifter.add([] if self.choices.euclidean else [*settled.cuts])]
        if settled.point is not None:
            rows.append(master.tangents(settled.point, every=True))
        solved = settled.status in (Status.OPTIMAL, Status.INFEASIBLE)
        if solved and not (master.has_integers or self._has_integer_recourse):
            signs = np.zeros(master.width)
            largest = max((p.max() for p in settled.prices.values()), default=0.0)
            for requirement, prices in settled.prices.items():
                signs[requirement.switches[prices > tol.SLOPE * largest]] = 1.0 if requirement.on else -1.0
            rows.append(Functions.affine(signs, 1 - signs.clip(min=0).sum()))
        return Functions.stack(rows)

    def known_cuts(self, point: Floats) -> Functions:
        """The violated cuts that take no subproblem to find."""
        return violated(
            Functions.stack([self.lifter.stars(point), self.master.tangents(point)]), point, _EFFECTIVE
        )

    def new_cuts(self, point: Floats, fractional: bool = False, thorough: bool = False) -> Functions:
        rows = [no_rows(self.master.width)]
        for requirement, subproblem in self.subproblems.items():
            self.settings.clock.check()
            scenarios = np.flatnonzero(requirement.activity(point) > 0.5)
            strategy = self.choices.separate or ("first" if subproblem.lifts else "all")
            scores = self.lifter.violation_scores(requirement, point)
            scenarios = scenarios[np.argsort(-scores[scenarios], kind="stable")]
            if fractional and subproblem.lifts and isinstance(subproblem, Projected):
                scenarios = scenarios[:_SAMPLED]
            if len(scenarios):
                groups: list[Ints] = self._groups(scenarios) if strategy == "group" else [scenarios]
                every = strategy == "all" or (isinstance(subproblem, Direct) and not self.choices.separate)
                if self.remote and isinstance(subproblem, Projected) and len(scenarios) > _SAMPLED:
                    found = self.remote.separate(subproblem, point, groups, every, thorough)
                else:
                    found = subproblem.separate(point, groups, every, thorough)
                rows.append(self.lifter.add(found))
        return violated(Functions.stack([*rows, self.lifter.stars(point)]), point, _EFFECTIVE)

    def _groups(self, scenarios: Ints) -> list[Ints]:
        """By their node in the tree's first branching."""
        recourse = self.program.recourse
        nodes = [] if recourse is None else [labels for _, _, labels in recourse.nodes if labels.any()]
        labels = min(nodes, key=np.max)[scenarios] if nodes else 0 * scenarios
        return [scenarios[labels == label] for label in np.unique(labels)]

    def separate_candidate(self, point: Floats) -> Separation:
        """Step 4 of Algorithm 1. No cuts mean that an answer as good as this point is in hand."""
        self.settings.clock.check()
        cuts = no_rows(self.master.width)
        if self.master.linear.cost(point) < self.cutoff:
            self.candidates, self._fruitless = self.candidates + 1, self._fruitless + 1
            if self._has_integer_recourse and self._fruitless > _PATIENCE and self.best.x is not None:
                raise Ended(Status.FEASIBLE)
            cuts = self._refute(point)
        self.log()
        return Separation(cuts, cutoff=self.cutoff)

    def _refute(self, point: Floats) -> Functions:
        master, integer = self.master, self.master.linear.integer
        whole, cost = np.where(integer, np.round(point), point), master.linear.cost(point)
        if len(cuts := self.known_cuts(point)):
            return cuts
        cuts = violated(self.new_cuts(whole), point, _EFFECTIVE)
        self._unsettled += 1
        visits = _VISITS if master.has_integers or self._has_integer_recourse else 1
        if len(cuts) and (self.program.is_linear or self._unsettled < visits):
            return cuts
        if not len(cuts) and self.offer(*master.decision(whole)) and cost >= self.cutoff:
            return cuts
        if self._has_integer_recourse:
            self._unsettled, settled = 0, self.alternate(whole)
            return cuts if len(cuts) or cost >= self.cutoff else self._no_good(whole, settled, cost)
        return self._solve_pattern(point, whole, cuts)

    def _solve_pattern(self, point: Floats, whole: Floats, cuts: Functions) -> Functions:
        """Rows that cut off a candidate, from the optimum of its pattern and beside the given cuts."""
        linear = self.master.linear
        settled, self._unsettled = self.settle(whole, linear.integer, self.cutoff), 0
        cost = linear.cost(point)
        rows = self.rows_of(settled)
        if settled.point is None and not len(cuts):
            cuts = violated(self.new_cuts(whole, thorough=True), point, _EFFECTIVE)
        if len(cuts) or len(violated(rows, point, _EFFECTIVE)) or cost >= self.cutoff:
            return Functions.stack([cuts, rows])
        return self._no_good(whole, settled, cost)

    def alternate(self, point: Floats) -> PatternSolution:
        """Choose integer recourse for a point a little better than this one, solve for the rest, and repeat.
        The multipliers then hold for that choice alone, so they give no cuts."""
        slope, best = np.sign(self.master.linear.objective.linear.toarray()[0]), math.inf
        while True:
            target = point - _BETTER * slope * np.abs(point) * ~self.master.linear.integer
            for requirement, subproblem in self.subproblems.items():
                if isinstance(subproblem, Projected):
                    subproblem.choose_integers(target, np.flatnonzero(requirement.activity(point) > 0.5))
            settled = self.settle(point, self.master.linear.integer)
            if settled.point is None or self.master.linear.cost(settled.point) > best:
                return settled
            point, cost = settled.point, self.master.linear.cost(settled.point)
            best = cutoff(cost, _LEAST_GAIN)

    def _no_good(self, point: Floats, settled: PatternSolution, cost: float) -> Functions:
        """The last resort where rounding blunts the cuts: this pattern has been solved, so bar it."""
        master, fixed = self.master, self.master.linear.integer
        if (master.upper - master.lower)[fixed].max(initial=0) > 1:
            fixed = master.is_switch
            settled = self.settle(point, fixed, self.cutoff)
        if settled.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            self.unproven = min(self.unproven, self.best.bound if fixed is master.is_switch else cost, cost)
        signs = np.where(point > master.lower, 1.0, -1.0) * (fixed & (master.lower < master.upper))
        for requirement in (r for r in master.chances if r.chance.recovery is None):
            # Switching more scenarios on is no better, so those that are off need not stay so.
            signs[requirement.switches] = np.maximum(signs[requirement.switches], 0.0)
        return Functions.affine(signs, 1 - signs @ point)
