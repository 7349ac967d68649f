"""Cuts for integer recourse, where the recourse sees only binary first-stage variables.

A scenario's cut is that of its relaxation, raised at one point by the integrality gap there. It falls back
by as much for each variable that differs, so it is an integer L-shaped cut of Laporte and Louveaux that
needs no lower bound. The integer programs are solved only for points that the relaxations cannot reject,
as in Angulo, Ahmed and Dey, "Improving the Integer L-Shaped Method".
"""

from dataclasses import replace

import numpy as np

from ...core import Bools, Floats, gap_closed, tolerances as tol
from ...engines import Settings
from ...program import Functions, Incumbent, Program, no_rows
from ...program.check import cost_with_recourse
from ..cutting_planes.convexity import ConvexityGuard
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseChoices, RecourseValues
from .oracle import BendersOracle

_ROUNDS, _LEAST_PER_ROUND = 6, 8
"""The integer programs are solved in so many rounds, after each of which the point may be given up."""
_LOOSENESS = 3
"""A few scenarios take most of the time to prove, so at first each may leave this multiple of the gap."""


def linking_columns(program: Program) -> Bools:
    """The first-stage variables that the recourse sees, and that are not fixed."""
    assert program.recourse is not None
    core = program.core
    return np.isin(np.arange(core.width), program.recourse.stage.rows.variables()) & (core.lower < core.upper)


def has_binary_links(program: Program) -> bool:
    core = program.core
    return bool((core.integer & (core.upper - core.lower == 1))[linking_columns(program)].all())


class IntegerOracle(BendersOracle):
    """Until `demand_integers` is called, it stands for the model with continuous recourse.

    Attributes:
        exact, loose: The evaluators of the integer recourse. The second may leave gaps.
    """

    def __init__(
        self, program: Program, settings: Settings, guard: ConvexityGuard, incumbent: Incumbent, groups: int
    ) -> None:
        choices = RecourseChoices(convex=True, estimates=True)
        super().__init__(
            program.with_continuous_recourse(), settings, guard, incumbent, groups, None, choices
        )
        assert program.recourse is not None
        self._integer, self._links = program.recourse.stage.integer, linking_columns(program)
        # An answer within a gap would give cuts that are too high by as much.
        self.exact = RecourseEvaluator(program, replace(settings, rel_gap=tol.GAP / 10), choices)
        loose = replace(settings, rel_gap=_LOOSENESS * settings.rel_gap)
        self.loose, self._is_exact = RecourseEvaluator(program, loose, choices), False

    @property
    def engine_solves(self) -> int:
        return super().engine_solves + self.exact.engine_solves + self.loose.engine_solves

    def demand_integers(self) -> Functions:
        """Gives the cuts at the points that it remembers, as these must now be judged again."""
        cuts = Functions.stack([no_rows(self.master.width), *(found.cuts for found in self._seen.values())])
        self._is_exact = True
        self._seen.clear()
        return cuts

    def _recourse(self, x: Floats, is_candidate: bool) -> tuple[RecourseValues | None, bool]:
        found, _ = super()._recourse(x, is_candidate)
        assert found is not None
        if not (self._is_exact and is_candidate and np.isfinite(found.costs).all()):
            return found, not self._is_exact
        costs, y = found.costs.copy(), found.y.copy()
        fractional = np.flatnonzero((np.abs(y - np.round(y))[:, self._integer] > tol.SIMPLEX).any(axis=1))
        rounds = min(-(-len(fractional) // _LEAST_PER_ROUND), _ROUNDS)
        waiting = [fractional[k::rounds] for k in range(rounds)]
        while waiting and not self._is_hopeless(x, costs):
            solved = self.exact.solve(x, complete=True, among=(among := waiting.pop()))
            costs[among], y[among] = solved.costs[among], solved.y[among]
        # This is the slope of the number of linking variables that differ from x.
        away = np.where(self._links, np.where(x > self._program.core.lower, -1.0, 1.0), 0.0)
        if (infeasible := costs == np.inf).any():
            slopes = np.tile(-away, (len(costs), 1))
            return replace(found, costs=costs, violations=1.0 * infeasible, slopes=slopes), False
        slopes = found.slopes - np.maximum(costs - found.costs, 0.0)[:, None] * away
        return replace(found, costs=costs, y=y, slopes=slopes), not waiting

    def _is_hopeless(self, x: Floats, costs: Floats) -> bool:
        """Whether these lower bounds on the costs already show that x is no real gain."""
        cost = cost_with_recourse(self._program, x, costs)
        return cost == np.inf or gap_closed(self.incumbent.cost, cost, self._settings.rel_gap)
