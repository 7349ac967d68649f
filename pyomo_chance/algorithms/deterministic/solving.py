"""Solving a deterministic problem: which engine gets it, and what is tried when that one fails."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Floats, NotConvexError, Status, Stop, gap_closed, tolerances as tol
from ...engines import Rebuilt, Session, Settings, Solution, dense, gurobi, qp, scip
from ...engines.gurobi import Gurobi
from ...engines.highs import Highs
from ...engines.scaling import Scaling
from ...engines.sessions import open_linear
from ...program import Problem
from ...program.bounds import propagated
from ...program.curvature import Convexity
from ...reductions.squares import as_squares
from ..cutting_planes.session import CuttingPlanes
from .integers import solve_exactly
from .local import solve_locally


def open_session(
    problem: Problem, settings: Settings, linear: bool, cuts: bool = False, checked: bool = True
) -> Session:
    """A session for a convex problem. `linear` promises that it will stay linear.

    Unless `checked`, a linear engine's bounds and claims of infeasibility are taken on its word.
    """
    if cuts and not linear:
        return CuttingPlanes(problem, lambda flat: open_session(flat, settings, True, checked=checked))
    if linear and not problem.integer.any() and problem.width and (problem.lower <= problem.upper).all():
        return open_linear(problem, settings, checked)
    return Rebuilt(problem, lambda current, start: solve(current, settings, start=start))


def solve(problem: Problem, settings: Settings, convex: bool = True, start: Floats | None = None) -> Solution:
    """Solve once. With `convex`, statuses are proofs only as far as the problem really is convex."""
    if (problem.lower > problem.upper).any():
        return Solution(Status.INFEASIBLE)
    if (problem.lower == problem.upper).all():
        x = problem.lower
        return Solution.at(problem, Status.OPTIMAL, x) if problem.holds(x) else Solution(Status.INFEASIBLE)
    if not settings.clock.remaining:
        return Solution(Status.STOPPED)
    try:
        return _by_engine(problem, settings, convex, start)
    except Stop:  # Time was up while an engine's model was being written, or the engine was left behind.
        return Solution(Status.STOPPED)


def _by_engine(problem: Problem, settings: Settings, convex: bool, start: Floats | None) -> Solution:
    is_settled = (problem.lower == problem.upper) & (problem.lower == np.round(problem.lower))
    if convex and not problem.is_linear and is_settled[problem.integer].all():
        problem = problem.relaxed()  # A tree would branch on curved terms for the last digits of its gap.
    if problem.integer.any() or (not convex and settings.nlp_solver is None and scip.accepts(problem)):
        search = partial(_branch_and_bound, settings=settings, convex=convex)
        return solve_exactly(problem, search, partial(_polish, settings, convex))
    if problem.is_linear:
        if settings.lp_solver is None and not settings.retry and dense.fits(problem):
            found = dense.solve(problem, settings.clock)
            if found.has_point and gap_closed(found.cost, found.bound, tol.GAP / 10):
                return found
        return open_linear(problem, settings, checked=True).solve()
    return _solve_convex(problem, settings, start) if convex else solve_locally(problem, settings, start)


def solve_any(problem: Problem, settings: Settings) -> Solution:
    """Solve a problem of unknown convexity. Only proven convexity or a global search gives a proof."""
    if problem.is_linear:
        return solve(problem, settings)
    lower, upper = propagated(problem)
    convexity = problem.within(lower, upper).convexity() if (lower <= upper).all() else Convexity.REFUTED
    if convexity is Convexity.PROVEN:
        return solve(problem, settings)
    searched = convexity is Convexity.REFUTED or problem.integer.any()
    found = solve(problem, settings, convex=False) if searched else None
    if found is None or (found.status is Status.FAILED and convexity is Convexity.ASSUMED):
        with suppress(NotConvexError):
            if (local := solve(problem, settings)).has_point:
                status = Status.LOCAL if local.status is Status.OPTIMAL else local.status
                return replace(local, status=status, bound=-np.inf)
    return found or solve(problem, settings, convex=False)


def _polish(settings: Settings, convex: bool, problem: Problem, start: Floats) -> Solution:
    settings = settings.in_overtime()
    if convex or (problem.lower == problem.upper).all():
        return solve(problem, settings, start=start)
    return solve_locally(problem, settings, start)


def _by_cuts(problem: Problem, settings: Settings) -> Solution:
    return open_session(problem, settings, linear=False, cuts=True).solve()


def _solve_convex(problem: Problem, settings: Settings, start: Floats | None) -> Solution:
    """An interior-point method is tried where it fits. Cutting planes take kinks, and what it leaves open."""
    found = Solution(Status.FAILED)
    if problem.objective.is_quadratic and not problem.rows.terms and settings.nlp_solver is None:
        interior = Scaling.of(problem).solve(problem, partial(qp.solve, clock=settings.clock))
        if interior.has_point and np.abs(interior.x).max() < tol.FAR / 10 and problem.holds(interior.x):
            return interior
    elif not problem.is_kinked:
        found = solve_locally(problem, settings, start)
        if found.status is Status.LOCAL:
            return replace(found, status=Status.OPTIMAL, bound=found.cost)
        if found.status is Status.STOPPED:
            return found
    cut = _by_cuts(problem, settings)
    worse = cut.status is not Status.UNBOUNDED and not gap_closed(cut.cost, found.cost, tol.GAP)
    if found.has_point and worse:
        return replace(found, status=Status.STOPPED) if cut.status is Status.STOPPED else found
    return cut


def _branch_and_bound(problem: Problem, settings: Settings, convex: bool) -> Solution:
    name = settings.mip_solver
    if problem.is_linear and name != "scip":
        return (Gurobi if name == "gurobi" else Highs)(problem, settings).solve()
    if name == "gurobi" and problem.objective.is_quadratic and problem.rows.is_quadratic:
        return Scaling.of(problem).solve(problem, lambda scaled: gurobi.solve_quadratic(scaled, settings))
    if name in ("highs", "gurobi") and convex:
        return _by_cuts(problem, settings)
    if not scip.accepts(problem):
        return _by_cuts(problem, settings) if convex else Solution(Status.FAILED)
    if convex and not problem.is_linear:
        return _convex_by_scip(problem, settings)
    return _by_scip(problem, settings, convex)


def _by_scip(problem: Problem, settings: Settings, convex: bool = True) -> Solution:
    lifted = as_squares(problem) if convex else problem
    found = Scaling.of(lifted).solve(lifted, lambda scaled: scip.solve(scaled, settings, convex))
    return _cut_back(problem, found)


def _cut_back(problem: Problem, found: Solution) -> Solution:
    if not found.has_point:
        return found
    return replace(Solution.at(problem, found.status, found.x[: problem.width]), bound=found.bound)


def _convex_by_scip(problem: Problem, settings: Settings) -> Solution:
    bounded = np.isfinite(propagated(problem))[:, problem.curved_columns].all()
    found = _by_scip(problem, settings) if bounded else _with_root_tangents(problem, settings)
    if found.status not in (Status.FAILED, Status.FEASIBLE):
        return found
    cut = _by_cuts(problem, settings)
    worse = found.has_point and not gap_closed(cut.cost, found.cost, tol.TREE_GAP)
    return found if worse or cut.status is Status.FAILED else cut


def _with_root_tangents(problem: Problem, settings: Settings) -> Solution:
    """SCIP may never get past an unbounded relaxation, so it is given the continuous optimum's tangents."""
    relaxed = _solve_convex(problem.relaxed(), settings, None)
    if relaxed.status is not Status.OPTIMAL:
        return Solution(Status.FAILED) if relaxed.status is Status.UNBOUNDED else _by_scip(problem, settings)
    lifted = problem.epigraph() if problem.objective.terms else problem
    tangents = lifted.curved_sides()[0].tangents(np.append(relaxed.x, relaxed.cost)[: lifted.width])
    if not np.abs(np.append(tangents.linear.data, tangents.constant)).max() < tol.FAR / 10:
        return _by_scip(problem, settings)
    return _cut_back(problem, _by_scip(lifted.with_rows(tangents), settings))
