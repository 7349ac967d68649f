"""The outline of the search: pool, discard by one of the two rules, and validate."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...algorithms.cutting_planes.convexity import convexity_guard
from ...algorithms.pooling.pool import Pool
from ...core import SearchEnded, Status, StopSolve
from ...program import Program
from ..base import Task
from .descent import descend
from .full_search import search_in_full
from .greedy import discard_greedily, remote_pools
from .path import ReliabilityPath
from .quantile_rows import programs_with_fewer_discards
from .shortcuts import try_shortcut
from .validation import discard_while_validated
from .warm_start import try_warm_start


def open_pool(task: Task, program: Program, path: ReliabilityPath) -> Pool:
    """Return a pool with the task's options, whose confirmed solutions are recorded on the path."""
    budgets = task.options.discard_budgets(program)
    linearize = task.options.should_linearize(program)
    return Pool(program, budgets, task.settings, convexity_guard(program), linearize, on_confirm=path.record)


def pool_and_discard(task: Task, pool: Pool, path: ReliabilityPath) -> Status:
    """Run the search, which leaves its solutions on the path. It may end early by an exception."""
    discard_more: Callable[[Pool], None]
    if task.options.rule == "greedy":
        discard_more = partial(discard_greedily, workers=remote_pools(pool))
        _solve_without_discards(pool)
        discard_more(pool)
    else:
        discard_more = descend
        _discard_by_fast_rule(task, pool)

    if task.holdout is not None:
        discard_while_validated(pool, path, discard_more)
    if task.effort >= 1:  # With less effort, the search only gives another method its start.
        _add_path_of_quantile_rows(task, path)
    return Status.LOCAL


def _solve_without_discards(pool: Pool) -> None:
    """Solve with all scenarios kept. This is step 0 of the thesis' Discarding part."""
    pool.solve()
    pool.confirm()


def _discard_by_fast_rule(task: Task, pool: Pool) -> None:
    """Spend the budgets by the cheapest search that applies and finds a feasible solution."""
    previous_x = task.program.previous_x if task.options.uses_full_budget else None
    if try_shortcut(pool, previous_x):
        return
    if try_warm_start(pool, previous_x):
        return
    _solve_without_discards(pool)
    if pool.discards_left:
        search_in_full(pool, effort=min(task.effort, 1.0))


def _add_path_of_quantile_rows(task: Task, path: ReliabilityPath) -> None:
    """Solve again at safer levels of the quantile rows, which have no discards to make a path from."""
    with suppress(SearchEnded, StopSolve):  # With fewer discards, the model may be infeasible.
        for program in programs_with_fewer_discards(task.program):
            _solve_without_discards(open_pool(task, program, path))
