"""The rows that tie the column of a risk measure to the losses of the scenarios."""

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import sum_by_label
from ..program import Functions, Problem, Risk, Table
from ..program.risk import cvar_epigraph


def minus_column(row: Functions, column: int) -> Functions:
    """Return one function minus the variable in `column`."""
    width = max(row.width, column + 1)
    return row.plus(sp.csr_array(([-1.0], ([0], [column])), shape=(1, width)))


def defining_row(risk: Risk, bound: Functions) -> Functions:
    """Return the row `<= 0` that keeps a risk's column on the costly side of `bound`.

    If the risk's direction is 0, the caller must make the row an equation.
    """
    row = minus_column(bound, risk.column)
    if risk.direction < 0:
        return row.scaled(np.array([-1.0]))
    return row


def mean_row(risk: Risk, losses: Functions, shares: Floats) -> Functions:
    """Return the defining row of an expectation, from the losses and their probabilities."""
    return defining_row(risk, losses.weighted_sum(shares))


def with_tail(problem: Problem, risk: Risk, losses: Functions, groups: Ints, shares: Floats) -> Problem:
    """Add the columns and rows of a CVaR over groups of scenarios. The defining row comes last.

    Args:
        losses: The functions whose largest is a group's loss.
        groups: The group of each function.
        shares: The probability of each group.
    """
    epigraph = cvar_epigraph(risk.level, shares, losses, groups, problem.width)
    rows = Functions.stack([epigraph.rows, defining_row(risk, epigraph.bound)])
    return problem.with_columns(len(epigraph.lower), epigraph.lower, np.inf).with_rows(rows)


def tail_mean(table: Table, tail: Ints, weights: Floats, rows: Ints) -> Functions:
    """Return the sum over i of `weights[i]` times row `rows[i]` of the table in scenario `tail[i]`."""
    used_rows = rows[:1]
    labels = rows
    if len(table.rows) > 1:
        used_rows, labels = np.unique(rows, return_inverse=True)
    means = table.group_means(tail, labels, weights, (np.arange(len(used_rows)), used_rows))
    return means.weighted_sum(sum_by_label(labels, weights))
