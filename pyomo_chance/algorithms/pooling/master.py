"""The master problem of pooling: the deterministic rows, and the scenario rows that were pooled so far.

This is the relaxed problem (4.3.1) of Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex
Optimization", with one more column s for the case that the kept scenarios cannot all hold:

    minimise cost(x)  subject to the deterministic rows, and  g_i(x) - scale_i * s <= 0  for the pooled i.

Normally s is fixed at zero. If that is infeasible, the problem becomes *elastic*: s is freed and minimised
in place of the cost, until discarding has brought it back to zero.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints, NotConvexError, SearchEnded, Status, tolerances as tol
from ...core.arrays import NO_INDICES, unit_vector
from ...engines import Settings, Solution
from ...program import Functions, Program
from ..cutting_planes.convexity import ConvexityGuard, nonconvexity_refusal
from ..cutting_planes.cut_pool import CutPool
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import open_session
from .constraint import SampledConstraint

# A pooled row is dropped after it has been slack for this many solves.
MAX_SLACK_SOLVES = 4
# A cost near zero is resolved as if it were this share of the objective's largest coefficient.
MIN_COST_SCALE = 1e-3


@dataclass(frozen=True)
class Point:
    """A solution of the master problem.

    Attributes:
        x: The variables' values.
        cost: The objective, which is minimised. It is infinite if the point is infeasible or only a guess.
        infeasibility: Zero, unless the kept scenarios cannot all hold. Then it is their largest scaled
            violation, which x minimises.
        cost_resolution: The smallest change of the cost that is more than rounding.
    """

    x: Floats
    cost: float = np.inf
    infeasibility: float = 0.0
    cost_resolution: float = 0.0

    def gain_over(self, other: Point) -> float:
        """Return how much lower the cost is than another point's, or zero if they differ only by rounding.

        If either point is infeasible, their infeasibilities are compared instead.
        """
        if self.infeasibility or other.infeasibility:
            gain = other.infeasibility - self.infeasibility
            resolution = 10 * tol.RELATIVE * other.infeasibility
        else:
            gain = other.cost - self.cost
            resolution = self.cost_resolution
        return gain if abs(gain) > resolution else 0.0

    def is_better_than(self, other: Point) -> bool:
        return self.gain_over(other) > 0


class PooledRows(NamedTuple):
    """Some rows of the master: entry i is the constraint's row `rows[i]` in scenario `scenarios[i]`."""

    scenarios: Ints
    rows: Ints
    duals: Floats
    values: Floats


class _Members(NamedTuple):
    """The pooled rows of one constraint, with their positions among all pooled rows."""

    positions: Ints
    scenarios: Ints
    rows: Ints


class MasterProblem:
    """Keeps the master problem in an engine, so that each solve starts warm.

    When a scenario is discarded its rows stay in the engine and are only switched off, as it may come back.

    Args:
        program: Gives the deterministic rows and the objective.
        constraints: The random constraints. Methods name them by their position in this sequence.
        settings: The clock and the engines.
        guard: Checks that each nonlinear row is convex.
        linearize: Whether nonlinear rows are replaced by cutting planes (section 4.3.3 of the thesis).

    Attributes:
        box: Artificial bounds for as long as the pooled rows leave the problem unbounded.
        num_solves: How often the problem was solved.
        is_proven: Whether the engine has proven the last solution optimal.
        bound: The last solve's lower bound on the cost or, if the problem is elastic, on the infeasibility.
        unfinished_x: The incumbent of a solve that was cut short.
    """

    def __init__(
        self,
        program: Program,
        constraints: Sequence[SampledConstraint],
        settings: Settings,
        guard: ConvexityGuard,
        linearize: bool,
    ) -> None:
        self._program = program
        self._constraints = constraints
        self._guard = guard

        core = program.core.with_columns(1, 0.0, 0.0)  # The last column is the infeasibility s.
        self._core = core
        self._session = open_session(
            core, settings, linear=program.is_linear, cuts=linearize, checked=not program.uncertain_chances
        )
        self.box = SearchBox(np.arange(core.width - 1))
        self._infeasibility_objective = Functions.affine(unit_vector(core.width, core.width - 1))
        largest_coefficient = float(np.abs(core.objective.linear.data).max(initial=tol.SIMPLEX))
        self._min_cost_scale = MIN_COST_SCALE * largest_coefficient
        self._is_elastic = False

        # The rows of all constraints are numbered in one sequence, in which each constraint starts at its
        # offset. The key of a pooled row is `scenario * offsets[-1] + offsets[constraint] + row`.
        self._offsets = np.cumsum([0, *(len(constraint.table.rows) for constraint in constraints)])
        self._pooled = CutPool(self._session, len(core.rows))
        self._is_switched_on = np.zeros(0, dtype=bool)
        self._cached_members: list[_Members] = []

        self._last_solution = Solution(Status.FAILED)
        self.num_solves = 0
        self.is_proven = True
        self.bound = -np.inf
        self.unfinished_x: Floats | None = None

    # Adding and dropping rows.

    def add_scenario_rows(self, chosen: Mapping[int, tuple[Ints, Ints]]) -> bool:
        """Pool some rows, and return whether any of them was new.

        Args:
            chosen: By constraint, an array of scenarios and an equally long array of rows.
        """
        offsets = self._offsets
        keys = [scenarios * offsets[-1] + offsets[i] + rows for i, (scenarios, rows) in chosen.items()]
        all_keys = np.concatenate([NO_INDICES, *keys])
        missing = self._pooled.missing(all_keys)
        if not len(missing):
            return False

        starts_in_keys = np.cumsum([0, *map(len, keys)])
        starts_in_missing = np.searchsorted(missing, starts_in_keys)
        functions = []
        scales = []
        for k, (index, (scenarios, rows)) in enumerate(chosen.items()):
            new = missing[starts_in_missing[k] : starts_in_missing[k + 1]] - starts_in_keys[k]
            if len(new):
                constraint = self._constraints[index]
                functions.append(self._convex_functions(constraint, scenarios[new], rows[new]))
                scales.append(constraint.infeasibility_scale[rows[new]])
        width = self._core.width
        elastic_rows = Functions.stack(functions).plus_column(width - 1, -np.concatenate(scales), width)
        self._add(elastic_rows, all_keys[missing], permanent=False)
        return True

    def _convex_functions(self, constraint: SampledConstraint, scenarios: Ints, rows: Ints) -> Functions:
        """Return row `rows[i]` in scenario `scenarios[i]` for each i, after checking their convexity."""
        functions = constraint.table.functions(scenarios, rows)
        if functions.nonlinear_terms:
            self._guard.check(functions, [constraint.table.rows.names[row] for row in rows])
        return functions

    def add_cuts(self, cuts: Functions) -> None:
        """Add rows that belong to no scenario. They are never dropped."""
        self._add(cuts.widen(self._core.width), keys=-1, permanent=True)

    def _add(self, rows: Functions, keys: Ints | int, permanent: bool) -> None:
        self._pooled.add(rows, keys, permanent)
        self._is_switched_on = np.concatenate([self._is_switched_on, np.ones(len(rows), dtype=bool)])
        self._cached_members = []

    def drop_slack_rows(self) -> None:
        """Drop the rows that have long been slack, and those that have been off for more than one solve."""
        dropped = self._pooled.purge(np.where(self._is_switched_on, MAX_SLACK_SOLVES, 1.0))
        if len(dropped):
            self._is_switched_on = np.delete(self._is_switched_on, dropped)
            self._last_solution = Solution(Status.FAILED)  # Its duals no longer line up with the rows.
            self._cached_members = []

    # Reading the last solution.

    def pooled_rows(self, index: int) -> PooledRows:
        """Return the rows of one constraint that were switched on in the last solve."""
        positions, scenarios, rows = self._members()[index]
        solution = self._last_solution
        engine_rows = self._pooled.first + positions
        # Rows that were added after the last solve have no dual yet.
        was_solved = self._is_switched_on[positions] & (engine_rows < len(solution.duals))
        engine_rows = engine_rows[was_solved]
        return PooledRows(
            scenarios[was_solved], rows[was_solved], solution.duals[engine_rows], solution.values[engine_rows]
        )

    @property
    def core_duals(self) -> Floats:
        """The duals of the deterministic rows in the last solve."""
        return self._last_solution.duals[: self._pooled.first]

    def _members(self) -> list[_Members]:
        """Return the pooled rows of each constraint. They are decoded from the keys once for each change."""
        if self._cached_members or not self._constraints:
            return self._cached_members
        keys = self._pooled.keys
        offsets = self._offsets
        scenarios, row_numbers = np.divmod(keys, offsets[-1])
        owners = np.where(keys < 0, -1, np.searchsorted(offsets, row_numbers, side="right") - 1)
        by_owner = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[by_owner], np.arange(len(offsets))).tolist()
        members = []
        for index, (start, end) in enumerate(pairwise(starts)):
            positions = by_owner[start:end]
            members.append(_Members(positions, scenarios[positions], row_numbers[positions] - offsets[index]))
        self._cached_members = members
        return members

    # Solving.

    def solve(self) -> Point:
        """Solve with the pooled rows of the kept scenarios.

        Raises:
            SearchEnded: If there is no solution, not even of the elastic problem.
            StopSolve: If the time is up.
        """
        self._switch_rows_of_discards()
        solution = self._run_engine()
        if self._is_elastic and solution.has_point and solution.x[-1] <= tol.SIMPLEX:
            self._set_elastic(False)
            solution = self._run_engine()
        if not self._is_elastic and solution.status in (Status.INFEASIBLE, Status.FAILED):
            self._set_elastic(True)
            solution = self._run_engine()

        if solution.status is Status.STOPPED and solution.has_point:
            self.unfinished_x = solution.x[:-1]
        if not solution.raise_if_stopped().has_point:
            raise SearchEnded(solution.status)
        self._last_solution = self._pooled.age_by_duals(solution)
        self.is_proven = solution.status is Status.OPTIMAL
        self.bound = solution.bound
        return self._as_point(solution)

    def _as_point(self, solution: Solution) -> Point:
        x = solution.x[:-1]
        cost_scale = abs(solution.cost - self._core.objective.constant[0]) + self._min_cost_scale
        resolution = 2 * tol.RELATIVE * cost_scale
        if self._is_elastic:
            infeasibility = max(float(solution.x[-1]), tol.SIMPLEX)
            return Point(x, infeasibility=infeasibility, cost_resolution=resolution)
        return Point(x, solution.cost, cost_resolution=resolution)

    def _switch_rows_of_discards(self) -> None:
        """Switch off the rows of discarded scenarios, and switch on those of the ones taken back."""
        is_on = self._is_switched_on.copy()
        for constraint, members in zip(self._constraints, self._members(), strict=True):
            is_on[members.positions] = constraint.kept[members.scenarios]
        changed = np.flatnonzero(is_on != self._is_switched_on)
        if len(changed):
            upper_bounds = np.where(is_on[changed], 0.0, np.inf)
            self._session.set_row_bounds(self._pooled.first + changed, -np.inf, upper_bounds)
            self._is_switched_on = is_on

    def _set_elastic(self, is_elastic: bool) -> None:
        """Change to minimising the infeasibility, or back to minimising the cost."""
        core = self._core
        self._is_elastic = is_elastic
        if is_elastic:
            self._session.set_bounds(core.lower, np.append(core.upper[:-1], np.inf))
            self._session.set_objective(self._infeasibility_objective)
        else:
            self._session.set_bounds(core.lower, np.append(core.upper[:-1], 0.0))
            self._session.set_objective(core.objective)

    def _run_engine(self) -> Solution:
        self.num_solves += 1
        try:
            return self.box.solve(self._session)
        except NotConvexError as error:
            name = None if error.row is None else self._row_names()[error.row]
            raise nonconvexity_refusal(self._program, name) from None

    def _row_names(self) -> list[str]:
        """Return the name of the model's constraint for each row in the engine."""
        random_names = [name for constraint in self._constraints for name in constraint.table.rows.names]
        names = list(self._program.row_names)
        if random_names:
            names.extend(random_names[key % len(random_names)] for key in self._pooled.keys)
        return names
