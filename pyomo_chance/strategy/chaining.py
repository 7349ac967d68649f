"""Where one method uses another: for a start, or for the whole of its work."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..algorithms.tails.reduced import Iteration
from ..core import Clock, Refusal, Status
from ..methods.cvar_reduction import ReductionReport
from ..methods.sl1qp.starts import is_too_coarse_to_smooth
from ..program import Outcome, Program

_SCENARIOS_FOR_FULL_EFFORT = 1000

Solve = Callable[..., Outcome]
"""Runs a method on the same program. It takes the method's name, an `effort`, and its own options."""


def start_for(name: str, program: Program, options: Any, solve: Solve) -> Outcome | None:
    if name == "pnd" and not program.chances and (program.recourse is not None or program.cvars):
        return solve("cvar_reduction" if program.cvars else "gbd")
    if name == "branch_cut" and program.chances and not options.heuristic:
        if program.recourse is not None:
            return None
        effort = program.scenarios.size / _SCENARIOS_FOR_FULL_EFFORT
        is_quick = not (program.cvars or program.core.integer.any()) or effort >= 1
        return solve("pnd", effort) if is_quick else None
    if name == "sl1qp" and options.start is None:
        with suppress(Refusal):  # A model that is not convex starts from points of its own.
            if is_too_coarse_to_smooth(program, options):
                return solve("pnd", validation=options.validation)
            is_wide = program.has_wide_chances and all(len(c.rows) == 1 for c in program.chances)
            return _convex_start("cvar" if program.cvars else "pnd" if is_wide else None, solve)
    elif name == "sl1qp" and options.start != "values":
        return _convex_start(options.start, solve)
    return None


def _convex_start(kind: str | None, solve: Solve) -> Outcome:
    if kind == "cvar":
        return solve("cvar_reduction")
    outcome = solve("pnd", 0.0, discard=None if kind == "pnd" else 0)
    # If not all scenarios can hold together, some must be discarded.
    return solve("pnd", 0.0) if kind is None and outcome.status is Status.FAILED else outcome


def hand_over(name: str, program: Program, options: Any, solve: Solve, clock: Clock) -> Outcome | None:
    """An exact expectation of recourse needs every scenario, so `cvar_reduction` leaves that to `gbd`."""
    exact = name == "cvar_reduction" and not (options.mean_scenario or options.follows_paper)
    if not (exact and program.has_expected_recourse):
        return None
    outcome = solve("gbd")
    steps = [Iteration(0, point.bound, point.objective) for point in clock.history]
    note = "The expectation of recourse needs all scenarios, so this used gbd's cuts."
    return replace(outcome, report=ReductionReport(iterations=steps, notes=[note]))
