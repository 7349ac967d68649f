"""Finding the duals of a certified solution. No method reports them, so one more problem is solved."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..algorithms.duals.multipliers import duals_at, duals_of_policy, is_too_large_to_write_out
from ..algorithms.duals.reliability import has_marginal_cost
from ..core import (
    EngineError,
    Floats,
    NotConvexError,
    Refusal,
    SearchEnded,
    Status,
    StopSolve,
    gap_closed,
    tolerances as tol,
)
from ..engines import Settings
from ..program import Outcome, Program
from ..program.duals import Duals
from ..reductions.scaling.program import scale

# Up to this many variables, the marginal cost of reliability is cheap enough to find unasked.
MAX_VARIABLES_FOR_MARGINAL_COSTS = 200


def with_duals(program: Program, outcome: Outcome, settings: Settings, wanted: bool) -> Outcome:
    """Add the duals to a certified outcome, and the marginal costs of reliability to its report.

    Args:
        wanted: Whether the user has asked for duals. If not, they are found only for the marginal costs,
            and only where that is cheap.
    """
    report = outcome.report
    if outcome.x is None or not (wanted or _has_cheap_marginal_costs(program, outcome)):
        return outcome
    is_optimum = outcome.status in (Status.OPTIMAL, Status.LOCAL)
    settings = replace(settings.in_overtime(), rel_gap=tol.GAP)

    duals = None
    with _ignoring_failures(settings):
        if outcome.policy is not None and (
            not is_optimum or not program.has_all_scenarios or is_too_large_to_write_out(program)
        ):
            duals = _duals_of_policy(program, outcome, settings)
        elif is_optimum:
            duals, _ = _duals_at(program, outcome.x, outcome.y, settings)

    if duals is not None:
        if not report.marginal_costs:
            report.marginal_costs = {name: program.sign * rate for name, rate in duals.reliability.items()}
    elif wanted and (is_optimum or outcome.policy):
        report.notes.append("There are no duals, as the engine found none in the time that was left.")
    elif wanted:
        report.notes.append(
            "There are no duals, as the solution is no optimum of the model. For those of an approximation, "
            "apply its transformation first, such as chance.cvar."
        )
    if not wanted:
        duals = None
    return replace(outcome, duals=duals)


def duals_of_decision(
    program: Program, x: Floats, y: Floats | None, may_be_best: bool
) -> tuple[Program, Duals | None]:
    """Find the duals of the whole model if x is its optimum, and otherwise those with x fixed.

    Args:
        may_be_best: False if x is known not to be the optimum.

    Returns:
        The program that the duals belong to, whose random constraints may be fewer, and the duals or None.
    """
    settings = Settings()
    fixed = program.with_first_stage_fixed(x)
    if may_be_best:
        with _ignoring_failures(settings):
            duals, is_optimum = _duals_at(program, x, y, settings)
            if is_optimum:
                return program, duals
    duals = None
    with _ignoring_failures(settings):
        duals, _ = _duals_at(fixed, x, y, settings)
    return fixed, duals


def _has_cheap_marginal_costs(program: Program, outcome: Outcome) -> bool:
    """Whether the report lacks marginal costs that one small problem would give."""
    if outcome.report.marginal_costs or program.recourse is not None:
        return False
    if program.core.width > MAX_VARIABLES_FOR_MARGINAL_COSTS:
        return False
    return any(has_marginal_cost(program, chance) for chance in program.chances)


def _duals_of_policy(program: Program, outcome: Outcome, settings: Settings) -> Duals | None:
    """Return the duals of the first stage, with the policy's cuts in place of the later stages."""
    assert outcome.x is not None and outcome.policy is not None
    scaled = scale(program)
    policy = outcome.policy.rescaled(1 / scaled.units, 1 / scaled.cost_unit)
    duals = duals_of_policy(scaled.program, outcome.x / scaled.units[: len(outcome.x)], policy, settings)
    if duals is None:
        return None
    return scaled.invert_duals(duals)


def _duals_at(program: Program, x: Floats, y: Floats | None, settings: Settings) -> tuple[Duals | None, bool]:
    """Return the duals near a solution, and whether the solution is the optimum that they belong to."""
    scaled = scale(program)
    x_units, y_units = np.split(scaled.units, [len(x)])
    scaled_x = x / x_units
    scaled_y = None if y is None else y / y_units
    result = duals_at(scaled.program, scaled_x, scaled_y, settings)
    if result is None:
        return None, False
    duals, optimum = result
    return scaled.invert_duals(duals), gap_closed(scaled.program.core.cost(scaled_x), optimum, tol.TREE_GAP)


@contextmanager
def _ignoring_failures(settings: Settings) -> Iterator[None]:
    """Let a solution stand even if its duals cannot be found."""
    with (
        suppress(StopSolve, SearchEnded, EngineError, NotConvexError, Refusal),
        settings.clock.side_task("duals"),
    ):
        yield
