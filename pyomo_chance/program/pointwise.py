"""Rows in which each scenario has its own recourse values, with their derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import groups_of
from .graph import Tape
from .numeric import evaluate, gradient
from .rows import Rows


@dataclass(frozen=True)
class _Atom:
    tape: Tape
    leaves: Ints
    terms: Ints
    columns: Ints


class Pointwise:
    """Columns from `first` on are recourse. Arrays have the scenarios on their last axis:
    `features` is (features, scenarios) and `y` is (recourse variables, scenarios).

    Attributes:
        fixed: The recourse variables' coefficients that are the same in all scenarios.
        random: The terms that give the other coefficients.
    """

    def __init__(self, rows: Rows, first: int) -> None:
        self.rows, self.first, self.count = rows, first, rows.width - first
        factor = rows.factor
        self._outer = np.flatnonzero(factor <= first)
        inner = (factor > first) & (factor <= rows.width)
        self.random: Ints = np.flatnonzero(inner & (rows.feature > 0))
        fixed = np.flatnonzero(inner & (rows.feature == 0))
        at = (rows.row[fixed], factor[fixed] - 1 - first)
        self.fixed = sp.csr_array((rows.coefficient[fixed], at), shape=(len(rows), self.count))
        self._random_rows = _adder(rows.row[self.random], len(rows))
        self._linking = self._outer[factor[self._outer] > 0]
        self._linking_columns = _adder(factor[self._linking] - 1, first)

        curved = np.flatnonzero(factor > rows.width)
        self._atoms = []
        for terms in (curved[at] for at in groups_of(factor[curved])):
            k = int(factor[terms[0]]) - rows.first_mixed
            tape = rows.mixed[k].tapes[0] if k >= 0 else rows.atoms.tape(k + len(rows.atoms.nodes))
            leaves = rows.leaves[k] if k >= 0 else terms[:0]
            self._atoms.append(_Atom(tape, leaves, terms, np.array([v.value for v in tape.variables])))

    @property
    def is_linear(self) -> bool:
        """Whether the rows are linear in the recourse variables."""
        return all(atom.columns.max() < self.first for atom in self._atoms)

    def coefficients(self, features: Floats, terms: Ints) -> Floats:
        return self.rows.coefficient[terms, None] * features[self.rows.feature[terms]]

    def outer_values(self, features: Floats, x: Floats) -> Floats:
        """The constant terms and those linear in x."""
        rows, terms = self.rows, self._outer
        weights = rows.coefficient[terms] * np.append(1.0, x[: self.first])[rows.factor[terms]]
        at = (rows.row[terms], rows.feature[terms])
        return np.asarray(sp.csr_array((weights, at), shape=(len(rows), len(features))) @ features)

    def values(self, features: Floats, x: Floats, y: Floats, outer: Floats | None = None) -> Floats:
        """`outer` may pass in `outer_values`, which do not change with y."""
        values = (self.outer_values(features, x) if outer is None else outer) + self.fixed @ y
        if len(self.random):
            columns = self.rows.factor[self.random] - 1 - self.first
            values += self._random_rows @ (self.coefficients(features, self.random) * y[columns])
        with np.errstate(all="ignore"):
            for atom in self._atoms:
                (value,) = evaluate(atom.tape, self._lookup(atom, x, y), features[atom.leaves])
                values[self.rows.row[atom.terms]] += self._by_row(atom, features) * value
        return np.asarray(values)

    def slopes(self, features: Floats, x: Floats, y: Floats, multipliers: Floats) -> Floats:
        """The gradient in x of `multipliers @ rows`."""
        weighted = self.coefficients(features, self._linking) * multipliers[self.rows.row[self._linking]]
        slopes = np.asarray(self._linking_columns @ weighted)
        for atom in (a for a in self._atoms if a.columns.min() < self.first):
            weight = (self._by_row(atom, features) * multipliers[self.rows.row[atom.terms]]).sum(axis=0)
            partials = gradient(atom.tape, self._lookup(atom, x, y), features[atom.leaves])[1]
            for column, partial in zip(atom.columns, partials, strict=True):
                if column < self.first:
                    slopes[column] += weight * partial
        return slopes

    def term_values(self, features: Floats, x: Floats, y: Floats, terms: Ints) -> Floats:
        """Some terms, each on its own."""
        rows, factor = self.rows, self.rows.factor[terms]
        outer = np.append(1.0, x[: self.first])[np.where(factor <= self.first, factor, 0)]
        factors = np.outer(outer, np.ones(y.shape[1]))
        inner = (factor > self.first) & (factor <= rows.width)
        factors[inner] = y[factor[inner] - 1 - self.first]
        for atom in self._atoms:
            if (at := factor == rows.factor[atom.terms[0]]).any():
                factors[at] = evaluate(atom.tape, self._lookup(atom, x, y), features[atom.leaves])[0]
        return np.asarray(self.coefficients(features, terms) * factors)

    def incidence(self) -> tuple[Ints, Ints]:
        """Each term that a variable is in, with that variable's column."""
        plain = np.flatnonzero((self.rows.factor > 0) & (self.rows.factor <= self.rows.width))
        terms = [plain, *(np.repeat(a.terms, len(a.columns)) for a in self._atoms)]
        columns = [self.rows.factor[plain] - 1, *(np.tile(a.columns, len(a.terms)) for a in self._atoms)]
        return np.concatenate(terms), np.concatenate(columns)

    def derivatives(
        self, features: Floats, x: Floats, y: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """In y: the (scenarios, rows, variables) Jacobian, and the Hessian of `multipliers @ rows`.

        The Hessian is by differences of exact gradients. It sets how fast a Newton method
        converges, but not where to.
        """
        size = y.shape[1]
        jacobian = np.repeat(self.fixed.toarray()[None], size, axis=0)
        hessian = np.zeros((size, self.count, self.count))
        for term, values in zip(self.random, self.coefficients(features, self.random), strict=True):
            jacobian[:, self.rows.row[term], self.rows.factor[term] - 1 - self.first] += values
        for atom in (a for a in self._atoms if a.columns.max() >= self.first):
            at, data, rows = self._lookup(atom, x, y), features[atom.leaves], self.rows.row[atom.terms]
            weights, partials = self._by_row(atom, features), gradient(atom.tape, at, data)[1]
            weight = (weights * multipliers[rows]).sum(axis=0)
            inner = [(i, j - self.first) for i, j in enumerate(atom.columns) if j >= self.first]
            for i, j in inner:
                jacobian[:, rows, j] += (weights * partials[i]).T
                step = tol.DIFFERENCE / 10 * (np.abs(y[j]) + tol.SMALL_VALUE / 10)
                moved = gradient(atom.tape, {**at, j + self.first: y[j] + step}, data)[1]
                for other, k in inner:
                    hessian[:, j, k] += weight * (moved[other] - partials[other]) / step
        return jacobian, hessian

    def _by_row(self, atom: _Atom, features: Floats) -> Floats:
        """The coefficients of an atom's terms. Of several terms in one row, the last carries them all."""
        values, rows = self.coefficients(features, atom.terms), self.rows.row[atom.terms]
        for i in np.flatnonzero(rows[1:] == rows[:-1]):
            values[i + 1] += values[i]
            values[i] = 0.0
        return values

    def _lookup(self, atom: _Atom, x: Floats, y: Floats) -> dict[int, Any]:
        return {j: x[j] if j < self.first else y[j - self.first] for j in atom.columns.tolist()}


def _adder(labels: Ints, count: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))), shape=(count, len(labels)))
