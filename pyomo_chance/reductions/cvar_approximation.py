"""The CVaR approximation of chance constraints, (4.5.11) of Kudela's thesis.

If the CVaR at level p of a constraint's worst row is at most zero, then its rows hold with probability p.
The approximation is convex, and safe but conservative.
"""

from dataclasses import replace

import numpy as np

from ..core import tolerances as tol
from ..core.arrays import unit_vector
from ..core.errors import format_names
from ..program import CVaR, Functions, Outcome, Program, RandomConstraint, Risk, Rows
from .base import Reduced, without_added_columns


def approximate_chances(program: Program) -> Reduced:
    """Replace each chance constraint by a column for the CVaR of its worst row, and the row `column <= 0`."""
    if not program.chances:
        return Reduced(program)
    core = program.core
    risks = list(program.risks)
    for chance in program.chances:
        column = core.width
        measure = CVaR(min(chance.probability, 1 - tol.ROUNDING))
        risks.append(
            Risk(f"ChanceConstraint '{chance.name}'", column, _in_users_proportions(chance), measure)
        )
        core = core.with_columns(1, -np.inf, np.inf)
        core = core.with_rows(Functions.affine(unit_vector(core.width, column)))
    names = [chance.name for chance in program.chances]

    def invert(outcome: Outcome) -> Outcome:
        note = f"This solves the CVaR approximation of {format_names(names)}, which is safe but conservative."
        outcome.report.notes.append(note)
        return without_added_columns(program, outcome).without_proof()

    row_names = (*program.row_names, *names)
    return Reduced(replace(program, core=core, row_names=row_names, chances=(), risks=tuple(risks)), invert)


def _in_users_proportions(chance: RandomConstraint) -> Rows:
    """Undo the differences between the rows' scale factors, which would change which row is the worst."""
    ratios = np.median(chance.factors) / np.broadcast_to(chance.factors, len(chance.rows))
    if (ratios == 1).all():
        return chance.rows
    return chance.rows.scaled(ratios)
