"""The root node: cuts on the master's linear relaxation, smaller big-M values, and the start of the tree."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core import Floats, SearchEnded, Status, tolerances as tol
from ...core.arrays import largest_indices_sorted
from ...engines import Solution
from ...engines.linear import LinearSession
from ...engines.lp import open_linear
from ...engines.tree import Separation, TreeOptions, violated_cuts
from ...program import Functions, no_rows
from ...program.curvature import inner_point
from ..bounds.big_m import big_m_rows, row_maximum
from ..cutting_planes.search_box import SearchBox
from ..deterministic.lazy_tree import solve_with_lazy_cuts
from .cuts import CutFamily, CutList, ScenarioCuts
from .direct import DirectSubproblem
from .master import MissingBound
from .projected import ProjectedSubproblem
from .search import CutSearch

# Cutting at the root ends when this many rounds have raised the bound by less than this share.
STALL_ROUNDS = 8
MIN_BOUND_GAIN = 1e-3
# A pass of big-M tightening solves one linear program for each of at most this many rows of a requirement.
MAX_TIGHTENED_PER_PASS = 3000
# Another pass follows only if the last has removed this share of the sum of all M, and only up to a limit.
MIN_BIG_M_REDUCTION = 0.25
MAX_TIGHTENING_PASSES = 3
# Known cuts are tried at the tree's fractional points down to this depth, and then at each multiple of it.
FRACTIONAL_STRIDE = 4
# An unbounded relaxation is solved inside an artificial box, and cut, at most this many times in a row.
MAX_BOXED_ROUNDS = 500
# A variable that no cut has held back inside a box this large is reported as lacking a bound.
MAX_BOX_RADIUS = 1e6


class _BigMBlock(NamedTuple):
    """Linear rows of one requirement that the master has from the start, and their M, which may shrink."""

    cuts: ScenarioCuts
    big_m: Floats


class Root:
    """The master's linear relaxation with the cuts found for it, from which the tree is started.

    A method that solves the relaxation raises `SearchEnded` with the status INFEASIBLE if it has no point
    below the cutoff, and with FAILED if the engine finds no optimum.

    Attributes:
        point: The relaxation's last optimum.
    """

    def __init__(self, search: CutSearch) -> None:
        self._search = search
        self._master = search.master
        self._clock = search.settings.clock
        self._objective_families = self._single_scenario_bounds()
        initial_cuts: CutList = []
        for subproblem in search.subproblems.values():
            if isinstance(subproblem, DirectSubproblem):
                initial_cuts += subproblem.initial_cuts(self._clock)

        families = [item for item in initial_cuts if isinstance(item, CutFamily)]
        quantile_rows = search.lifter.add([*families, *self._objective_families])
        self._big_m_blocks = [
            _BigMBlock(item, search.lifter.big_m_values(item))
            for item in initial_cuts
            if isinstance(item, ScenarioCuts)
        ]
        self.point = inner_point(self._master.lower, self._master.upper)
        self._cuts = Functions.stack([quantile_rows, self._master.tangents(self.point, all_rows=True)])
        self._open_session()

    def _single_scenario_bounds(self) -> list[CutFamily]:
        """Bound the objective by what each scenario allows on its own, where cuts are not lifted for free.

        No solution beats the own optimum of a scenario that is on. That gives a family whose slope is the
        negative objective, and whose constants are these optima. It needs a linear first-stage objective.
        """
        program = self._master.program
        slope = -program.core.objective.linear.toarray()[0]
        if program.core.objective.nonlinear_terms or slope[list(program.auxiliary)].any() or not slope.any():
            return []
        families = []
        for requirement, subproblem in self._search.subproblems.items():
            has_expensive_cuts = isinstance(subproblem, ProjectedSubproblem) and not subproblem.lifts_for_free
            if requirement.applies_when_on and has_expensive_cuts:
                optima = -self._master.scenario_bounds.maxima(requirement.mode, slope)
                families.append(CutFamily(requirement, slope, optima))
        return families

    def _big_m_rows(self) -> Functions:
        rows = [no_rows(self._master.width)]
        for cuts, big_m in self._big_m_blocks:
            rows.append(big_m_rows(cuts.rows, big_m, cuts.switches, on=cuts.requirement.applies_when_on))
        return Functions.stack(rows)

    def _open_session(self) -> None:
        """Give an engine the master's linear rows, then the big-M blocks, and then the cuts."""
        problem = self._master.linear_within_bounds().relaxed().with_rows(self._big_m_rows())
        if (problem.lower > problem.upper).any():
            raise SearchEnded(Status.INFEASIBLE)
        self._session: LinearSession = open_linear(
            problem.with_rows(self._cuts), self._search.settings, checked=True
        )

    def add_cuts(self, rows: Functions) -> None:
        """Add valid rows `<= 0` to the relaxation, and keep them for the tree."""
        self._session.add_rows(rows)
        self._cuts = Functions.stack([self._cuts, rows])

    def solve_relaxation(self) -> Solution:
        """Solve the relaxation, with whatever cuts and derived bounds it takes to make it bounded."""
        box = SearchBox(np.arange(self._master.width))

        def solve_in_box() -> Solution:
            self._session.set_bounds(self._master.lower.copy(), self._master.upper.copy())
            return box.solve(self._session).raise_if_stopped()

        def separate(solution: Solution) -> bool:
            return box.is_active and self._cut_off_ray(solution.x, box)

        solution = box.refine(solve_in_box, separate, MAX_BOXED_ROUNDS)
        if solution.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise SearchEnded(Status.FAILED)
        if solution.status is Status.INFEASIBLE or solution.bound >= self._search.cutoff:
            raise SearchEnded(Status.INFEASIBLE)
        self.point = solution.x
        self._search.record_progress(solution.bound)
        return solution

    def _cut_off_ray(self, point: Floats, box: SearchBox) -> bool:
        """Cut off a point on the artificial box by a known cut or a derived bound, or return False."""
        master = self._master
        cuts = self._search.known_cuts(point)
        if len(cuts):
            self.add_cuts(cuts)
            return True

        moves = point - np.clip(0.0, master.lower, master.upper)
        bounds_ahead = np.where(moves > 0, master.upper, master.lower)
        escaping = np.flatnonzero(np.isinf(bounds_ahead) & (np.abs(moves) >= box.radius / 2))
        refusals = []
        for column in escaping.tolist():
            side = "upper" if bounds_ahead[column] > 0 else "lower"
            try:
                master.require_bound(column, side)
            except MissingBound as refusal:
                refusals.append(refusal)
            else:
                return True
        if refusals and box.radius > MAX_BOX_RADIUS:
            # With all scenarios on, the model may turn out to be unbounded, which ends the search.
            self._search.solve_pattern(np.where(master.is_switch, 1.0, point), master.is_switch)
            raise refusals[0]
        return False

    def run_cut_rounds(self, max_rounds: int, use_subproblems: bool = True) -> None:
        """Solve the relaxation and cut off its optimum in turn, until the bound stalls.

        Without `use_subproblems`, only the cuts that are known already are tried.
        """
        search = self._search
        bounds = []
        for _ in range(max_rounds):
            bound = self.solve_relaxation().cost
            bounds.append(bound)
            gain = math.inf
            if len(bounds) > STALL_ROUNDS:
                gain = bound - bounds[-STALL_ROUNDS]
            # Near the incumbent, the gain is measured against the gap that is left.
            if gain <= MIN_BOUND_GAIN * min(abs(bound), 10 * (search.best.cost - bound)):
                break
            if use_subproblems and search.choices.fractional is not False:
                new_cuts = search.subproblem_cuts(self.point)
                tangents = self._master.tangents(self.point)
                cuts = violated_cuts(Functions.stack([tangents, new_cuts]), self.point)
            else:
                cuts = search.known_cuts(self.point)
            if not len(cuts):
                break
            self.add_cuts(cuts)

    def switch_off_dominated_scenarios(self) -> None:
        """Switch off for good the scenarios whose own optimum does not beat the incumbent."""
        master = self._master
        linear_cutoff = self._search.cutoff - master.program.core.objective.constant[0]
        for family in self._objective_families:
            master.upper[family.requirement.switches[family.constants >= linear_cutoff]] = 0.0
        if (master.lower > master.upper).any():
            raise SearchEnded(Status.INFEASIBLE)

    def tighten_big_m(self) -> None:
        """Lower each M to the maximum of its row over the relaxation's points that beat the incumbent.

        Each smaller M shrinks the relaxation for the next. This follows Porras, Dominguez, Morales and
        Pineda, "Tight and Compact Sample Average Approximation for Joint Chance-Constrained Problems with
        Applications to Optimal Power Flow". The rows get at most a third of the remaining time.
        """
        master = self._master
        deadline = self._clock.elapsed + self._clock.remaining / 3
        if not any(block.big_m.any() for block in self._big_m_blocks):
            return
        self.solve_relaxation()
        if self._search.best.x is not None:
            self._session.add_rows(master.linear.objective, upper=self._search.cutoff)
        self._session.set_objective(Functions.affine(np.zeros(master.width)))
        self._session.expect_changes()
        for _ in range(MAX_TIGHTENING_PASSES):
            total_before = self._total_big_m()
            first_row = len(master.linear.rows)
            for block in self._big_m_blocks:
                self._tighten_block(block, first_row, deadline)
                self._switch_on_safe_scenarios(block)
                first_row += len(block.big_m)
            total = self._total_big_m()
            if total == 0 or total > (1 - MIN_BIG_M_REDUCTION) * total_before:
                break
        self._open_session()
        self.solve_relaxation()

    def _total_big_m(self) -> float:
        return float(sum(block.big_m.sum() for block in self._big_m_blocks))

    def _tighten_block(self, block: _BigMBlock, first_row: int, deadline: float) -> None:
        """Lower a block's values of M, in place and in the session, where its rows start at `first_row`."""
        cuts, big_m = block
        switches = cuts.switches
        applies_when_on = cuts.requirement.applies_when_on
        lifting_value = 0.0 if applies_when_on else 1.0
        # The rows with the largest values at the relaxation's optimum are chosen, and the largest goes last.
        row_values = np.where(big_m > 0, cuts.rows.values(self.point), -np.inf)
        chosen = largest_indices_sorted(row_values, MAX_TIGHTENED_PER_PASS)
        for row in chosen[big_m[chosen] > 0][::-1].tolist():
            if self._clock.elapsed > deadline or self._clock.interrupted:
                break
            # M matters only where the switch lifts the row.
            lower = self._master.lower.copy()
            upper = self._master.upper.copy()
            lower[switches[row]] = lifting_value
            upper[switches[row]] = lifting_value
            self._session.set_bounds(lower, upper)
            old_big_m = big_m[row]
            big_m[row] = np.clip(row_maximum(self._session, cuts.rows, row), 0.0, old_big_m)

            # The row is `g + M z - M <= 0` if it applies when its switch z is on, and else `g - M z <= 0`.
            if applies_when_on:
                coefficient = big_m[row]
                constant_change = old_big_m - big_m[row]
            else:
                coefficient = -big_m[row]
                constant_change = 0.0
            position = np.array([first_row + row])
            self._session.set_coefficients(position, switches[[row]], np.array([coefficient]))
            self._session.shift_rows(position, np.array([constant_change]), -np.inf, 0.0)

    def _switch_on_safe_scenarios(self, block: _BigMBlock) -> None:
        """Switch on for good the scenarios none of whose rows can fail, if the block has all their rows."""
        requirement = block.cuts.requirement
        has_all_rows = len(block.big_m) == len(requirement.mode.rows) * len(requirement.switches)
        if has_all_rows and requirement.applies_when_on and requirement.chance.switch is None:
            cannot_fail = np.bincount(block.cuts.scenarios, block.big_m) == 0
            self._master.lower[requirement.switches[cannot_fail]] = 1.0

    def search_tree(self) -> Solution:
        """Run branch and bound on the master, with lazy cuts. This is the loop of Algorithm 1."""
        search = self._search
        master = self._master
        with suppress(MissingBound):
            self.solve_relaxation()
        # The rows that are slack at the root stay out of the tree's linear program until they are violated.
        rows = Functions.stack([self._cuts, self._big_m_rows()])
        is_tight = rows.values(self.point) > -tol.INTEGRALITY * (1 + np.abs(rows.constant))
        stride = 1 if search.choices.fractional is True else FRACTIONAL_STRIDE
        options = TreeOptions(
            cutoff=search.cutoff,
            lazy_rows=rows.take(np.flatnonzero(~is_tight)),
            separator=self._fractional_separator(),
            stride=stride,
            lean=not master.has_other_integers,
        )
        problem = master.linear_within_bounds().with_rows(rows.take(np.flatnonzero(is_tight)))
        return solve_with_lazy_cuts(problem, search.separate_candidate, search.settings, options)

    def _fractional_separator(self) -> Callable[[Floats, int], Separation] | None:
        """Return the tree's callback for fractional points, or None if it would have nothing to do."""
        search = self._search
        if search.choices.fractional is False:
            return None
        use_subproblems = search.choices.fractional is True
        may_know_cuts = search.lifter.has_families or len(self._master.nonlinear_rows) > 0
        if not use_subproblems and not may_know_cuts:
            return None

        def separate(point: Floats, depth: int) -> Separation:
            cuts = search.known_cuts(point)
            if not len(cuts) and use_subproblems:
                cuts = search.subproblem_cuts(point)
            return Separation(cuts, cutoff=search.cutoff)

        return separate
