"""Array type names, and small NumPy helpers that every layer uses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# An empty array that is valid as an index, which an empty array of floats is not.
NO_INDICES: Ints = np.zeros(0, dtype=np.intp)

# A matrix with up to this many cells is multiplied faster in dense form than in sparse form.
MAX_DENSE_CELLS = 30_000


def dense_if_small(matrix: Any) -> Any:
    """Return a sparse matrix in the form, dense or sparse, in which it is fastest to multiply."""
    if np.prod(matrix.shape) <= MAX_DENSE_CELLS:
        return matrix.toarray()
    return matrix


def largest_indices(values: Floats, count: int) -> Ints:
    """Return the indices of the `count` largest values, in no particular order."""
    size = len(values)
    if count >= size:
        return np.arange(size)
    if count <= 0:
        return NO_INDICES
    return np.argpartition(values, -count)[-count:]


def largest_indices_sorted(values: Floats, count: int) -> Ints:
    """Return the indices of the `count` largest values, largest first."""
    indices = largest_indices(values, count)
    return indices[np.argsort(-values[indices])]


def largest_indices_above(values: Floats, level: float, count: int) -> Ints:
    """Return the indices of the largest values above `level`, largest first and at most `count`."""
    num_above = int(np.count_nonzero(values > level))
    return largest_indices_sorted(values, min(num_above, count))


def concatenated_ranges(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate the ranges `start, ..., start + length - 1` of all pairs of a start and a length."""
    offsets = np.cumsum(lengths) - lengths
    return np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())


def stratified_indices(size: int, count: int) -> Ints:
    """Return a stratified sample of `min(count, size)` indices below `size`, in ascending order.

    One index is drawn from each of `count` equal intervals, so sorted or periodic data is sampled fairly.
    The seed is `size`, which makes the sample the same in every run.
    """
    if count >= size:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    fractions = np.random.default_rng(size).random(count)
    return edges[:-1] + (fractions * np.diff(edges)).astype(np.intp)


def sum_by_label(labels: Ints, values: Floats | Bools, count: int = 0) -> Floats:
    """Return the sum of the values with each label 0, 1, ..., as an array of at least `count` floats."""
    return np.bincount(labels, values, count).astype(float, copy=False)


def unit_vector(size: int, index: int) -> Floats:
    """Return a vector of zeros with a one at `index`."""
    return np.eye(1, size, index)[0]


def indices_by_label(labels: Ints) -> list[Ints]:
    """Return the indices at which each distinct label occurs, from the smallest label to the largest."""
    order = np.argsort(labels, kind="stable")
    if len(order) == 0:
        return []
    group_starts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, group_starts)


def chunk_slices(size: int, step: int) -> Iterator[slice]:
    """Cover `range(size)` with consecutive slices of length `step`. The last one may be shorter."""
    return (slice(start, min(start + step, size)) for start in range(0, size, step))
