"""The best recourse for a given first stage, in the scenarios of a compiled model."""

from dataclasses import replace

import numpy as np

from ..algorithms.bounds.big_m import big_m_form
from ..algorithms.cutting_planes.convexity import is_convex
from ..algorithms.deterministic.solving import solve_any
from ..algorithms.recourse.evaluator import RecourseEvaluator, unbounded_recourse
from ..algorithms.recourse.local import RecourseChoices, RecourseValues
from ..core import Floats, Ints
from ..engines import Settings
from ..program import Program
from ..program.check import clean_recourse
from ..reductions.scaling.program import scale
from .model import Compiled


def solved_anew(compiled: Compiled, x: Floats, settings: Settings) -> Floats:
    """It is NaN in the scenarios that have none."""
    program = compiled.program
    by_scenario = program.chances_with_recourse and program.recourse and not program.recourse.coupling
    return _best_modes(compiled, x, settings) if by_scenario else best_recourse(program, x, settings)


def _best_modes(compiled: Compiled, x: Floats, settings: Settings) -> Floats:
    """The best recourse in each scenario, where each chance constraint holds if it can."""
    program, with_rows = compiled.program, compiled.with_rows
    assert program.recourse is not None and with_rows is not None
    chances, convex = program.chances_with_recourse, is_convex(program)

    def solved(scenarios: Ints, holding: dict[str, bool], costly: bool) -> RecourseValues:
        part = replace(program.subsample(scenarios), recourse=with_rows(holding, costly))
        scaled = scale(part)
        evaluator = RecourseEvaluator(scaled.program, settings, RecourseChoices(convex))
        found = evaluator.solve(x / scaled.units[: len(x)], complete=True)
        return replace(found, y=found.y * scaled.units[len(x) :])

    everyone = np.arange(program.scenarios.size)
    y = np.full((len(everyone), program.recourse.stage.count), np.nan)
    alone = [solved(everyone, {c.name: True}, len(chances) == 1) for c in chances]
    possible = np.array([found.costs < np.inf for found in alone]).T
    while len(everyone):
        pattern = possible[everyone[0]].copy()
        scenarios = everyone[(possible[everyone] == pattern).all(axis=1)]
        if len(chances) == 1 and pattern[0]:
            costs, values = alone[0].costs[scenarios], alone[0].y[scenarios]
        else:
            found = solved(scenarios, {c.name: bool(pattern[i]) for i, c in enumerate(chances)}, True)
            costs, values = found.costs, found.y
        for chance, on in zip(chances, pattern, strict=True):
            if chance.switch is not None:
                values[:, chance.switch] = on
        y[scenarios] = np.where(np.isfinite(costs)[:, None], values, np.nan)
        if pattern.any():  # Where they cannot hold together, the last gives way.
            clashing = costs == np.inf
            possible[scenarios[clashing], np.flatnonzero(pattern)[-1]] = False
            scenarios = scenarios[~clashing]
        everyone = np.setdiff1d(everyone, scenarios)
    return clean_recourse(program, x, y)


def best_recourse(program: Program, x: Floats, settings: Settings) -> Floats:
    """The best recourse for a first stage; NaN in the scenarios that have none."""
    scaled = scale(program)
    first, later = np.split(scaled.units, [len(x)])
    return _best_in_units(scaled.program, x / first, settings) * later


def _best_in_units(program: Program, x: Floats, settings: Settings) -> Floats:
    recourse = program.recourse
    assert recourse is not None
    if recourse.coupling is None:
        found = RecourseEvaluator(program, settings, RecourseChoices(is_convex(program))).solve(
            x, complete=True
        )
        if (found.costs == -np.inf).any():
            raise unbounded_recourse(found.costs == -np.inf)
        return np.where(np.isfinite(found.costs)[:, None], clean_recourse(program, x, found.y), np.nan)
    form = big_m_form(program.decided(x), settings)
    assert form.copies is not None
    whole, columns = solve_any(form.problem, settings), form.copies.columns
    return whole.x[columns] if whole.has_point else np.full(columns.shape, np.nan)
