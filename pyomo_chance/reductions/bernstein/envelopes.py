"""Distributions whose moment generating function is known, or safely bounded by a finite one's."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import legendre

from ...core import Floats
from ...program.laws import Marginal

_MOST_VALUES = 10_000
_LOBATTO_NODES = 24
_GRID = 64


@dataclass(frozen=True)
class Envelope:
    """`centre + unit * v`, where v is standard normal, or takes `values` with `weights`.

    Attributes:
        lost: The probability of an upper tail that was cut off, which the risk must cover.
        sign: 1 or -1 if all values have that sign, else 0.
    """

    centre: float
    unit: float
    values: Floats | None = None
    weights: Floats | None = None
    lost: float = 0.0
    sign: int = 0


def envelope(source: Marginal, spare: float) -> Envelope | None:
    """One that is at least as spread out as the source. `spare` is the probability it may cut off."""
    if source.name == "norm" or not source.scale:
        return Envelope(source.loc, source.scale)
    if source.name == "uniform":
        return _finite(source, *_lobatto())
    if source.name == "lognorm":
        return _finite(source, *_lognormal(source.shapes[0], spare), lost=spare)
    if hasattr(source.family, "xk"):
        return _finite(source, source.family.xk, source.family.pk)
    if source.is_discrete:
        low, high = source.family.support(*source.shapes)
        if high - low < _MOST_VALUES:
            values = np.arange(low, high + 1.0)
            return _finite(source, values, source.family.pmf(values, *source.shapes))
    return None


def _finite(source: Marginal, values: Floats, weights: Floats, lost: float = 0.0) -> Envelope:
    values, weights = source.loc + source.scale * values[weights > 0], weights[weights > 0] / weights.sum()
    centre = float(weights @ values)
    unit = float(np.abs(values - centre).max())
    sign = int(values.min() >= 0) or -int(values.max() <= 0)
    return Envelope(centre, unit, (values - centre) / (unit or 1.0), weights, lost, sign)


def _lobatto() -> tuple[Floats, Floats]:
    """Gauss-Lobatto nodes on [0, 1]. The rule overestimates the integral of an exponential, by
    less than rounding for exponents up to about 30, and has both ends, so it is exact in the limit."""
    last = legendre.Legendre.basis(_LOBATTO_NODES - 1)
    nodes = np.concatenate([[-1.0], last.deriv().roots().real, [1.0]])
    return (nodes + 1) / 2, 1 / last(nodes) ** 2


def _lognormal(sigma: float, spare: float) -> tuple[Floats, Floats]:
    """Cut off the upper tail, and move each cell's mass to its two ends with the mean unchanged.

    That raises the expectation of every convex function, whichever sign the exponent has.
    """
    stretch = np.linspace(np.arcsinh(-8 / 2), np.arcsinh(-scipy.special.ndtri(spare) / 2), _GRID - 1)
    z = np.append(-np.inf, 2 * np.sinh(stretch))  # The grid is densest where the mass is.
    values = np.exp(sigma * z)
    mass, moment = (
        np.diff(scipy.special.ndtr(z)),
        np.exp(sigma**2 / 2) * np.diff(scipy.special.ndtr(z - sigma)),
    )
    upper = np.clip((moment - mass * values[:-1]) / np.diff(values), 0, mass)
    return values, np.append(mass - upper, 0.0) + np.append(0.0, upper)
