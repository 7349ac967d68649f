"""The scale factors of the rows and of the objective, chosen once the variables have their units."""

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines.scaling import power_of_two

# In a row's geometric mean, a coefficient below this share of the largest counts as if it were that large.
MIN_COEFFICIENT_SHARE = 1e-4

# Scaling leaves no coefficient of a row much larger than this.
MAX_ROW_COEFFICIENT = 1e7

# Scaling leaves no coefficient of the objective much larger than this.
MAX_COST_COEFFICIENT = 1e10

# The objective's unit is at most this multiple of its smallest coefficient, however many large penalties
# there are beside it. A coefficient above this multiple of the unit counts as a penalty.
MAX_COST_RATIO = 100.0


def row_factors(rows: Ints, sizes: Floats, integer: Bools, count: int) -> Floats:
    """Return the powers of two that bring the geometric mean of each row's coefficients nearest to one.

    The coefficients of integer variables count only in a row that has no others, as they are often a big-M.

    Args:
        rows: The row of each coefficient.
        sizes: The absolute value of each coefficient. Zeros and infinities are ignored.
        integer: Whether each coefficient belongs to an integer variable.
        count: The number of rows.
    """
    is_present = (sizes > 0) & (sizes < np.inf)
    largest = np.zeros(count)
    np.maximum.at(largest, rows[is_present], sizes[is_present])

    has_only_integers = sum_by_label(rows, is_present & ~integer, count) == 0
    is_counted = is_present & (~integer | has_only_integers[rows])
    rows = rows[is_counted]
    sizes = sizes[is_counted]
    largest_counted = np.zeros(count)
    np.maximum.at(largest_counted, rows, sizes)

    logs = np.log2(np.maximum(sizes, MIN_COEFFICIENT_SHARE * largest_counted[rows]))
    num_counted = np.maximum(np.bincount(rows, minlength=count), 1)
    geometric_means = np.exp2(sum_by_label(rows, logs, count) / num_counted)
    return 1 / power_of_two(np.maximum(geometric_means, largest / MAX_ROW_COEFFICIENT))


def cost_unit(sizes: Floats) -> tuple[float, float]:
    """Choose the unit of an objective with these absolute coefficients: their median, within limits.

    Returns:
        The unit, which is a power of two, and the sum of the coefficients with the penalties capped.
    """
    sizes = sizes[sizes < np.inf]
    sizes = np.sort(sizes[sizes > tol.ROUNDING * sizes.max(initial=0.0)])
    if not len(sizes):
        return 1.0, 0.0
    median = sizes[(len(sizes) - 1) // 2]
    unit = min(median, MAX_COST_RATIO * sizes[0])
    unit = max(unit, sizes[-1] / MAX_COST_COEFFICIENT)
    return float(power_of_two(unit)), float(np.minimum(sizes, MAX_COST_RATIO * unit).sum())
