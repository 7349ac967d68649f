"""A point near the optimum, so that few scenarios are in doubt about being in the tail."""

from functools import partial

import numpy as np

from ...core import Floats
from ...core.arrays import spread_sample
from ...engines import Settings
from ...program import Problem, Program
from ...program.curvature import start_point
from ...reductions.risk_rows import with_tail
from ..cutting_planes.lazy_rows import with_copies
from ..deterministic.solving import solve
from ..smoothing.newton import Estimate, TailRow, central_estimate, central_point, newton
from ..smoothing.smooth_tail import ranked_cvar

_FIRST_SAMPLE, _FIRST_ROWS = 200, 5000
"""The first problem has at most this many scenarios, and this many copies of each CVaR's rows."""
_ROBUST_ROWS = 500
_GROWTH = 12
_TAIL_PER_VARIABLE = 10
"""A sample whose tail has fewer scenarios than this for each variable is too noisy to be worth a step."""


def first_guess(program: Program, settings: Settings) -> Floats:
    """The exact answer for a small sample, refined by Newton steps on ever larger ones."""
    size, fixed = program.scenarios.size, program.core.relaxed()
    robust = sum(len(constraint.rows) for constraint in program.robust)
    fixed = with_copies(fixed, program, spread_sample(size, 1 + _ROBUST_ROWS // max(robust, 1)))
    estimate = _from_the_centre(program, fixed, settings) or _from_a_sample(program, fixed, settings)
    if estimate is None:
        return start_point(fixed.lower, fixed.upper)
    thinnest = min(1 - risk.level for risk in program.risks)
    for count in (size // _GROWTH**2, size // _GROWTH, size):
        if count * thinnest >= _TAIL_PER_VARIABLE * fixed.width or count == size:
            stage = program if count == size else program.subsample(spread_sample(size, count))
            estimate = newton(fixed, partial(_tail_rows, stage), estimate, settings)
    return estimate.x


def _from_the_centre(program: Program, fixed: Problem, settings: Settings) -> Estimate | None:
    """A small sample says nothing where the losses have about as many variables as it has scenarios."""
    is_wide = max(len(risk.rows.variables()) for risk in program.risks) > _FIRST_SAMPLE // 2
    x = central_point(fixed, settings) if is_wide and program.scenarios.size > _FIRST_SAMPLE else None
    return None if x is None else central_estimate(fixed, partial(_tail_rows, program), x, settings)


def _from_a_sample(program: Program, fixed: Problem, settings: Settings) -> Estimate | None:
    size = program.scenarios.size
    count = min(_FIRST_SAMPLE, max(_FIRST_ROWS // max(len(risk.rows) for risk in program.risks), 2))
    sample, problem, prices = program.subsample(spread_sample(size, count)), fixed, []
    for risk in program.risks:
        groups = np.repeat(np.arange(sample.scenarios.size), len(risk.rows))
        shares = sample.scenarios.mass / sample.scenarios.size
        problem = with_tail(problem, risk, sample.table(risk.rows).all_functions(), groups, shares)
        prices.append(len(problem.rows) - 1)
    found = solve(problem, settings) if size > _FIRST_SAMPLE else None
    if found is None or not found.has_point:
        return None
    return Estimate(found.x[: fixed.width], np.maximum(found.duals[prices], 0.0))


def _tail_rows(program: Program, x: Floats) -> list[TailRow]:
    rows, scenarios = [], program.scenarios
    for risk in program.risks:
        table = program.table(risk.rows)
        tail = ranked_cvar(table.worst_rows(x)[0], scenarios, scenarios.size * (1 - risk.level), len(x))
        rows.append(TailRow(tail, table, x, np.ones(len(risk.rows)), risk.column))
    return rows
