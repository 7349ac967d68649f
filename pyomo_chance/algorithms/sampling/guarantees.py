"""The guarantees of the scenario approach, and confidence intervals, from the exact distributions.

The guarantee is Campi and Garatti's bound, as stated in Theorem 4.2.12 of Jakub Kudela, "Advanced
Decomposition Methods in Stochastic Convex Optimization". Solve a convex program in `dimension` variables on
`size` independent samples, of which `discarded` are removed and end up violated. The probability that the
solution fails with a probability above eps is at most

    C(discarded + dimension - 1, discarded) * P(Binomial(size, eps) <= discarded + dimension - 1).

`sample_size`, `discard_budget` and `violation_bound` each solve this for one of its quantities.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import scipy

from ...core import Floats, ModelError, tolerances as tol
from ...core.arguments import check_integer, check_probability


def sample_size(*, dimension: int, probability: float, confidence: float, discarded: int = 0) -> int:
    """Return how many samples guarantee that a solution holds with a given probability.

    Solve a convex model with d variables on N independent samples, and discard k of them that end up
    violated. By Campi and Garatti's bound, the solution holds with `probability`, at `confidence`, if

        C(k + d - 1, k) * P(Binomial(N, 1 - probability) <= k + d - 1) <= 1 - confidence.

    This holds for any distribution, but not for weighted samples, integer variables or nonconvex constraints.

    Args:
        dimension: The number d of decision variables, at least 1.
        probability: The true probability with which the constraint must hold, such as 0.95.
        confidence: The probability, over the draw of the samples, that the guarantee is right.
        discarded: The number k of samples that will be discarded.

    Returns:
        The smallest N that satisfies the inequality.

    Raises:
        ModelError: If `dimension` or `discarded` is not an integer in its range, or if `probability` or
            `confidence` is not strictly between 0 and 1.

    Example:
        >>> from pyomo_chance import sample_size
        >>> sample_size(dimension=1, probability=0.99, confidence=0.999)
        688
        >>> sample_size(dimension=10, probability=0.95, confidence=0.99, discarded=20)
        1482
    """
    dimension = check_integer(dimension, "dimension", 1)
    discarded = check_integer(discarded, "discarded")
    violation_probability = 1 - check_probability(probability, "probability")
    log_significance = _log_significance(confidence)

    def is_enough(size: int) -> bool:
        return _log_bound(size, dimension, discarded, violation_probability) <= log_significance

    return _first_integer_where(is_enough, start=dimension + discarded)


def discard_budget(*, size: int, dimension: int, probability: float, confidence: float) -> int:
    """Return how many samples can be discarded while a given probability is still guaranteed.

    Solve a convex model with d variables on N independent samples, and discard k of them that end up
    violated. By Campi and Garatti's bound, the solution holds with `probability`, at `confidence`, if

        C(k + d - 1, k) * P(Binomial(N, 1 - probability) <= k + d - 1) <= 1 - confidence.

    This holds for any distribution, but not for weighted samples, integer variables or nonconvex constraints.
    `SolverFactory("pnd")` applies it when it is given `confidence=` without `validation=`.

    Args:
        size: The number N of samples, at least 1.
        dimension: The number d of decision variables, at least 1.
        probability: The true probability with which the constraint must hold, such as 0.95.
        confidence: The probability, over the draw of the samples, that the guarantee is right.

    Returns:
        The largest k that satisfies the inequality.

    Raises:
        ModelError: If there is no guarantee even with nothing discarded. The message says how many samples
            are needed. Also if `size` or `dimension` is not a positive integer, or if `probability` or
            `confidence` is not strictly between 0 and 1.

    Example:
        >>> from pyomo_chance import discard_budget
        >>> discard_budget(size=10_000, dimension=1, probability=0.95, confidence=0.999)
        433
    """
    size = check_integer(size, "size", 1)
    dimension = check_integer(dimension, "dimension", 1)
    violation_probability = 1 - check_probability(probability, "probability")
    log_significance = _log_significance(confidence)

    def is_too_many(discarded: int) -> bool:
        return _log_bound(size, dimension, discarded, violation_probability) > log_significance

    first_too_many = _first_integer_where(is_too_many, start=0)
    if first_too_many == 0:
        needed = sample_size(dimension=dimension, probability=probability, confidence=confidence)
        raise ModelError(
            f"{size} samples are too few to guarantee probability {probability} at confidence "
            f"{confidence:.12g} with {dimension} decision variables: at least {needed} samples are "
            "needed. Add samples, or lower the confidence."
        )
    return first_too_many - 1


def violation_bound(*, size: int, dimension: int, confidence: float, discarded: int = 0) -> float:
    """Return an upper bound on the true probability that a solution violates its constraint.

    Solve a convex model with d variables on N independent samples, and discard k of them that end up
    violated. By Campi and Garatti's bound, the solution fails with probability at most eps, at
    `confidence`, if

        C(k + d - 1, k) * P(Binomial(N, eps) <= k + d - 1) <= 1 - confidence.

    This holds for any distribution, but not for weighted samples, integer variables or nonconvex constraints.

    Args:
        size: The number N of samples, at least 1.
        dimension: The number d of decision variables, at least 1.
        confidence: The probability, over the draw of the samples, that the guarantee is right.
        discarded: The number k of samples that were discarded, at most N.

    Returns:
        The smallest eps that satisfies the inequality. It is the number near zero, so the guaranteed
        probability is one minus this. It is 1.0 if the samples are too few to guarantee anything.

    Raises:
        ModelError: If `size`, `dimension` or `discarded` is not an integer in its range, or if `confidence`
            is not strictly between 0 and 1.

    Example:
        >>> from pyomo_chance import violation_bound
        >>> round(violation_bound(size=10_000, dimension=10, confidence=0.99, discarded=100), 4)
        0.0212
    """
    size = check_integer(size, "size", 1)
    dimension = check_integer(dimension, "dimension", 1)
    discarded = check_integer(discarded, "discarded")
    log_significance = _log_significance(confidence)
    if discarded > size:
        raise ModelError(
            f"discarded={discarded} is more than size={size}. Discard at most the samples there are."
        )
    low = 0.0
    high = 1.0
    while high - low > tol.NOISE * high:
        middle = (low + high) / 2
        if _log_bound(size, dimension, discarded, middle) <= log_significance:
            high = middle
        else:
            low = middle
    return high


def guaranteed_successes(trials: int, chance: float, confidence: float) -> int:
    """Return the largest k with `P(Binomial(trials, chance) >= k) >= confidence`."""
    log_significance = _log_significance(confidence)

    def may_not_be_exceeded(count: int) -> bool:
        # In one dimension, the bound is the binomial probability of at most `count` successes.
        return _log_bound(trials, 1, count, chance) > log_significance

    return _first_integer_where(may_not_be_exceeded, start=0)


def clopper_pearson(successes: float, trials: float, confidence: float) -> tuple[float, float]:
    """Return the exact two-sided confidence interval of a binomial probability."""
    tail = (1 - confidence) / 2
    low = 0.0
    high = 1.0
    if successes > 0:
        low = scipy.special.betaincinv(successes, trials - successes + 1, tail)
    if successes < trials:
        high = scipy.special.betaincinv(successes + 1, trials - successes, 1 - tail)
    return float(low), float(high)


def mean_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Return Student's two-sided confidence interval for the mean of independent draws."""
    if len(values) < 2:
        return -math.inf, math.inf
    t_quantile = scipy.special.stdtrit(len(values) - 1, (1 + confidence) / 2)
    half_width = t_quantile * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - half_width), float(values.mean() + half_width)


def _log_significance(confidence: float) -> float:
    """Return log(1 - confidence), raised a little so that a bound that equals it passes despite rounding."""
    return math.log1p(-check_probability(confidence, "confidence")) + tol.ROUNDING


def _log_bound(size: int, dimension: int, discarded: int, violation_probability: float) -> float:
    """Return the logarithm of Campi and Garatti's bound.

    All is done in logarithms, as the two factors overflow and underflow long before their product does.
    """
    max_count = discarded + dimension - 1
    if max_count >= size:
        return 0.0
    # The terms of the binomial sum that lie more than 12 standard deviations below its largest do not matter.
    peak = min(max_count, int(size * violation_probability))
    min_count = max(0, peak - 100 - int(12 * math.sqrt(peak)))
    counts = np.arange(min_count, max_count + 1)
    log_terms = (
        _log_choose(size, counts)
        + counts * math.log(violation_probability)
        + (size - counts) * math.log1p(-violation_probability)
    )
    return float(_log_choose(max_count, np.array(discarded)) + scipy.special.logsumexp(log_terms))


def _log_choose(total: int, chosen: np.ndarray) -> np.ndarray:
    """Return the logarithms of the binomial coefficients C(total, chosen)."""
    return np.asarray(-math.log(total + 1) - scipy.special.betaln(total - chosen + 1, chosen + 1))


def _first_integer_where(condition: Callable[[int], bool], start: int) -> int:
    """Return the first integer from `start` on that meets a condition, which all later ones must meet too."""
    last_false = start - 1
    step = 1
    while not condition(last_false + step):
        last_false += step
        step *= 2
    undecided = range(last_false + 1, last_false + step)
    return undecided.start + bisect_left(undecided, True, key=condition)
