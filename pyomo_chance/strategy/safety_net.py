"""Solutions to fall back on: the user's warm start, or a heuristic one for a solve with a time limit."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..algorithms.heuristics.first_solution import quick_feasible_solution, warm_start_solution
from ..core import Status, gap_closed, tolerances as tol
from ..methods.base import Method, Task
from ..program import Incumbent, Outcome, Program

# Up to this many terms in all scenarios, every method has a solution of its own soon enough.
MAX_TERMS_WITHOUT_HEURISTIC = 20_000
# The heuristic's one pass over the recourse may take nearly all the time, as a method that is late would
# then have had no solution either. With chance constraints it is less sure to be the quicker one.
HEURISTIC_TIME_SHARE = 0.9
HEURISTIC_TIME_SHARE_WITH_CHANCES = 0.25


def with_safety_net(method: Method, task: Task, run: Callable[[], Outcome]) -> Outcome:
    """Call `run`, and replace its solution by a fallback solution if that is better.

    Under a time limit, the heuristic runs before the method if the method is late with a solution of its
    own. Otherwise it runs afterwards, in overtime, and only if the method has none.
    """
    program = task.program
    settings = task.settings
    if not task.options.accepts_any_feasible_solution or not program.has_all_scenarios:
        return run()

    fallback = None
    if task.options.warmstart:
        fallback = warm_start_solution(program, settings)
    may_use_heuristic = fallback is None and bool(task.options.time_limit)
    if may_use_heuristic and program.total_terms > MAX_TERMS_WITHOUT_HEURISTIC and method.is_late(task):
        fallback = _heuristic_before_method(task)

    outcome = run()
    is_empty_at_limit = (
        outcome.x is None and outcome.status is Status.STOPPED and not settings.clock.interrupted
    )
    if may_use_heuristic and fallback is None and is_empty_at_limit:
        fallback = quick_feasible_solution(program, settings.in_overtime())
    if fallback is None:
        return outcome
    return _with_better_solution(program, outcome, fallback)


def _heuristic_before_method(task: Task) -> Incumbent | None:
    clock = task.settings.clock
    share = HEURISTIC_TIME_SHARE_WITH_CHANCES if task.program.chances else HEURISTIC_TIME_SHARE
    with clock.side_task("a first solution"), clock.limited_to(clock.remaining, share):
        return quick_feasible_solution(task.program, task.settings)


def _with_better_solution(program: Program, outcome: Outcome, fallback: Incumbent) -> Outcome:
    """Put the fallback solution into the outcome if it is clearly cheaper, and the outcome has no proof."""
    cost = math.inf if outcome.x is None else program.core.cost(outcome.x)
    if fallback.cost >= cost or outcome.status in (Status.OPTIMAL, Status.UNBOUNDED):
        return outcome
    if outcome.x is not None and gap_closed(cost, fallback.cost, tol.GAP):
        return outcome
    outcome.report.marginal_costs = {}  # They belong to the method's own solution.
    status = Status.STOPPED if outcome.status is Status.STOPPED else Status.FEASIBLE
    return replace(outcome, status=status, x=fallback.x, y=fallback.y)
