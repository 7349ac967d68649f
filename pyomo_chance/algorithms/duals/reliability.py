"""The marginal cost of reliability: how fast the optimum rises with a chance constraint's probability."""

import numpy as np

from ...core import Floats
from ...program import Program, RandomConstraint

# With fewer scenarios than this on either side of a quantile, its slope cannot be estimated.
MIN_SCENARIOS_IN_TAIL = 4

# A quantile's slope is taken over this step in log-odds to each side. On that scale most tails are nearly
# straight.
LOG_ODDS_STEP = 0.5


def has_marginal_cost(program: Program, chance: RandomConstraint) -> bool:
    """Return whether duals can give the marginal cost of this chance constraint.

    With integer variables, or recourse in the constraint, the cost moves in steps that duals do not show.
    """
    _, _, is_integer = program.columns
    if is_integer.any() or chance in program.chances_with_recourse:
        return False
    tail_probability = min(chance.probability, 1 - chance.probability)
    return tail_probability * program.scenarios.size >= MIN_SCENARIOS_IN_TAIL


def marginal_cost(program: Program, chance: RandomConstraint, x: Floats, row_duals: Floats) -> float:
    """Return the rate at which the optimal cost rises with a chance constraint's probability.

    A higher probability raises the quantile of the worst row, measured in units of each row's spread. That
    tightens every row in proportion to its spread. By the envelope theorem, the rate is then

        sum over rows of (dual * spread)  *  d quantile / d probability.

    Args:
        x: The optimal solution.
        row_duals: The dual of each of the constraint's rows, summed over all scenarios.
    """
    table = program.table(chance.rows)
    spreads = table.spread(x)
    varies = spreads > table.tolerances(x)
    cost_per_spread = float(np.maximum(row_duals, 0.0) @ (spreads * varies))
    if not cost_per_spread:
        return 0.0
    worst_rows = np.concatenate(
        [(values[varies] / spreads[varies, None]).max(axis=0) for _, values in table.chunks(x)]
    )
    probability = chance.probability
    below, above = 1 / (1 + (1 / probability - 1) * np.exp([LOG_ODDS_STEP, -LOG_ODDS_STEP]))
    low_quantile = program.scenarios.quantile(worst_rows, below)
    high_quantile = program.scenarios.quantile(worst_rows, above)
    # The derivative of the probability p in its log-odds is p * (1 - p).
    probability_step = 2 * LOG_ODDS_STEP * probability * (1 - probability)
    return cost_per_spread * (high_quantile - low_quantile) / probability_step
