"""Pool & Discard.

Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization", chapter 4.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...algorithms.bounds.objective import ChanceBound
from ...algorithms.cutting_planes.convexity import convexity_guard, refusing_nonconvex
from ...algorithms.pooling.master import Point
from ...algorithms.pooling.pool import Pool, State
from ...algorithms.scenario_cuts.steps import guard_for_cuts
from ...core import Ended, Refusal, Report, Status, Stop, status_of, tree_gap_closed
from ...program import Outcome, Program
from ...program.check import clean_decision, recheck
from ...program.requirements import require_decomposable, require_separate_scenarios
from ...reductions.base import Reduction
from ...reductions.expectations import with_expectations, write_expectations
from ..base import Method, Promise, RunOther, Task, proof_if_convex
from .allowances import discard_while_valid
from .blocks import discard_by_cuts
from .direct import discard_directly, has_many_integers
from .fast import descend, discard_fast, discard_from_earlier
from .greedy import actors_for, discard_greedily
from .levels import safer_programs, set_levels
from .options import PoolAndDiscardOptions
from .path import ReliabilityPath

_MOST_SHARED_ATOMS = 20
_MOST_GREEDY_DISCARDS = 20_000
_LEAST_BOUNDING, _MOST_BOUNDING = 30, 1100
"""The bound may take a tenth as many linear solves as the search, within these limits. Beside a search
with many integer variables, the most are cheap."""


def promise(program: Program, options: PoolAndDiscardOptions) -> Promise:
    allowances = options.allowances(program)
    if program.chances_with_recourse:
        if options.validation is not None:
            require_separate_scenarios(program)
        program.derived(with_expectations).derived(guard_for_cuts)
        return Promise.LOCAL
    discards = sum(min(a.count, a.mass) for a in allowances)
    if options.rule == "greedy" and discards > _MOST_GREEDY_DISCARDS:
        raise Refusal(
            f"would try each of {discards:,.0f} discards in turn with rule='greedy', and the limit is "
            f"{_MOST_GREEDY_DISCARDS:,}",
            "Leave rule= out, or limit the discards with discard=.",
            instead=("pnd",),
        )
    require_decomposable(replace(program, chances=()))
    convex = proof_if_convex(program)
    return convex if _is_exact(program, options) else Promise.LOCAL


def _is_exact(program: Program, options: PoolAndDiscardOptions) -> bool:
    """With nothing to discard, the pooled problem is a relaxation and so proves what it finds."""
    may_fail = any(program.scenarios.most_failures(c.probability) for c in program.quantile_rows)
    is_restricted = may_fail and not options.spends_the_probability
    return not (program.uncertain_chances or is_restricted) and options.validation is None


def reductions(program: Program, options: PoolAndDiscardOptions) -> list[Reduction]:
    return [write_expectations, partial(set_levels, options=options)]


def start(task: Task, run_other: RunOther) -> Outcome | None:
    """With no scenario left to discard, leave recourse and CVaRs to the methods that are made for them."""
    program = task.program
    if program.chances or (program.recourse is None and not program.cvars):
        return None
    if program.cvars and program.has_only_means_and_cvars:
        return run_other("cvar_reduction")
    return run_other("gbd")


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    if program.chances_with_recourse:
        return discard_by_cuts(task)
    path = ReliabilityPath(program, task.holdout, settings.clock)
    if task.start is not None:
        return _reported(task, task.start, path)
    pool = _pool(task, program, path)
    with refusing_nonconvex(program):
        status = status_of(lambda: _pool_and_discard(task, pool, path), settings.clock)
    if status is Status.FAILED and options.linearize is None and pool.cuts and not program.is_linear:
        return run(replace(task, options=replace(options, linearize=False)))
    report, exact = path.report(), pool.guard.proven and pool.master.proven and _is_exact(program, options)
    report.master_solves = pool.master.solves
    if status is Status.UNBOUNDED and task.holdout is None:
        return Outcome(status, report)
    if path.best is None:
        clashes = status is Status.LOCAL and exact and pool.master.bound > 0
        return _without_answer(pool, report, Status.INFEASIBLE if clashes else status, path)
    if status not in (Status.LOCAL, Status.STOPPED):
        report.notes.append("An engine failed while discarding; this is the last answer before that.")
        status = Status.FEASIBLE
    point, report.marginal_costs = (
        path.best.point,
        path.marginal_costs() if task.effort >= 1 and status is Status.LOCAL else {},
    )
    bound = pool.master.bound if exact and status is Status.LOCAL else _bound(task, pool, point)
    if status is Status.LOCAL and (exact or tree_gap_closed(point.cost, bound, settings.rel_gap)):
        status = Status.OPTIMAL
    y = None if pool.costs is None else pool.costs.recourse(point.x)
    return Outcome(status, report, point.x[: program.core.width], bound, y)


def _pool(task: Task, program: Program, path: ReliabilityPath) -> Pool:
    allowances, cuts = task.options.allowances(program), _uses_cuts(program, task.options)
    return Pool(program, allowances, task.settings, convexity_guard(program), cuts, path.record)


def _reported(task: Task, found: Outcome, path: ReliabilityPath) -> Outcome:
    """Another method has solved a program in which only quantile rows stand for the chance constraints."""
    if found.x is not None:
        none = tuple(0 * found.x[:0].astype(int) for _ in task.program.chances)
        path.record(State(Point(found.x, task.program.core.cost(found.x)), none, none, ()))
    outcome = replace(found, report=path.report())
    if _is_exact(task.program, task.options):
        return outcome
    if path.best is None and found.x is not None:
        outcome = Outcome(Status.FAILED, outcome.report)
        outcome.report.notes.append(path.NONE_HOLDS)
    return (
        replace(outcome.without_proof(), status=Status.LOCAL)
        if outcome.status is Status.OPTIMAL
        else outcome.without_proof()
    )


def _pool_and_discard(task: Task, pool: Pool, path: ReliabilityPath) -> Status:
    greedy = partial(discard_greedily, actors=actors_for(pool)) if task.options.rule == "greedy" else None
    earlier = task.program.earlier if task.options.spends_the_probability else None
    if greedy or not (discard_directly(pool, earlier) or discard_from_earlier(pool, earlier)):
        pool.solve()
        pool.confirm()
        if any(group.room for group in pool.chances):
            greedy(pool) if greedy else discard_fast(pool, min(task.effort, 1.0))
    if task.holdout is not None:
        discard_while_valid(pool, path, greedy or descend)
    with suppress(Ended, Stop):  # With fewer discards, the model may be infeasible.
        for program in safer_programs(task.program) if task.effort >= 1 else ():
            safer = _pool(task, program, path)
            safer.solve()
            safer.confirm()
    return Status.LOCAL


def _bound(task: Task, pool: Pool, best: Point) -> float:
    if not (task.options.spends_the_probability and task.effort >= 1 and pool.guard.proven):
        return -math.inf
    is_dear = has_many_integers(pool.program)
    solves = (
        _MOST_BOUNDING if is_dear else min(max(pool.master.solves // 10, _LEAST_BOUNDING), _MOST_BOUNDING)
    )
    with suppress(Stop, Refusal):
        return ChanceBound(pool.program, pool.core, best.x, pool.guard, task.settings, solves).value()
    return -math.inf


def _uses_cuts(program: Program, options: PoolAndDiscardOptions) -> bool:
    """Cuts on a warm linear program beat Ipopt when few atoms, shared by all scenarios, need them."""
    if options.linearize is not None:
        return options.linearize
    rows, core = [c.rows for c in program.random_constraints], program.core
    simple = all(
        r.atoms.quadratic.all() and len(t.variables) == 1 for r in rows for t in r.atoms.tapes.values()
    )
    few = not any(r.mixed for r in rows) and sum(len(r.atoms.nodes) for r in rows) <= _MOST_SHARED_ATOMS
    return simple and few and options.nlp_solver is None and core.is_linear and not core.integer.any()


def _without_answer(pool: Pool, report: Report, status: Status, path: ReliabilityPath) -> Outcome:
    program, last = pool.program, pool.master.unfinished
    if status is Status.STOPPED:
        holds = last is not None and not pool.costs and recheck(program, clean_decision(program, last)).holds
        return Outcome(status, report, last if holds and path.holdout is None else None)
    if status is Status.INFEASIBLE and pool.guard.proven:
        return Outcome(status, report)
    if path.steps:
        report.notes.append(path.NONE_HOLDS)
    else:
        report.notes.append(
            "No answer was found, which does not prove that there is none. "
            "SolverFactory('extensive') decides that for a small model."
        )
    return Outcome(Status.FAILED, report)


_SUMMARY = "Pool & Discard, for convex models with chance constraints"
METHOD = Method(
    "pnd",
    _SUMMARY,
    PoolAndDiscardOptions,
    promise,
    run,
    reductions,
    lambda _, given: given.rule == "fast",
    start=start,
)
