"""Distributions whose moment generating function is known, or is bounded above by a finite one's."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import legendre

from ...core import Floats
from ...program.laws import Marginal

# Each value of a discrete distribution gives one exponential term, so it may have fewer than this many.
MAX_DISCRETE_VALUES = 10_000
# A uniform and a lognormal distribution are replaced by finite ones with this many values.
UNIFORM_VALUES = 24
LOGNORMAL_VALUES = 64


@dataclass(frozen=True)
class Envelope:
    """The distribution of `centre + unit * v`, which stands in for a source of randomness.

    Attributes:
        values: The values of v, or None if v is standard normal.
        weights: Their probabilities.
        lost: The probability of an upper tail that was cut off, which the risk level must cover.
        sign: 1 or -1 if all values of the source have that sign, and else 0.
    """

    centre: float
    unit: float
    values: Floats | None = None
    weights: Floats | None = None
    lost: float = 0.0
    sign: int = 0


def envelope(source: Marginal, spare: float) -> Envelope | None:
    """Return a distribution that is at least as spread out as the source, or None if none is known.

    Args:
        spare: The probability of the tail that may be cut off.
    """
    if source.name == "norm" or not source.scale:
        return Envelope(source.loc, source.scale)
    if source.name == "uniform":
        return _finite(source, *_lobatto_rule())
    if source.name == "lognorm":
        return _finite(source, *_discretised_lognormal(source.shapes[0], spare), lost=spare)
    if hasattr(source.family, "xk"):  # This is SciPy's rv_discrete with explicit values.
        return _finite(source, source.family.xk, source.family.pk)
    if source.is_discrete:
        low, high = source.family.support(*source.shapes)
        if high - low < MAX_DISCRETE_VALUES:
            values = np.arange(low, high + 1.0)
            return _finite(source, values, source.family.pmf(values, *source.shapes))
    return None


def _finite(source: Marginal, values: Floats, weights: Floats, lost: float = 0.0) -> Envelope:
    """Return the envelope with these values, before the source's loc and scale. Its v lies in [-1, 1]."""
    is_possible = weights > 0
    values = source.loc + source.scale * values[is_possible]
    weights = weights[is_possible] / weights.sum()
    centre = float(weights @ values)
    unit = float(np.abs(values - centre).max())
    sign = 0
    if values.min() >= 0:
        sign = 1
    elif values.max() <= 0:
        sign = -1
    standardised = values - centre
    if unit:
        standardised = standardised / unit
    return Envelope(centre, unit, standardised, weights, lost, sign)


def _lobatto_rule() -> tuple[Floats, Floats]:
    """Return the Gauss-Lobatto nodes on [0, 1], and weights in proportion to theirs.

    The rule overestimates the integral of an exponential, by less than rounding for exponents up to about
    30. It has both ends as nodes, so it is exact in the limit.
    """
    polynomial = legendre.Legendre.basis(UNIFORM_VALUES - 1)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return (nodes + 1) / 2, 1 / polynomial(nodes) ** 2


def _discretised_lognormal(sigma: float, spare: float) -> tuple[Floats, Floats]:
    """Cut off the upper tail, and move each cell's mass to its two ends with the mean unchanged.

    That raises the expectation of every convex function, whichever sign the exponent has.
    """
    # The grid of standard normal values runs from -8 to the cut, and is densest where the mass is.
    cut = -scipy.special.ndtri(spare)
    stretch = np.linspace(np.arcsinh(-8 / 2), np.arcsinh(cut / 2), LOGNORMAL_VALUES - 1)
    z = np.append(-np.inf, 2 * np.sinh(stretch))
    values = np.exp(sigma * z)
    cell_mass = np.diff(scipy.special.ndtr(z))
    cell_moment = np.exp(sigma**2 / 2) * np.diff(scipy.special.ndtr(z - sigma))
    at_upper_end = np.clip((cell_moment - cell_mass * values[:-1]) / np.diff(values), 0, cell_mass)
    return values, np.append(cell_mass - at_upper_end, 0.0) + np.append(0.0, at_upper_end)
