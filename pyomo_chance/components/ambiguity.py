"""The Wasserstein ambiguity set that the arguments `radius=` and `norm=` describe."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import value
from pyomo.core.expr import NumericValue

from ..core import ModelError
from ..core.arguments import check_nonnegative

# The norms that `norm=` accepts, each with its dual norm q, where 1/p + 1/q = 1.
DUAL_NORMS = {1: math.inf, 2: 2.0, math.inf: 1.0}


@dataclass(frozen=True)
class Ball:
    """All distributions within a 1-Wasserstein distance of the sample.

    Attributes:
        radius: That distance, in the units of the data. It is positive.
        dual_norm: The dual of the norm that measures the distance between two scenarios.
    """

    radius: float
    dual_norm: float


def wasserstein_ball(radius: Any, norm: Any, owner: str) -> Ball | None:
    """Check a radius and a norm, and return the ball for the radius's current value.

    Args:
        radius: A number, a Param with a value, or None.
        norm: 1, 2, `math.inf` or "inf".
        owner: The component or function that was given them, for error messages.

    Returns:
        The ball, or None if the radius is None or zero, as the ball then holds only the sample.
    """
    if isinstance(norm, str) and norm == "inf":
        norm = math.inf
    if isinstance(norm, bool) or not isinstance(norm, numbers.Real) or norm not in DUAL_NORMS:
        raise ModelError(f"The norm= of {owner} must be 1, 2 or math.inf, not {norm!r}.")
    if radius is None:
        return None
    if isinstance(radius, NumericValue):
        if radius.is_potentially_variable() or value(radius, exception=False) is None:
            raise ModelError(f"The radius= of {owner} is '{radius}'. Pass a number, or a Param with a value.")
        radius = value(radius)
    radius = check_nonnegative(radius, f"The radius= of {owner}")
    if radius == math.inf:
        raise ModelError(f"The radius= of {owner} is infinite. Pass a distance in the units of the data.")
    if radius == 0:
        return None
    return Ball(radius, DUAL_NORMS[float(norm)])
