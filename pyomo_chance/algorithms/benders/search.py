"""Benders decomposition from start to end: the loop for continuous variables, one tree for integer ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...core import Floats, Status, gap_closed, tolerances as tol, tree_gap_closed
from ...engines import Settings
from ...engines.scip_tree import TreeOptions
from ...program import Problem
from ..deterministic.lazy_tree import has_lazy_tree, solve_lazily
from ..deterministic.solving import solve
from .loop import BendersLoop
from .master import BendersMaster
from .oracle import BendersOracle
from .stabilisation import TrustRegion

_ROOT_GAP = 1e-3
_PLAIN_ROUNDS, _SOLVES_PER_ROUND = 25, 8
"""Integer masters that are solved one by one ask about far fewer points than a tree does. So some come
first: one for each so many engine solves that an evaluation takes."""
_WIDEST_PLAIN_GAP = 0.02
_LOCAL_RADIUS = 0.1


class BendersSearch:
    def __init__(
        self, oracle: BendersOracle, master: BendersMaster, settings: Settings, stabilize: bool
    ) -> None:
        self._oracle, self._master, self._settings, self._stabilize = oracle, master, settings, stabilize
        self._best, columns = oracle.incumbent, np.arange(master.problem.width)
        self._loop = BendersLoop(master, self._best, settings.clock, settings.rel_gap, (columns,))

    def run(self, start: Floats | None, radius: float, guesses: Iterable[Floats]) -> Status:
        """`guesses` are points whose integer variables are worth trying."""
        problem, gap = self._master.problem, self._settings.rel_gap
        if not problem.integer.any():
            return self._converge(problem, start, radius, gap)
        for point in guesses:
            self._try_integers(np.pad(point, (0, problem.width - len(point))))
        status = self._converge(problem, start, radius, max(gap / 5, _ROOT_GAP))
        if status is Status.UNBOUNDED:
            feasible = solve(self._master.with_cuts().with_costs(0.0), self._settings).unless_stopped()
            return status if feasible.has_point else feasible.status
        return status if status is Status.INFEASIBLE else self._branch()

    def resume(self, point: Floats) -> Status:
        """Search on from the cuts so far, after the oracle has become stricter."""
        self._master.forget_points()
        self._try_integers(point)
        return self._branch()

    def _branch(self) -> Status:
        best, settings, gap = self._best, self._settings, self._settings.rel_gap
        tree, rounds = has_lazy_tree(self._master.problem, settings), 0
        while not gap_closed(best.cost, best.bound, gap):
            if tree and rounds >= min(self._oracle.effort // _SOLVES_PER_ROUND, _PLAIN_ROUNDS):
                found = solve_lazily(self._master.with_cuts(), self._oracle, settings, TreeOptions(best.x))
                best.raise_bound(found.bound)
                if found.status is not Status.OPTIMAL:
                    return found.status
                self._try_integers(found.x)
                break
            # There is no use in solving the master more exactly than it describes the model.
            open_gap = min((best.cost - best.bound) / (abs(best.bound) + tol.ABSOLUTE_GAP), _WIDEST_PLAIN_GAP)
            found = solve(self._master.with_cuts(), replace(settings, rel_gap=max(gap / 2, open_gap / 5)))
            best.raise_bound(found.bound)
            if not found.has_point:
                return found.status
            rounds += 1
            if not self._try_integers(found.x) and open_gap / 5 <= gap / 2:
                if not tree:
                    break
                rounds = _PLAIN_ROUNDS
        return Status.OPTIMAL if tree_gap_closed(best.cost, best.bound, gap) else Status.FEASIBLE

    def _try_integers(self, point: Floats) -> bool:
        """Evaluate an integer point and settle its continuous variables. False if that adds no cut."""
        problem = self._master.problem
        changed = self._master.refine(point, problem).changed
        if (self._oracle.decisions & ~problem.integer).any():
            fixed = problem.with_integers_at(point)
            self._converge(fixed, point, _LOCAL_RADIUS, self._settings.rel_gap / 2, local=True)
        self._settings.clock.step(self._best.cost, self._best.bound, self._master.describe())
        return changed

    def _converge(
        self, within: Problem, start: Floats | None, radius: float, gap: float, local: bool = False
    ) -> Status:
        if start is None:  # A master without cuts is unbounded, so any feasible point is the first.
            found = solve(within.relaxed().with_costs(0.0), self._settings)
            if not found.has_point:
                return found.status
            start = found.x
        region = TrustRegion(within, self._oracle.decisions, radius) if self._stabilize else None
        return self._loop.converge(within, gap, start, region, local).status
