"""Each expectation without recourse as one row of the core."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..program import Program, Scenarios, Table
from .base import Reduced, cut_back
from .risk_rows import mean_row


def write_expectations(program: Program) -> Reduced:
    return Reduced(program.derived(with_expectations), partial(cut_back, program))


def with_expectations(program: Program, scenarios: Scenarios | None = None) -> Program:
    """The expectations are taken over the program's own scenarios, unless others are given."""
    scenarios, core, names = scenarios or program.scenarios, program.core, program.row_names
    written = [risk for risk in program.risks if risk.is_mean and risk.rest is None]
    for risk in written:
        counted = scenarios.counted
        losses = Table.bind(risk.rows, scenarios).functions(counted, 0 * counted)
        row = mean_row(risk, losses, scenarios.mass[counted] / scenarios.size)
        core, names = core.with_rows(row, -np.inf if risk.direction else 0.0), (*names, risk.name)
    risks = tuple(risk for risk in program.risks if risk not in written)
    return replace(program, core=core, row_names=names, risks=risks) if written else program
