"""Quadratic forms as sums of squares, each of which a linear program can bound on its own."""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, NotConvexError, tolerances as tol

_ZERO = tol.EIGENVALUE / 10


class Squares:
    """A Hessian of `size` equal blocks, each over `first` variables x and then others y. Each block is
    written as squares that hold all of y, and a leftover in x. Raises NotConvexError if that fails.

    `sizes` are those of the terms that a single block's diagonal was summed from.
    """

    def __init__(self, hessian: sp.csr_array, size: int, first: int, sizes: Floats | None = None) -> None:
        self._size, self._first, self._width = size, first, hessian.shape[0] // size
        entries = sp.coo_array(hessian)
        entries.eliminate_zeros()
        (block, row), column = np.divmod(entries.row, max(self._width, 1)), entries.col % max(self._width, 1)
        coupled = np.unique(row[(row != column) | (row < first)])
        self.crossing, self._coupled = coupled[coupled < first], coupled
        diagonal = hessian.diagonal().reshape(size, self._width)
        scale = np.abs(diagonal) if sizes is None else np.maximum(np.abs(diagonal), sizes)
        self._diagonal = np.where(np.isin(range(self._width), coupled), 0.0, diagonal)
        if (self._diagonal < -_ZERO * scale).any():
            raise NotConvexError(None)
        self._diagonal[self._diagonal < _ZERO * scale] = 0.0
        inside, k = np.isin(row, coupled), len(self.crossing)
        blocks = np.zeros((size, len(coupled), len(coupled)))
        at = (np.searchsorted(coupled, index[inside]) for index in (row, column))
        blocks[(block[inside], *at)] = entries.data[inside]
        kept = 1 if (blocks == blocks[0]).all() else size
        blocks, units = blocks[:kept], np.sqrt(np.where(scale > 0, scale, 1.0))[:kept, coupled[k:], None]
        values, vectors = np.linalg.eigh(blocks[:, k:, k:] / units / units.transpose(0, 2, 1))
        flat = values[:, :, None] < _ZERO
        cross = blocks[:, k:, :k] / units
        turned = vectors.transpose(0, 2, 1) @ cross
        stray = flat & (
            np.abs(turned) > tol.DIFFERENCE * np.abs(cross).max(axis=1, keepdims=True, initial=0.0)
        )
        if (values < -10 * _ZERO).any() or stray.any():
            raise NotConvexError(None)
        roots = np.sqrt(np.where(flat, 1.0, values[:, :, None]))
        in_x = turned / roots * ~flat
        self._rows = np.concatenate([in_x, (vectors * units).transpose(0, 2, 1) * roots * ~flat], axis=2)
        leftovers = blocks[:, :k, :k] - in_x.transpose(0, 2, 1) @ in_x
        self._leftovers = np.where(np.abs(leftovers) > _ZERO * np.abs(blocks[:, :k, :k]), leftovers, 0.0)

    def leftover(self, weights: Floats) -> sp.csr_array:
        """The weighted sum of the blocks' leftovers."""
        total = np.tensordot(weights if len(self._leftovers) > 1 else [weights.sum()], self._leftovers, 1)
        pick = sp.eye_array(self._first, format="csr")[self.crossing]
        return sp.csr_array(pick.T @ sp.csr_array(total) @ pick)

    def factors(self, weights: Floats) -> sp.csr_array:
        """One row for each square of the weighted blocks."""
        total = self._size * self._width
        rows = self._rows * np.sqrt(weights)[:, None, None]
        noise = tol.NOISE * np.abs(rows).max(axis=2, keepdims=True, initial=0.0)
        block, row, column = np.nonzero(np.abs(rows) > noise)
        at = (block * rows.shape[1] + row, block * self._width + self._coupled[column])
        coupled = sp.csr_array((rows[block, row, column], at), (self._size * rows.shape[1], total))
        alone = sp.diags_array(np.sqrt(self._diagonal * weights[:, None]).ravel(), shape=(total, total))
        both = sp.vstack([alone, coupled], format="csr")
        both.eliminate_zeros()
        return both[np.flatnonzero(np.diff(both.indptr))]
