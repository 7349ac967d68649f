"""Quadratic forms as sums of squares, each of which a linear program can bound on its own.

A form in the variables x and y has the Hessian blocks Hxx, Hyx and Hyy. Completing the square in y gives

    |A x + B y|^2 + x' R x,    where  B'B = Hyy,  B'A = Hyx  and  R = Hxx - A'A.

The squares are convex and hold all of y. The *remainder* R, the Schur complement of Hyy, need not be convex.
"""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, NotConvexError, tolerances as tol

# A curvature counts as zero below this share of the diagonal entries that it comes from.
ZERO_CURVATURE = tol.EIGENVALUE / 10


class Squares:
    """A block-diagonal Hessian, with each block written as squares and a remainder in x.

    A variable y that appears only in its own square is kept on a diagonal. Only the other, *coupled*,
    variables go into dense matrices.

    Args:
        hessian: Has blocks of equal size, each over the variables x and then the variables y.
        num_blocks: The number of blocks, such as one for each scenario.
        num_x: The number of variables x in each block.
        term_sizes: For a single block, the sizes of the terms that its diagonal was summed from. What is tiny
            beside them has cancelled, and counts as zero.

    Attributes:
        coupled_x: The variables x that appear in the Hessian. Without any, there is no remainder.

    Raises:
        NotConvexError: If no such squares exist, so that no cost in x alone could make the form convex.
    """

    def __init__(
        self, hessian: sp.csr_array, num_blocks: int, num_x: int, term_sizes: Floats | None = None
    ) -> None:
        self._num_blocks = num_blocks
        self._num_x = num_x
        self._block_width = hessian.shape[0] // num_blocks

        entries = sp.coo_array(hessian)
        entries.eliminate_zeros()
        block, row = np.divmod(entries.row, max(self._block_width, 1))
        column = entries.col % max(self._block_width, 1)
        coupled = np.unique(row[(row != column) | (row < num_x)])
        self._coupled = coupled
        self.coupled_x = coupled[coupled < num_x]

        # The variables that are not coupled.
        diagonal = hessian.diagonal().reshape(num_blocks, self._block_width)
        scales = np.abs(diagonal)
        if term_sizes is not None:
            scales = np.maximum(scales, term_sizes)
        self._diagonal = np.where(np.isin(range(self._block_width), coupled), 0.0, diagonal)
        if (self._diagonal < -ZERO_CURVATURE * scales).any():
            raise NotConvexError(None)
        self._diagonal[self._diagonal < ZERO_CURVATURE * scales] = 0.0

        # The coupled variables.
        is_coupled = np.isin(row, coupled)
        dense_row = np.searchsorted(coupled, row[is_coupled])
        dense_column = np.searchsorted(coupled, column[is_coupled])
        dense = np.zeros((num_blocks, len(coupled), len(coupled)))
        dense[block[is_coupled], dense_row, dense_column] = entries.data[is_coupled]
        coupled_y = coupled[len(self.coupled_x) :]
        units = np.sqrt(np.where(scales > 0, scales, 1.0))[:, coupled_y, None]
        self._factors, self._remainders = _complete_squares(dense, len(self.coupled_x), units)

    def remainder(self, weights: Floats) -> sp.csr_array:
        """Return the weighted sum of the blocks' remainders R, as a matrix over all variables x."""
        total = np.tensordot(weights, self._remainders, 1)
        selection = sp.eye_array(self._num_x, format="csr")[self.coupled_x]
        return sp.csr_array(selection.T @ sp.csr_array(total) @ selection)

    def factor(self, weights: Floats) -> sp.csr_array:
        """Return a matrix F with one row for each square. F'F is the weighted blocks less remainders."""
        num_columns = self._num_blocks * self._block_width
        factors = self._factors * np.sqrt(weights)[:, None, None]
        squares_per_block = factors.shape[1]
        noise = tol.NOISE * np.abs(factors).max(axis=2, keepdims=True, initial=0.0)
        block, row, column = np.nonzero(np.abs(factors) > noise)
        positions = (block * squares_per_block + row, block * self._block_width + self._coupled[column])
        shape = (self._num_blocks * squares_per_block, num_columns)
        coupled_rows = sp.csr_array((factors[block, row, column], positions), shape=shape)

        diagonal_roots = np.sqrt(self._diagonal * weights[:, None]).ravel()
        diagonal_rows = sp.diags_array(diagonal_roots, shape=(num_columns, num_columns))
        rows = sp.vstack([diagonal_rows, coupled_rows], format="csr")
        rows.eliminate_zeros()
        return rows[np.flatnonzero(np.diff(rows.indptr))]


def _complete_squares(hessians: Floats, num_x: int, units: Floats) -> tuple[Floats, Floats]:
    """Complete the square in y for a stack of dense Hessians, by the eigenvectors of each Hyy.

    Args:
        hessians: Of shape (blocks, num_x + num_y, num_x + num_y).
        num_x: The number of variables x, which come first.
        units: The roots of the sizes of Hyy's diagonal, of shape (blocks, num_y, 1). Dividing by them makes
            the test for a zero eigenvalue independent of the variables' units.

    Returns:
        The factors [A, B], of shape (blocks, num_y, num_x + num_y), and the remainders R.
    """
    hessians_xx = hessians[:, :num_x, :num_x]
    scaled_yx = hessians[:, num_x:, :num_x] / units
    eigenvalues, eigenvectors = np.linalg.eigh(hessians[:, num_x:, num_x:] / units / units.transpose(0, 2, 1))
    is_flat = eigenvalues[:, :, None] < ZERO_CURVATURE
    rotated_yx = eigenvectors.transpose(0, 2, 1) @ scaled_yx

    # A direction of y without curvature must not be multiplied by x, as x * y alone is a saddle.
    noise = tol.FINITE_DIFFERENCE_STEP * np.abs(scaled_yx).max(axis=1, keepdims=True, initial=0.0)
    is_saddle = is_flat & (np.abs(rotated_yx) > noise)
    if (eigenvalues < -10 * ZERO_CURVATURE).any() or is_saddle.any():
        raise NotConvexError(None)

    roots = np.sqrt(np.where(is_flat, 1.0, eigenvalues[:, :, None]))
    factors_x = rotated_yx / roots * ~is_flat
    factors_y = (eigenvectors * units).transpose(0, 2, 1) * roots * ~is_flat
    remainders = hessians_xx - factors_x.transpose(0, 2, 1) @ factors_x
    remainders = np.where(np.abs(remainders) > ZERO_CURVATURE * np.abs(hessians_xx), remainders, 0.0)
    return np.concatenate([factors_x, factors_y], axis=2), remainders
