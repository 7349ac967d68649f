"""Benders cuts for integer recourse that depends only on binary first-stage variables.

A scenario's cut is that of its continuous relaxation, raised at one point by the integrality gap there. It
falls back by as much for each variable that differs from that point, so it is an integer L-shaped cut of
Laporte and Louveaux that needs no lower bound. The integer programs are solved only for points that the
relaxations cannot reject, as in Angulo, Ahmed and Dey, "Improving the Integer L-Shaped Method".
"""

import math
from dataclasses import replace

import numpy as np

from ...core import Bools, Floats, Ints, gap_closed, tolerances as tol
from ...engines import Settings
from ...program import Functions, Incumbent, Program, no_rows
from ...program.check import cost_with_recourse
from ..cutting_planes.convexity import ConvexityGuard
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseOptions, RecourseValues
from .oracle import BendersOracle

# A point's integer programs are solved in batches, as the point may be rejected after each. There is one
# batch for each so many scenarios, up to the maximum.
SCENARIOS_PER_BATCH = 8
MAX_BATCHES = 6

# A few scenarios take most of the time to prove, so at first each may leave this multiple of the model's gap.
LOOSE_GAP_FACTOR = 3


def _is_linking(program: Program) -> Bools:
    """Return which first-stage columns appear in the second stage and are not fixed."""
    assert program.recourse is not None
    core = program.core
    is_in_second_stage = np.isin(np.arange(core.width), program.recourse.stage.rows.variables())
    return is_in_second_stage & (core.lower < core.upper)


def has_binary_links(program: Program) -> bool:
    """Say whether each first-stage variable that the recourse depends on is an integer with two values."""
    core = program.core
    is_binary = core.integer & (core.upper - core.lower == 1)
    return bool(is_binary[_is_linking(program)].all())


class IntegerOracle(BendersOracle):
    """An oracle for integer recourse, which relaxes the recourse until `require_integer_recourse` is called.

    Attributes:
        evaluator: Solves the continuous relaxation of the recourse.
        exact_evaluator: Solves the integer recourse to optimality.
        loose_evaluator: Solves the integer recourse, but may leave a gap in each scenario.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        guard: ConvexityGuard,
        incumbent: Incumbent,
        num_groups: int,
    ) -> None:
        assert program.recourse is not None
        choices = RecourseOptions(convex=True, bound_unsolved=True)
        relaxed = program.with_continuous_recourse()
        super().__init__(relaxed, settings, guard, incumbent, num_groups, choices=choices)
        self._is_integer_recourse = program.recourse.stage.integer
        self._is_linking = _is_linking(program)
        self._is_relaxed = True
        # A solution within a gap would give cuts that are too high by as much.
        self.exact_evaluator = RecourseEvaluator(program, replace(settings, rel_gap=tol.GAP / 10), choices)
        loose_settings = replace(settings, rel_gap=LOOSE_GAP_FACTOR * settings.rel_gap)
        self.loose_evaluator = RecourseEvaluator(program, loose_settings, choices)

    @property
    def engine_solves(self) -> int:
        return super().engine_solves + self.exact_evaluator.engine_solves + self.loose_evaluator.engine_solves

    def require_integer_recourse(self) -> Functions:
        """Stop relaxing the recourse, and return the cached cuts, whose points must be evaluated again."""
        cached_cuts = [separation.cuts for separation in self._cache.values()]
        self._is_relaxed = False
        self._cache.clear()
        return Functions.stack([no_rows(self.master.width), *cached_cuts])

    def _solve_recourse(self, x: Floats, is_candidate: bool) -> tuple[RecourseValues | None, bool]:
        """Solve the relaxed recourse, and then the integer programs while x may be the best point."""
        assert self.evaluator is not None
        relaxed = self.evaluator.solve(x)
        if self._is_relaxed:
            return relaxed, True
        if not is_candidate or not np.isfinite(relaxed.costs).all():
            return relaxed, False

        costs = relaxed.costs.copy()
        y = relaxed.y.copy()
        batches = self._fractional_batches(y)
        while batches and not self._cannot_improve(x, costs):
            batch = batches.pop()
            exact = self.exact_evaluator.solve(x, complete=True, among=batch)
            costs[batch] = exact.costs[batch]
            y[batch] = exact.y[batch]

        # The Hamming distance from x, the number of linking variables that differ, is linear in binaries.
        is_at_upper = x > self._program.core.lower
        distance_slope = np.where(self._is_linking, np.where(is_at_upper, -1.0, 1.0), 0.0)
        is_infeasible = costs == np.inf
        if is_infeasible.any():
            # These values give the feasibility cut `1 - distance <= 0`, which excludes x alone.
            slopes = np.tile(-distance_slope, (len(costs), 1))
            return replace(relaxed, costs=costs, violations=is_infeasible.astype(float), slopes=slopes), False
        integrality_gaps = np.maximum(costs - relaxed.costs, 0.0)
        slopes = relaxed.slopes - integrality_gaps[:, None] * distance_slope
        are_costs_exact = not batches
        return replace(relaxed, costs=costs, y=y, slopes=slopes), are_costs_exact

    def _fractional_batches(self, y: Floats) -> list[Ints]:
        """Deal out into batches the scenarios whose relaxed recourse y is fractional."""
        is_fractional = np.abs(y - np.round(y))[:, self._is_integer_recourse] > tol.SIMPLEX
        scenarios = np.flatnonzero(is_fractional.any(axis=1))
        num_batches = min(math.ceil(len(scenarios) / SCENARIOS_PER_BATCH), MAX_BATCHES)
        return [scenarios[first::num_batches] for first in range(num_batches)]

    def _cannot_improve(self, x: Floats, cost_bounds: Floats) -> bool:
        """Say whether these lower bounds on the recourse costs show that x cannot beat the incumbent."""
        lower_bound = cost_with_recourse(self._program, x, cost_bounds)
        return lower_bound == np.inf or gap_closed(self.incumbent.cost, lower_bound, self._settings.rel_gap)
