"""The scenario approach's guarantees, from the exact binomial tails.

Campi and Garatti's bound, as Theorem 4.2.12 of Kudela's thesis states it: solve a convex program
in `dimension` variables on `size` independent samples, of which `discarded` are removed and end
up violated. The answer's violation probability exceeds eps with probability at most

    C(discarded + dimension - 1, discarded) * P(Binomial(size, eps) <= discarded + dimension - 1).
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import scipy

from ...core import Floats, ModelError, tolerances as tol
from ...core.arguments import share, whole_number


def sample_size(*, dimension: int, probability: float, confidence: float, discarded: int = 0) -> int:
    """The fewest samples that guarantee `probability` at `confidence`, with `discarded` removed."""
    dimension, discarded = (whole_number(dimension, "dimension", 1), whole_number(discarded, "discarded"))
    risk, doubt = 1 - share(probability, "probability"), _log_doubt(confidence)
    return _first(lambda size: _log_bound(size, dimension, discarded, risk) <= doubt, dimension + discarded)


def discard_budget(*, size: int, dimension: int, probability: float, confidence: float) -> int:
    """The most of `size` samples that can be discarded with `probability` still guaranteed.

    Raises an error that says how many samples are needed if there is no guarantee even with none
    discarded.
    """
    size, dimension = whole_number(size, "size", 1), whole_number(dimension, "dimension", 1)
    risk, doubt = 1 - share(probability, "probability"), _log_doubt(confidence)
    too_many = _first(lambda discarded: _log_bound(size, dimension, discarded, risk) > doubt, 0)
    if not too_many:
        needed = sample_size(dimension=dimension, probability=probability, confidence=confidence)
        raise ModelError(
            f"{size} samples are too few to guarantee probability {probability} at confidence "
            f"{confidence:.12g} with {dimension} decision variables: at least {needed} samples are "
            "needed. Add samples, or lower the confidence."
        )
    return too_many - 1


def violation_bound(*, size: int, dimension: int, confidence: float, discarded: int = 0) -> float:
    """The least eps such that, at `confidence`, the answer fails with probability at most eps."""
    size, dimension = whole_number(size, "size", 1), whole_number(dimension, "dimension", 1)
    discarded, doubt = whole_number(discarded, "discarded"), _log_doubt(confidence)
    if discarded > size:
        raise ModelError(
            f"discarded={discarded} is more than size={size}. Discard at most the samples there are."
        )
    low, high = 0.0, 1.0
    while high - low > tol.NOISE * high:
        middle = (low + high) / 2
        holds = _log_bound(size, dimension, discarded, middle) <= doubt
        low, high = (low, middle) if holds else (middle, high)
    return high


def _log_doubt(confidence: float) -> float:
    return math.log1p(-share(confidence, "confidence")) + tol.ROUNDING


def _log_bound(size: int, dimension: int, discarded: int, risk: float) -> float:
    """In logarithms throughout: the two factors overflow and underflow long before their product."""
    most = discarded + dimension - 1
    if most >= size:
        return 0.0
    # Further below the largest term than this, the sum's terms no longer matter.
    start = min(most, int(size * risk))
    counts = np.arange(max(0, start - 100 - int(12 * math.sqrt(start))), most + 1)
    terms = _log_choose(size, counts) + counts * math.log(risk) + (size - counts) * math.log1p(-risk)
    return float(_log_choose(most, np.array(discarded)) + scipy.special.logsumexp(terms))


def _log_choose(total: int, chosen: np.ndarray) -> np.ndarray:
    return np.asarray(-math.log(total + 1) - scipy.special.betaln(total - chosen + 1, chosen + 1))


def _first(holds: Callable[[int], bool], start: int) -> int:
    """The least integer from `start` on at which a condition that then stays true holds."""
    low, step = start - 1, 1
    while not holds(low + step):
        low, step = low + step, 2 * step
    return low + 1 + bisect_left(range(low + 1, low + step), True, key=holds)


def sure_successes(trials: int, chance: float, confidence: float) -> int:
    """The most successes that some trials reach at this confidence, if each succeeds with this chance."""
    return _first(lambda most: _log_bound(trials, 1, most, chance) > _log_doubt(confidence), 0)


def clopper_pearson(successes: float, trials: float, confidence: float) -> tuple[float, float]:
    """The exact two-sided confidence interval of a binomial probability."""
    tail = (1 - confidence) / 2
    low = scipy.special.betaincinv(successes, trials - successes + 1, tail) if successes > 0 else 0.0
    high = (
        scipy.special.betaincinv(successes + 1, trials - successes, 1 - tail) if successes < trials else 1.0
    )
    return float(low), float(high)


def mean_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Student's interval for the mean of independent draws."""
    if len(values) < 2:
        return -math.inf, math.inf
    width = (
        scipy.special.stdtrit(len(values) - 1, (1 + confidence) / 2)
        * values.std(ddof=1)
        / math.sqrt(len(values))
    )
    return float(values.mean() - width), float(values.mean() + width)
