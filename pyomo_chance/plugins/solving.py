"""One solve, the same for every solver: compile, reduce, run, invert, certify, load."""

import logging
from dataclasses import replace
from typing import Any

from ..compiler.answers import Answer
from ..compiler.model import compile_model
from ..core import Clock
from ..core.workers.pool import worker_pool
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
        compiled = compile_model(model, **options.reading)
        program, held_out = compiled.program, getattr(options, "validation", None)
        if held_out is not None:
            changes: dict[str, Any] = {"validation": compiled.compiler.scenarios(held_out, "validation")}
            options = replace(options, **changes)
        clock.log(f"{method.name}: {program.core.width:,} variables, {program.scenarios.size:,} scenarios")
        with clock.catching_interrupts(), explaining_refusals(method.name, program):
            outcome = solve_certified(method, program, options, settings)
    report = outcome.report
    report.method = report.method or method.name
    clock.show(report.progress[-1], "no answer" if outcome.x is None else "rechecked")
    clock.log(repr(report))
    if outcome.x is None:
        notes = " ".join(report.notes)
        logger.warning(
            "'%s' ended %s; the variables keep their values. %s", method.name, report.status, notes
        )
    return Answer(compiled, report, outcome.x, outcome.y)
