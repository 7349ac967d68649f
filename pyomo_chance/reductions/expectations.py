"""Writing each expectation without recourse as one row of the core."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..program import Program, Scenarios, Table
from ..program.risk import positive_probabilities
from .base import Reduced, without_added_columns
from .risk_rows import mean_row


def write_expectations(program: Program) -> Reduced:
    """Replace each expectation without recourse by an ordinary variable and a row of the core."""
    return Reduced(program.derived(with_expectations), partial(without_added_columns, program))


def with_expectations(program: Program, scenarios: Scenarios | None = None) -> Program:
    """Turn the column of each expectation without recourse into a variable that a row of the core defines.

    Args:
        scenarios: Those to take the expectations over, if not the program's own.
    """
    written = [risk for risk in program.risks if risk.is_mean and risk.rest is None]
    if not written:
        return program
    if scenarios is None:
        scenarios = program.scenarios
    core = program.core
    for risk in written:
        first_rows = np.zeros_like(scenarios.possible)
        losses = Table.bind(risk.rows, scenarios).functions(scenarios.possible, first_rows)
        row_lower = -np.inf if risk.direction else 0.0
        core = core.with_rows(mean_row(risk, losses, positive_probabilities(scenarios)), row_lower)
    row_names = (*program.row_names, *(risk.name for risk in written))
    risks = tuple(risk for risk in program.risks if risk not in written)
    return replace(program, core=core, row_names=row_names, risks=risks)
