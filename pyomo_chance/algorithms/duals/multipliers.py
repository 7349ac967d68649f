"""Finds the duals of a solution, by solving the continuous problem that its discrete choices leave."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Status, gap_closed, tolerances as tol
from ...engines import RebuildingSession, Settings, Solution
from ...program import Functions, Problem, Program
from ...program.duals import Duals
from ...program.policy import Cut, Policy
from ...reductions.stagewise.graph import policy_graph
from ...reductions.stagewise.stage import StageProgram
from ..cutting_planes.convexity import is_convex
from ..cutting_planes.search_box import SearchBox
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve
from .held_rows import HeldRows
from .reliability import has_marginal_cost, marginal_cost
from .risks import ByCuts, Formulation, WrittenOut

# Linear recourse with up to this many terms in all scenarios together is written out for an engine.
MAX_LINEAR_TERMS = 100_000

# Nonlinear recourse with up to this many terms in all scenarios together is written out for an engine.
MAX_NONLINEAR_TERMS = 20_000

# The search for duals gives up after this many rounds of adding constraints or widening its box.
MAX_ROUNDS = 100

# An interior-point engine may stay this far from a variable's bound although that is active.
ACTIVE_BOUND_DISTANCE = 1e-5


def is_too_large_to_write_out(program: Program) -> bool:
    """Return whether a program is too large to be written out for its duals."""
    max_terms = MAX_LINEAR_TERMS if program.is_linear else MAX_NONLINEAR_TERMS
    return program.scenarios.size * program.terms_per_scenario > max_terms


def duals_at(program: Program, x: Floats, y: Floats | None, settings: Settings) -> tuple[Duals, float] | None:
    """Find the duals of the continuous problem that a solution leaves.

    It starts with the random constraints that are tightest at the solution, and adds those that the optimum
    violates, until the optimum is as expensive as the solution or violates none.

    Args:
        x: The first stage of the solution.
        y: Its recourse, with one row for each scenario, or None.

    Returns:
        The duals and the optimal cost of that problem, or None if an engine fails or the rounds run out.
    """
    width = program.core.width
    held_rows = HeldRows(program, x, y)
    convex = is_convex(program)
    formulation = _choose_formulation(program, x, y, convex, settings)
    box = SearchBox(np.arange(width))
    cost = program.core.cost(x)
    for _ in range(MAX_ROUNDS):
        random_rows = held_rows.functions(formulation.copies)
        problem = formulation.problem(random_rows)
        solution, reduced_costs = _solve_for_duals(problem, width, formulation.start, box, convex, settings)
        if not _has_duals(solution):
            return None
        # A relaxation that is as expensive as the solution has valid duals, wherever its own optimum lies.
        if not box.is_active and gap_closed(cost, solution.cost, tol.GAP / 100):
            break
        if held_rows.add_violated(solution.x[:width]):
            continue
        if not box.is_active:
            break
        if not box.grow():
            return None
    else:
        return None

    duals = solution.duals[: len(problem.rows)]
    random_duals = held_rows.duals_by_mode(duals[len(problem.rows) - len(random_rows) :])
    marginal_costs = _marginal_costs(program, x, random_duals)
    all_duals = Duals(
        rows=duals[: len(program.core.rows)],
        columns=reduced_costs,
        random=random_duals,
        recourse=formulation.recourse_duals(problem, replace(solution, duals=duals)),
        reliability=marginal_costs,
    )
    return all_duals, solution.cost


def _choose_formulation(
    program: Program, x: Floats, y: Floats | None, convex: bool, settings: Settings
) -> Formulation:
    """Use Benders cuts for recourse that is large, convex and separate by scenario. Else write it out."""
    without_random_constraints = replace(program, chances=(), robust=())
    recourse = program.recourse
    is_separable = recourse is not None and not (
        recourse.coupling or program.chances_with_recourse or program.has_integer_recourse
    )
    if is_separable and convex and is_too_large_to_write_out(program):
        return ByCuts(without_random_constraints, x, settings)
    return WrittenOut(without_random_constraints, x, y)


def _marginal_costs(program: Program, x: Floats, duals_by_mode: tuple[sp.csr_array, ...]) -> dict[str, float]:
    """Return by name the marginal cost of reliability, for each chance constraint that has one."""
    return {
        mode.name: marginal_cost(program, mode, x, duals.sum(axis=1))
        for mode, duals in zip(program.modes, duals_by_mode, strict=True)
        if mode in program.chances and has_marginal_cost(program, mode)
    }


def duals_of_policy(program: Program, x: Floats, policy: Policy, settings: Settings) -> Duals | None:
    """Return the first stage's duals with the policy's cuts as its future, or None if an engine fails."""
    stage = policy_graph(program).stages[0]
    core = program.core
    # The stage's rows give way to the program's own, so that each dual belongs to one of these.
    rows = Functions.affine(core.rows.linear[:, stage.own], core.rows.constant)
    problem = stage.problem(stage.outcomes[:, 0]).keeping_rows(np.arange(0))
    problem = problem.with_rows(rows, core.row_lower, core.row_upper)
    cuts = [cut for cut in policy.cuts if cut.stage == 0]
    start = np.append(x[stage.own], 0.0)
    problem = problem.with_rows(_cut_rows(stage, cuts)).with_integers_fixed(start)
    solution, own_reduced_costs = _solve_for_duals(
        problem, len(stage.own), start, SearchBox(), convex=True, settings=settings
    )
    if not _has_duals(solution):
        return None
    reduced_costs = np.zeros(core.width)
    reduced_costs[stage.own] = own_reduced_costs
    return Duals(solution.duals[: len(core.rows)], reduced_costs)


def _cut_rows(first_stage: StageProgram, cuts: list[Cut]) -> Functions:
    """Return cuts as rows `<= 0` over the first stage's columns, of which the last is the future cost."""
    matrix = np.zeros((len(cuts), first_stage.box.width))
    for row, cut in zip(matrix, cuts, strict=True):
        row[first_stage.outgoing] = cut.slopes
        if not cut.is_feasibility:
            row[-1] = -1.0
    constants = np.array([cut.value - cut.slopes @ cut.point for cut in cuts])
    return Functions.affine(matrix, constants)


def _has_duals(solution: Solution) -> bool:
    return solution.raise_if_stopped().has_point and solution.has_duals


def _solve_for_duals(
    problem: Problem, width: int, start: Floats, box: SearchBox, convex: bool, settings: Settings
) -> tuple[Solution, Floats]:
    """Solve a problem within a search box, locally if it is not convex.

    Returns:
        The optimum, and the reduced costs of the first `width` columns. These mean nothing if the solution
        has no point. It may have more duals than the problem has rows.
    """
    lower = problem.lower[:width]
    upper = problem.upper[:width]
    is_nonsmooth = convex and problem.is_nonsmooth
    if is_nonsmooth:
        # At a kink no gradient gives the reduced costs, so the bounds become rows, which have duals.
        margin = np.pad(np.full(width, ACTIVE_BOUND_DISTANCE), (0, problem.width - width))
        problem = problem.with_bounds(problem.lower - margin, problem.upper + margin)
        problem = problem.with_rows(Functions.affine(sp.eye_array(width, problem.width)), lower, upper)
    start = np.pad(start, (0, problem.width - len(start)))

    def engine(boxed: Problem, _: Floats | None) -> Solution:
        if convex or boxed.is_linear or (boxed.lower == boxed.upper).all():
            return solve(boxed, settings, start=start)
        return solve_locally(boxed, settings, start)

    solution = box.solve(RebuildingSession(problem, engine))
    if solution.status not in (Status.OPTIMAL, Status.LOCAL):
        return Solution(solution.status), lower
    if is_nonsmooth:
        return solution, -solution.duals[len(solution.duals) - width :]
    # A reduced cost is the gradient of the Lagrangian, for a variable at the bound that this presses it to.
    x = solution.x
    gradient = (problem.objective.gradient(x) + solution.duals @ problem.rows.jacobian(x))[:width]
    distance_to_bound = np.where(gradient > 0, x[:width] - lower, upper - x[:width])
    is_at_bound = distance_to_bound <= np.maximum(ACTIVE_BOUND_DISTANCE, np.abs(gradient))
    return solution, np.where(is_at_bound, gradient, 0.0)
