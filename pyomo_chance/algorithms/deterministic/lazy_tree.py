"""Branch and bound in one tree, with rows that an oracle supplies only when they are violated."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Floats, Status, gap_closed, tolerances as tol
from ...engines import Settings, Solution, gurobi, scip
from ...engines.scaling import Scaling
from ...engines.scip_tree import Oracle, Separation, TreeOptions, search_tree, violated
from ...program import Problem
from ...reductions.squares import as_squares
from .solving import solve

_TOO_STEEP = 0.1 / tol.TREE
"""Beside a coefficient this many times another in its row, a tree's tolerance hides the other term."""


def has_lazy_tree(problem: Problem, settings: Settings) -> bool:
    """Whether the engine that was asked for can search one tree. HiGHS has no working lazy rows."""
    return settings.mip_solver != "highs" and scip.accepts(problem)


def solve_lazily(problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions) -> Solution:
    """The problem must be bounded as it is given. The engine sees it scaled, and with a linear objective."""
    if _is_too_steep(problem):
        return _by_whole_solves(problem, oracle, settings, options)
    n, linear_cost = problem.width, problem.epigraph() if problem.objective.terms else problem
    lifted = as_squares(linear_cost)
    scaling, separator = Scaling.of(lifted), options.separator

    def inward(x: Floats | None) -> Floats | None:
        if x is None:
            return None
        x = np.append(x, problem.cost(x))[: linear_cost.width]
        if lifted is linear_cost:
            return x
        return np.append(
            x, lifted.rows.values(np.pad(x, (0, lifted.width - len(x))))[len(linear_cost.rows) :]
        )

    def ask(whom: Callable[..., Separation], point: Floats, *depth: int) -> Separation:
        found = whom(point[:n], *depth)
        return Separation(found.cuts, inward(found.completed), found.cutoff * scaling.cost)

    options = replace(
        options,
        start=inward(options.start),
        cutoff=options.cutoff * scaling.cost,
        separator=separator and partial(ask, separator),
    )
    scaled = scaling.apply(lifted)
    if settings.mip_solver == "gurobi" and scaled.is_linear:
        whole = scaled.with_rows(options.dormant)
        found = gurobi.solve_lazily(
            whole, settings, lambda z: violated(ask(oracle, z).cuts, z), options.cutoff
        )
    else:
        found = search_tree(scaled, partial(ask, oracle), settings, options)
    return Solution(found.status, found.x[:n], found.cost / scaling.cost, found.bound / scaling.cost)


def _is_too_steep(problem: Problem) -> bool:
    """Whether it has a big-M, or a cut under a huge penalty, with which a tree may cut off the optimum."""
    rows, others = problem.rows, np.zeros(len(problem.rows))
    sizes, is_integer = np.abs(rows.linear.data), problem.integer[rows.linear.indices]
    np.maximum.at(others, rows.entry_rows, sizes * ~is_integer)
    beside = np.where(others > 0, np.minimum(others, 1.0), 1.0)[rows.entry_rows]
    return bool((sizes > _TOO_STEEP * beside).any())


def _by_whole_solves(problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions) -> Solution:
    """One integer program after another. Each answer is made exactly whole, which no tree can do."""
    problem, cutoff, seen = (
        problem.with_rows(options.dormant.widen(problem.width)),
        options.cutoff,
        set[bytes](),
    )
    while (found := solve(problem, settings)).status is Status.OPTIMAL:
        if gap_closed(cutoff, found.bound, 0.0):
            return Solution(Status.INFEASIBLE)
        separation = oracle(found.x)
        cuts, cutoff = violated(separation.cuts, found.x), min(cutoff, separation.cutoff)
        if not len(cuts):
            return found
        if found.x.tobytes() in seen:
            break
        seen.add(found.x.tobytes())
        problem = problem.with_rows(cuts.widen(problem.width))
    return Solution(
        Status.FAILED if found.status in (Status.OPTIMAL, Status.FEASIBLE) else found.status,
        bound=found.bound,
    )
