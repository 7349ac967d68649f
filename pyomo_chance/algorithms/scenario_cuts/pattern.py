"""The model once it is settled which scenarios are on: a convex problem, with no switches left."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Bools, Floats, Ints, Status
from ...core.arrays import descending, sums
from ...engines import Settings, Solution
from ...program import Problem
from ..deterministic.solving import solve
from .lifting import Cuts
from .master import Requirement, ScenarioMaster
from .projection import Copied, solve_continuous
from .subproblems import Subproblem

_WHOLE = 8_000
"""Up to this many terms, all scenarios are copied at once."""
_FIRST = 5
_BINDING = 1e-4
"""A scenario with this share of the highest price is copied from the start in later patterns."""


_Masks = dict[Requirement, Bools]


@dataclass(frozen=True)
class PatternSolution:
    """A pattern's optimum, over the master's columns.

    Attributes:
        complete: Whether all scenarios that are on hold there, with the recourse in `master.y`. If
            not, a few of them already showed that the pattern is not wanted.
        cuts: With these the master finds the same optimum for the pattern.
        prices: How much each scenario of each requirement holds the objective back.
    """

    status: Status
    point: Floats | None = None
    complete: bool = False
    cuts: list[Cuts] = field(default_factory=list)
    prices: dict[Requirement, Floats] = field(default_factory=dict)


class Patterns:
    """In a large model, scenarios are copied only once the answer violates them."""

    def __init__(
        self,
        master: ScenarioMaster,
        subproblems: dict[Requirement, Subproblem],
        settings: Settings,
        convex: bool,
    ) -> None:
        self._master, self._subproblems, self._settings, self._convex = master, subproblems, settings, convex
        program = master.program
        terms = program.scenarios.size * sum(len(r.mode.rows.row) for r in master.requirements)
        self._needed = {r: np.full(program.scenarios.size, terms <= _WHOLE) for r in master.requirements}
        self._binding = {r: needed.copy() for r, needed in self._needed.items()}
        self.solves = 0

    def solve(
        self, point: Floats, fixed: Bools, cutoff: float, scores: dict[Requirement, Floats]
    ) -> PatternSolution:
        """With the point's values in the `fixed` integer columns, which include the switches.

        It starts from the scenarios that have bound other patterns, and those with the highest `scores`.
        """
        master, base = self._master, self._master.base
        lower, upper = (np.where(fixed, np.round(point), ends) for ends in (base.lower, base.upper))
        base = replace(base, lower=lower, upper=upper, integer=base.integer & ~fixed)
        active = {r: r.activity(lower) > 0.5 for r in master.requirements}
        copied = {r: on & self._binding[r] for r, on in active.items()}
        for r, on in active.items():
            copied[r][np.flatnonzero(on)[descending(scores[r][on], _FIRST)]] = True
        while True:
            self._settings.clock.check()
            parts, found = self._solve_copied(base, copied, point)
            missing = {r: np.flatnonzero(on & ~copied[r]) for r, on in active.items()}
            complete = not any(map(len, missing.values()))
            if found.status is Status.UNBOUNDED and not complete:
                for r, scenarios in missing.items():
                    copied[r][scenarios[: _FIRST + 3 * copied[r].sum()]] = True
                continue
            if not found.has_point:
                return PatternSolution(found.status, prices={r: 1.0 * chosen for r, chosen in copied.items()})
            point = found.x[: master.width].copy()
            for part in parts:
                part.store(found.x)
            if found.cost >= cutoff and found.status is Status.OPTIMAL:
                break
            if complete := not self._copy_violated(point, missing, copied, active):
                break
        if master.base.objective.terms:
            point[-1] = found.cost
        return self._priced(PatternSolution(found.status, point, complete), parts, found)

    def _copy_violated(
        self, point: Floats, missing: Mapping[Requirement, Ints], copied: _Masks, active: _Masks
    ) -> bool:
        """Mark the missing scenarios that the point is farthest from as copied. False if all of them hold."""
        any_failing = False
        for r, scenarios in ((r, s) for r, s in missing.items() if len(s)):
            self._subproblems[r].measure(point, scenarios)
            failing = scenarios[~self._master.holds(r, point)[scenarios]]
            count = _FIRST + (len(r.outer) + int(copied[r].sum())) // 2
            self._needed[r][failing[descending(self._subproblems[r].distances[failing], count)]] = True
            copied[r] |= self._needed[r] & active[r]
            any_failing |= bool(len(failing))
        return any_failing

    def _priced(self, settled: PatternSolution, parts: list[Copied], found: Solution) -> PatternSolution:
        for part in parts:
            r, (cuts, prices) = part.requirement, part.cuts(found, self._subproblems[part.requirement].scales)
            settled.cuts.append(cuts)
            settled.prices[r] = sums(part.scenarios, prices, r.table.size)
            self._binding[r] |= settled.prices[r] > _BINDING * prices.max()
        return settled

    def _solve_copied(self, problem: Problem, copied: _Masks, point: Floats) -> tuple[list[Copied], Solution]:
        parts = []
        for requirement, chosen in copied.items():
            scenarios = np.flatnonzero(chosen)
            if len(scenarios):
                outer = requirement.columns[scenarios]
                parts.append(Copied(self._master, requirement, scenarios, problem, outer, rounded=True))
                problem = parts[-1].problem
        start = np.clip(np.concatenate([point, *(p.start for p in parts)]), problem.lower, problem.upper)
        self.solves += 1
        if problem.integer.any():
            return parts, solve(problem, self._settings).unless_stopped()
        # A barrier would push a variable that no row holds far away.
        used = problem.rows.uses() | problem.objective.uses()
        problem = problem.within(np.where(used, problem.lower, start), np.where(used, problem.upper, start))
        return parts, solve_continuous(problem, self._settings, None, self._convex)
