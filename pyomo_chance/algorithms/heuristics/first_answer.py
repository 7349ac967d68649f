"""A feasible answer at little cost, for a solve that may run out of time before it has one of its own."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core import Ended, Floats, Ints, NotConvexError, Refusal, Stop, tolerances as tol
from ...core.arrays import NO_INDICES, descending, spread_sample
from ...engines import Settings
from ...program import Incumbent, Program
from ...program.check import clean_answer, clean_decision, recheck
from ...reductions.extensive import ExtensiveForm
from ..cutting_planes.convexity import is_convex
from ..deterministic.solving import solve_any
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseChoices
from ..scenario_cuts.search import CutSearch
from ..scenario_cuts.subproblems import CutChoices

_FIRST_SAMPLE, _SAMPLE_TERMS = 3, 20_000
"""The first sample has up to this many scenarios, and more than one only within this many terms."""
_GAP, _SEARCH_SECONDS = 0.1, 1.0
"""A sample is solved to this gap, but for no longer than this. After that, any feasible point will do."""


def first_answer(program: Program, settings: Settings) -> Incumbent:
    """It has no point if none was found in time."""
    best, settings = Incumbent(), replace(settings, rel_gap=max(settings.rel_gap, _GAP), workers=None)
    with suppress(Stop, Ended, Refusal, NotConvexError):
        if program.chances_with_recourse:
            return _with_all_scenarios_on(program, settings)
        if program.recourse is None or program.recourse.coupling is None:
            _from_samples(program, settings, best)
    return best


def own_answer(program: Program, settings: Settings) -> Incumbent | None:
    """The variables' current values with their best recourse, if these are an answer."""
    best, recourse, y = Incumbent(), program.recourse, None
    x = program.given_decision
    if x is None or program.chances_with_recourse or (recourse is not None and recourse.coupling):
        return None
    with suppress(Stop, Ended, Refusal), settings.clock.at_most(settings.clock.remaining):
        x = clean_decision(replace(program, risks=()), x)
        if recourse is not None:
            solved = RecourseEvaluator(program, settings, RecourseChoices(is_convex(program))).solve(x)
            if not np.isfinite(solved.costs).all():
                return None
            y = solved.y
        _offer(program, best, x, y)
    return None if best.x is None else best


def _offer(program: Program, best: Incumbent, x: Floats, y: Floats | None) -> None:
    x, y = clean_answer(program, x, y)
    if (check := recheck(program, x, y)).holds:
        best.offer(check.cost, x, y)


def _with_all_scenarios_on(program: Program, settings: Settings) -> Incumbent:
    search = CutSearch(program, replace(settings, rel_gap=tol.FAR), CutChoices())
    master = search.master
    search.settle(np.where(master.is_switch, 1.0, np.clip(0.0, master.lower, master.upper)), master.is_switch)
    return search.best


def _from_samples(program: Program, settings: Settings, best: Incumbent) -> None:
    """Solve for a few scenarios that must all hold, and add those that the decision fails until none does."""
    size, recourse, relaxed = program.scenarios.size, program.recourse, program.with_continuous_recourse()
    chosen = spread_sample(size, min(_FIRST_SAMPLE, 1 + _SAMPLE_TERMS // max(program.terms_per_scenario, 1)))
    evaluator = None
    if recourse is not None:
        evaluator = RecourseEvaluator(program, settings, RecourseChoices(is_convex(program), rough=True))
    relaxed = replace(relaxed, chances=tuple(replace(c, probability=1.0) for c in program.chances))
    while True:
        sample = replace(program.scenarios.take(chosen), weights=None)
        problem = ExtensiveForm(relaxed.on(sample), check=settings.clock.check).problem
        with settings.clock.at_most(_SEARCH_SECONDS, share=0.3):
            found = solve_any(problem, settings)
        found = found if found.has_point else solve_any(problem.with_costs(0.0), settings)
        if not found.has_point:
            return
        x, y = clean_answer(replace(program, risks=()), found.x, None)
        failing = _failing(program, x, len(chosen))
        if evaluator is not None and not len(failing):
            solved = evaluator.solve(x)
            y, failing = solved.y, np.flatnonzero(solved.infeasible)[: len(chosen)]
        if not len(failing):
            _offer(program, best, x, y)
        if np.isin(failing, chosen).all():
            return
        chosen = np.union1d(chosen, failing)


def _failing(program: Program, x: Floats, count: int) -> Ints:
    """The worst scenarios of each random constraint that the decision does not meet."""
    worst, scenarios = [NO_INDICES], program.scenarios
    for constraint in program.random_constraints:
        table = program.table(constraint.rows)
        fails = table.failures(x) & ((scenarios.mass > 0) | (constraint in program.robust))
        if scenarios.mass_of(fails) > scenarios.budget(constraint.probability) or (
            constraint in program.robust and fails.any()
        ):
            worst.append(
                descending(np.where(fails, table.worst_rows(x)[0], -np.inf), min(count, int(fails.sum())))
            )
    return np.concatenate(worst)
