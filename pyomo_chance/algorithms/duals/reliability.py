"""What more reliability would cost."""

import numpy as np

from ...core import Floats
from ...program import Program, RandomConstraint

_FEWEST = 4
"""With fewer scenarios than this on either side, a quantile has no slope to speak of."""
_STEP = 0.5
"""The slope is taken over this many log-odds to each side, on which scale most tails are nearly straight."""


def has_marginal_cost(program: Program, chance: RandomConstraint) -> bool:
    """Integer variables and recourse move in steps, which multipliers say nothing of."""
    share = min(chance.probability, 1 - chance.probability)
    is_smooth = not program.columns[2].any() and chance not in program.chances_with_recourse
    return is_smooth and share * program.scenarios.size >= _FEWEST


def marginal_cost(program: Program, chance: RandomConstraint, x: Floats, multipliers: Floats) -> float:
    """The rate at which the cost rises with the probability. `multipliers` has each row's over all scenarios.

    More probability moves a quantile of the worst row, which tightens every row in proportion to its spread.
    By the envelope theorem, the multipliers then give the cost.
    """
    table = program.table(chance.rows)
    spreads = table.spread(x)
    varies = spreads > table.tolerances(x)
    if not (rate := float(np.maximum(multipliers, 0.0) @ (spreads * varies))):
        return 0.0
    worst = np.concatenate(
        [(values[varies] / spreads[varies, None]).max(axis=0) for _, values in table.chunks(x)]
    )
    ends = 1 / (1 + (1 / chance.probability - 1) * np.exp([_STEP, -_STEP]))
    low, high = (program.scenarios.quantile(worst, end) for end in ends)
    return rate * (high - low) / (2 * _STEP * chance.probability * (1 - chance.probability))
