"""The factors for rows and for the cost, once the variables have their units."""

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import sums
from ...engines.scaling import power_of_two

_SLIGHT = 1e-4
"""A coefficient below this share of its row's largest counts as if it were that large."""
_WIDEST_ROW, _WIDEST_COST = 1e7, 1e10
"""No coefficient of a row or of the cost is made larger than this."""
_CHEAPEST = 100.0
"""The cheapest term of the cost stays above one over this, however many penalties there are beside it."""


def row_factors(rows: Ints, sizes: Floats, integer: Bools, count: int) -> Floats:
    """Factors that bring the geometric mean of each row's coefficients to one.

    Those of integer variables count only in a row that has no others, as they are often a big-M.
    """
    present = (sizes > 0) & (sizes < np.inf)
    counted = present & (~integer | (sums(rows, present & ~integer, count) == 0)[rows])
    largest = np.zeros((2, count))
    np.maximum.at(largest[0], rows[present], sizes[present])
    rows, sizes = rows[counted], sizes[counted]
    np.maximum.at(largest[1], rows, sizes)
    logs = np.log2(np.maximum(sizes, _SLIGHT * largest[1, rows]))
    means = np.exp2(sums(rows, logs, count) / np.maximum(np.bincount(rows, minlength=count), 1))
    return 1 / power_of_two(np.maximum(means, largest[0] / _WIDEST_ROW))


def cost_unit(sizes: Floats) -> tuple[float, float]:
    """The unit of a cost whose terms have these coefficients, and their sum without any penalties."""
    sizes = sizes[sizes < np.inf]
    sizes = np.sort(sizes[sizes > tol.ROUNDING * sizes.max(initial=0.0)])
    if not len(sizes):
        return 1.0, 0.0
    unit = max(min(sizes[(len(sizes) - 1) // 2], _CHEAPEST * sizes[0]), sizes[-1] / _WIDEST_COST)
    return float(power_of_two(unit)), float(np.minimum(sizes, _CHEAPEST * unit).sum())
