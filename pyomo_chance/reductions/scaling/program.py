"""Scaling a program, and converting the results of the scaled program back to the user's units.

In the scaled program the continuous variables are near `TYPICAL_VARIABLE_SIZE` in size, and the rows and the
objective have coefficients near one. All units are powers of two, so scaling adds no rounding error.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints
from ...core.arrays import NO_INDICES
from ...engines.scaling import TYPICAL_VARIABLE_SIZE
from ...program import Outcome, Program
from ...program.duals import Duals
from ..penalties import penalty_factors, with_lower_penalties
from .monomials import monomials_of
from .scaler import Scaler
from .sizes import typical_sizes


@dataclass(frozen=True)
class ScaledProgram:
    """A scaled program, with what is needed to undo the scaling.

        original variables = units * scaled variables
        original cost      = cost_unit * scaled cost + offset
        scaled core rows   = row_factors * original core rows

    Attributes:
        program: The scaled program. Its random constraints and its recourse keep their own row `factors`.
        units: One number for each first-stage and then each recourse variable.
        cost_unit, offset: The conversion of the cost.
        row_factors: One number for each row of the core.
        is_relaxed: Whether loose bounds were dropped or penalties lowered. A lower bound on the cost, or a
            proof of infeasibility, then still holds for the original program.
        lowered_penalties: The columns whose penalties were lowered.
    """

    program: Program
    units: Floats
    cost_unit: float
    offset: float
    row_factors: Floats
    is_relaxed: bool
    lowered_penalties: Ints = field(default_factory=lambda: NO_INDICES)

    def invert(self, outcome: Outcome) -> Outcome:
        """Convert a result of the scaled program to the original units. Its duals are not converted."""
        first_stage_units, recourse_units = np.split(self.units, [self.program.core.width])
        outcome = replace(outcome, bound=outcome.bound * self.cost_unit + self.offset)
        if outcome.x is not None:
            outcome = replace(outcome, x=outcome.x[: len(first_stage_units)] * first_stage_units)
        if outcome.y is not None:
            outcome = replace(outcome, y=outcome.y * recourse_units)
        if outcome.ray is not None:
            outcome = replace(outcome, ray=outcome.ray * first_stage_units)
        if outcome.policy is not None:
            outcome = replace(outcome, policy=outcome.policy.rescaled(self.units, self.cost_unit))
        if outcome.estimate is not None:
            outcome = replace(outcome, estimate=outcome.estimate * self.cost_unit + self.offset)
        return outcome

    def invert_duals(self, duals: Duals) -> Duals:
        """Convert the duals of the scaled program to the original units."""
        program = self.program
        random = []
        # A policy has no duals for the random constraints, so `duals.random` may be empty.
        for mode_duals, mode in zip(duals.random, program.modes, strict=False):
            factors = self.cost_unit * mode.factors * np.ones(len(mode.rows))
            random.append(sp.diags_array(factors) @ mode_duals)
        recourse = duals.recourse
        if recourse is not None and program.recourse is not None:
            recourse = recourse * self.cost_unit * np.reshape(program.recourse.factors, (-1, 1))
        return Duals(
            rows=duals.rows * self.row_factors * self.cost_unit,
            columns=duals.columns * self.cost_unit / self.units[: program.core.width],
            random=tuple(random),
            recourse=recourse,
            reliability={name: rate * self.cost_unit for name, rate in duals.reliability.items()},
        )


def estimated_sizes(program: Program) -> Floats:
    """Return the likely size of each first-stage and then each recourse variable.

    A variable of which the program says nothing gets the size at which it keeps its unit.
    """
    lower, upper, integer = program.columns
    with np.errstate(all="ignore"):
        sizes = typical_sizes(monomials_of(program, len(lower)), lower, upper, integer)
    return np.where(np.isnan(sizes), np.where(integer, 1.0, TYPICAL_VARIABLE_SIZE), sizes)


def scale(program: Program, sizes: Floats | None = None, relax: bool = False) -> ScaledProgram:
    """Scale a program.

    Args:
        program: The program, which is not changed.
        sizes: The likely size of each first-stage and then each recourse variable. The default is
            `estimated_sizes(program)`.
        relax: Whether to drop huge bounds that only mean "no bound", and to lower huge penalties that only
            mean "never". The result is then a relaxation.
    """
    if sizes is None:
        sizes = estimated_sizes(program)
    scaler = Scaler(program, sizes, drop_loose_bounds=relax)
    scaled_program, row_factors = scaler.scale_program()
    if program.anticipative is not None:
        scaled_program = replace(scaled_program, anticipative=scale(program.anticipative).program)
    scaled = ScaledProgram(
        scaled_program, scaler.units, scaler.cost_unit, scaler.offset, row_factors, scaler.has_dropped_bounds
    )
    if not relax:
        return scaled

    factors = penalty_factors(scaled_program)
    if (factors == 1).all():
        return scaled
    relaxation = with_lower_penalties(scaled_program, factors)
    return replace(scaled, program=relaxation, is_relaxed=True, lowered_penalties=np.flatnonzero(factors < 1))
