"""Solving the continuous problem that an answer leaves, for its multipliers."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Status, gap_closed, tolerances as tol
from ...engines import Rebuilt, Settings, Solution
from ...program import Functions, Problem, Program
from ...program.policy import Policy
from ...program.prices import Prices
from ...reductions.stagewise.graph import policy_graph
from ..cutting_planes.convexity import is_convex
from ..cutting_planes.search_box import SearchBox
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve
from .held_rows import HeldRows
from .reliability import has_marginal_cost, marginal_cost
from .risks import ByCuts, Description, WrittenOut

_MOST_TERMS, _MOST_NONLINEAR_TERMS = 100_000, 20_000
"""Recourse with up to this many terms in all scenarios is written out."""
_MOST_ROUNDS = 100
_AT_BOUND = 1e-5
"""An interior-point engine may stay this far from a bound that holds a variable."""


def is_large(program: Program) -> bool:
    most = _MOST_TERMS if program.is_linear else _MOST_NONLINEAR_TERMS
    return program.scenarios.size * program.terms_per_scenario > most


def prices_at(
    program: Program, x: Floats, y: Floats | None, settings: Settings
) -> tuple[Prices, float] | None:
    """The multipliers, and the least cost of the problem that they belong to. None if an engine fails."""
    held, convex, width = HeldRows(program, x, y), is_convex(program), program.core.width
    rest, recourse = replace(program, chances=(), robust=()), program.recourse
    is_separable = recourse and not (
        recourse.coupling or program.chances_with_recourse or program.has_integer_recourse
    )
    description: Description = (
        ByCuts(rest, x, settings) if is_separable and convex and is_large(program) else WrittenOut(rest, x, y)
    )
    box, cost = SearchBox(np.arange(width)), program.core.cost(x)
    for _ in range(_MOST_ROUNDS):
        rows = held.functions(description.copies)
        problem = description.problem(rows)
        found, columns = _with_reduced_costs(problem, width, description.start, box, convex, settings)
        if not (found.unless_stopped().has_point and found.has_duals):
            return None
        # A relaxation that is as dear as the answer has valid multipliers, wherever its own optimum lies.
        if not box.is_active and gap_closed(cost, found.cost, tol.GAP / 100):
            break
        if not held.add_violated(found.x[:width]):
            if not box.is_active:
                break
            if not box.grow():
                return None
    else:
        return None
    random = held.by_mode(found.duals[len(problem.rows) - len(rows) : len(problem.rows)])
    reliability = {
        mode.name: marginal_cost(program, mode, x, own.sum(axis=1))
        for mode, own in zip(program.modes, random, strict=True)
        if mode in program.chances and has_marginal_cost(program, mode)
    }
    later = description.recourse_multipliers(problem, replace(found, duals=found.duals[: len(problem.rows)]))
    return Prices(found.duals[: len(program.core.rows)], columns, random, later, reliability), found.cost


def prices_of_policy(program: Program, x: Floats, policy: Policy, settings: Settings) -> Prices | None:
    """Those of the first stage, with the policy's cuts in place of the future."""
    first, core = policy_graph(program).stages[0], program.core
    rows = Functions.affine(core.rows.linear[:, first.own], core.rows.constant)
    problem = first.problem(first.outcomes[:, 0]).keeping_rows(np.arange(0))
    problem = problem.with_rows(rows, core.row_lower, core.row_upper)
    cuts = [cut for cut in policy.cuts if cut.stage == 0]
    matrix = np.zeros((len(cuts), problem.width))
    for row, cut in zip(matrix, cuts, strict=True):
        row[first.outgoing], row[-1] = cut.slopes, 0.0 if cut.is_feasibility else -1.0
    constants = np.array([cut.value - cut.slopes @ cut.point for cut in cuts])
    start = np.append(x[first.own], 0.0)
    problem = problem.with_rows(Functions.affine(matrix, constants)).with_integers_at(start)
    found, own = _with_reduced_costs(problem, len(first.own), start, SearchBox(), True, settings)
    if not (found.unless_stopped().has_point and found.has_duals):
        return None
    columns = np.zeros(core.width)
    columns[first.own] = own
    return Prices(found.duals[: len(core.rows)], columns)


def _with_reduced_costs(
    problem: Problem, width: int, start: Floats, box: SearchBox, convex: bool, settings: Settings
) -> tuple[Solution, Floats]:
    """The optimum, and the reduced costs of the first columns."""
    lower, upper = problem.lower[:width], problem.upper[:width]
    if is_kinked := convex and problem.is_kinked:
        # At a kink no gradient gives them, so the bounds become rows, which have multipliers.
        slack = np.pad(np.full(width, _AT_BOUND), (0, problem.width - width))
        problem = problem.within(problem.lower - slack, problem.upper + slack)
        problem = problem.with_rows(Functions.affine(sp.eye_array(width, problem.width)), lower, upper)
    start = np.pad(start, (0, problem.width - len(start)))

    def engine(current: Problem, _: Floats | None) -> Solution:
        if convex or current.is_linear or (current.lower == current.upper).all():
            return solve(current, settings, start=start)
        return solve_locally(current, settings, start)

    found = box.solve(Rebuilt(problem, engine))
    if found.status not in (Status.OPTIMAL, Status.LOCAL):
        return Solution(found.status), lower
    if is_kinked:
        return found, -found.duals[len(found.duals) - width :]
    slopes = (problem.objective.gradient(found.x) + found.duals @ problem.rows.jacobian(found.x))[:width]
    distances = np.where(slopes > 0, found.x[:width] - lower, upper - found.x[:width])
    return found, np.where(distances <= np.maximum(_AT_BOUND, np.abs(slopes)), slopes, 0.0)
