"""The steps that all solvers share, from a Pyomo model to a `SolveResult` that is ready to load.

The model is compiled to a program. `holding_out` then chooses the scenarios that the method sees, and
`strategy` runs the method and certifies its solution. Duals are added if they are asked for.
"""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from pyomo.contrib.solver.common.config import TextIO_or_Logger
from pyomo.core.base.block import BlockData

from ..compiler.answers import SolveResult
from ..compiler.data import unused_params
from ..compiler.duals import import_suffixes
from ..compiler.memory import remember_solution, with_previous_solution
from ..compiler.model import Compiled, compile_model
from ..compiler.policies import valid_policy
from ..core import Clock, ModelError, Progress, Report, Status, StopSolve
from ..core.errors import format_names
from ..core.workers.pool import worker_pool
from ..engines import Settings
from ..methods.base import GuaranteeOptions, Method, Options
from ..program import Outcome, Program
from ..strategy.attempts import solve_certified
from ..strategy.duals import with_duals
from ..strategy.fixed_sequence import solve_with_guarantee
from ..strategy.solvers import explaining_refusals
from .holding_out import solve_holding_out

logger = logging.getLogger("pyomo_chance")


def solve_model(method: Method, model: BlockData, options: Options) -> SolveResult:
    """Solve a model without loading the solution, as the caller may want to do that later or not at all."""
    with _log_streams(options) as streams:
        clock = Clock(options.time_limit, streams)
        with clock.keeping_log_alive(), worker_pool(options.workers, options.executor) as workers:
            settings = options.settings(clock, workers)
            settings.check_installed()
            compiled = _compile_in_time(model, options, clock)
            if compiled is None:
                solved = _result_without_compiling(model, clock)
            else:
                solved = _solve_compiled(method, compiled, options, settings)
        if not solved.report.method:
            solved.report.method = method.name
        _log_result(method, solved, clock)
    return solved


def result_with_duals(solved: SolveResult) -> SolveResult:
    """Return a result with its duals, for a solve that was not asked to compute them."""
    if solved.compiled is None or solved.x is None:
        return solved
    # A reported status that is not the value of a `Status` is that of a solve that was stopped.
    status_by_value = {status.value: status for status in Status}
    status = status_by_value.get(solved.report.status, Status.STOPPED)
    outcome = Outcome(status, solved.report, solved.x, y=solved.y, policy=solved.policy)
    outcome = with_duals(solved.compiled.program, outcome, Settings(), wanted=True)
    return replace(solved, duals=outcome.duals)


@contextmanager
def _log_streams(options: Options) -> Iterator[list[Any]]:
    """Provide the streams that `tee=` and `logfile=` ask for, and close the log file afterwards."""
    try:
        streams = TextIO_or_Logger(options.tee or False)
    except ValueError:
        raise ModelError(
            f"tee={options.tee!r} cannot be written to. Pass True, a stream or a logger."
        ) from None
    with ExitStack() as open_files:
        try:
            if options.logfile:
                path = os.fspath(options.logfile)
                streams.append(open_files.enter_context(open(path, "w", encoding="utf-8")))
        except (OSError, TypeError) as error:
            raise ModelError(f"logfile= cannot be written ({error}). Pass the path of a file.") from None
        yield streams


def _compile_in_time(model: BlockData, options: Options, clock: Clock) -> Compiled | None:
    """Compile the model, or return None if the time runs out first."""
    try:
        if options.time_limit is None:
            return compile_model(model, **options.compile_options)
        # With the overtime, a small model is compiled under any limit, so that its errors are reported.
        return compile_model(model, **options.compile_options, check=clock.overtime().check)
    except StopSolve:
        return None


def _result_without_compiling(model: BlockData, clock: Clock) -> SolveResult:
    """Return the result of a solve that was stopped during compilation: no solution and no bound."""
    report = Report(status=Status.STOPPED.value, notes=["Time was up before the model had been read."])
    solved = SolveResult(model, None, report, None)
    worst_objective = solved.sense * math.inf
    report.bound = -worst_objective
    report.seconds = clock.elapsed
    report.progress = [Progress(report.seconds, worst_objective, report.bound)]
    return solved


def _solve_compiled(method: Method, compiled: Compiled, options: Options, settings: Settings) -> SolveResult:
    """Run a method on a compiled model, with any held-out scenarios, and complete its report."""
    model = compiled.compiler.model
    clock = settings.clock

    def solve(program: Program, run_options: Options) -> Outcome:
        """Solve the compiled program, or a version of it with some scenarios held out."""
        program = _with_starting_information(compiled, program, run_options)
        clock.log(f"{method.name}: {program.core.width:,} variables, {program.scenarios.size:,} scenarios")
        outcome = _solve_with_confidence(method, program, run_options, settings)
        remember_solution(model, program, outcome.x)
        wants_duals = bool(run_options.suffixes or import_suffixes(model))
        return with_duals(program, outcome, settings, wants_duals)

    with clock.catching_interrupts(), explaining_refusals(method.name, compiled.program):
        outcome = solve_holding_out(compiled, options, settings, solve)
    report = outcome.report
    report.seconds = clock.elapsed
    unused = [f"'{param.name}'" for param in unused_params(model, compiled.compiler.translator.params)]
    if unused:
        report.notes.append(
            f"No active constraint or objective uses RandomParam {format_names(unused)}, so it has "
            "no effect on the solution."
        )
    return SolveResult(model, compiled, report, outcome.x, outcome.y, outcome.policy, outcome.duals)


def _with_starting_information(compiled: Compiled, program: Program, options: Options) -> Program:
    """Attach what a method may start from: an earlier solution or the warm start, and a stored policy."""
    program = with_previous_solution(compiled.compiler.model, program)
    if options.warmstart:
        warm_start = program.given_decision
        if warm_start is not None:
            program = replace(program, previous_x=warm_start)
    if program.horizon is not None:
        program = replace(program, policy=valid_policy(compiled))
    return program


def _solve_with_confidence(method: Method, program: Program, options: Options, settings: Settings) -> Outcome:
    """Solve and certify, with a guarantee for the chance constraints if `confidence=` asks for one."""
    if not isinstance(options, GuaranteeOptions) or options.confidence is None or not program.chances:
        return solve_certified(method, program, options, settings)
    if options.validation is None:
        # The guarantee then comes from the sample size, which the method itself takes into account.
        outcome = solve_certified(method, program, options, settings)
    else:
        outcome = solve_with_guarantee(method, program, options, settings)
    outcome.report.confidence = None if outcome.x is None else options.confidence
    return outcome


def _log_result(method: Method, solved: SolveResult, clock: Clock) -> None:
    """Write the last progress line and the report to the log, and warn if there is no solution."""
    report = solved.report
    remark = "no solution" if solved.x is None else "rechecked"
    clock.log_progress(report.progress[-1], remark)
    clock.log(repr(report))
    if solved.x is None:
        notes = " ".join(report.notes)
        logger.warning(
            "'%s' ended %s; the variables keep their values. %s", method.name, report.status, notes
        )
