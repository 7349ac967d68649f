"""Cleaning a solution, and checking it against all scenarios from the variable values alone.

Throughout, `x` has the columns of the program's core. `y` has the recourse values, with shape
(scenarios, recourse variables), or is None if there are none.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core import Bools, Floats, tolerances as tol
from .model import Program, RandomConstraint
from .recourse import Recourse


@dataclass(frozen=True)
class SolutionCheck:
    """The objective value and the feasibility of a solution.

    Attributes:
        cost: The program's objective value.
        reliability: For each chance constraint by name, the probability of the scenarios that satisfy it.
        missed_chances: The names of the chance constraints whose required probability is not reached.
        violated: A description of each other requirement that is not met, worded for a message.
    """

    cost: float
    reliability: dict[str, float]
    missed_chances: tuple[str, ...]
    violated: tuple[str, ...]

    @property
    def is_feasible(self) -> bool:
        """Whether the solution is feasible."""
        return not (self.violated or self.missed_chances)


def clean_solution(program: Program, x: Floats, y: Floats | None) -> tuple[Floats, Floats | None]:
    """Clean both stages of a solution, which gives the values that the user would get. This changes `y`."""
    if y is None or program.recourse is None:
        return clean_first_stage(program, x), None
    y = clean_recourse(program, x, y)
    return clean_first_stage(program, x, y), y


def clean_first_stage(program: Program, x: Floats, y: Floats | None = None) -> Floats:
    """Return an engine's first stage clipped to its bounds, with rounded integers and exact risk columns."""
    core = program.core
    x = np.clip(x[: core.width], core.lower, core.upper)
    # Adding zero turns -0.0 into 0.0.
    x = np.where(core.integer, np.round(x), x) + 0.0
    return with_exact_risks(program, x, y)


def clean_recourse(program: Program, x: Floats, y: Floats) -> Floats:
    """Clean the recourse values in place, and return them.

    They are clipped to their bounds, and integers are rounded. The variables of a block that is switched
    off get their idle values, and each of `Recourse.links` gets the value of the terms that it stands for.
    """
    assert program.recourse is not None
    stage = program.recourse.stage
    np.clip(y, stage.lower, stage.upper, out=y)
    y[:, stage.integer] = np.round(y[:, stage.integer])
    for chance in program.chances:
        if chance.switch is None:
            continue
        for mode in chance.modes:
            # The chance constraint's own block is off where the switch is 0, and its recovery where it is 1.
            off_value = 0 if mode is chance else 1
            is_off = y[:, chance.switch] == off_value
            y[np.ix_(is_off, program.own_variables(mode))] = program.idle_values(mode)
    if program.recourse.links is not None:
        positions, linked_terms = program.recourse.links
        table = program.table(linked_terms)
        y[:, positions] = table.values(x[: stage.num_first_stage], undefined=np.nan, y=y).T
    return y


def with_exact_risks(program: Program, x: Floats, y: Floats | None = None) -> Floats:
    """Return a copy of x in which each risk column has the exact value of its risk measure."""
    x = x.copy()
    # An inner risk comes before its outer one, which therefore sees the new value.
    for risk in program.risks:
        losses = program.table(risk.rows).max_over_rows(x, y)[0]
        x[risk.column] = risk.measure.value(program.scenarios, losses)
    return x


def cost_with_recourse(program: Program, x: Floats, costs: Floats) -> float:
    """Return the program's objective value for a first stage, given each scenario's recourse cost.

    The result is infinite if any scenario is infeasible, which a cost of infinity marks.
    """
    x = x.copy()
    for risk in program.risks:
        rows_without_recourse = risk.rest if risk.rest else risk.rows
        losses = program.table(rows_without_recourse).max_over_rows(x)[0]
        with np.errstate(invalid="ignore"):
            if risk.multiple:
                losses = losses + risk.multiple * costs
            x[risk.column] = risk.measure.value(program.scenarios, losses)
    if (costs == math.inf).any():
        return math.inf
    return program.core.cost(x)


def reliability_of(program: Program, chance: RandomConstraint, x: Floats) -> float:
    """Return the probability of the scenarios that satisfy a chance constraint without recourse."""
    is_satisfied = ~program.table(chance.rows).violated_scenarios(x)
    return program.scenarios.mass_of(is_satisfied) / program.scenarios.size


def check_solution(program: Program, x: Floats, y: Floats | None = None) -> SolutionCheck:
    """Evaluate a cleaned solution on every constraint and in every scenario."""
    scenarios = program.scenarios
    violated = _violated_core_rows(program, x, y) + _violated_robust_rows(program, x)
    if program.recourse is not None and y is not None:
        violated += _violated_recourse(program, program.recourse, x, y)

    reliability = {}
    missed = []
    for chance in program.chances:
        is_failing = program.table(chance.rows).violated_scenarios(x, y)
        if chance.switch is not None and y is not None:
            # With a block, the switch says which scenarios count. The rows of the chosen mode must hold.
            is_on = y[:, chance.switch] == 1
            violated += _violated_modes(program, chance, x, y, is_on, is_failing)
            is_failing = ~is_on
        failing_mass = scenarios.mass_of(is_failing)
        reliability[chance.name] = max(scenarios.size - failing_mass, 0) / scenarios.size
        if failing_mass > scenarios.discard_budget(chance.probability):
            missed.append(chance.name)

    cost = program.core.cost(x)
    if not np.isfinite(cost):
        violated.append(f"the domain of objective '{program.objective_name}'")
    return SolutionCheck(cost, reliability, tuple(missed), tuple(violated))


def _violated_core_rows(program: Program, x: Floats, y: Floats | None) -> list[str]:
    """Describe each violated constraint without random data."""
    core = program.core
    violated = np.flatnonzero(core.violations(x) > tol.LENIENT_FACTOR)
    if len(violated) and program.risks:
        # A risk near zero is no more exact than the losses that make it up, so its rows inherit their error.
        column_errors = np.zeros(len(x))
        for risk in program.risks:
            column_errors[risk.column] = program.table(risk.rows).tolerances(x, y).max()
        inherited_errors = np.nan_to_num(abs(core.rows.jacobian(x)) @ column_errors, posinf=0.0)
        violated = np.flatnonzero(core.violations(x, inherited_errors) > tol.LENIENT_FACTOR)
    return [f"constraint '{program.row_names[row]}'" for row in violated]


def _violated_robust_rows(program: Program, x: Floats) -> list[str]:
    """Describe, for each constraint that must always hold, the worst row of its first violated scenario."""
    descriptions = []
    for constraint in program.robust:
        table = program.table(constraint.rows)
        failing = np.flatnonzero(table.violated_scenarios(x))
        if len(failing):
            violations = table.take(failing[:1]).values(x)[:, 0] / table.tolerances(x)
            name = constraint.rows.names[violations.argmax()]
            descriptions.append(f"constraint '{name}' in scenario {failing[0]}")
    return descriptions


def _violated_modes(
    program: Program, chance: RandomConstraint, x: Floats, y: Floats, is_on: Bools, block_fails: Bools
) -> list[str]:
    """Describe the first scenario that violates the block, or the recovery, that its switch has chosen."""
    is_violated = is_on & block_fails
    if chance.recovery is not None:
        is_violated |= ~is_on & program.table(chance.recovery.rows).violated_scenarios(x, y)
    if not is_violated.any():
        return []
    return [f"a block of '{chance.name}' in scenario {is_violated.argmax()}"]


def _violated_recourse(program: Program, recourse: Recourse, x: Floats, y: Floats) -> list[str]:
    """Describe one violated recourse constraint or, if there is none, each variable outside its domain."""
    stage = recourse.stage
    table = program.table(stage.rows)
    tolerance = tol.LENIENT_FACTOR * table.tolerances(x, y)[:, None]
    for chunk, values in table.chunks(x, y=y):
        is_violated = (values > tolerance) | (stage.is_equality[:, None] & (values < -tolerance))
        # Row 0 is the cost.
        violations = np.argwhere(is_violated[1:])
        if len(violations):
            constraint, scenario = violations[0]
            return [f"constraint '{stage.rows.names[1 + constraint]}' in scenario {chunk.start + scenario}"]
    is_outside = ~((y >= stage.lower) & (y <= stage.upper)).all(axis=0)
    is_outside |= stage.integer & (y != np.round(y)).any(axis=0)
    return [f"the domain of '{recourse.names[position]}'" for position in np.flatnonzero(is_outside)]
