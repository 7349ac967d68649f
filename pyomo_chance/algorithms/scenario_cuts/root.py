"""The work before the tree: cuts on the relaxation, and smaller big-M values."""

import math
from contextlib import suppress

import numpy as np

from ...core import Ended, Floats, Status, tolerances as tol
from ...core.arrays import descending
from ...engines import Solution
from ...engines.linear import LinearSession
from ...engines.scip_tree import Separation, TreeOptions, violated
from ...engines.sessions import open_linear
from ...program import Functions, no_rows
from ...program.curvature import inner_point
from ..bounds.big_m import big_m_rows, row_maximum
from ..cutting_planes.search_box import SearchBox
from ..deterministic.lazy_tree import solve_lazily
from .lifting import Cuts, Family
from .master import MissingBound
from .search import CutSearch
from .subproblems import Direct, Projected

_MOST_WRITTEN = 50_000
"""Up to this many copies of linear rows are given to the engine from the start."""
_MOST_TIGHTENED, _PASSES, _LEAST_SHRINKING = 3000, 3, 0.25
"""The rows whose M is tightened in a pass, and the share of all M that a pass must remove for another."""
_PATIENCE, _LEAST_GAIN = 8, 1e-3
"""Cutting at the root ends when this many rounds have raised the bound by less than this share."""
_STRIDE = 4
_MOST_BOXED_ROUNDS = 500
_HOPELESS_RADIUS = 1e6
"""A variable that no cut has held back inside a box this large is reported as lacking a bound."""


class Root:
    """The master's linear relaxation. `point` is its last optimum."""

    def __init__(self, search: CutSearch) -> None:
        self._search, master = search, search.master
        self._master = master
        self._ranks = self._objective_families()
        direct = (s for s in search.subproblems.values() if isinstance(s, Direct))
        found = [
            item
            for subproblem in direct
            for item in subproblem.written_out(_MOST_WRITTEN, search.settings.clock)
        ]
        self._rows = search.lifter.add([item for item in (*found, *self._ranks) if isinstance(item, Family)])
        self._written = [(item, search.lifter.limits(item)) for item in found if isinstance(item, Cuts)]
        self.point = inner_point(master.lower, master.upper)
        self._rows = Functions.stack([self._rows, master.tangents(self.point, every=True)])
        self._open()

    def _objective_families(self) -> list[Family]:
        """What each scenario allows on its own. The best of these that is on bounds the objective."""
        search, core = self._search, self._master.program.core
        slope = -core.objective.linear.toarray()[0]
        if core.objective.terms or slope[list(self._master.program.auxiliary)].any() or not slope.any():
            return []
        costly = (
            r for r, s in search.subproblems.items() if r.on and isinstance(s, Projected) and not s.lifts
        )
        # They bound the objective from below, so the cuts read `-objective + least <= 0`.
        return [Family(r, slope, -self._master.bounds.maxima(r.mode, slope)) for r in costly]

    def rule_out(self) -> None:
        """Switch off the scenarios that on their own allow nothing better than the best answer."""
        least = self._search.cutoff - self._master.program.core.objective.constant[0]
        for family in self._ranks:
            self._master.upper[family.requirement.switches[family.constants >= least]] = 0.0
        if (self._master.lower > self._master.upper).any():
            raise Ended(Status.INFEASIBLE)

    def _written_rows(self) -> Functions:
        rows = (
            big_m_rows(c.rows, limits, c.requirement.switches[c.scenarios], c.requirement.on)
            for c, limits in self._written
        )
        return Functions.stack([no_rows(self._master.width), *rows])

    def _open(self) -> None:
        problem = self._master.bounded.relaxed().with_rows(self._written_rows())
        if (problem.lower > problem.upper).any():
            raise Ended(Status.INFEASIBLE)
        self._session: LinearSession = open_linear(problem.with_rows(self._rows), self._search.settings, True)

    def add(self, rows: Functions) -> None:
        self._session.add_rows(rows)
        self._rows = Functions.stack([self._rows, rows])

    def _solve(self) -> Solution:
        """The relaxation, with whatever bounds it takes to make it bounded."""
        master, session, box = self._master, self._session, SearchBox(np.arange(self._master.width))

        def solve() -> Solution:
            session.set_bounds(master.lower.copy(), master.upper.copy())
            return box.solve(session).unless_stopped()

        found = box.refine(solve, lambda s: box.is_active and self._cut_ray(s.x, box), _MOST_BOXED_ROUNDS)
        if found.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise Ended(Status.FAILED)
        if found.status is Status.INFEASIBLE or found.bound >= self._search.cutoff:
            raise Ended(Status.INFEASIBLE)
        self.point = found.x
        self._search.log(found.bound)
        return found

    def _cut_ray(self, point: Floats, box: SearchBox) -> bool:
        """Cut off a point on the box by a known cut, or by a bound that the scenarios imply."""
        master, errors, cuts = self._master, [], self._search.known_cuts(point)
        if len(cuts):
            self.add(cuts)
            return True
        moves = point - np.clip(0.0, master.lower, master.upper)
        sides = np.where(moves > 0, master.upper, master.lower)
        for column in np.flatnonzero(np.isinf(sides) & (np.abs(moves) >= box.radius / 2)).tolist():
            try:
                master.require_bound(column, "upper" if sides[column] > 0 else "lower")
            except MissingBound as error:
                errors.append(error)
            else:
                return True
        if errors and box.radius > _HOPELESS_RADIUS:
            # With all scenarios on, the model may turn out to be unbounded.
            self._search.settle(np.where(master.is_switch, 1.0, point), master.is_switch)
            raise errors[0]
        return False

    def cut(self, rounds: int, solving: bool = True) -> None:
        """Separate fractional points until the bound stalls; without `solving`, by known cuts only."""
        search, bounds = self._search, []
        for _ in range(rounds):
            bounds.append(self._solve().cost)
            gain = bounds[-1] - bounds[-_PATIENCE] if len(bounds) > _PATIENCE else math.inf
            if gain <= _LEAST_GAIN * min(abs(bounds[-1]), 10 * (search.best.cost - bounds[-1])):
                break
            cuts = search.known_cuts(self.point)
            if solving and search.choices.fractional is not False:
                new = search.new_cuts(self.point, fractional=True)
                cuts = violated(Functions.stack([search.master.tangents(self.point), new]), self.point)
            if not len(cuts):
                break
            self.add(cuts)

    def tighten(self) -> None:
        """Lower each M to the most its row can reach in the relaxation, given that only better
        answers are wanted. Each smaller M shrinks the relaxation for the next.

        As in Porras, Dominguez, Morales and Pineda, "Tight and Compact Sample Average Approximation
        for Joint Chance-Constrained Problems with Applications to Optimal Power Flow".
        """
        search, master, clock = self._search, self._master, self._search.settings.clock
        deadline = clock.elapsed + clock.remaining / 3
        if not any(limits.any() for _, limits in self._written):
            return
        self._solve()
        if search.best.x is not None:
            self._session.add_rows(master.linear.objective, upper=search.cutoff)
        self._session.set_objective(Functions.affine(np.zeros(master.width)))
        self._session.expect_changes()
        for _ in range(_PASSES):
            before, first = self._total(), len(master.linear.rows)
            self._switch_off_the_hopeless()
            for cuts, limits in self._written:
                self._tighten_rows(cuts, limits, first, deadline)
                first += len(limits)
            if self._total() > (1 - _LEAST_SHRINKING) * before or not self._total():
                break
        self._open()
        self._solve()

    def _switch_off_the_hopeless(self) -> None:
        """A scenario that fails in the best answer stays off if no better one can satisfy it."""
        master, best = self._master, self._search.best
        if best.x is None or best.y is not None:
            return
        for requirement in master.chances:
            for switch in requirement.switches[requirement.table.failures(best.x)][:_MOST_TIGHTENED]:
                self._search.settings.clock.check()
                lower = master.lower.copy()
                lower[switch] = master.upper[switch]
                self._session.set_bounds(lower, master.upper.copy())
                if master.lower[switch] == 0 and self._session.solve().status is Status.INFEASIBLE:
                    master.upper[switch] = 0.0

    def _total(self) -> float:
        return float(sum(limits.sum() for _, limits in self._written))

    def _tighten_rows(self, cuts: Cuts, limits: Floats, first: int, deadline: float) -> None:
        master, session, on = self._master, self._session, cuts.requirement.on
        switches, requirement = cuts.requirement.switches[cuts.scenarios], cuts.requirement
        nearest = descending(np.where(limits > 0, cuts.rows.values(self.point), -np.inf), _MOST_TIGHTENED)
        for i in nearest[limits[nearest] > 0][::-1].tolist():
            if self._search.settings.clock.elapsed > deadline or self._search.settings.clock.interrupted:
                break
            lower, upper = master.lower.copy(), master.upper.copy()
            lower[switches[i]] = upper[switches[i]] = not on
            session.set_bounds(lower, upper)
            old, limits[i] = limits[i], np.clip(row_maximum(session, cuts.rows, i), 0.0, limits[i])
            at = np.array([first + i])
            session.set_coefficients(at, switches[[i]], limits[[i]] * (1 if on else -1))
            session.shift_rows(at, np.array([on * (old - limits[i])]), -np.inf, 0.0)
        every_row = len(limits) == len(requirement.mode.rows) * len(requirement.switches)
        if on and every_row and requirement.chance.switch is None:
            # A scenario whose rows cannot fail is simply on.
            master.lower[requirement.switches[np.bincount(cuts.scenarios, limits) == 0]] = 1.0

    def branch(self) -> Solution:
        """Search the single tree."""
        search, master = self._search, self._master
        with suppress(MissingBound):
            self._solve()
        rows = Functions.stack([self._rows, self._written_rows()])
        tight = rows.values(self.point) > -tol.INTEGRALITY * (1 + np.abs(rows.constant))
        everywhere, lifting = search.choices.fractional is True, search.choices.fractional is None
        lifting &= any(isinstance(s, Projected) and s.lifts for s in search.subproblems.values())
        separates = everywhere or lifting or search.lifter.has_families or len(master.curved)

        def separate(point: Floats, depth: int) -> Separation:
            cuts = search.known_cuts(point)
            if not len(cuts) and (everywhere or (lifting and depth < _STRIDE)):
                cuts = search.new_cuts(point, fractional=True)
            return Separation(cuts, cutoff=search.cutoff)

        options = TreeOptions(
            cutoff=search.cutoff,
            dormant=rows.take(np.flatnonzero(~tight)),
            separator=separate if separates and search.choices.fractional is not False else None,
            stride=1 if everywhere else _STRIDE,
            lean=not master.has_integers,
        )
        problem = master.bounded.with_rows(rows.take(np.flatnonzero(tight)))
        return solve_lazily(problem, search.separate_candidate, search.settings, options)
