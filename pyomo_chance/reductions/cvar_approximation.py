"""Each chance constraint as `CVaR of its worst row <= 0`, which implies it: (4.5.11) of Kudela's thesis."""

from dataclasses import replace

import numpy as np

from ..core import tolerances as tol
from ..core.arrays import unit_vector
from ..core.errors import listed
from ..program import CVaR, Functions, Outcome, Program, Risk
from .base import Reduced, cut_back


def approximate_chances(program: Program) -> Reduced:
    if not program.chances:
        return Reduced(program)
    core, risks, names = program.core, list(program.risks), [c.name for c in program.chances]
    for chance in program.chances:
        measure = CVaR(min(chance.probability, 1 - tol.ROUNDING))
        # Which row is the worst depends on the rows' units, and it is the user's that count.
        ratios = np.median(chance.factors) / np.broadcast_to(chance.factors, len(chance.rows))
        rows = chance.rows if (ratios == 1).all() else chance.rows.scaled(ratios)
        risks.append(Risk(f"ChanceConstraint '{chance.name}'", core.width, rows, measure))
        core = core.with_columns(1, -np.inf, np.inf)
        core = core.with_rows(Functions.affine(unit_vector(core.width, core.width - 1)))

    def invert(outcome: Outcome) -> Outcome:
        note = f"This solves the CVaR approximation of {listed(names)}, which is safe but conservative."
        outcome.report.notes.append(note)
        return cut_back(program, outcome).without_proof()

    row_names = (*program.row_names, *names)
    return Reduced(replace(program, core=core, row_names=row_names, chances=(), risks=tuple(risks)), invert)
