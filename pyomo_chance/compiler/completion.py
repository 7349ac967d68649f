"""Completes a given first stage `x` with the best recourse in each scenario.

The results have the shape (scenarios, recourse variables), with NaN in the scenarios that have no recourse.
"""

from dataclasses import replace

import numpy as np

from ..algorithms.bounds.big_m import big_m_form
from ..algorithms.cutting_planes.convexity import is_convex
from ..algorithms.deterministic.solving import solve_unknown_convexity
from ..algorithms.recourse.evaluator import RecourseEvaluator, unbounded_recourse_refusal
from ..algorithms.recourse.local import RecourseOptions, RecourseValues
from ..core import Floats, Ints
from ..engines import Settings
from ..program import Program
from ..program.check import clean_recourse
from ..reductions.scaling.program import scale
from .model import Compiled


def solve_recourse(compiled: Compiled, x: Floats, settings: Settings) -> Floats:
    """Solve the recourse for a first stage, so that the first stage can be judged.

    If the scenarios are independent, each chance constraint holds in every scenario where it can, whatever
    its probability. Otherwise this is `best_recourse`.
    """
    program = compiled.program
    if program.chances_with_recourse and program.recourse and not program.recourse.coupling:
        return _recourse_where_chances_hold(compiled, x, settings)
    return best_recourse(program, x, settings)


def _recourse_where_chances_hold(compiled: Compiled, x: Floats, settings: Settings) -> Floats:
    """Return the best recourse in each scenario, with each chance constraint holding there if it can."""
    program = compiled.program
    build_recourse = compiled.build_recourse
    assert program.recourse is not None and build_recourse is not None
    chances = program.chances_with_recourse
    convex = is_convex(program)

    def solve(scenarios: Ints, holds: dict[str, bool], with_cost: bool) -> RecourseValues:
        subprogram = replace(program.subsample(scenarios), recourse=build_recourse(holds, with_cost))
        scaled = scale(subprogram)
        evaluator = RecourseEvaluator(scaled.program, settings, RecourseOptions(convex))
        solution = evaluator.solve(x / scaled.units[: len(x)], complete=True)
        return replace(solution, y=solution.y * scaled.units[len(x) :])

    # First find where each chance constraint can hold on its own.
    unsolved = np.arange(program.scenarios.size)
    y = np.full((len(unsolved), program.recourse.stage.num_recourse), np.nan)
    alone = [solve(unsolved, {chance.name: True}, with_cost=False) for chance in chances]
    can_hold = np.array([solution.costs < np.inf for solution in alone]).T  # (scenarios, chances)

    # Then solve together the scenarios in which the same chance constraints can hold.
    while len(unsolved):
        pattern = can_hold[unsolved[0]].copy()
        scenarios = unsolved[(can_hold[unsolved] == pattern).all(axis=1)]
        holds = {chance.name: bool(pattern[i]) for i, chance in enumerate(chances)}
        solution = solve(scenarios, holds, with_cost=True)
        costs = solution.costs
        values = solution.y
        for chance, is_on in zip(chances, pattern, strict=True):
            if chance.switch is not None:
                values[:, chance.switch] = is_on
        y[scenarios] = np.where(np.isfinite(costs)[:, None], values, np.nan)
        if pattern.any():
            # Where they cannot all hold together, the scenario is tried again without the last of them.
            is_infeasible = costs == np.inf
            can_hold[scenarios[is_infeasible], np.flatnonzero(pattern)[-1]] = False
            scenarios = scenarios[~is_infeasible]
        unsolved = np.setdiff1d(unsolved, scenarios)
    return clean_recourse(program, x, y)


def best_recourse(program: Program, x: Floats, settings: Settings) -> Floats:
    """Return the recourse that minimises the program's cost for a first stage."""
    scaled = scale(program)
    first_stage_units, recourse_units = np.split(scaled.units, [len(x)])
    return _best_scaled_recourse(scaled.program, x / first_stage_units, settings) * recourse_units


def _best_scaled_recourse(program: Program, x: Floats, settings: Settings) -> Floats:
    """Solve the scenarios of a scaled program one by one, or in the extensive form if they are coupled."""
    assert program.recourse is not None
    if program.recourse.coupling is None:
        evaluator = RecourseEvaluator(program, settings, RecourseOptions(is_convex(program)))
        by_scenario = evaluator.solve(x, complete=True)
        is_unbounded = by_scenario.costs == -np.inf
        if is_unbounded.any():
            raise unbounded_recourse_refusal(is_unbounded)
        is_feasible = np.isfinite(by_scenario.costs)
        return np.where(is_feasible[:, None], clean_recourse(program, x, by_scenario.y), np.nan)

    extensive = big_m_form(program.with_first_stage_fixed(x), settings)
    assert extensive.copies is not None
    solution = solve_unknown_convexity(extensive.problem, settings)
    columns = extensive.copies.columns
    if not solution.has_point:
        return np.full(columns.shape, np.nan)
    return solution.x[columns]
