"""One solve, the same for every solver: compile, reduce, run, invert, certify, load."""

import logging
import math
from dataclasses import replace
from typing import Any

from ..compiler.answers import Answer
from ..compiler.memory import remember, with_earlier_answer
from ..compiler.model import Compiled, compile_model
from ..compiler.policies import valid_policy
from ..core import Clock, Progress, Report, Status, Stop
from ..core.workers.pool import worker_pool
from ..engines import Settings
from ..methods.base import Method, Options
from ..strategy.attempts import solve_certified
from ..strategy.solvers import explaining_refusals

logger = logging.getLogger("pyomo_chance")


def solve_model(method: Method, model: Any, options: Options) -> Answer:
    """All steps but the last, as the caller may want to load the answer later or not at all."""
    clock = Clock(options.time_limit, bool(options.tee))
    with clock.ticking(), worker_pool(options.workers, options.executor) as workers:
        settings = options.settings(clock, workers)
        settings.check_installed()
        try:  # A small model is read in any case, so that its errors are reported.
            check: dict[str, Any] = {} if options.time_limit is None else {"check": clock.overtime().check}
            compiled = compile_model(model, **options.reading, **check)
        except Stop:
            answer = _unread(model, clock)
        else:
            answer = _solved(method, compiled, options, settings)
    report = answer.report
    report.method = report.method or method.name
    clock.show(report.progress[-1], "no answer" if answer.x is None else "rechecked")
    clock.log(repr(report))
    if answer.x is None:
        notes = " ".join(report.notes)
        logger.warning(
            "'%s' ended %s; the variables keep their values. %s", method.name, report.status, notes
        )
    return answer


def _solved(method: Method, compiled: Compiled, options: Options, settings: Settings) -> Answer:
    model, clock, held_out = compiled.compiler.model, settings.clock, getattr(options, "validation", None)
    program = with_earlier_answer(model, compiled.program)
    program = program if program.horizon is None else replace(program, policy=valid_policy(compiled))
    if held_out is not None:
        changes: dict[str, Any] = {"validation": compiled.compiler.scenarios(held_out, "validation")}
        options = replace(options, **changes)
    clock.log(f"{method.name}: {program.core.width:,} variables, {program.scenarios.size:,} scenarios")
    with clock.catching_interrupts(), explaining_refusals(method.name, program):
        outcome = solve_certified(method, program, options, settings)
    remember(model, program, outcome.x)
    return Answer(model, compiled, outcome.report, outcome.x, outcome.y, outcome.policy)


def _unread(model: Any, clock: Clock) -> Answer:
    report = Report(status=Status.STOPPED.value, notes=["Time was up before the model had been read."])
    answer = Answer(model, None, report, None)
    report.bound, report.seconds = -answer.sense * math.inf, clock.elapsed
    report.progress = [Progress(report.seconds, -report.bound, report.bound)]
    return answer
