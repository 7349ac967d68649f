"""Branch and bound in one tree, with rows that an oracle supplies only when they are violated."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core import Floats
from ..engines import Settings, Solution, gurobi, scip
from ..engines.scaling import Scaling
from ..engines.scip_tree import Oracle, Separation, TreeOptions, search_tree, violated
from ..program import Problem
from ..reductions.squares import as_squares


def has_lazy_tree(problem: Problem, settings: Settings) -> bool:
    """Whether the engine that was asked for can search one tree. HiGHS has no working lazy rows."""
    return settings.mip_solver != "highs" and scip.accepts(problem)


def solve_lazily(problem: Problem, oracle: Oracle, settings: Settings, options: TreeOptions) -> Solution:
    """The problem must be bounded as it is given. The engine sees it scaled, and with a linear objective."""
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
