"""Pool & Discard.

Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization", chapter 4.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...algorithms.convexity import convexity_guard
from ...algorithms.pooling.pool import Pool
from ...algorithms.scenario_cuts.search import CutSearch
from ...algorithms.scenario_cuts.steps import finish, guard_for_cuts, guess
from ...algorithms.scenario_cuts.subproblems import CutChoices
from ...core import Refusal, Report, Status, status_of
from ...engines import Settings
from ...program import Outcome, Program
from ...program.check import clean_decision, recheck
from ...program.requirements import require_single_stage
from ...reductions.expectations import with_expectations
from ..base import Method, Promise, Task, proof_if_convex
from .allowances import discard_while_valid
from .fast import descend, discard_fast
from .greedy import actors_for, discard_greedily
from .options import PoolAndDiscardOptions
from .path import ReliabilityPath
from .report import PoolAndDiscardReport

_MOST_SHARED_ATOMS = 20
_SWAPS = 3


def promise(program: Program, options: PoolAndDiscardOptions) -> Promise:
    if program.chances_with_recourse:
        for given in (o for o in ("discard", "confidence", "validation") if getattr(options, o) is not None):
            raise Refusal(
                f"cannot apply {given}= to ChanceConstraint '{program.chances_with_recourse[0].name}', "
                "which has recourse",
                "Leave it out, change the probability instead, and judge the answer with evaluate().",
            )
        program.derived(with_expectations).derived(guard_for_cuts)
        return Promise.LOCAL
    require_single_stage(program)
    for risk in program.cvars:
        raise Refusal(f"cannot handle the {risk.name}")
    options.allowances(program)
    convex = proof_if_convex(program)
    return Promise.LOCAL if program.uncertain_chances or options.validation is not None else convex


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    if program.chances_with_recourse:
        return _discard_by_cuts(program, settings)
    path, guard = ReliabilityPath(program, task.holdout, settings.clock), convexity_guard(program)
    pool = Pool(
        program, options.allowances(program), settings, guard, _uses_cuts(program, options), path.record
    )
    status = status_of(lambda: _pool_and_discard(task, pool, path), settings.clock)
    if status is Status.FAILED and options.linearize is None and pool.cuts and not program.is_linear:
        return run(replace(task, options=replace(options, linearize=False)))
    report, validated = path.report(), task.holdout is not None
    report.master_solves = pool.master.solves
    # With nothing to discard, the pooled problem is a relaxation and so proves what it finds.
    exact = guard.proven and pool.master.proven and not (validated or program.uncertain_chances)
    if status is Status.UNBOUNDED and not validated:
        return Outcome(status, report)
    if path.best is None:
        clashes = status is Status.LOCAL and exact and pool.master.bound > 0
        return _without_answer(pool, report, Status.INFEASIBLE if clashes else status, path)
    if status not in (Status.LOCAL, Status.STOPPED):
        report.notes.append("An engine failed while discarding; this is the last answer before that.")
        status = Status.FEASIBLE
    if exact and status is Status.LOCAL:
        return Outcome(Status.OPTIMAL, report, path.best.point.x, pool.master.bound)
    return Outcome(status, report, path.best.point.x)


def _pool_and_discard(task: Task, pool: Pool, path: ReliabilityPath) -> Status:
    pool.solve()
    pool.confirm()
    greedy = partial(discard_greedily, actors=actors_for(pool)) if task.options.rule == "greedy" else None
    if any(group.room for group in pool.chances):
        greedy(pool) if greedy else discard_fast(pool, min(task.effort, 1.0))
    if task.holdout is not None:
        discard_while_valid(pool, path, greedy or descend)
    return Status.LOCAL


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
        holds = last is not None and recheck(program, clean_decision(program, last)).holds
        return Outcome(status, report, last if holds and path.holdout is None else None)
    if status is Status.INFEASIBLE and pool.guard.proven:
        return Outcome(status, report)
    if path.steps:
        report.notes.append(
            "No answer holds on the held-out samples, not even with nothing discarded. "
            "Give the model more scenarios, or lower the probability."
        )
    else:
        report.notes.append(
            "No answer was found, which does not prove that there is none. "
            "SolverFactory('extensive') decides that for a small model."
        )
    return Outcome(Status.FAILED, report)


def _discard_by_cuts(program: Program, settings: Settings) -> Outcome:
    """Where chance constraints have recourse, the rows that are pooled are cuts."""
    search = CutSearch(program, settings, CutChoices())
    status, best = finish(search, lambda: guess(search, _SWAPS)), search.best
    report = PoolAndDiscardReport(master_solves=search.patterns.solves)
    if best.x is None or status is Status.UNBOUNDED:
        outcome = best.outcome(status, report, program.derived(guard_for_cuts).proven)
        if outcome.status is Status.FAILED:
            report.notes.append(
                "No answer was found. SolverFactory('branch_cut') decides whether there is one."
            )
        return replace(outcome, bound=-math.inf)
    for chance in program.chances:
        failing = program.table(chance.rows).failures(best.x, best.y)
        off = failing if chance.switch is None or best.y is None else best.y[:, chance.switch] == 0
        report.discarded[chance.name] = np.flatnonzero(off)
    return Outcome(status if status is Status.STOPPED else Status.LOCAL, report, best.x, y=best.y)


_SUMMARY = "Pool & Discard, for convex models with chance constraints"
METHOD = Method("pnd", _SUMMARY, PoolAndDiscardOptions, promise, run)
