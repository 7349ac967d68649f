"""What keeps a solve from ending with less than is cheap to have: a first answer, or the user's own."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..algorithms.heuristics.first_answer import first_answer, own_answer
from ..core import Status, gap_closed, tolerances as tol
from ..methods.base import Method, Task
from ..program import Incumbent, Outcome, Program

_LARGE = 20_000
"""With fewer terms than this in all scenarios, no method is late with an answer."""
_MOST_SHARE, _SHARE_WITH_CHANCES = 0.9, 0.25
"""One pass over the recourse may take nearly all the time, as a method that is late would then have had no
chance. For chance constraints a first answer is less sure to be the quicker one."""


def with_safety_net(method: Method, task: Task, run: Callable[[], Outcome]) -> Outcome:
    """A first answer is looked for beforehand if the method is late with its own, and else in overtime."""
    program, options, settings = task.program, task.options, task.settings
    clock = settings.clock
    # Such an answer knows nothing of the samples that a method would judge it on.
    if not options.accepts_any_feasible_solution or method.always_delegates or not program.has_all_scenarios:
        return run()
    first = own_answer(program, settings) if options.warmstart else None
    if not options.time_limit:
        return _better(program, run(), first or Incumbent())
    if (
        first is None
        and program.scenarios.size * program.terms_per_scenario > _LARGE
        and method.is_late(task)
    ):
        share = _SHARE_WITH_CHANCES if program.chances else _MOST_SHARE
        with clock.aside("a first answer"), clock.at_most(clock.remaining, share):
            first = first_answer(program, settings)
    outcome = run()
    if first is None and outcome.x is None and outcome.status is Status.STOPPED and not clock.interrupted:
        first = first_answer(program, settings.in_overtime())
    return _better(program, outcome, first or Incumbent())


def _better(program: Program, outcome: Outcome, first: Incumbent) -> Outcome:
    own = math.inf if outcome.x is None else program.core.cost(outcome.x)
    if first.cost >= own or outcome.status in (Status.OPTIMAL, Status.UNBOUNDED):
        return outcome
    if outcome.x is not None and gap_closed(own, first.cost, tol.GAP):
        return outcome
    outcome.report.marginal_costs = {}
    status = Status.STOPPED if outcome.status is Status.STOPPED else Status.FEASIBLE
    return replace(outcome, status=status, x=first.x, y=first.y)
