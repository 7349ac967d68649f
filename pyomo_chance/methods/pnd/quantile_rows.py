"""Discarding for the chance constraints that have become quantile rows before the search.

A chance constraint on one row `h(x) + f(data) <= 0` is the ordinary row `h(x) + level <= 0`, where the level
is a quantile of f. To discard scenarios then only means to lower the level.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...algorithms.pooling.budget import DiscardBudget
from ...core import Floats, Ints, tolerances as tol
from ...program import Program, RandomConstraint, Scenarios
from ...reductions.base import Reduced
from ...reductions.quantiles import at_levels
from .options import PoolAndDiscardOptions

# The reliability path has a point for each of these shares of the discards.
PATH_SHARES = (0.75, 0.5, 0.3, 0.15, 0.05, 0.0)
# Each of those points costs a solve, so only a program with up to this many variables gets them.
MAX_VARIABLES_FOR_PATH = 500
# In that count, an integer variable adds this many more.
INTEGER_VARIABLE_WEIGHT = 25


def set_quantile_levels(program: Program, options: PoolAndDiscardOptions) -> Reduced:
    """Move each quantile row to the level at which the options end discarding."""
    if options.uses_full_budget:
        return Reduced(program)
    budgets = dict(zip(program.stated_chances, options.discard_budgets(program), strict=True))
    levels = {}
    for chance in program.quantile_rows:
        levels[chance] = _final_level(program, chance, budgets[chance], options.validation)
    if not levels:
        return Reduced(program)
    return Reduced(at_levels(program, levels))


def _final_level(
    program: Program, chance: RandomConstraint, budget: DiscardBudget, held_out: Scenarios | None
) -> float:
    """Return the lowest level that the budget allows or, with held-out scenarios, that holds on those."""
    scenarios = program.scenarios
    values = _random_terms(program, chance)
    highest_first = np.sort(values[scenarios.possible])[::-1]
    level_by_count = highest_first[int(min(budget.count, len(highest_first) - 1))]
    if held_out is None:
        return float(max(level_by_count, scenarios.tail_threshold(values, budget.mass)))

    held_out_values = _random_terms(program.with_scenarios(held_out), chance)
    needed_level = held_out.tail_threshold(held_out_values, held_out.discard_budget(chance.probability))
    # Discarding can only reach the values of the model's own scenarios.
    level_by_validation = highest_first[highest_first >= needed_level].min(initial=highest_first[0])
    return float(max(level_by_count, level_by_validation))


def _random_terms(program: Program, chance: RandomConstraint) -> Floats:
    """Return f(data) in each scenario."""
    return program.table(chance.rows).constants[0]


def programs_with_fewer_discards(program: Program) -> Iterator[Program]:
    """Yield the program at ever higher levels, if it has only quantile rows and is cheap to solve again."""
    if not program.quantile_rows or program.uncertain_chances or program.risks:
        return
    core = program.core
    if core.width + INTEGER_VARIABLE_WEIGHT * core.integer.sum() > MAX_VARIABLES_FOR_PATH:
        return

    scenarios = program.scenarios
    values = {chance: _random_terms(program, chance) for chance in program.quantile_rows}
    levels = {chance: float(core.rows.constant[row]) for chance, row in program.quantile_rows.items()}
    discarded_mass = {chance: scenarios.mass_of(values[chance] > level) for chance, level in levels.items()}
    for share in PATH_SHARES:
        higher_levels = {
            chance: max(scenarios.tail_threshold(values[chance], share * discarded_mass[chance]), level)
            for chance, level in levels.items()
        }
        if higher_levels != levels:
            levels = higher_levels
            yield at_levels(program, levels)


def failures_and_support(program: Program, chance: RandomConstraint, x: Floats) -> tuple[Ints, Ints]:
    """Return the scenarios in which a quantile row fails at a point, and one in which it is tight, if any."""
    table = program.table(chance.rows)
    values = table.values(x)[0]
    tolerance = table.tolerances(x)[0]
    values[program.scenarios.mass == 0] = -math.inf
    failing = np.flatnonzero(values > tolerance)
    values[failing] = -math.inf
    tightest = np.array([values.argmax()])
    return failing, tightest[values[tightest] > -tol.LENIENT_FACTOR * tolerance]
