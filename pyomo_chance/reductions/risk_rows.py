"""The rows that give risk columns their meaning."""

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import sums
from ..program import Functions, NestedCVaR, Problem, Risk, Scenarios, Table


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


def with_nested_rows(
    problem: Problem, risk: Risk, losses: Functions, scenarios: Scenarios
) -> tuple[Problem, Functions]:
    """The problem with Rockafellar and Uryasev's rows at each node, and the row that defines the risk."""
    measure = risk.measure
    assert isinstance(measure, NestedCVaR)
    for parents, probabilities in scenarios.branches()[::-1]:
        # The new columns are each child's value, each child's excess, and each parent's threshold.
        first, children, count = problem.width, np.arange(len(parents)), int(parents.max()) + 1
        lower = np.repeat([-np.inf, 0.0, -np.inf], [len(parents), len(parents), count])
        problem = problem.with_columns(len(lower), lower, np.inf).with_rows(
            losses.minus_columns(first + children, first + len(lower))
        )
        before, ones = sp.csr_array((len(parents), first)), sp.eye_array(len(parents))
        parent = sp.csr_array((np.ones(len(parents)), (children, parents)))
        problem = problem.with_rows(Functions.affine(sp.hstack([before, ones, -ones, -parent], format="csr")))
        means = (1 - measure.weight) * probabilities
        tails = measure.weight * np.minimum(probabilities / (1 - measure.level), 1.0)
        blocks = [
            sp.csr_array((count, first)),
            *(sp.csr_array((w, (parents, children))) for w in (means, tails)),
        ]
        losses = Functions.affine(sp.hstack([*blocks, measure.weight * sp.eye_array(count)], format="csr"))
    return problem, minus_column(losses, risk.column)


def mean_row(risk: Risk, losses: Functions, shares: Floats) -> Functions:
    """The row `<= 0` that defines an expectation. With direction 0 it is an equation."""
    return minus_column(losses.total(shares), risk.column).scaled(np.array([risk.direction or 1.0]))


def tail_mean(table: Table, tail: Ints, weights: Floats, rows: Ints) -> Functions:
    """The weighted sum of row `rows[i]` in scenario `tail[i]`."""
    used, labels = np.unique(rows, return_inverse=True) if len(table.rows) > 1 else (rows[:1], rows)
    return table.means(tail, labels, weights, (np.arange(len(used)), used)).total(sums(labels, weights))
