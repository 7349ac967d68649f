"""Finding the prices of a certified answer, in good units."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..algorithms.duals.multipliers import is_large, prices_at, prices_of_policy
from ..algorithms.duals.reliability import has_marginal_cost
from ..core import (
    Ended,
    EngineError,
    Floats,
    NotConvexError,
    Refusal,
    Status,
    Stop,
    gap_closed,
    tolerances as tol,
)
from ..engines import Settings
from ..program import Outcome, Program
from ..program.prices import Prices
from ..reductions.scaling.program import scale

_CHEAP_WIDTH = 200
"""Up to this many variables, the marginal cost of reliability is worth finding unasked."""
_NO_OPTIMUM = (
    "There are no prices, as the answer is no optimum of the model. For those of an approximation, apply its "
    "transformation first, such as chance.cvar."
)
_NOT_FOUND = (
    "There are no prices, as the engine found no multipliers at this answer in the time that was left."
)


def with_prices(program: Program, outcome: Outcome, settings: Settings, wanted: bool) -> Outcome:
    """Where they are not `wanted`, they are found only for the report, and only if that is cheap."""
    report, is_optimum = outcome.report, outcome.status in (Status.OPTIMAL, Status.LOCAL)
    is_cheap = program.recourse is None and program.core.width <= _CHEAP_WIDTH and not report.marginal_costs
    if outcome.x is None or not (
        wanted or (is_cheap and any(has_marginal_cost(program, c) for c in program.chances))
    ):
        return outcome
    prices, settings = None, replace(settings.in_overtime(), rel_gap=tol.GAP)
    with _quietly(settings):
        if outcome.policy is not None and not (
            is_optimum and program.has_all_scenarios and not is_large(program)
        ):
            scaled = scale(program)
            policy = outcome.policy.times(1 / scaled.units, 1 / scaled.cost_unit)
            found = prices_of_policy(
                scaled.program, outcome.x / scaled.units[: len(outcome.x)], policy, settings
            )
            prices = found and scaled.invert_prices(found)
        elif is_optimum:
            prices = _prices(program, outcome.x, outcome.y, settings)[0]
    if prices is not None:
        report.marginal_costs = report.marginal_costs or {
            n: program.sign * r for n, r in prices.reliability.items()
        }
    elif wanted:
        report.notes.append(_NOT_FOUND if is_optimum or outcome.policy else _NO_OPTIMUM)
    return replace(outcome, prices=prices if wanted else None)


def prices_of_decision(
    program: Program, x: Floats, y: Floats | None, may_be_best: bool
) -> tuple[Program, Prices | None]:
    """Those of the whole model if x is its optimum, and otherwise those with x fixed.

    Also gives the program that they belong to, whose random constraints may be fewer.
    """
    settings, decided = Settings(), program.decided(x)
    with _quietly(settings):
        prices, is_best = _prices(program, x, y, settings) if may_be_best else (None, False)
        if is_best:
            return program, prices
    with _quietly(settings):
        return decided, _prices(decided, x, y, settings)[0]
    return decided, None


def _prices(program: Program, x: Floats, y: Floats | None, settings: Settings) -> tuple[Prices | None, bool]:
    """Also says whether the answer is the optimum that they belong to."""
    scaled = scale(program)
    first, later = np.split(scaled.units, [len(x)])
    found = prices_at(scaled.program, x / first, None if y is None else y / later, settings)
    if found is None:
        return None, False
    return scaled.invert_prices(found[0]), gap_closed(
        scaled.program.core.cost(x / first), found[1], tol.TREE_GAP
    )


@contextmanager
def _quietly(settings: Settings) -> Iterator[None]:
    """An answer stands even if its prices cannot be found."""
    with suppress(Stop, Ended, EngineError, NotConvexError, Refusal), settings.clock.aside("prices"):
        yield
