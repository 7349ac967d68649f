"""One stage with the cuts of one of its nodes, solved for given states and data."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Ended, Floats, Status, tolerances as tol
from ...engines import Settings, Solution
from ...program import Functions, Problem
from ...reductions.stagewise.stage import StageProgram
from ..deterministic.solving import solve
from ..recourse.base import COST_OF
from ..recourse.diving import branch
from ..recourse.duals import StoredDuals
from ..recourse.family import LinearFamily, Members
from .future import FutureCost

_SHARED_FROM = 24
"""Bases are tried on the rest of at least this many problems."""
_FIRST_RADIUS, _GROWTH = 1e3, 10.0
"""A problem that its cuts do not bound yet is solved in a box, which grows while that does not help."""


@dataclass
class Solved:
    """Answers to some problems, which are on the last axis.

    Attributes:
        values: With the future cost: +inf if infeasible, and -inf if unbounded.
        y: The own variables, and then the future cost.
        slopes: The gradient in the states of the value or, where infeasible, of `distances`.
        distances: Where infeasible, how far the states are from any with a feasible relaxation.
        gaps: How far an integer answer's value may be above the least.
    """

    values: Floats
    y: Floats
    slopes: Floats
    distances: Floats
    gaps: Floats

    @staticmethod
    def empty(stage: StageProgram, size: int) -> "Solved":
        y, slopes = np.zeros((len(stage.own) + 1, size)), np.zeros((len(stage.incoming), size))
        return Solved(np.full(size, np.nan), y, slopes, np.zeros(size), np.zeros(size))


class Node:
    """Until it has a cut, its future cost is held at zero."""

    def __init__(self, stage: StageProgram, settings: Settings) -> None:
        self.stage, self._settings, count = stage, settings, len(stage.incoming)
        lower, upper = (np.append(ends[count:-1], 0.0) for ends in (stage.box.lower, stage.box.upper))
        self._box = replace(Problem.box(lower, upper), integer=stage.box.integer[count:])
        self._family = LinearFamily(self._box, stage.typical, stage.equal[1:], stage.random_entries, settings)
        self.future, self.duals = FutureCost(stage, self._family), StoredDuals(stage.height)
        self._known, self._boxed, self.solves = 0, 0, 0

    def refresh(self, selects: bool) -> None:
        """Call this between new cuts and the next solve."""
        if self._known == len(self.future.cuts):
            return
        self._known = len(self.future.cuts)
        self.future.update_engine(selects)
        if self.future.has_floor and self._box.upper[-1] == 0:
            self._box = self._box.within(
                np.append(self._box.lower[:-1], -np.inf), np.append(self._box.upper[:-1], np.inf)
            )
            self._family.set_bounds(self._box.lower, self._box.upper)

    def solve(self, states: Floats, features: Floats, whole: bool, stores: bool = False) -> Solved:
        """With `whole`, integer variables are so. With `stores`, it keeps the multipliers."""
        stage, size = self.stage, features.shape[1]
        solved, whole, self.solves = Solved.empty(stage, size), whole and stage.is_integer, self.solves + size
        if stage.is_linear:
            offsets = stage.offsets(states, features)
            members = Members(offsets[1:], *stage.coefficients(features))
            batch = self._family.solve(
                members, branch if whole else None, size >= _SHARED_FROM, complete=True
            )
            solved.values, solved.y, solved.slopes = (
                batch.costs + offsets[0],
                batch.y,
                stage.slopes(batch.duals, features),
            )
            if stores and (at := np.isfinite(solved.values)).any():
                self.duals.add(solved.values[at], batch.duals[:, at], offsets[:, at])
        for i in np.flatnonzero(~(solved.values < np.inf)).tolist():
            self._settle(solved, i, states[:, i], self._problem(features[:, i], whole))
        return solved

    def _problem(self, features: Floats, whole: bool) -> Problem:
        problem, count, cuts = self.stage.problem(features), len(self.stage.incoming), self.future.rows()
        lower, upper = (
            np.append(problem.lower[:count], self._box.lower),
            np.append(problem.upper[:count], self._box.upper),
        )
        wide = Functions.affine(
            sp.hstack([sp.csr_array((len(cuts), count)), cuts.linear], format="csr"), cuts.constant
        )
        problem = problem.within(lower, upper).with_rows(wide)
        return problem if whole else problem.relaxed()

    def _at(self, problem: Problem, state: Floats) -> Problem:
        """Its last rows fix the states, so that their multipliers are the slopes."""
        is_own = np.arange(problem.width) >= len(state)
        free = problem.within(
            np.where(is_own, problem.lower, -np.inf), np.where(is_own, problem.upper, np.inf)
        )
        rows = Functions.affine(sp.eye_array(len(state), problem.width, format="csr"), -state)
        return replace(free, integer=problem.integer & is_own).with_rows(rows, 0.0)

    def _settle(self, solved: Solved, i: int, state: Floats, problem: Problem) -> None:
        """Solve one problem with an engine of its own, or find how far its state is from feasible."""
        found, count = Solution(Status.INFEASIBLE), len(state)
        if solved.values[i] != np.inf:
            found = solve(self._at(problem, state), self._settings).unless_stopped()
        if not found.has_point and found.status is not Status.UNBOUNDED:
            # The largest move gives a facet of the feasible states. A sum of moves would blur many into one.
            nearest = solve(problem.relaxed().distance_from(state, None), self._settings).unless_stopped()
            if not nearest.has_point and nearest.status is not Status.INFEASIBLE:
                raise Ended(Status.FAILED)
            solved.values[i], solved.distances[i], solved.slopes[:, i] = np.inf, 1.0, 0.0
            if nearest.has_point and nearest.cost > tol.VIOLATED:
                above, below = nearest.duals[len(problem.rows) :].reshape(2, count)
                solved.distances[i], solved.slopes[:, i] = nearest.cost, below - above
            if nearest.cost > tol.VIOLATED:
                return
            # The state lies on a feasibility cut, so rounding alone may stand in the way.
            loose = replace(
                problem,
                row_lower=problem.row_lower - tol.VIOLATED,
                row_upper=problem.row_upper + tol.VIOLATED,
            )
            found, solved.distances[i] = solve(self._at(loose, state), self._settings).unless_stopped(), 0.0
        if found.status is Status.FAILED:
            raise Ended(Status.FAILED)
        solved.values[i] = COST_OF.get(found.status, found.cost)
        if found.has_point:
            solved.y[:, i], solved.slopes[:, i] = found.x[count:], -found.duals[len(problem.rows) :]
            solved.gaps[i] = max(found.cost - found.bound, 0.0)

    def decide(self, states: Floats, features: Floats, stores: bool = False) -> Solved:
        """As `solve`, but an unbounded problem gets a decision too, though it keeps its value."""
        solved = self.solve(states, features, True, stores)
        if len(unbounded := np.flatnonzero(solved.values == -np.inf)):
            self._boxed += 1
            radius = _FIRST_RADIUS * _GROWTH ** (self._boxed // (2 + len(self.stage.outgoing)))
            if radius > tol.FAR / _FIRST_RADIUS:
                raise Ended(Status.UNBOUNDED)
        for i in unbounded:
            problem = self._at(self._problem(features[:, i], True), states[:, i])
            room = np.append(np.full(problem.width - 1, radius + np.abs(states[:, i]).sum()), np.inf)
            centre = np.clip(0.0, problem.lower, problem.upper)
            boxed = problem.within(
                np.maximum(problem.lower, centre - room), np.minimum(problem.upper, centre + room)
            )
            found = solve(boxed, self._settings).unless_stopped()
            found = (
                found if found.has_point else solve(problem.with_costs(0.0), self._settings).unless_stopped()
            )
            if found.has_point:
                solved.y[:, i] = found.x[len(states) :]
            else:
                solved.values[i] = np.inf
        return solved

    def strengthen(self, solved: Solved, states: Floats, features: Floats) -> None:
        """Raise the relaxation's cuts as far as the integer problem allows, with their slopes as they are.

        Zou, Ahmed and Sun call these strengthened cuts, in "Stochastic Dual Dynamic Integer Programming".
        """
        misses = np.abs(solved.y - np.round(solved.y))[self._box.integer]
        for i in np.flatnonzero(np.isfinite(solved.values) & (misses > tol.INTEGRALITY).any(axis=0)):
            problem, slopes = self._problem(features[:, i], True), solved.slopes[:, i]
            prices = Functions.affine(np.pad(-slopes, (0, self._box.width)), slopes @ states[:, i])
            priced = replace(
                problem, objective=Functions.stack([problem.objective, prices]).total(np.ones(2))
            )
            found = solve(priced, self._settings).unless_stopped()
            if found.status is Status.INFEASIBLE:
                solved.values[i], solved.distances[i], solved.slopes[:, i] = np.inf, 1.0, 0.0
            else:
                solved.values[i] = max(solved.values[i], found.bound)
