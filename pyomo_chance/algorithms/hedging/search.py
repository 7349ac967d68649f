"""Progressive hedging, with bundles that grow when it stalls.

Rockafellar and Wets, "Scenarios and Policy Aggregation in Optimization Under Uncertainty". The penalties are
those of Watson and Woodruff, and the bound is the Lagrangian one of Gade et al.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core import Ended, Floats, Ints, Status, gap_closed, tolerances as tol, tree_gap_closed
from ...engines import Settings
from ...program import Incumbent, Program
from ...program.check import clean_answer, recheck
from ..cutting_planes.convexity import is_convex
from ..deterministic.solving import solve
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseChoices
from .bundles import Box, Bundles, Reply, Request
from .consensus import Consensus
from .hulls import Hulls

_BUNDLE_TERMS, _FEWEST_BUNDLES, _MERGED = 2000, 4, 5
"""A first bundle has about this many terms, if that leaves enough bundles. So many become one."""
_INTEGER_BUNDLE_TERMS = 8000
"""Prices bring integer programs to agree on a continuous variable slowly, so their bundles are larger."""
_NEIGHBOURHOOD_TERMS, _NEIGHBOURHOOD_GAP = 100_000, 1e-4
"""Up to this size the whole model is solved near the bundles' first stages, to no less than this gap."""
_PATIENCE, _LEAST_GAIN = 3, 0.3
"""Bundles are merged when so many looks at the bound have closed less than this share of the gap."""
_STEPS_PER_LOOK = 4
"""With a penalty in the subproblems, a bound and an answer each take solves of their own."""
_GAP_SHARES = 10
"""The subproblems may leave one such share of the gap open."""
_AGREED = 1e-5
"""Scenarios agree on a variable if they are within this share of its mean."""
_LEAST_SPREAD = 0.5
"""A variable on which all happen to agree at first gets the penalty for this spread."""


@dataclass(frozen=True)
class HedgingChoices:
    """How far it goes.

    Attributes:
        bundle: Scenarios in each subproblem. By default that grows, up to `most_terms`.
        penalty: A factor on the penalties that it chooses.
    """

    iterations: float = math.inf
    bundle: int | None = None
    penalty: float = 1.0
    most_terms: float = math.inf


def is_searched_locally(program: Program) -> bool:
    return not (program.columns[2].any() or is_convex(program))


def fits_one_bundle(program: Program) -> bool:
    return program.scenarios.size * program.terms_per_scenario <= _BUNDLE_TERMS


class ProgressiveHedging:
    """It raises the bound of `best`, and offers it each answer."""

    def __init__(
        self, program: Program, settings: Settings, best: Incumbent, choices: HedgingChoices
    ) -> None:
        self._program, self._settings, self._best, self._choices = program, settings, best, choices
        self._consensus = consensus = Consensus(program)
        self._subproblems = Bundles(program, consensus.shared, settings)
        self._is_integer, self._is_local = bool(program.columns[2].any()), is_searched_locally(program)
        self._none: Floats = 0.0 * consensus.owners
        self._prices, self._penalties, self._centre, self._tried = (
            self._none,
            self._none,
            self._none,
            set[bytes](),
        )
        self._parts: list[Ints] = []
        self._best_prices = (-math.inf, self._none)
        self.iterations, self._evaluator = 0, None
        if program.recourse is not None and program.recourse.coupling is None and is_convex(program):
            self._evaluator = RecourseEvaluator(program, settings, RecourseChoices(convex=True))

    @property
    def bundles(self) -> int:
        """The number of subproblems in the last iteration."""
        return len(self._parts)

    def run(self) -> Status:
        size, terms, choices = self._program.scenarios.size, self._program.terms_per_scenario, self._choices
        is_mixed = self._is_integer and not self._consensus.integer.all()
        bundle_terms = _INTEGER_BUNDLE_TERMS if is_mixed else _BUNDLE_TERMS
        count = min(max(size * terms // bundle_terms, _FEWEST_BUNDLES), size)
        count = count if choices.bundle is None else -(-size // choices.bundle)
        while count > 1:
            fewer = max(count // _MERGED, 1)
            may_merge = (
                choices.bundle is None and size * terms / fewer <= choices.most_terms and not self._is_local
            )
            self._parts = self._consensus.bundles(count)
            if (status := self._iterate(may_merge)) is not None:
                return status
            count = fewer
        self._parts, self.iterations = self._consensus.bundles(1), self.iterations + 1
        whole = self._solve_whole(None, self._settings.rel_gap)
        self._best.raise_bound(whole.bound)
        return whole.status

    def _solve_whole(self, box: Box | None, gap: float) -> Reply:
        (scenarios,) = self._consensus.bundles(1)
        request = replace(self._request(scenarios, self._none, self._none, box, gap), is_local=False)
        (whole,) = self._subproblems.solve([request])
        if whole.values is not None:
            self._offer(whole.values[0], whole.values[:, self._program.core.width :])
        return whole

    def _search_neighbourhood(self, values: Floats) -> None:
        """Solve the whole model in a box around the bundles' first stages, if that fixes most integers."""
        program, columns = self._program, self._consensus.stages[0][0]
        low, high, integer = values.min(axis=0), values.max(axis=0), self._consensus.integer
        is_free = (high - low > tol.INTEGRALITY)[columns]
        is_large = program.scenarios.size * program.terms_per_scenario > _NEIGHBOURHOOD_TERMS
        if is_large or not is_free.any() or 2 * is_free[integer[columns]].sum() > integer[columns].sum():
            return
        margin, lower, upper = (
            np.where(integer, 0.0, (high - low) / 2),
            self._none - np.inf,
            self._none + np.inf,
        )
        low, high = (np.where(integer, np.round(side), side) for side in (low - margin, high + margin))
        lower[:, columns], upper[:, columns] = low[columns], high[columns]
        self._solve_whole((lower, upper), max(self._settings.rel_gap / 10, _NEIGHBOURHOOD_GAP))

    def _iterate(self, may_merge: bool) -> Status | None:
        """None if it stalls, and the bundles are to be merged."""
        best, hulls, gaps = self._best, Hulls(self._consensus, self._parts), list[float]()
        self._best_prices = (-math.inf, self._prices)
        while self.iterations < self._choices.iterations:
            values = self._lagrangian(hulls)
            if not self._penalties.any():
                self._centre, self._penalties = self._consensus.mean(values), self._first_penalties(values)
            has_agreed = self._step_on_hulls(hulls, values) if self._is_integer else self._penalised_steps()
            if not gap_closed(best.cost, best.bound, self._settings.rel_gap):
                self._look_for_an_answer(values if self._is_integer and len(gaps) % 2 else None)
            is_first = not gaps and not fits_one_bundle(self._program)
            if (
                self._is_integer
                and is_first
                and not gap_closed(best.cost, best.bound, self._settings.rel_gap)
            ):
                self._search_neighbourhood(values)
            self._settings.clock.step(
                best.cost, best.bound, f"{self.iterations} iterations, {self.bundles} bundles"
            )
            if tree_gap_closed(best.cost, best.bound, self._settings.rel_gap / 1.1):
                return Status.OPTIMAL
            if has_agreed and self._is_local:
                return Status.LOCAL
            gaps.append(best.cost - best.bound)
            has_stalled = len(gaps) > _PATIENCE and not gaps[-1] < (1 - _LEAST_GAIN) * gaps[-1 - _PATIENCE]
            if may_merge and (has_stalled or has_agreed or fits_one_bundle(self._program)):
                return None
        return Status.FEASIBLE

    def _lagrangian(self, hulls: Hulls) -> Floats:
        """Solve with the prices alone. As their mean is zero at each node, that gives a bound."""
        if self._is_local and self._penalties.any():
            return self._centre
        replies = self._solve(self._prices, self._none)
        if any(reply.status is Status.INFEASIBLE for reply in replies) and not self._is_local:
            raise Ended(Status.INFEASIBLE)
        if (values := self._joined(replies)) is None:
            return self._centre
        shares = np.array([self._consensus.shares[part].sum() for part in self._parts])
        self._best.raise_bound(bound := float(shares @ [reply.bound for reply in replies] / shares.sum()))
        if bound >= self._best_prices[0] or not self._is_integer:
            self._best_prices = (bound, self._prices)
        else:  # The step was too long, so a shorter one is taken from where it began.
            self._prices, self._penalties = self._best_prices[1], self._penalties / 2
        hulls.add(values[:, self._consensus.shared], np.array([reply.cost for reply in replies]))
        return values[:, self._consensus.shared]

    def _first_penalties(self, values: Floats) -> Floats:
        """A variable's cost, over how far the scenarios disagree on it. A typical cost is one."""
        consensus, core = self._consensus, self._program.core
        slopes = np.nan_to_num(
            np.abs(core.objective.gradient(np.clip(1.0, core.lower, core.upper))), posinf=0.0
        )
        costs = np.maximum(np.append(slopes, np.zeros(len(self._program.columns[0])))[consensus.shared], 1.0)
        spreads = np.maximum(consensus.mean(np.abs(values - self._centre)), _LEAST_SPREAD)
        return self._choices.penalty * costs / (spreads + consensus.integer)

    def _update(self, values: Floats) -> bool:
        """Move the prices against each scenario's deviation. True if no deviation or move is left."""
        centre, before, self.iterations = self._consensus.mean(values), self._centre, self.iterations + 1
        self._centre, self._prices = centre, self._prices + self._penalties * (values - centre)
        return bool(
            (np.maximum(abs(values - centre), abs(centre - before)) <= _AGREED * (1 + abs(centre))).all()
        )

    def _step_on_hulls(self, hulls: Hulls, values: Floats) -> bool:
        stepped = hulls.step(self._prices, self._penalties) if values is not self._centre else None
        return self._update(values if stepped is None else stepped)

    def _penalised_steps(self) -> bool:
        for _ in range(int(min(_STEPS_PER_LOOK, self._choices.iterations - self.iterations))):
            values = self._joined(self._solve(self._prices - self._penalties * self._centre, self._penalties))
            if values is None:
                self.iterations += 1
                return False
            if self._update(values[:, self._consensus.shared]):
                return True
        return False

    def _look_for_an_answer(self, values: Floats | None) -> None:
        """Fix one stage after another: at the means, or else at what a typical scenario has chosen."""
        consensus, width, fixed = self._consensus, self._program.core.width, np.full(self._none.shape, np.nan)
        x = self._nearest_first_stage() if values is None else consensus.most_typical(values, 0)[0]
        if x is None or x.round(7).tobytes() in self._tried:
            return
        self._tried |= {x.round(7).tobytes()} if len(consensus.stages) == 1 else set()
        fixed[:, consensus.stages[0][0]], penalties = x, self._none if self._is_integer else self._penalties
        if self._evaluator is not None:
            point = np.zeros(width)
            point[consensus.shared] = x
            self.try_first_stage(point)
            return
        for stage in range(1, len(consensus.stages)):
            if (
                found := self._joined(self._solve(self._prices - penalties * self._centre, penalties, fixed))
            ) is None:
                return
            found, columns = found[:, consensus.shared], consensus.stages[stage][0]
            fixed[:, columns] = (
                consensus.most_typical(found, stage)
                if self._is_integer
                else consensus.mean(found)[:, columns]
            )
        if (found := self._joined(self._solve(self._none, self._none, fixed))) is not None:
            self._offer(found[0], found[:, width:])

    def try_first_stage(self, x: Floats) -> None:
        if self._evaluator is not None and np.isfinite((solved := self._evaluator.solve(x)).costs).all():
            self._offer(x, solved.y)

    def _nearest_first_stage(self) -> Floats | None:
        core, columns = self._program.core, self._consensus.stages[0][0]
        x: Floats = np.zeros(core.width)
        x[self._consensus.shared[columns]] = self._centre[0, columns]
        if not (core.is_whole(x) and core.holds(x, tol.STRICT)):
            found = solve(
                core.distance_from(x, np.ones(core.width)), self._settings, convex=not self._is_local
            )
            if not found.unless_stopped().has_point:
                return None
            x = found.x[: core.width]
        return np.clip(np.where(core.integer, np.round(x), x), core.lower, core.upper)[
            self._consensus.shared[columns]
        ]

    def _offer(self, x: Floats, y: Floats) -> None:
        x, recourse = clean_answer(self._program, x, y.copy() if self._program.recourse else None)
        if (check := recheck(self._program, x, recourse)).holds:
            self._best.offer(check.cost, x, recourse)

    def _request(
        self, part: Ints, slopes: Floats, curvatures: Floats, box: Box | None, gap: float
    ) -> Request:
        shares = self._consensus.shares[part, None] / self._consensus.shares[part].sum()
        given = None if box is None else (box[0][part], box[1][part])
        return Request(
            part,
            shares * slopes[part],
            shares * curvatures[part],
            given,
            gap,
            self._is_local and self.bundles > 1,
        )

    def _solve(self, slopes: Floats, curvatures: Floats, fixed: Floats | None = None) -> list[Reply]:
        gap, box = self._settings.rel_gap / _GAP_SHARES, None if fixed is None else (fixed, fixed)
        replies = self._subproblems.solve(
            [self._request(part, slopes, curvatures, box, gap) for part in self._parts]
        )
        self._settings.clock.check()
        return replies

    def _joined(self, replies: list[Reply]) -> Floats | None:
        """All variables' values in each scenario, if every bundle has an answer."""
        values = np.zeros((self._program.scenarios.size, len(self._program.columns[0])))
        for part, reply in zip(self._parts, replies, strict=True):
            if reply.values is None:
                return None
            values[part] = reply.values
        return values
