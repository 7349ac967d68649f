"""The two problems of a twin node family: QP^TNF for incumbents, and QP^f for bounds."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...algorithms.benders.loop import BendersLoop, Refinement
from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.benders.stabilisation import InOut
from ...algorithms.cutting_planes.search_box import SearchBox
from ...core import Ended, Floats, Status, cutoff, tolerances as tol
from ...core.arrays import spread_sample
from ...engines import Settings, Solution
from ...engines.scip_tree import violated
from ...program import Functions, Problem
from ...program.intervals import Interval
from .relaxations import LinearRelaxation, QuadraticRelaxation
from .structure import Quadratic, Structure

_WHOLE_TERMS = 2_000_000
"""Up to this size, a problem with its integer variables fixed is solved in one piece."""
_WHOLE_QUADRATIC, _WHOLE_LINEAR = 10_000, 120
"""Up to this many recourse variables, so is a relaxed one that has no perspective cuts."""
_ROOT_GAP, _FIRST_SAMPLE = 1e-4, 4
_LEAST_GAIN = 0.5
"""A node is branched on once an evaluation closes less than this share of its gap."""
_ALMOST_WHOLE = 1e-3
"""An interior-point method leaves a switch this far from off. Its variable then has too little room
for the recourse to be solved, so the switch is rounded first."""
_TANGENT_EVERY = 10
"""With `bound="outer"`, the answer of one in this many quadratic programs gives the master new cuts."""


class NodeProblems:
    """All clusters share the first stage of one master, in which cuts stand for the cost of each.

    That master is a `Relaxation` for the Benders loop, and its cuts serve all nodes.
    """

    def __init__(self, structure: Structure, oracle: BendersOracle, settings: Settings, kind: str) -> None:
        self._structure, self._oracle, self._settings, self._kind = structure, oracle, settings, kind
        program, first, self._best = structure.program, structure.first, oracle.incumbent
        self._core, self._size, self._is_risk = program.core, program.scenarios.size, program.is_risk
        pad = sp.eye_array(self._core.width, oracle.master.width, format="csr")
        linear = first.linear.with_columns(oracle.shares, -np.inf, np.inf)
        widened = Quadratic(linear, sp.csr_array(pad.T @ first.hessian @ pad), lambda: first.squares() @ pad)
        self._master = LinearRelaxation(widened, settings, kind == "perspective")
        self._loop = BendersLoop(
            self, self._best, settings.clock, settings.rel_gap, (np.arange(linear.width),)
        )
        self._leftovers = [structure.leftover(weights.toarray()) for weights in oracle.weights]
        oracle.gives_tangents = any(matrix.nnz for matrix in self._leftovers)
        self._fixed: dict[bytes, float] = {}
        self._root: Problem | None = None
        self._all_bounded = False  # Until then, some column of the master has no cut yet.
        self._is_unbounded = False  # Then the model is unbounded too, if it is feasible.
        self._in_one_piece = self._size * program.terms_per_scenario <= _WHOLE_TERMS
        variables = 0 if program.recourse is None else program.recourse.stage.count * self._size
        most = _WHOLE_LINEAR if program.is_linear else _WHOLE_QUADRATIC
        self._is_small, self.whole_solves = self._in_one_piece and variables <= most, 0

    @cached_property
    def _whole(self) -> QuadraticRelaxation:
        return QuadraticRelaxation(self._structure.cluster(np.arange(self._size)), self._settings)

    @property
    def cutoff(self) -> float:
        return cutoff(self._best.cost, self._settings.rel_gap)

    def relax(self, lower: Floats, upper: Floats, root: bool) -> tuple[Solution, Floats]:
        """QP^f: a bound within a node's bounds with a point to branch on, and the binaries' penalties."""
        within = self._within(lower, upper)
        penalties: Floats = np.zeros((2, len(lower)))
        if self._is_small and self._kind != "perspective":
            found, penalties = self._relax_whole(within)
        elif root:
            self._root = within
            found = self._loop.converge(within, _ROOT_GAP, self._first_point(), InOut())
        else:
            found = self._loop.converge(within, 0.0, local=True, least_gain=_LEAST_GAIN)
        if root and found.bound == -math.inf:
            self._is_unbounded = self._solve_whole(within).status is Status.UNBOUNDED
        if self._is_unbounded and self._best.x is not None:
            raise Ended(Status.UNBOUNDED)
        return replace(found, x=found.x[: len(lower)], bound=_bound(found)), penalties[:, : len(lower)]

    def _relax_whole(self, within: Problem) -> tuple[Solution, Floats]:
        """Section 2: with `bound="outer"`, the tangents at earlier nodes' answers may spare the program."""
        outer = self._kind == "outer" and not self._structure.program.is_linear
        if outer and self._all_bounded and _bound(found := self.solve(within, SearchBox())) >= self.cutoff:
            return found, np.zeros((2, within.width))
        found = self._solve_whole(within)
        if outer and found.has_point and self.whole_solves % _TANGENT_EVERY == 1:
            x = found.x[: self._core.width]
            is_whole = self._core.integer & (np.abs(x - np.round(x)) < _ALMOST_WHOLE)
            self._evaluate(np.where(is_whole, np.round(x), x), within)
        return found, self._whole.penalties(found) if found.has_point else np.zeros((2, within.width))

    def fix(self, x: Floats) -> float:
        """QP^TNF: offer the best point with these integer values. Gives a lower bound on its cost."""
        fixed, key = self._core.with_integers_at(x := x[: self._core.width]), self._key(x)
        if key not in self._fixed:
            self._fixed[key] = -math.inf  # The loop in `_fix` meets the same values again.
            self._fixed[key] = self._fix(
                self._within(fixed.lower, fixed.upper), np.clip(x, fixed.lower, fixed.upper)
            )
        return self._fixed[key]

    def _fix(self, within: Problem, x: Floats) -> float:
        self._evaluate(x, within)
        if (bound := _bound(self.solve(within, SearchBox()))) >= self.cutoff:
            return bound
        if self._in_one_piece and (found := self._solve_whole(within, surely=self._is_small)).has_point:
            self._evaluate(x := found.x[: len(x)], within)
            if found.bound >= self.cutoff:
                return found.bound
        found = self._loop.converge(within, self._settings.rel_gap / 2, x, InOut(), local=True)
        if found.bound == -math.inf and self._solve_whole(within).status is Status.UNBOUNDED:
            raise Ended(Status.UNBOUNDED)
        return _bound(found)

    def may_improve(self, x: Floats) -> bool:
        """Whether the cuts so far leave hope for these integer values."""
        fixed = self._core.with_integers_at(x)
        return _bound(self.solve(self._within(fixed.lower, fixed.upper), SearchBox())) < self.cutoff

    def _within(self, lower: Floats, upper: Floats) -> Problem:
        master, n = self._oracle.master, len(lower)
        return master.within(np.append(lower, master.lower[n:]), np.append(upper, master.upper[n:]))

    def _without_risk(self, within: Problem) -> Interval:
        lower, upper = (ends[: self._core.width] for ends in (within.lower, within.upper))
        return np.where(self._is_risk, 0.0, lower), np.where(self._is_risk, 0.0, upper)

    def _solve_whole(self, within: Problem, surely: bool = True) -> Solution:
        self.whole_solves += 1
        if surely or self._structure.program.is_linear:
            return self._whole.solve(*self._without_risk(within), self.cutoff)
        return self._whole.attempt(*self._without_risk(within)) or Solution(Status.FAILED)

    def _first_point(self) -> Floats | None:
        sample = self._structure.cluster(spread_sample(self._size, _FIRST_SAMPLE))
        relaxation = LinearRelaxation(sample, self._settings, self._kind == "perspective")
        found = relaxation.solve(*self._without_risk(self._core), math.inf, False, SearchBox())
        return found.x[: self._core.width] if found.has_point else None

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        exact = self._all_bounded and _is_fixed(within)
        found = self._master.solve(within.lower, within.upper, self.cutoff, exact, SearchBox())
        return box.solve(self._master.session).unless_stopped() if found.status is Status.UNBOUNDED else found

    def refine(self, point: Floats, within: Problem) -> Refinement:
        if self._core.is_whole(point) and not _is_fixed(within) and self._key(point) not in self._fixed:
            self.fix(point)
            return Refinement(changed=True, detour=True)
        return self._evaluate(point, within)

    def _key(self, x: Floats) -> bytes:
        return (np.round(x[: self._core.width][self._core.integer]) + 0.0).tobytes()

    def _evaluate(self, point: Floats, within: Problem) -> Refinement:
        """Add the cuts at a point, which may lack the master's columns after the first stage."""
        n, pool = self._core.width, self._master.outer.pool
        point = np.pad(point, (0, len(self._master.session.lower) - len(point)))
        found = self._oracle(np.clip(point[:n], self._core.lower, self._core.upper))
        cuts, completed = found.cuts.widen(len(point)), found.completed
        if completed is not None and self._oracle.gives_tangents:
            # What is left over is in the master's own cost, so each cluster's cut gives up its tangent.
            slopes = np.array([matrix @ completed[:n] for matrix in self._leftovers])
            owners = sp.csr_array(cuts.linear[:, n : within.width] < 0).astype(float)
            tangents = Functions.affine(owners @ slopes, owners @ (-slopes @ completed[:n] / 2)).widen(
                cuts.width
            )
            cuts = Functions(cuts.constant - tangents.constant, cuts.linear - tangents.linear)
        if completed is not None and not self._all_bounded:
            pool.add(cuts, lasting=True)
        elif len(cuts):  # The row that sums the clusters is the same each time, and is there already.
            pool.add(cuts.take(np.flatnonzero(cuts.linear[:, n:].sum(axis=1) <= 0)))
        changed = bool(len(violated(cuts, point, tol.SIMPLEX)))
        # The first stage's own squares must be exact at a fixed node. The root's tangents serve all nodes.
        if _is_fixed(within) or within is self._root:
            changed |= self._master.touch(point)
        self._all_bounded |= completed is not None
        return Refinement.at(completed, within, changed)

    def describe(self) -> str:
        return f"{self._oracle.evaluations:,} evaluations"


def _is_fixed(within: Problem) -> bool:
    return bool((within.lower == within.upper)[within.integer].all())


def _bound(found: Solution) -> float:
    return math.inf if found.status is Status.INFEASIBLE else found.bound
