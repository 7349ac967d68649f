"""The subproblems of Benders decomposition: solve them all at an x, and turn their duals into cuts.

Equations are numbered as in chapter 2 of Kudela's thesis.
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Ended, Floats, Status, tolerances as tol
from ...core.arrays import descending, unit_vector
from ...engines import Settings
from ...engines.scip_tree import Separation
from ...program import Functions, Incumbent, Program, Risk, no_rows
from ...program.curvature import inner_point
from ...reductions.risk_rows import tail_mean
from ..cutting_planes.convexity import ConvexityGuard
from ..cutting_planes.lazy_rows import holds_everywhere, violated_rows
from ..cutting_planes.outer_approximation import safe_tangents
from ..deterministic.solving import solve
from ..recourse.evaluator import RecourseEvaluator, unbounded_recourse
from ..recourse.local import RecourseChoices, RecourseValues
from ..recourse.parts import Parts
from .strengthening import STEEP, CutStrengthener

_FEASIBILITY_CUTS, _FEASIBILITY_CANDIDATES = 20, 500
_REMEMBERED_POINTS = 200


class BendersOracle:
    """Cuts for the `master`, which is the core plus a column for each share of the expected recourse cost.

    Args:
        groups: The number of groups of consecutive scenarios, each of which gets its own share.
        parts: If given, each group's share is split further among these independent parts of the stage.

    Attributes:
        incumbent: It is offered every feasible point that the oracle is asked about.
        weights: For each group, the probabilities of its scenarios.
        gives_tangents: Set this if cuts must not be strengthened beside a big-M.
        decisions: Which of the master's columns are variables of the user's.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        guard: ConvexityGuard | None,
        incumbent: Incumbent,
        groups: int = 1,
        parts: Parts | None = None,
        choices: RecourseChoices | None = None,
    ) -> None:
        self._program, self._settings, self._guard, self.incumbent = program, settings, guard, incumbent
        size = program.scenarios.size
        groups = min(groups, size)
        labels, self._by_parts = np.arange(size) * groups // size, parts is not None
        self.shares = groups * (parts.count if parts else 1) if program.has_expected_recourse else 0
        self.weights = sp.csr_array((program.scenarios.mass / size, (labels, np.arange(size))))
        self.evaluator = None
        if program.recourse is not None:
            choices = choices or RecourseChoices(convex=True, perspective=True)
            self.evaluator = RecourseEvaluator(program, settings, choices, parts, labels)
        self.master = program.core.with_columns(self.shares, -np.inf, np.inf)
        by_groups = self.weights if self.shares and parts is None else None
        self._strengthened, self.gives_tangents = CutStrengthener(program, self.master, by_groups), False
        self.decisions = np.arange(self.master.width) < program.core.width
        self.decisions[list(program.auxiliary)] = False
        self.evaluations, self._seen, self._inputs = 0, dict[bytes, Separation](), ~program.is_risk

    @property
    def effort(self) -> int:
        """Engine solves per evaluation so far."""
        return self.engine_solves // max(self.evaluations, 1)

    @property
    def engine_solves(self) -> int:
        return 0 if self.evaluator is None else self.evaluator.engine_solves

    def __call__(self, point: Floats) -> Separation:
        self._settings.clock.check()
        core = self._program.core
        x, whole = point[: core.width], core.is_whole(point)
        x = np.where(core.integer & whole, np.round(x), x)
        key = (x[self._inputs] + 0.0).tobytes()
        if key not in self._seen:
            if len(self._seen) > _REMEMBERED_POINTS:
                self._seen.pop(next(iter(self._seen)))
            found = self._evaluate(x, whole)
            self._seen[key] = (
                found if self.gives_tangents else replace(found, cuts=self._strengthened(found.cuts))
            )
        return self._seen[key]

    def _evaluate(self, x: Floats, whole: bool) -> Separation:
        self.evaluations += 1
        program, width = self._program, self.master.width
        anchor = inner_point(program.core.lower, program.core.upper)
        cuts = [safe_tangents(rows, x, anchor) for rows in violated_rows(program, self._guard, x)]
        holds, point = not cuts or holds_everywhere(program, x), np.pad(x, (0, self.shares))
        found, is_true = self._recourse(x, whole and holds)
        if (
            found is not None
            and np.isnan(found.slopes.sum())
            and np.isnan(found.slopes[~np.isnan(found.costs)]).any()
        ):
            raise Ended(Status.FAILED)
        if found is not None and found.infeasible.any():
            return Separation(Functions.stack([*cuts, _feasibility_cuts(x, found)]).widen(width))
        if found is not None:
            cuts.append(self._optimality_cuts(point, found))
        cuts += [self._risk_cut(risk, point, found) for risk in program.risks]
        cost = self.master.cost(point)
        if holds and whole and is_true and cost < self.incumbent.cost and self.master.holds(point):
            self.incumbent.offer(cost, point, None if found is None else found.y)
        return Separation(Functions.stack([no_rows(width), *cuts]), point if holds else None)

    def _recourse(self, x: Floats, is_candidate: bool) -> tuple[RecourseValues | None, bool]:
        """The costs and slopes for the cuts, and whether these costs are the true ones."""
        return None if self.evaluator is None else self.evaluator.solve(x), True

    def _optimality_cuts(self, point: Floats, found: RecourseValues) -> Functions:
        """(2.3.7), or (2.5.6) for several shares. It also sets these columns of the point."""
        n = self._program.core.width
        if np.isnan(found.costs).any():
            raise Ended(Status.FAILED)
        if (found.costs == -np.inf).any():
            self._settle_unbounded(found.costs == -np.inf)
        if not self.shares:
            return no_rows(n)
        if self._by_parts:
            point[n:], slopes = found.parts[:, 0], found.parts[:, 1:]
        else:
            point[n:], slopes = self.weights @ found.costs, self.weights @ found.slopes
        return _planes(point[:n], point[n:], slopes).minus_columns(n + np.arange(self.shares))

    def _settle_unbounded(self, unbounded: Bools) -> NoReturn:
        """Some recourse costs fall without limit. If the objective follows them, all hangs on feasibility."""
        program, problem = self._program, self._program.core.with_costs(0.0)
        counts = unbounded.all() or (self.shares and program.scenarios.mass[unbounded].any())
        if not counts or (problem.rows.uses() & program.is_risk).any():
            raise unbounded_recourse(unbounded)
        while (point := solve(problem, self._settings)).has_point:
            assert self.evaluator is not None
            x, found = point.x, self.evaluator.solve(point.x)
            cuts = [] if holds_everywhere(program, x) else violated_rows(program, self._guard, x)
            cuts += [_feasibility_cuts(x, found)] if found.infeasible.any() else []
            if not cuts:
                raise Ended(Status.UNBOUNDED)
            problem = problem.with_rows(Functions.stack(cuts))
        raise Ended(point.status)

    def _risk_cut(self, risk: Risk, point: Floats, found: RecourseValues | None) -> Functions:
        """The row `risk measure <= its column`, tangent at the point. It also sets that column in it."""
        x, table = point[: self._program.core.width], self._program.table(risk.rest or risk.rows)
        losses, rows = table.worst_rows(x)
        losses = losses + risk.multiple * found.costs if found is not None and risk.multiple else losses
        tail, weights = risk.measure.weights(self._program.scenarios, losses)
        point[risk.column] = weights @ losses[tail]
        slope, constant = -unit_vector(len(point), risk.column), 0.0
        if len(table.rows.row):
            tangent = tail_mean(table, tail, weights, rows[tail]).tangents(x)
            slope[: tangent.width] += tangent.linear.toarray()[0]
            constant += tangent.constant[0]
        if risk.multiple and risk.is_mean:
            slope[len(x) :] = risk.multiple
        elif risk.multiple and found is not None:
            own = risk.multiple * significant(weights @ found.slopes[tail])
            slope[: len(x)] += own
            constant += risk.multiple * weights @ found.costs[tail] - own @ x
        return Functions.affine(risk.direction * slope, risk.direction * constant)


def _feasibility_cuts(x: Floats, found: RecourseValues) -> Functions:
    """(2.3.5), for the worst scenario in each of the directions that are most violated."""
    count = min(int(found.infeasible.sum()), _FEASIBILITY_CANDIDATES)
    worst = descending(np.where(found.infeasible, found.violations, -np.inf), count)
    if not np.isfinite(found.violations[worst]).all():
        raise Ended(Status.INFEASIBLE)
    _, first = np.unique(np.round(found.slopes[worst] / tol.INTERIOR), axis=0, return_index=True)
    worst = worst[np.sort(first)[:_FEASIBILITY_CUTS]]
    return _planes(x, found.violations[worst], found.slopes[worst])


def _planes(x: Floats, values: Floats, slopes: Floats) -> Functions:
    """Affine functions with these values and slopes at x."""
    slopes = significant(slopes)
    return Functions.affine(slopes, values - slopes @ x)


def significant(slopes: Floats) -> Floats:
    """The slopes without those that are only rounding."""
    noise = tol.INTERIOR * np.minimum(np.abs(slopes).max(axis=-1, keepdims=True, initial=0.0), STEEP)
    return np.where(np.abs(slopes) > noise, slopes, 0.0)
