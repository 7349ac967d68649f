"""Pool & Discard for chance constraints on a block, whose scenarios hold if they have a feasible recourse.

Such a scenario has no rows in the first stage alone, so the rows that are pooled are feasibility cuts. The
search is the heuristic of `algorithms.scenario_cuts`. This module applies the options of `pnd` to it, by
solving at other probabilities than the model states.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...algorithms.scenario_cuts.search import CutSearch
from ...algorithms.scenario_cuts.steps import find_good_pattern, finish_search, require_valid_cuts
from ...algorithms.scenario_cuts.subproblems import CutChoices
from ...core import Floats, Ints, Status, StopSolve
from ...engines import Settings
from ...program import Outcome, Program, RandomConstraint
from ..base import Task, Validator
from .path import NOTHING_PASSES_VALIDATION
from .report import PathPoint, PoolAndDiscardReport

# The heuristic ends after this many exchanges of discards in a row without a gain.
MAX_FAILED_SWAPS = 3
# With `validation=`, the bisection of the budgets runs the heuristic at most this many times.
MAX_BISECTION_SOLVES = 10


def solve_with_block_constraints(task: Task) -> Outcome:
    """Solve a program that has a chance constraint on a block."""
    program = task.program
    budgets = task.options.discard_budgets(program)[: len(program.chances)]
    # The heuristic limits only the discarded mass, so a limit on their number becomes one on the mass.
    max_masses = np.array([program.scenarios.mass_of_lightest(budget.count) for budget in budgets])
    masses = np.minimum([budget.mass for budget in budgets], max_masses)
    if task.holdout is not None:
        return _bisect_budgets(task, task.holdout, masses, max_masses)
    if task.options.uses_full_budget:
        return _run_heuristic(program, task.settings)

    outcome = _run_heuristic(_with_budgets(program, masses), task.settings)
    if outcome.status is Status.INFEASIBLE:  # The model itself allows more discards, and may be feasible.
        return replace(outcome, status=Status.FAILED)
    return outcome


def _with_budgets(program: Program, masses: Floats) -> Program:
    """Return the program with the probabilities at which each chance constraint may discard this mass."""
    probabilities = (1 - masses / program.scenarios.size).tolist()
    chances = [
        replace(chance, probability=probability)
        for chance, probability in zip(program.chances, probabilities, strict=True)
    ]
    return replace(program, chances=tuple(chances))


def _run_heuristic(program: Program, settings: Settings) -> Outcome:
    """Choose the discards and solve for them. The outcome has no lower bound."""
    search = CutSearch(program, settings, CutChoices())
    status = finish_search(search, partial(find_good_pattern, search, MAX_FAILED_SWAPS))
    best = search.best
    report = PoolAndDiscardReport(master_solves=search.patterns.num_solves)
    if best.x is None or status is Status.UNBOUNDED:
        outcome = best.outcome(status, report, program.derived(require_valid_cuts).proven)
        if outcome.status is Status.FAILED:
            report.notes.append(
                "No solution was found. SolverFactory('branch_cut') decides whether there is one."
            )
        return replace(outcome, bound=-math.inf)

    for chance in program.stated_chances:
        report.discarded[chance.name] = _discarded_scenarios(program, chance, best.x, best.y)
    if status is not Status.STOPPED:
        status = Status.LOCAL
    return Outcome(status, report, best.x, y=best.y)


def _discarded_scenarios(program: Program, chance: RandomConstraint, x: Floats, y: Floats | None) -> Ints:
    """Return the scenarios in which a constraint's block is switched off or, without a switch, it fails."""
    if chance.switch is None or y is None:
        return np.flatnonzero(program.table(chance.rows).violated_scenarios(x, y))
    return np.flatnonzero(y[:, chance.switch] == 0)


def _bisect_budgets(task: Task, holdout: Validator, masses: Floats, max_masses: Floats) -> Outcome:
    """Bisect each budget between one whose solution passes validation and one whose solution fails.

    Args:
        task: The task.
        holdout: Judges each solution on the held-out samples.
        masses: For each chance constraint, the mass to discard in the first solve.
        max_masses: The largest masses that may be tried.
    """
    program = task.program
    path: list[PathPoint] = []
    best = None
    best_cost = math.inf
    low = np.full(len(masses), -1.0)  # A negative mass means that none is known to be safe.
    high = max_masses + 1
    status = Status.LOCAL
    for _ in range(MAX_BISECTION_SOLVES):
        outcome = _run_heuristic(_with_budgets(program, masses), task.settings)
        # Without a solution the budgets are too small, unless the program is unbounded.
        may_grow = np.full(len(masses), outcome.status is not Status.UNBOUNDED)
        try:
            if outcome.x is not None:
                validation, passes = holdout.measure(outcome.x)
                cost = program.core.cost(outcome.x)
                path.append(_path_point(program, outcome, cost, validation))
                may_grow = np.array(passes[: len(masses)])
                if all(passes) and cost < best_cost:
                    best = replace(outcome, report=replace(outcome.report, validation=validation))
                    best_cost = cost
            task.settings.clock.check()
        except StopSolve:
            status = Status.STOPPED
            break

        low = np.where(may_grow, masses, low)
        high = np.where(may_grow, high, masses)
        next_masses = _masses_between(low, high)
        if (high - low <= 1).all() and (best is not None or (next_masses == masses).all()):
            break
        masses = next_masses

    if best is not None:
        assert isinstance(best.report, PoolAndDiscardReport)
        path.sort(key=lambda point: sum(point.discarded.values()))
        return replace(best, status=status, report=replace(best.report, path=path))
    if status is Status.STOPPED:
        return Outcome(status, PoolAndDiscardReport())
    return Outcome(Status.FAILED, PoolAndDiscardReport(notes=[NOTHING_PASSES_VALIDATION]))


def _masses_between(low: Floats, high: Floats) -> Floats:
    """Return the integer midpoints, but raise no safe mass by much more than half."""
    max_next_masses = np.where(low < 0, np.inf, 1.5 * low + 1)
    midpoints = np.floor(np.minimum((low + high) / 2, max_next_masses))
    return np.maximum(midpoints, np.maximum(low, 0.0))


def _path_point(program: Program, outcome: Outcome, cost: float, validation: dict[str, float]) -> PathPoint:
    """Describe one solve of the bisection for the report."""
    assert isinstance(outcome.report, PoolAndDiscardReport)
    scenarios = program.scenarios
    counts = {}
    reliability = {}
    for name, discarded in outcome.report.discarded.items():
        counts[name] = len(discarded)
        reliability[name] = 1 - float(scenarios.mass[discarded].sum()) / scenarios.size
    return PathPoint(program.objective(cost), counts, reliability, validation)
