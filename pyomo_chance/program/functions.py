"""Deterministic vector functions of x: the objectives and constraints that engines are given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from ..core.arrays import concatenated_ranges
from .atoms import NonlinearTerms, merge_terms
from .graph import Algebra
from .numeric import NONSMOOTH_FUNCTIONS


@dataclass(frozen=True)
class Functions:
    """The vector function `constant + linear @ x + nonlinear terms`, without random data.

    Each component is a *row*, and each variable a *column*. A row has no sense and no bounds: a `Problem`
    adds those. Instances share their arrays, so no method changes one. The two rows

        2 * x0 - 1
        x1 + 3 * exp(x0)

    have `constant=[-1, 0]`, `linear=[[2, 0], [0, 1]]`, and one nonlinear term with row 1, weight 3 and the
    atom `exp(x0)`.

    Attributes:
        constant: One number per row.
        linear: A sparse matrix with shape (rows, width).
        nonlinear_terms: The nonlinear terms, grouped by their atoms. Empty if all rows are affine.
    """

    constant: Floats
    linear: sp.csr_array
    nonlinear_terms: tuple[NonlinearTerms, ...] = ()

    @staticmethod
    def affine(matrix: Any, constant: Floats | float = 0.0) -> Functions:
        """Return `matrix @ x + constant`. The matrix is dense or sparse, and a vector gives one row."""
        if isinstance(matrix, np.ndarray):
            linear = sp.csr_array(np.atleast_2d(matrix), dtype=float)
        else:
            linear = sp.csr_array(matrix)
        return Functions(np.zeros(linear.shape[0]) + constant, linear)

    @staticmethod
    def stack(parts: Sequence[Functions]) -> Functions:
        """Return the rows of all parts in order, with as many columns as the largest part has."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.width for part in parts)
        nonempty = [part for part in parts if len(part)]
        if not nonempty:
            return parts[0].widen(width)
        if len(nonempty) == 1:
            return nonempty[0].widen(width)

        shifted_terms: list[NonlinearTerms] = []
        num_rows = 0
        for part in parts:
            for terms in part.nonlinear_terms:
                shifted_terms.append(replace(terms, row=terms.row + num_rows))
            num_rows += len(part)
        data = np.concatenate([part.linear.data for part in parts])
        indices = np.concatenate([part.linear.indices for part in parts])
        row_lengths = [np.diff(part.linear.indptr) for part in parts]
        indptr = np.cumsum(np.concatenate([[0], *row_lengths]))
        linear = sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))
        return Functions(
            np.concatenate([part.constant for part in parts]), linear, merge_terms(shifted_terms)
        )

    # Structure.

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.linear.shape[1])

    @cached_property
    def entry_rows(self) -> Ints:
        """The row of each stored entry of `linear`."""
        return np.repeat(np.arange(len(self)), np.diff(self.linear.indptr))

    @cached_property
    def coefficient_sizes(self) -> tuple[Ints, Floats]:
        """The rows and the absolute coefficients of all linear entries, followed by all nonlinear ones."""
        rows = np.concatenate([self.entry_rows, *(terms.row for terms in self.nonlinear_terms)])
        coefficients = np.concatenate([self.linear.data, *(terms.weight for terms in self.nonlinear_terms)])
        return rows, np.abs(coefficients)

    @property
    def nonlinear_rows(self) -> Bools:
        """A mask of the rows that have a nonlinear term."""
        mask = np.zeros(len(self), dtype=bool)
        for terms in self.nonlinear_terms:
            mask[terms.row] = True
        return mask

    @property
    def is_quadratic(self) -> bool:
        """Whether every row is a polynomial of degree two or less."""
        return all(terms.atoms.is_quadratic[terms.atom].all() for terms in self.nonlinear_terms)

    @property
    def operations(self) -> frozenset[str]:
        """The names of the operations in the atoms, apart from plain products of two variables."""
        return frozenset[str]().union(*(terms.atoms.operations for terms in self.nonlinear_terms))

    @property
    def is_nonsmooth(self) -> bool:
        """Whether some atom contains `abs`, `max` or `min`."""
        return not self.operations.isdisjoint(NONSMOOTH_FUNCTIONS)

    def used_columns(self) -> Bools:
        """Return a mask of the columns that appear in any row."""
        sparsity = self.jacobian(np.ones(self.width))
        return np.bincount(sparsity.indices, minlength=self.width) > 0

    # New functions with other columns.

    def widen(self, width: int) -> Functions:
        """Return the same rows over `width` columns, of which the new ones are unused."""
        if width == self.width:
            return self
        old = self.linear
        return replace(self, linear=sp.csr_array((old.data, old.indices, old.indptr), (len(self), width)))

    def plus(self, matrix: Any) -> Functions:
        """Return these functions plus `matrix @ x`. The matrix may have more columns."""
        return replace(self, linear=sp.csr_array(self.widen(matrix.shape[1]).linear + matrix))

    def plus_column(self, column: Ints | int, values: Floats, width: int) -> Functions:
        """Add `values[i] * x[column[i]]` to each row i.

        Args:
            column: One column for all rows, or one for each. It must lie to the right of all columns in
                use, because its entry is appended to the row.
            values: One coefficient per row.
            width: The number of columns of the result.
        """
        old = self.linear
        row_ends = old.indptr[1:]
        data = np.insert(old.data, row_ends, values)
        indices = np.insert(old.indices, row_ends, column)
        indptr = old.indptr + np.arange(len(self) + 1)
        return replace(self, linear=sp.csr_array((data, indices, indptr), shape=(len(self), width)))

    def minus_columns(self, columns: Ints | int, width: int = 0) -> Functions:
        """Subtract `x[columns[i]]` from each row i, as an epigraph or a slack variable needs.

        The columns must lie to the right of all in use. The result has at least `width` columns.
        """
        width = max(width, self.width, int(np.max(columns, initial=-1)) + 1)
        return self.plus_column(columns, -np.ones(len(self)), width)

    def in_units(self, units: Floats) -> Functions:
        """Rewrite the linear part as a function of `x / units`. Nonlinear terms are left as they are."""
        old = self.linear
        data = old.data * units[old.indices]
        return replace(self, linear=sp.csr_array((data, old.indices, old.indptr), old.shape))

    # New functions with other rows.

    def scaled(self, factors: Floats) -> Functions:
        """Multiply each row by its factor."""
        old = self.linear
        linear = sp.csr_array((old.data * factors[self.entry_rows], old.indices, old.indptr), old.shape)
        new_terms = tuple(
            replace(terms, weight=terms.weight * factors[terms.row]) for terms in self.nonlinear_terms
        )
        return Functions(self.constant * factors, linear, new_terms)

    def take(self, rows: Ints) -> Functions:
        """Return the given rows in the given order. They must be distinct."""
        if len(rows) == len(self) and (rows[:-1] < rows[1:]).all():
            return self
        new_position = np.full(len(self), -1)
        new_position[rows] = np.arange(len(rows))
        new_terms = []
        for terms in self.nonlinear_terms:
            kept = terms.select(new_position[terms.row] >= 0)
            if len(kept.row):
                new_terms.append(replace(kept, row=new_position[kept.row]))
        return Functions(self.constant[rows], self.linear[rows], tuple(new_terms))

    def nonlinear_part(self) -> Functions:
        """Return the rows without their linear coefficients. The constants stay."""
        return replace(self, linear=sp.csr_array(self.linear.shape))

    def weighted_sum(self, weights: Floats) -> Functions:
        """Return the weighted sum of the rows, as one row."""
        return self.group_sums(np.zeros(len(self), dtype=np.intp), weights, count=1)

    def group_sums(self, labels: Ints, weights: Floats, count: int) -> Functions:
        """Return, for each of `count` labels, the weighted sum of the rows that have that label."""
        used = np.flatnonzero(weights)
        matrix = sp.csr_array((weights[used], (labels[used], used)), shape=(count, len(self)))
        return self.linear_combinations(matrix)

    def linear_combinations(self, matrix: sp.csr_array) -> Functions:
        """Return the linear combinations `matrix @ rows`, for a matrix of shape (new rows, rows)."""
        by_column = sp.csc_array(matrix)
        new_terms = []
        for terms in self.nonlinear_terms:
            # A term of row r is copied once for each nonzero in column r of the matrix.
            num_copies = np.diff(by_column.indptr)[terms.row]
            nonzeros = concatenated_ranges(by_column.indptr[terms.row], num_copies)
            if len(nonzeros):
                copies = terms.select(np.repeat(np.arange(len(num_copies)), num_copies))
                weight = copies.weight * by_column.data[nonzeros]
                new_terms.append(replace(copies, row=by_column.indices[nonzeros], weight=weight))
        return Functions(matrix @ self.constant, sp.csr_array(matrix @ self.linear), tuple(new_terms))

    # Evaluation.

    def values(self, x: Floats) -> Floats:
        """Return the value of each row, with NaN where it is undefined. `x` may have extra columns."""
        values: Floats = self.constant + self.linear @ x[: self.width]
        with np.errstate(all="ignore"):
            for terms in self.nonlinear_terms:
                values += np.bincount(terms.row, terms.weight * terms.atom_values(x), len(self))
        return values

    def jacobian(self, x: Floats) -> sp.csr_array:
        """Return the Jacobian at x, with shape (rows, width). For affine rows it is `linear`, not a copy."""
        if not self.nonlinear_terms:
            return self.linear
        triples: list[tuple[Ints, Ints, Floats]] = []
        with np.errstate(all="ignore"):
            for terms in self.nonlinear_terms:
                triples.extend(terms.derivatives(x))
        triples.append((self.entry_rows, self.linear.indices, self.linear.data))
        rows, columns, values = zip(*triples, strict=True)
        coordinates = (np.concatenate(rows), np.concatenate(columns))
        return sp.csr_array((np.concatenate(values), coordinates), shape=self.linear.shape)

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the first row at x, as a dense vector."""
        return self.jacobian(x).toarray()[0]

    def tangents(self, x: Floats) -> Functions:
        """Return the first-order Taylor expansion of each row at x."""
        jacobian = self.jacobian(x)
        with np.errstate(all="ignore"):
            return Functions(self.values(x) - jacobian @ x[: self.width], jacobian)

    def symbolic(self, algebra: Algebra, x: Sequence[Any], add: Callable[[list[Any]], Any]) -> list[Any]:
        """Return each row as an expression of a modelling library.

        Args:
            algebra: The library's implementation of each operation.
            x: The library's variable for each column.
            add: The library's way to sum a list of a constant and some linear terms.
        """
        linear = self.linear
        entries = zip(linear.data.tolist(), linear.indices.tolist(), strict=True)
        products = [coefficient * x[column] for coefficient, column in entries]
        row_parts = zip(self.constant.tolist(), linear.indptr[:-1], linear.indptr[1:], strict=True)
        rows = [add([constant, *products[start:end]]) for constant, start, end in row_parts]
        for terms in self.nonlinear_terms:
            for row, weight, atom in terms.symbolic(algebra, x):
                rows[row] += weight * atom
        return rows


@lru_cache(maxsize=16)
def no_rows(width: int) -> Functions:
    """Return the empty `Functions` over `width` columns."""
    return Functions.affine(np.zeros((0, width)))
