"""Solving one deterministic problem: the approaches for each kind of problem, in the order they are tried.

| Kind of problem | Approaches |
|---|---|
| Linear | The dense interior-point method, if it fits; the LP engine |
| Convex quadratic objective, linear rows | The QP engine; cutting planes |
| Other convex | The NLP engine, unless there are kinks; cutting planes |
| Nonconvex, without a global search | The NLP engine, for a local optimum |
| Mixed-integer linear | The MIP engine |
| Mixed-integer convex | The MIQP engine, if it fits; the MINLP engine; cutting planes |
| Nonconvex, with a global search | The MIQP engine, if it fits; the MINLP engine |

The last three kinds are searches by branch and bound, whose solutions `integers.solve_exactly` makes exactly
integer. Which engine has each role is up to `engines.registry`. A role stays empty if the user has named an
engine that cannot fill it, and cutting planes then bring the problem to the linear engines.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Floats, NotConvexError, Status, StopSolve, gap_closed, tolerances as tol
from ...engines import Capability, Engine, RebuildingSession, Session, Settings, Solution, open_linear, qp
from ...engines.scaling import Scaling
from ...program import Problem
from ...program.bounds import propagate_bounds
from ...program.curvature import Convexity
from ...reductions.squares import as_squares
from ..cutting_planes.session import CuttingPlanes
from .integers import solve_exactly
from .local import solve_locally


def solve(problem: Problem, settings: Settings, convex: bool = True, start: Floats | None = None) -> Solution:
    """Solve a problem once.

    Args:
        convex: Treat the continuous relaxation as convex. The status is then a proof only if it really is.
        start: A starting point for the NLP engine.
    """
    if (problem.lower > problem.upper).any():
        return Solution(Status.INFEASIBLE)
    if (problem.lower == problem.upper).all():
        if problem.satisfies_rows(problem.lower):
            return Solution.at(problem, Status.OPTIMAL, problem.lower)
        return Solution(Status.INFEASIBLE)
    if not settings.clock.remaining:
        return Solution(Status.STOPPED)
    try:
        return _dispatch(problem, settings, convex, start)
    except StopSolve:  # Time was up while an engine's model was being written, or the engine was abandoned.
        return Solution(Status.STOPPED)


def solve_unknown_convexity(problem: Problem, settings: Settings) -> Solution:
    """Solve a problem of unknown convexity. Only proven convexity or a global search gives a proof."""
    convexity = _convexity(problem)
    if convexity is Convexity.PROVEN:
        return solve(problem, settings)

    if convexity is Convexity.REFUTED or problem.integer.any():
        solution = solve(problem, settings, convex=False)
        if solution.status is Status.FAILED and convexity is Convexity.ASSUMED:
            local = _solve_assuming_convexity(problem, settings)
            if local is not None:
                return local
        return solution

    local = _solve_assuming_convexity(problem, settings)
    if local is not None:
        return local
    return solve(problem, settings, convex=False)


def open_session(
    problem: Problem, settings: Settings, linear: bool, cuts: bool = False, checked: bool = True
) -> Session:
    """Open a session for a convex problem that will be changed and solved again.

    Args:
        linear: Whether the problem is linear and will stay so.
        cuts: Solve a nonlinear problem by cutting planes, which are kept from one solve to the next.
        checked: Verify the LP engine's bounds and its reports of infeasibility.
    """
    if cuts and not linear:
        return CuttingPlanes(problem, partial(open_session, settings=settings, linear=True, checked=checked))
    if linear and not problem.integer.any() and problem.width and (problem.lower <= problem.upper).all():
        return open_linear(problem, settings, checked)
    return RebuildingSession(problem, lambda current, start: solve(current, settings, start=start))


def _dispatch(problem: Problem, settings: Settings, convex: bool, start: Floats | None) -> Solution:
    """Pass the problem to the function for its kind."""
    if convex and not problem.is_linear and _integers_are_fixed(problem):
        # A tree would branch on the nonlinear terms for the last digits of its gap.
        problem = problem.relaxed()
    if problem.integer.any() or (not convex and _allows_global_search(problem, settings)):
        search = partial(_branch_and_bound, settings=settings, convex=convex)
        polish = partial(_solve_with_fixed_integers, settings=settings, convex=convex)
        return solve_exactly(problem, search, polish)
    if problem.is_linear:
        return _solve_linear(problem, settings)
    if convex:
        return _solve_convex(problem, settings, start)
    return solve_locally(problem, settings, start)


def _integers_are_fixed(problem: Problem) -> bool:
    is_fixed_at_integer = (problem.lower == problem.upper) & (problem.lower == np.round(problem.lower))
    return bool(is_fixed_at_integer[problem.integer].all())


def _allows_global_search(problem: Problem, settings: Settings) -> bool:
    """Whether an engine can search globally. A user who names an NLP engine asks for a local optimum."""
    return settings.nlp_solver is None and settings.engines.available(Capability.MINLP, problem) is not None


def _convexity(problem: Problem) -> Convexity:
    """The convexity of the problem within the bounds that its rows imply."""
    if problem.is_linear:
        return Convexity.PROVEN
    lower, upper = propagate_bounds(problem)
    if not (lower <= upper).all():
        return Convexity.REFUTED
    return problem.with_bounds(lower, upper).convexity()


def _solve_assuming_convexity(problem: Problem, settings: Settings) -> Solution | None:
    """Solve as if convex, and report only a local optimum. None if that gives no point."""
    with suppress(NotConvexError):
        solution = solve(problem, settings)
        if solution.status is Status.OPTIMAL:
            solution = replace(solution, status=Status.LOCAL)
        if solution.has_point:
            return replace(solution, bound=-np.inf)
    return None


# Continuous problems.


def _solve_linear(problem: Problem, settings: Settings) -> Solution:
    """Try the dense interior-point method, except in a retry, and then the LP engine."""
    if not settings.retry:
        dense_engine = settings.engines.preferred(Capability.DENSE_LP, problem)
        if dense_engine is not None:
            solution = dense_engine.solve_dense_lp(problem, settings)
            if solution.has_point and gap_closed(solution.cost, solution.bound, tol.GAP / 10):
                return solution
    return open_linear(problem, settings, checked=True).solve()


def _solve_convex(problem: Problem, settings: Settings, start: Floats | None) -> Solution:
    """Try the QP engine or else the NLP engine, and then cutting planes."""
    if problem.objective.is_quadratic and not problem.rows.nonlinear_terms:
        qp_engine = settings.engines.preferred(Capability.QP, problem)
        if qp_engine is not None:
            return _solve_quadratic(problem, settings, qp_engine)
    if problem.is_nonsmooth:
        return _solve_by_cutting_planes(problem, settings)
    return _solve_smooth_convex(problem, settings, start)


def _solve_quadratic(problem: Problem, settings: Settings, engine: Engine) -> Solution:
    """Try the QP engine, and cutting planes unless it gives a feasible point of moderate size."""
    solution = Scaling.of(problem).solve(problem, partial(qp.solve, clock=settings.clock, engine=engine))
    if (
        solution.has_point
        and np.abs(solution.x).max() < tol.UNBOUNDED_SIZE / 10
        and problem.satisfies_rows(solution.x)
    ):
        return solution
    return _solve_by_cutting_planes(problem, settings)


def _solve_smooth_convex(problem: Problem, settings: Settings, start: Floats | None) -> Solution:
    """Try the NLP engine, and cutting planes unless it converges. Keep the better point."""
    local = solve_locally(problem, settings, start)
    if local.status is Status.LOCAL:
        return replace(local, status=Status.OPTIMAL, bound=local.cost)
    if local.status is Status.STOPPED:
        return local
    by_cuts = _solve_by_cutting_planes(problem, settings)
    if not local.has_point or by_cuts.status is Status.UNBOUNDED:
        return by_cuts
    if gap_closed(by_cuts.cost, local.cost, tol.GAP):
        return by_cuts
    if by_cuts.status is Status.STOPPED:
        return replace(local, status=Status.STOPPED)
    return local


def _solve_by_cutting_planes(problem: Problem, settings: Settings) -> Solution:
    return open_session(problem, settings, linear=False, cuts=True).solve()


def _solve_with_fixed_integers(problem: Problem, start: Floats, settings: Settings, convex: bool) -> Solution:
    """Solve the continuous problem that remains after a search, even if time is just up."""
    settings = settings.in_overtime()
    if convex or (problem.lower == problem.upper).all():
        return solve(problem, settings, start=start)
    return solve_locally(problem, settings, start)


# Searches by branch and bound.


def _branch_and_bound(problem: Problem, settings: Settings, convex: bool) -> Solution:
    """Search a mixed-integer or nonconvex problem with the most specific engine that takes it."""
    engines = settings.engines
    if problem.is_linear:
        return engines.required(Capability.MIP, problem).solve_mip(problem, settings)

    engine = engines.preferred(Capability.MIQP, problem)
    if engine is not None and problem.objective.is_quadratic and problem.rows.is_quadratic:
        return Scaling.of(problem).solve(problem, partial(engine.solve_miqp, settings=settings))

    if convex:
        return _solve_convex_minlp(problem, settings)

    # Cutting planes are not valid here, so a default engine takes what the named one cannot.
    engine = engines.available(Capability.MINLP, problem)
    if engine is None:
        return Solution(Status.FAILED)
    return _run_minlp_engine(problem, settings, engine, convex=False)


def _solve_convex_minlp(problem: Problem, settings: Settings) -> Solution:
    """Try the MINLP engine, and cutting planes on the MIP engine if that leaves the problem undecided."""
    engine = settings.engines.preferred(Capability.MINLP, problem)
    if engine is None:
        return _solve_by_cutting_planes(problem, settings)

    is_finite_bound = np.isfinite(propagate_bounds(problem))
    if is_finite_bound[:, problem.nonlinear_columns].all():
        solution = _run_minlp_engine(problem, settings, engine, convex=True)
    else:
        solution = _solve_with_root_tangents(problem, settings, engine)
    if solution.status not in (Status.FAILED, Status.FEASIBLE):
        return solution

    by_cuts = _solve_by_cutting_planes(problem, settings)
    is_worse = solution.has_point and not gap_closed(by_cuts.cost, solution.cost, tol.TREE_GAP)
    if is_worse or by_cuts.status is Status.FAILED:
        return solution
    return by_cuts


def _solve_with_root_tangents(problem: Problem, settings: Settings, engine: Engine) -> Solution:
    """Add the tangents at the continuous optimum, and run the MINLP engine.

    Without them its first linear relaxation can be unbounded, and it may never get past that.
    """
    relaxed = _solve_convex(problem.relaxed(), settings, None)
    if relaxed.status is Status.UNBOUNDED:
        return Solution(Status.FAILED)
    if relaxed.status is not Status.OPTIMAL:
        return _run_minlp_engine(problem, settings, engine, convex=True)

    lifted = problem.epigraph() if problem.objective.nonlinear_terms else problem
    nonlinear_rows, _ = lifted.nonlinear_inequalities()
    tangents = nonlinear_rows.tangents(np.append(relaxed.x, relaxed.cost)[: lifted.width])
    are_usable = np.abs(np.append(tangents.linear.data, tangents.constant)).max() < tol.UNBOUNDED_SIZE / 10
    if not are_usable:
        return _run_minlp_engine(problem, settings, engine, convex=True)
    return _run_minlp_engine(lifted.with_rows(tangents), settings, engine, convex=True).restated_for(problem)


def _run_minlp_engine(problem: Problem, settings: Settings, engine: Engine, convex: bool) -> Solution:
    """Scale the problem and solve it. Convex quadratics become sums of squares, whose convexity shows."""
    lifted = as_squares(problem) if convex else problem
    solution = Scaling.of(lifted).solve(lifted, partial(engine.solve_minlp, settings=settings, convex=convex))
    return solution.restated_for(problem)
