"""Deciding whether functions are convex over a box, and choosing points inside a box.

A row is classified in three steps:

1. If each nonlinear term is convex by the rules in `composition`, the row is proven convex.
2. If only quadratic terms are in doubt, the eigenvalues of their joint Hessian may prove it, or refute it.
3. Any other row is probed at random points. Negative curvature refutes it. Otherwise it is assumed convex.
"""

from dataclasses import replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints, tolerances as tol
from ..core.arrays import stratified_indices
from .atoms import NonlinearTerms
from .composition import proven_curvature
from .functions import Functions
from .quadratic import hessian, is_semidefinite

# Probing is expensive, so it is limited to a sample of this many rows.
MAX_PROBED_ROWS = 40

# An estimated Hessian takes two Jacobians per column, so it is limited to this many random columns.
MAX_PROBED_COLUMNS = 60

# If the probed rows have more nonlinear terms than this, no Hessians are estimated. Only chords are tested.
MAX_TERMS_FOR_HESSIAN_PROBE = 2000

# A Hessian is estimated at one random point for each of these radii; see `inner_point`.
HESSIAN_PROBE_RADII = (0.5, 2.0, 2.0, 2.0, 10.0, 10.0, 100.0, 1000.0)

# The step of a difference of gradients, as a share of the radius or of the variable's range if that is less.
RELATIVE_PROBE_STEP = 1e-4

# Differences only estimate a Hessian, so an eigenvalue must be below minus this share of the largest.
MIN_NEGATIVE_EIGENVALUE_SHARE = 1e-3


class Convexity(IntEnum):
    """What is known of a function's convexity. That of several functions is the maximum of theirs."""

    PROVEN = 0
    ASSUMED = 1
    REFUTED = 2


def classify_convexity(functions: Functions, lower: Floats, upper: Floats, probe: bool = True) -> Ints:
    """Return the `Convexity` of each row over a box, as integers. Without `probe`, no points are tried."""
    classes = np.full(len(functions), int(Convexity.PROVEN))
    has_unproven_nonquadratic = np.zeros(len(functions), dtype=bool)
    for terms in functions.nonlinear_terms:
        is_unproven = ~convex_entries(terms, lower, upper)
        classes[terms.row[is_unproven]] = Convexity.ASSUMED
        has_unproven_nonquadratic[terms.row[is_unproven & ~terms.atoms.is_quadratic[terms.atom]]] = True

    for index in np.flatnonzero((classes == Convexity.ASSUMED) & ~has_unproven_nonquadratic):
        row = functions.take(np.array([index]))
        if _has_convex_quadratic_part(row, lower, upper):
            classes[index] = Convexity.PROVEN
        elif row.is_quadratic:
            classes[index] = Convexity.REFUTED

    undecided = np.flatnonzero(classes == Convexity.ASSUMED)
    if probe and len(undecided):
        probed = undecided[stratified_indices(len(undecided), MAX_PROBED_ROWS)]
        nonlinear = functions.take(probed).nonlinear_part()
        is_refuted = _has_negative_curvature(nonlinear, lower, upper)
        is_refuted |= _lies_above_chord(nonlinear, lower, upper)
        classes[probed[is_refuted]] = Convexity.REFUTED
    return classes


def convex_entries(terms: NonlinearTerms, lower: Floats, upper: Floats) -> Bools:
    """Return a mask of the entries `weight * atom` that are proven convex over a box, each on its own."""
    # Of the products of two variables, only a square with a positive weight is convex.
    left, right = terms.atoms.pairs[terms.atom].T
    is_convex: Bools = (left == right) & (terms.weight > 0)
    for tape, entries, data in terms.by_atom():
        curvature = proven_curvature(tape, terms.tape_inputs(lower), terms.tape_inputs(upper), data)
        is_convex[entries] = np.where(terms.weight[entries] > 0, curvature.convex, curvature.concave)
    return is_convex | (terms.weight == 0)


def _has_convex_quadratic_part(row: Functions, lower: Floats, upper: Floats) -> bool:
    """Whether the sum of a row's quadratic terms is convex in the variables that are not fixed."""
    quadratic_terms = [terms.select(terms.atoms.is_quadratic[terms.atom]) for terms in row.nonlinear_terms]
    nonempty_terms = tuple(terms for terms in quadratic_terms if len(terms.row))
    matrix = hessian(replace(row, nonlinear_terms=nonempty_terms))
    keep_unfixed = sp.diags_array(1.0 * (lower < upper)[: row.width])
    return is_semidefinite(sp.csr_array(keep_unfixed @ matrix @ keep_unfixed))


def _has_negative_curvature(functions: Functions, lower: Floats, upper: Floats) -> Bools:
    """Return a mask of the rows whose estimated Hessian has a negative eigenvalue at some random point."""
    is_refuted = np.zeros(len(functions), dtype=bool)
    if sum(len(terms.row) for terms in functions.nonlinear_terms) > MAX_TERMS_FOR_HESSIAN_PROBE:
        return is_refuted
    rng = np.random.default_rng(0)
    for radius in HESSIAN_PROBE_RADII:
        x = inner_point(lower, upper, rng.uniform(0.05, 0.95, len(lower)), radius)
        columns = np.unique(functions.jacobian(x).indices)
        columns = rng.permutation(columns[lower[columns] < upper[columns]])[:MAX_PROBED_COLUMNS]
        if not len(columns):
            break
        steps = RELATIVE_PROBE_STEP * np.minimum(radius, (upper - lower)[columns])
        hessians, noise = _scaled_hessians(functions, x, columns, steps)
        is_defined = np.isfinite(hessians).all(axis=(1, 2)) & np.isfinite(functions.values(x))
        hessians = hessians[is_defined]
        noise = noise[is_defined]

        eigenvalues = np.linalg.eigvalsh(hessians + hessians.transpose(0, 2, 1))
        threshold = -MIN_NEGATIVE_EIGENVALUE_SHARE * np.abs(eigenvalues).max(axis=1) - noise
        is_negative = eigenvalues[:, 0] < threshold
        if functions.is_nonsmooth:
            # Differences across a kink are not a Hessian, except for the sign of their diagonal.
            is_negative &= hessians.diagonal(axis1=1, axis2=2).min(axis=1) < -noise
        is_refuted[is_defined] |= is_negative
    return is_refuted


def _scaled_hessians(functions: Functions, x: Floats, columns: Ints, steps: Floats) -> tuple[Floats, Floats]:
    """Estimate each row's Hessian H in some columns, by central differences of its gradient.

    Returns:
        The matrices `2 * diag(steps) @ H @ diag(steps)`, which are semidefinite just if H is, with shape
        (rows, columns, columns). Also an estimate of each matrix's numerical error.
    """
    hessians = np.zeros((len(functions), len(columns), len(columns)))
    with np.errstate(all="ignore"):
        for position, column in enumerate(columns):
            step = np.zeros(len(x))
            step[column] = steps[position]
            ahead = functions.jacobian(x + step).toarray()[:, columns]
            behind = functions.jacobian(x - step).toarray()[:, columns]
            hessians[:, position] = (ahead - behind) * steps
        noise = tol.RELATIVE * np.abs(ahead * steps).max(axis=1)
    return hessians, noise


def _lies_above_chord(functions: Functions, lower: Floats, upper: Floats) -> Bools:
    """Return a mask of the rows that lie above a random chord, as one with a concave kink does."""
    rng = np.random.default_rng(1)
    is_refuted = np.zeros(len(functions), dtype=bool)
    for radius in np.repeat([1.0, 10.0, 1000.0], 12):
        start = inner_point(lower, upper, rng.uniform(0.01, 0.99, len(lower)), radius)
        end = inner_point(lower, upper, rng.uniform(0.01, 0.99, len(lower)), radius)
        at_start = functions.values(start)
        at_end = functions.values(end)
        at_middle = functions.values((start + end) / 2)
        with np.errstate(all="ignore"):
            tolerance = tol.VARIABLE * (np.abs(at_start) + np.abs(at_end)) + tol.ROUNDING
            is_refuted |= np.isfinite(at_middle) & (at_middle - (at_start + at_end) / 2 > tolerance)
    return is_refuted


def inner_point(lower: Floats, upper: Floats, share: Floats | float = 0.5, radius: float = 2.0) -> Floats:
    """Return a finite point of a box, `share` of the way across the part of the box nearest the origin.

    That part is at most `2 * radius` long. With the default radius it is [-2, 2] for a free variable,
    [0, 2] for the bounds [0, inf), and [10, 12] for the bounds [10, 50].
    """
    low = np.maximum(lower, np.minimum(upper, radius) - 2 * radius)
    high = np.minimum(upper, np.maximum(low + radius, radius))
    return low + share * (high - low)


def start_point(lower: Floats, upper: Floats) -> Floats:
    """Return an inner point off the centre, where symmetric functions often have a kink or a saddle."""
    return inner_point(lower, upper, share=0.6)


def point_across(lower: Floats, upper: Floats, share: Floats | float) -> Floats:
    """Return the point `share` of the way across a box. A variable that lacks a bound uses `inner_point`."""
    with np.errstate(invalid="ignore"):
        point = lower + share * (upper - lower)
    return np.where(np.isfinite(point), point, inner_point(lower, upper, share))
