"""The rows that give risk columns their meaning."""

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import sums
from ..program import Functions, Problem, Risk, Table


def minus_column(row: Functions, column: int) -> Functions:
    return row.plus(sp.csr_array(([-1.0], ([0], [column])), shape=(1, max(row.width, column + 1))))


def tail_rows(
    risk: Risk, first: int, losses: Functions, groups: Ints, shares: Floats
) -> tuple[Functions, Functions]:
    """Rockafellar and Uryasev's rows, over new columns from `first` on: the threshold, then one
    excess for each group of scenarios.

    `losses[i] - threshold - excess[groups[i]] <= 0`, and
    `threshold + shares @ excess / (1 - level) - risk <= 0`, where shares are probabilities.
    """
    excesses = losses.minus_columns(first).minus_columns(first + 1 + groups, first + 1 + len(shares))
    # A tail thinner than a scenario lies inside it, so no weight need exceed one.
    weights = np.concatenate([np.zeros(first), [1.0], np.minimum(shares / (1 - risk.level), 1.0)])
    return excesses, minus_column(Functions.affine(weights), risk.column)


def with_tail(problem: Problem, risk: Risk, losses: Functions, groups: Ints, shares: Floats) -> Problem:
    rows = Functions.stack(tail_rows(risk, problem.width, losses, groups, shares))
    return problem.with_columns(1 + len(shares), np.append(-np.inf, 0 * shares), np.inf).with_rows(rows)


def mean_row(risk: Risk, losses: Functions, shares: Floats) -> Functions:
    """The row `<= 0` that defines an expectation. With direction 0 it is an equation."""
    return minus_column(losses.total(shares), risk.column).scaled(np.array([risk.direction or 1.0]))


def tail_mean(table: Table, tail: Ints, weights: Floats, rows: Ints) -> Functions:
    """The weighted sum of row `rows[i]` in scenario `tail[i]`."""
    used, labels = np.unique(rows, return_inverse=True) if len(table.rows) > 1 else (rows[:1], rows)
    return table.means(tail, labels, weights, (np.arange(len(used)), used)).total(sums(labels, weights))
