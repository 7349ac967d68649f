"""The outcome of a search: its best solution, a status that says what is proven, and a lower bound."""

import math
from dataclasses import replace

from ...algorithms.bounds.objective import ChanceBound
from ...algorithms.pooling.master import Point
from ...algorithms.pooling.pool import Pool, Snapshot
from ...core import Floats, Refusal, Report, Status, StopSolve, tree_gap_closed
from ...core.arrays import NO_INDICES
from ...program import Outcome, Program
from ...program.check import check_solution, clean_first_stage
from ..base import Task
from .options import PoolAndDiscardOptions
from .path import NOTHING_PASSES_VALIDATION, ReliabilityPath
from .shortcuts import has_many_integers

# The lower bound may take a tenth as many linear solves as the search did, within these limits.
MIN_SOLVES_FOR_BOUND = 30
MAX_SOLVES_FOR_BOUND = 1100


def solves_exactly(program: Program, options: PoolAndDiscardOptions) -> bool:
    """Say whether there is nothing to discard. The master is then a relaxation, and proves what it finds."""
    if program.uncertain_chances or options.validation is not None:
        return False
    if options.uses_full_budget:
        return True
    # The options may hold a quantile row at a safer level than the model asks for.
    return not any(program.scenarios.max_failures(chance.probability) for chance in program.quantile_rows)


def outcome_of_search(task: Task, pool: Pool, path: ReliabilityPath, status: Status) -> Outcome:
    """Return the best solution on the path. `status` says how the search ended: LOCAL if it has finished."""
    report = path.report()
    report.master_solves = pool.master.num_solves
    if status is Status.UNBOUNDED and task.holdout is None:
        return Outcome(status, report)

    has_finished = status is Status.LOCAL
    is_proven = (
        has_finished
        and pool.guard.proven
        and pool.master.is_proven
        and solves_exactly(task.program, task.options)
    )
    if path.best is None:
        if is_proven and pool.master.bound > 0:  # The master's bound is then on the infeasibility.
            status = Status.INFEASIBLE
        return _outcome_without_solution(task, pool, path, status, report)

    if status not in (Status.LOCAL, Status.STOPPED):
        report.notes.append("An engine failed while discarding. This is the best solution found before that.")
        status = Status.FEASIBLE
    if has_finished and task.effort >= 1:
        report.marginal_costs = path.marginal_costs()

    best = path.best.point
    if is_proven:
        bound = pool.master.bound
    else:
        bound = _lower_bound(task, pool, best.x)
    if is_proven or (has_finished and tree_gap_closed(best.cost, bound, task.settings.rel_gap)):
        status = Status.OPTIMAL
    recourse = None if pool.cost_cuts is None else pool.cost_cuts.recourse(best.x)
    return Outcome(status, report, best.x[: task.program.core.width], bound, recourse)


def _lower_bound(task: Task, pool: Pool, best_x: Floats) -> float:
    """Return a lower bound on the cost for any choice of discards, or -inf if none applies."""
    if not (task.options.uses_full_budget and task.effort >= 1 and pool.guard.proven):
        return -math.inf
    if has_many_integers(pool.program):
        max_solves = MAX_SOLVES_FOR_BOUND  # Beside that search, linear solves are cheap.
    else:
        max_solves = min(max(pool.master.num_solves // 10, MIN_SOLVES_FOR_BOUND), MAX_SOLVES_FOR_BOUND)
    try:
        return ChanceBound(pool.program, pool.core, best_x, pool.guard, task.settings, max_solves).compute()
    except (StopSolve, Refusal):
        return -math.inf


def _outcome_without_solution(
    task: Task, pool: Pool, path: ReliabilityPath, status: Status, report: Report
) -> Outcome:
    """Return the outcome of a search that has confirmed no solution, or none that passes validation."""
    if status is Status.STOPPED:
        x = _unfinished_solution(pool) if task.holdout is None else None
        return Outcome(status, report, x)
    if status is Status.INFEASIBLE and pool.guard.proven:
        return Outcome(status, report)
    if path.steps:
        report.notes.append(NOTHING_PASSES_VALIDATION)
    else:
        report.notes.append(
            "No solution was found, which does not prove that there is none. "
            "SolverFactory('extensive') decides that for a small model."
        )
    return Outcome(Status.FAILED, report)


def _unfinished_solution(pool: Pool) -> Floats | None:
    """Return the incumbent of a master solve that was cut short, if it happens to be feasible."""
    x = pool.master.unfinished_x
    if x is None or pool.cost_cuts is not None:
        return None
    is_feasible = check_solution(pool.program, clean_first_stage(pool.program, x)).is_feasible
    return x if is_feasible else None


def outcome_of_other_method(task: Task, other: Outcome, path: ReliabilityPath) -> Outcome:
    """Report another method's outcome for a program whose chance constraints are all quantile rows."""
    if other.x is not None:
        point = Point(other.x, task.program.core.cost(other.x))
        no_scenarios = (NO_INDICES,) * len(task.program.chances)
        path.record(Snapshot(point, discarded=no_scenarios, support=no_scenarios))
    outcome = replace(other, report=path.report())
    if solves_exactly(task.program, task.options):
        return outcome

    if other.x is not None and path.best is None:
        outcome = Outcome(Status.FAILED, outcome.report)
        outcome.report.notes.append(NOTHING_PASSES_VALIDATION)
    if outcome.status is Status.OPTIMAL:
        return replace(outcome.without_proof(), status=Status.LOCAL)
    return outcome.without_proof()
