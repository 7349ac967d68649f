"""The smoothed tail: a quantile or a CVaR of the scenarios' values, as a twice differentiable function.

Near the edge of the tail, scenarios are weighted in one of two ways. A kernel of fixed width in their
values gives the smooth functions of Pena-Ordieres et al. A window of their ranks needs no width and has a
positive curvature, which suits a few rough Newton steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES
from ...program import Scenarios

_MOST_HAZARD = 1e6
"""A steeper tail consists of ties, which leave nothing to smooth."""


@dataclass(frozen=True)
class SmoothTail:
    """A function of the scenarios' values, with its derivatives in those that carry weight.

    Attributes:
        slopes: If `g` has the gradients in x of these scenarios as rows, then the gradient is `slopes @ g`.
        curvatures, centre: With `d = g - centre @ g`, the Hessian is `d' diag(curvatures) d`, plus the
            scenarios' own Hessians times the slopes.
        noise: The change of value below which a window of ranks is not smooth. NaN if it is not at all.
        trusted: The change of value over which the derivatives of such a window hold.
    """

    value: float
    scenarios: Ints
    slopes: Floats
    curvatures: Floats
    centre: Floats
    noise: float = np.nan
    trusted: float = 0.0

    @staticmethod
    def flat(value: float) -> SmoothTail:
        return SmoothTail(value, NO_INDICES, np.zeros(0), np.zeros(0), np.zeros(0))

    def sample(self, positions: Ints) -> SmoothTail:
        """The same derivatives, estimated from fewer of the scenarios."""
        parts = (self.slopes, self.curvatures, self.centre)
        slopes, curvatures, centre = (p[positions] * p.sum() / (p[positions].sum() or 1.0) for p in parts)
        return SmoothTail(self.value, self.scenarios[positions], slopes, curvatures, centre)

    def hessian(self, gradients: sp.csr_array) -> tuple[Ints, Floats]:
        """The columns that the scenarios' gradients use, and `d' diag(curvatures) d` in these."""
        columns = np.flatnonzero(np.bincount(gradients.indices, minlength=1))
        deviations = gradients[:, columns].toarray() - (self.centre @ gradients)[columns]
        return columns, (deviations.T * self.curvatures) @ deviations


def _above(u: Floats) -> Floats:
    """One less (13): the share of the quartic kernel below u."""
    u = np.clip(u, -1, 1)
    return np.asarray(0.5 + 15 / 16 * u * (1 - u * u * (2 / 3 - u * u / 5)))


def _near_edge(
    values: Floats, scenarios: Scenarios, level: float, width: float, mass: float
) -> tuple[float, Ints, Floats]:
    """Solve (14): the edge above which the kernel leaves this mass, and the scenarios that reach it."""
    edge = scenarios.quantile(values, level)
    if not np.isfinite(edge):
        return edge, NO_INDICES, np.zeros(0)
    near = np.flatnonzero((values - edge > -2 * width) & (scenarios.mass > 0))
    offsets, weights = (values[near] - edge) / width, scenarios.mass[near]

    def excess(shift: float) -> float:
        return float(weights @ _above(offsets - shift) - mass)

    shift = (
        scipy.optimize.brentq(excess, -1.0, 1.0, xtol=tol.NOISE) if excess(-1.0) > 0 > excess(1.0) else 0.0
    )
    return edge + shift * width, near, offsets - shift


def smooth_quantile(values: Floats, scenarios: Scenarios, probability: float, width: float) -> SmoothTail:
    # Half a scenario more keeps the root unique where the values have a gap.
    mass = scenarios.budget(probability) + (0.5 if scenarios.weights is None else 0.0)
    edge, near, offsets = _near_edge(values, scenarios, probability, width, mass)
    if not len(near):
        return SmoothTail.flat(edge)
    offsets, weights = np.minimum(offsets, 2.0), scenarios.mass[near]
    kernel = weights * np.maximum(1 - offsets**2, 0.0) ** 2
    band = np.flatnonzero(kernel) if kernel.any() else np.array([np.abs(offsets).argmin()])
    u, total = offsets[band], kernel.sum() or np.inf
    slopes = kernel[band] / total + (total == np.inf)
    return SmoothTail(
        edge, near[band], slopes, -4 * weights[band] * u * (1 - u * u) / (width * total), slopes
    )


def smooth_cvar(values: Floats, scenarios: Scenarios, level: float, width: float) -> SmoothTail:
    """Rockafellar and Uryasev's formula with its hinge smoothed by the kernel, so never below the CVaR."""
    mass = scenarios.size * (1 - level)
    edge, near, offsets = _near_edge(values, scenarios, level, width, mass)
    if not (len(near) and np.isfinite(offsets).all()):
        return SmoothTail.flat(np.inf)
    u, weights = np.clip(offsets, -1, 1), scenarios.mass[near] / mass
    hinges = (
        u / 2 + 5 / 32 + 15 / 32 * u * u * (1 - u * u * (1 / 3 - u * u / 15)) + np.maximum(offsets - 1, 0)
    )
    curvatures = weights * 15 / 16 * (1 - u * u) ** 2 / width
    centre = curvatures / (curvatures.sum() or 1.0)
    return SmoothTail(edge + width * float(weights @ hinges), near, weights * _above(u), curvatures, centre)


def _ranked(values: Floats, scenarios: Scenarios, mass: float, share: float) -> tuple[Ints, Floats, float]:
    """The worst scenarios down to `1 + share` times the tail's mass, with their depths as multiples of it.

    Also gives the hazard rate at the edge: the density there, over the tail's probability.
    """
    top = scenarios.worst(values, (1 + share) * mass)
    depths = (np.cumsum(scenarios.mass[top]) - scenarios.mass[top] / 2) / mass
    ends = np.array([1 - share / 2, 1 + share / 2])
    with np.errstate(all="ignore"):
        hazard = float(np.log(ends[1] / ends[0]) / -np.diff(np.interp(ends, depths, values[top]))[0])
    return top, depths, hazard if 0 < hazard < np.inf else np.nan


def ranked_quantile(values: Floats, scenarios: Scenarios, mass: float, dimension: int) -> SmoothTail:
    """The mean of the scenarios ranked around the edge of a tail. The values are in standard deviations."""
    share = float(np.clip((30 * dimension / mass) ** (1 / 3), 0.25, 1.0))
    top, depths, hazard = _ranked(values, scenarios, mass, share)
    weights = np.maximum(1 - ((depths - 1) / share) ** 2, 0.0) * scenarios.mass[top]
    if not weights.any():
        return SmoothTail.flat(np.inf)
    top, weights = top[weights > 0], weights[weights > 0] / weights.sum()
    noise = 1 / hazard / (mass + 1) if hazard < _MOST_HAZARD else np.nan
    return SmoothTail(
        float(weights @ values[top]), top, weights, hazard * weights, weights, noise, 0.5 / hazard
    )


def ranked_cvar(values: Floats, scenarios: Scenarios, mass: float, dimension: int) -> SmoothTail:
    """The exact CVaR of a tail, with the curvature that the scenarios ranked around its edge give it."""
    share = min(max(10.0 * dimension, mass**0.7), mass / 2, (scenarios.size - mass) / 2) / mass
    top, depths, hazard = _ranked(values, scenarios, mass, share)
    slopes = np.diff(np.minimum(np.cumsum(scenarios.mass[top]), mass), prepend=0.0) / mass
    edge = np.abs(depths - 1) <= share
    centre = edge / max(edge.sum(), 1)
    # The noise is what the CVaR changes if as many scenarios as there are variables cross the edge.
    noise = (dimension / mass) ** 2 / hazard if edge.sum() > 4 else np.nan
    value = float(slopes[slopes > 0] @ values[top[slopes > 0]])
    return SmoothTail(value, top, slopes, hazard * centre, centre, noise, 0.2 * share / hazard)
