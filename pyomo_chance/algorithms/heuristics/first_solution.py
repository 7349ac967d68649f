"""A feasible solution at little cost, for a solve that may run out of time before it has one of its own."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, NotConvexError, Refusal, SearchEnded, StopSolve, tolerances as tol
from ...core.arrays import NO_INDICES, largest_indices_sorted, stratified_indices
from ...engines import Settings, Solution
from ...program import Incumbent, Program
from ...program.check import check_solution, clean_first_stage, clean_solution
from ...reductions.extensive import ExtensiveForm
from ..cutting_planes.convexity import is_convex
from ..deterministic.solving import solve_unknown_convexity
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseOptions
from ..scenario_cuts.search import CutSearch
from ..scenario_cuts.subproblems import CutChoices

# The first sample has at most this many scenarios.
MAX_FIRST_SAMPLE = 3

# Its scenarios after the first may have this many terms in all, so that it stays quick to solve.
MAX_FIRST_SAMPLE_TERMS = 20_000

# A sample is solved to this relative gap, as feasibility matters more than cost.
SAMPLE_GAP = 0.1

# A sample is optimised for no longer than this. After that, any feasible point will do.
MAX_SAMPLE_SECONDS = 1.0


def quick_feasible_solution(program: Program, settings: Settings) -> Incumbent:
    """Search for any feasible solution. The incumbent has no point if none was found in time."""
    incumbent = Incumbent()
    settings = replace(settings, rel_gap=max(settings.rel_gap, SAMPLE_GAP), workers=None)
    with suppress(StopSolve, SearchEnded, Refusal, NotConvexError):
        if program.chances_with_recourse:
            return _enforce_all_scenarios(program, settings)
        if program.recourse is None or program.recourse.coupling is None:
            _search_growing_samples(program, settings, incumbent)
    return incumbent


def warm_start_solution(program: Program, settings: Settings) -> Incumbent | None:
    """The variables' current values with their best recourse, or None unless that proves feasible."""
    x = program.given_decision
    recourse = program.recourse
    if x is None or program.chances_with_recourse or (recourse is not None and recourse.coupling):
        return None
    incumbent = Incumbent()
    with suppress(StopSolve, SearchEnded, Refusal), settings.clock.limited_to(settings.clock.remaining):
        x = clean_first_stage(replace(program, risks=()), x)
        y = None
        if recourse is not None:
            evaluation = RecourseEvaluator(program, settings, RecourseOptions(is_convex(program))).solve(x)
            if not np.isfinite(evaluation.costs).all():
                return None
            y = evaluation.y
        _offer_if_feasible(program, incumbent, x, y)
    if incumbent.x is None:
        return None
    return incumbent


def _offer_if_feasible(program: Program, incumbent: Incumbent, x: Floats, y: Floats | None) -> None:
    x, y = clean_solution(program, x, y)
    check = check_solution(program, x, y)
    if check.is_feasible:
        incumbent.offer(check.cost, x, y)


def _enforce_all_scenarios(program: Program, settings: Settings) -> Incumbent:
    """For chance constraints with recourse: find a point at which no scenario is discarded."""
    search = CutSearch(program, replace(settings, rel_gap=tol.UNBOUNDED_SIZE), CutChoices())
    master = search.master
    point = np.where(master.is_switch, 1.0, np.clip(0.0, master.lower, master.upper))
    search.solve_pattern(point, master.is_switch)
    return search.best


def _search_growing_samples(program: Program, settings: Settings, incumbent: Incumbent) -> None:
    """Solve for a few scenarios that must all hold, and add those that the decision fails until none does."""
    max_scenarios = 1 + MAX_FIRST_SAMPLE_TERMS // max(program.terms_per_scenario, 1)
    sample = stratified_indices(program.scenarios.size, min(MAX_FIRST_SAMPLE, max_scenarios))
    evaluator = None
    if program.recourse is not None:
        evaluator = RecourseEvaluator(
            program, settings, RecourseOptions(is_convex(program), feasible_only=True)
        )
    # In this form a sample needs no integer variables besides those of the first stage.
    certain_chances = tuple(replace(chance, probability=1.0) for chance in program.chances)
    simplified = replace(program.with_continuous_recourse(), chances=certain_chances)

    while True:
        solution = _solve_sample(simplified, sample, settings)
        if not solution.has_point:
            return
        x, y = clean_solution(replace(program, risks=()), solution.x, None)
        failing = _worst_failing_scenarios(program, x, len(sample))
        if evaluator is not None and not len(failing):
            evaluation = evaluator.solve(x)
            y = evaluation.y
            failing = np.flatnonzero(evaluation.infeasible)[: len(sample)]
        if not len(failing):
            _offer_if_feasible(program, incumbent, x, y)
            return
        if np.isin(failing, sample).all():
            return
        sample = np.union1d(sample, failing)


def _solve_sample(program: Program, sample: Ints, settings: Settings) -> Solution:
    """Solve the extensive form on these scenarios briefly, and without costs if that gives no point."""
    scenarios = replace(program.scenarios.take(sample), weights=None)
    problem = ExtensiveForm(program.with_scenarios(scenarios), check=settings.clock.check).problem
    with settings.clock.limited_to(MAX_SAMPLE_SECONDS, share=0.3):
        solution = solve_unknown_convexity(problem, settings)
    if solution.has_point:
        return solution
    return solve_unknown_convexity(problem.with_costs(0.0), settings)


def _worst_failing_scenarios(program: Program, x: Floats, count: int) -> Ints:
    """Up to `count` of the worst scenarios of each random constraint that x does not satisfy."""
    scenarios = program.scenarios
    worst = [NO_INDICES]
    for constraint in program.random_constraints:
        table = program.table(constraint.rows)
        is_robust = constraint in program.robust
        # A robust constraint must also hold in the scenarios without weight.
        fails = table.violated_scenarios(x) & ((scenarios.mass > 0) | is_robust)
        exceeds_budget = scenarios.mass_of(fails) > scenarios.discard_budget(constraint.probability)
        if exceeds_budget or (is_robust and fails.any()):
            violations = np.where(fails, table.max_over_rows(x)[0], -np.inf)
            worst.append(largest_indices_sorted(violations, min(count, int(fails.sum()))))
    return np.concatenate(worst)
