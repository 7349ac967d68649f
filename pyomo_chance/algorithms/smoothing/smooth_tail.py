"""A quantile or a CVaR of the scenarios' values, as a twice differentiable function.

The *tail* consists of the scenarios with the largest values, and its *edge* is the quantile. Near the edge,
scenarios are weighted in one of two ways:

- `smooth_quantile` and `smooth_cvar` use a kernel of fixed width in the values. The kernel and the quantile
  are those of Pena-Ordieres, Molzahn, Roald and Waechter, "DC Optimal Power Flow with Joint Chance
  Constraints", whose equations are cited by number.
- `ranked_quantile` and `ranked_cvar` use a window of ranks. That needs no width and has a positive curvature,
  which suits a few rough Newton steps.

A scenario's *mass* is its probability times the number of scenarios.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES
from ...program import Scenarios

# A tail with a higher hazard rate than this consists of ties, which leave nothing to smooth.
MAX_HAZARD_RATE = 1e6


@dataclass(frozen=True)
class SmoothTail:
    """A smooth function of the scenarios' values, with its derivatives.

    Let the rows of G be the gradients in x of the values of `scenarios`, and let `D = G - centre @ G`. Then
    the gradient in x is `slopes @ G`. The Hessian is `D' diag(curvatures) D`, plus the scenarios' own
    Hessians weighted by the slopes.

    Attributes:
        value: The function's value.
        scenarios: The scenarios that carry weight. The next three arrays have one entry for each.
        slopes: The first derivatives in their values.
        curvatures: The weights of the Hessian.
        centre: The weights of the mean gradient at the edge of the tail.
        noise: The change of value below which a window of ranks is not smooth. It is NaN if the window is
            not smooth at all, and for a kernel.
        trust_radius: The change of value over which the derivatives of a window of ranks hold.
    """

    value: float
    scenarios: Ints
    slopes: Floats
    curvatures: Floats
    centre: Floats
    noise: float = np.nan
    trust_radius: float = 0.0

    @staticmethod
    def flat(value: float) -> SmoothTail:
        """Return a tail that depends on no scenario."""
        return SmoothTail(value, NO_INDICES, np.zeros(0), np.zeros(0), np.zeros(0))

    def sample(self, positions: Ints) -> SmoothTail:
        """Return the same derivatives, estimated from only the scenarios at these positions."""
        return SmoothTail(
            value=self.value,
            scenarios=self.scenarios[positions],
            slopes=_subset_with_same_sum(self.slopes, positions),
            curvatures=_subset_with_same_sum(self.curvatures, positions),
            centre=_subset_with_same_sum(self.centre, positions),
        )

    def hessian(self, gradients: sp.csr_array) -> tuple[Ints, Floats]:
        """Return the columns that the gradients G use, and `D' diag(curvatures) D` in these columns."""
        columns = np.flatnonzero(np.bincount(gradients.indices, minlength=1))
        deviations = gradients[:, columns].toarray() - (self.centre @ gradients)[columns]
        return columns, (deviations.T * self.curvatures) @ deviations


def _subset_with_same_sum(weights: Floats, positions: Ints) -> Floats:
    subset = weights[positions]
    return np.asarray(subset * weights.sum() / _sum_or_one(subset))


def _sum_or_one(weights: Floats) -> float:
    """Return the sum of some weights as a divisor, which is one in place of zero."""
    total = float(weights.sum())
    return total if total else 1.0


# Smoothing by a kernel in the values.


def smooth_quantile(values: Floats, scenarios: Scenarios, probability: float, width: float) -> SmoothTail:
    """Return the smooth quantile (14): the level above which the kernel leaves the mass that may fail.

    Args:
        values: One value for each scenario.
        scenarios: Gives their probabilities.
        probability: The probability below the quantile.
        width: How far the kernel reaches to each side, in the units of the values.
    """
    tail_mass = scenarios.discard_budget(probability)
    if scenarios.weights is None:
        tail_mass += 0.5  # Half a scenario more keeps the root unique where the values have a gap.
    edge, near, offsets = _smoothed_edge(values, scenarios, probability, width, tail_mass)
    if not len(near):
        return SmoothTail.flat(edge)

    offsets = np.minimum(offsets, 2.0)  # This keeps infinite values out of the arithmetic.
    mass = scenarios.mass[near]
    kernel = mass * np.maximum(1 - offsets**2, 0.0) ** 2
    if not kernel.any():  # The edge lies in a gap, and follows the nearest scenario.
        nearest = near[[np.abs(offsets).argmin()]]
        return SmoothTail(edge, nearest, slopes=np.ones(1), curvatures=np.zeros(1), centre=np.ones(1))

    inside = np.flatnonzero(kernel)
    u = offsets[inside]
    total = kernel.sum()
    slopes = kernel[inside] / total
    curvatures = -4 * mass[inside] * u * (1 - u * u) / (width * total)
    return SmoothTail(edge, near[inside], slopes, curvatures, centre=slopes)


def smooth_cvar(values: Floats, scenarios: Scenarios, level: float, width: float) -> SmoothTail:
    """Return Rockafellar and Uryasev's formula for the CVaR, with its hinge smoothed by the kernel.

    That is `min over t of t + E hinge(values - t) / (1 - level)`. The smooth hinge is at least `max(., 0)`,
    so the result is never below the CVaR. The arguments are as for `smooth_quantile`.
    """
    tail_mass = scenarios.size * (1 - level)
    edge, near, offsets = _smoothed_edge(values, scenarios, level, width, tail_mass)
    if not len(near) or not np.isfinite(offsets).all():
        return SmoothTail.flat(np.inf)

    u = np.clip(offsets, -1, 1)
    weights = scenarios.mass[near] / tail_mass
    # The hinge is the integral of the smooth step, and goes on with a slope of one beyond the kernel.
    hinge_in_kernel = u / 2 + 5 / 32 + 15 / 32 * u * u * (1 - u * u * (1 / 3 - u * u / 15))
    hinge = hinge_in_kernel + np.maximum(offsets - 1, 0)
    curvatures = weights * 15 / 16 * (1 - u * u) ** 2 / width
    return SmoothTail(
        value=edge + width * float(weights @ hinge),
        scenarios=near,
        slopes=weights * _smooth_step(u),
        curvatures=curvatures,
        centre=curvatures / _sum_or_one(curvatures),
    )


def _smooth_step(u: Floats) -> Floats:
    """Return the integral up to u of the quartic kernel `15/16 (1 - u^2)^2`. It is one minus (13)."""
    u = np.clip(u, -1, 1)
    return np.asarray(0.5 + 15 / 16 * u * (1 - u * u * (2 / 3 - u * u / 5)))


def _smoothed_edge(
    values: Floats, scenarios: Scenarios, probability: float, width: float, tail_mass: float
) -> tuple[float, Ints, Floats]:
    """Solve (14) for the edge above which the kernel leaves `tail_mass`.

    Returns:
        The edge, the scenarios that may reach it or lie above it, and their offsets from it in widths.
        There are no scenarios if the quantile is not finite.
    """
    quantile = scenarios.quantile(values, probability)
    if not np.isfinite(quantile):
        return quantile, NO_INDICES, np.zeros(0)
    # The edge is within one width of the plain quantile, and the kernel reaches one more.
    near = np.flatnonzero((values - quantile > -2 * width) & (scenarios.mass > 0))
    offsets = (values[near] - quantile) / width
    mass = scenarios.mass[near]

    def excess_mass(shift: float) -> float:
        return float(mass @ _smooth_step(offsets - shift) - tail_mass)

    shift = 0.0
    if excess_mass(-1.0) > 0 > excess_mass(1.0):
        shift = scipy.optimize.brentq(excess_mass, -1.0, 1.0, xtol=tol.NOISE)
    return quantile + shift * width, near, offsets - shift


# Smoothing by a window of ranks.


def ranked_quantile(values: Floats, scenarios: Scenarios, mass: float, dimension: int) -> SmoothTail:
    """Return a weighted mean of the scenarios that are ranked around the edge of a tail.

    Args:
        values: One value for each scenario, scaled so that their spread is about one.
        scenarios: Gives their probabilities.
        mass: The mass of the tail.
        dimension: The number of variables. The more there are, the wider is the window.
    """
    half_width = float(np.clip((30 * dimension / mass) ** (1 / 3), 0.25, 1.0))
    ranked, depths, hazard_rate = _rank_tail(values, scenarios, mass, half_width)
    weights = np.maximum(1 - ((depths - 1) / half_width) ** 2, 0.0) * scenarios.mass[ranked]
    if not weights.any():
        return SmoothTail.flat(np.inf)

    window = ranked[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    # The noise is about the distance between two neighbouring scenarios at the edge.
    noise = np.nan
    if hazard_rate < MAX_HAZARD_RATE:
        noise = 1 / hazard_rate / (mass + 1)
    return SmoothTail(
        value=float(weights @ values[window]),
        scenarios=window,
        slopes=weights,
        curvatures=hazard_rate * weights,
        centre=weights,
        noise=noise,
        trust_radius=0.5 / hazard_rate,
    )


def ranked_cvar(values: Floats, scenarios: Scenarios, mass: float, dimension: int) -> SmoothTail:
    """Return the exact CVaR of a tail, with the curvature that the scenarios ranked around its edge give it.

    The arguments are as for `ranked_quantile`, but the values may have any scale.
    """
    window_mass = min(max(10.0 * dimension, mass**0.7), mass / 2, (scenarios.size - mass) / 2)
    half_width = window_mass / mass
    ranked, depths, hazard_rate = _rank_tail(values, scenarios, mass, half_width)
    slopes = np.diff(np.minimum(np.cumsum(scenarios.mass[ranked]), mass), prepend=0.0) / mass
    in_tail = slopes > 0
    in_window = np.abs(depths - 1) <= half_width
    centre = in_window / max(in_window.sum(), 1)
    # The noise is what the CVaR changes if as many scenarios as there are variables cross the edge.
    noise = np.nan
    if in_window.sum() > 4:
        noise = (dimension / mass) ** 2 / hazard_rate
    return SmoothTail(
        value=float(slopes[in_tail] @ values[ranked[in_tail]]),
        scenarios=ranked,
        slopes=slopes,
        curvatures=hazard_rate * centre,
        centre=centre,
        noise=noise,
        trust_radius=0.2 * half_width / hazard_rate,
    )


class _RankedTail(NamedTuple):
    """The scenarios with the largest values, largest first.

    Attributes:
        scenarios: Their numbers.
        depths: The mass above the middle of each, as a multiple of the tail's. The edge is at depth one.
        hazard_rate: The density at the edge over the tail's probability, or NaN if ties hide it.
    """

    scenarios: Ints
    depths: Floats
    hazard_rate: float


def _rank_tail(values: Floats, scenarios: Scenarios, tail_mass: float, half_width: float) -> _RankedTail:
    """Rank the scenarios down to the depth `1 + half_width`, and estimate the hazard rate at the edge."""
    ranked = scenarios.upper_tail(values, (1 + half_width) * tail_mass)
    mass = scenarios.mass[ranked]
    depths = (np.cumsum(mass) - mass / 2) / tail_mass
    # The hazard rate is the slope of -log(tail probability) in the value, here between two depths.
    end_depths = np.array([1 - half_width / 2, 1 + half_width / 2])
    with np.errstate(all="ignore"):
        end_values = np.interp(end_depths, depths, values[ranked])
        hazard_rate = float(np.log(end_depths[1] / end_depths[0]) / (end_values[0] - end_values[1]))
    if not 0 < hazard_rate < np.inf:
        hazard_rate = np.nan
    return _RankedTail(ranked, depths, hazard_rate)
