"""The points, steps and Lagrange multipliers that the trust-region method and its quadratic program exchange.

The penalty function has one term for the smooth row of each constraint. A last term serves all the hard rows,
which are the rigid rows and the model's deterministic nonlinear rows. Arrays with an entry for each penalty
are in this order. Linear rows and bounds have no penalty, because every step satisfies them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints
from .smooth_constraint import ConstraintValues


@dataclass(frozen=True)
class Iterate:
    """A point with the values of all rows there.

    Attributes:
        constraint_values: One for each `SmoothConstraint`.
        violations: For each penalty, the violation of its smooth row, or the largest of any hard row.
    """

    x: Floats
    cost: float
    constraint_values: list[ConstraintValues]
    violations: Floats

    @property
    def smooth_values(self) -> Floats:
        return np.array([values.smooth_value for values in self.constraint_values])

    @property
    def hard_violation(self) -> float:
        return float(self.violations[-1])

    def merit(self, penalties: Floats) -> float:
        """Return the l1 penalty function, (16) in the paper. It is +inf where it is undefined."""
        total = self.cost + float(penalties @ self.violations)
        return total if np.isfinite(total) else np.inf


class RowWeights(NamedTuple):
    """The paper's mu-bar: row `rows[k]` has the share `shares[k]` of the multiplier of `scenarios[k]`."""

    scenarios: Ints
    rows: Ints
    shares: Floats


@dataclass(frozen=True)
class Multipliers:
    """The Lagrange multipliers from which the next Hessian, (19) in the paper, is built.

    Attributes:
        smooth: One for each smooth row. This is the paper's lambda.
        nonlinear: One for each deterministic nonlinear row; empty before the first estimate.
        row_weights: By the position of a constraint. Any scenario that is not listed puts all its weight on
            its largest row.
    """

    smooth: Floats
    nonlinear: Floats
    row_weights: dict[int, RowWeights] = field(default_factory=dict)


class Correction(NamedTuple):
    """A second-order correction: the errors of the linearised smooth and nonlinear rows at a trial point."""

    smooth: Floats | float = 0.0
    nonlinear: Floats | float = 0.0


NO_CORRECTION = Correction()


@dataclass(frozen=True)
class Step:
    """A solution of the quadratic program.

    Attributes:
        move: The change in x.
        cost_change: The change in the quadratic objective, without the penalties.
        slacks: For each penalty, the violation that is left in the linearised rows.
        penalty_multipliers: For each penalty, the multiplier of its smooth row or the sum of the hard rows'.
        smooth_values, nonlinear_values: The linearised smooth and nonlinear rows after the move.
        multipliers: New estimates for the Hessian.
        kkt_error: The norm of the Lagrangian's gradient (20) before the move, or the complementarity error
            if that is larger, as a share of the cost's gradient.
    """

    move: Floats
    cost_change: float
    slacks: Floats
    penalty_multipliers: Floats
    smooth_values: Floats
    nonlinear_values: Floats
    multipliers: Multipliers
    kkt_error: float

    @property
    def violates_hard_rows(self) -> bool:
        """Whether even the linearised hard rows are still violated after the move."""
        return bool(self.slacks[-1])
