"""Deterministic vector functions of x: what engines are given."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from ..core.arrays import groups_of, spans
from .graph import Algebra, Node, Tape
from .numeric import KINKED_FUNCTIONS, evaluate, gradient


class Atoms:
    """Nonlinear factors: any number without data, or one that holds data.

    Products of two variables, of which a quadratic form has many, are computed together.
    """

    def __init__(self, nodes: Sequence[Node], paired: bool = True) -> None:
        self.nodes = tuple(nodes)
        pairs = [_pair(n) if paired else None for n in self.nodes]
        self.pairs = np.array([p or (0, 0) for p in pairs], dtype=np.intp).reshape(-1, 2)
        self.is_pair = np.array([p is not None for p in pairs], dtype=bool)
        self.quadratic = np.array([n.degree == 2 for n in self.nodes], dtype=bool)
        self.tapes = {i: Tape([n]) for i, n in enumerate(self.nodes) if pairs[i] is None}

    @cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(n.op for tape in self.tapes.values() for n in tape.steps)

    def tape(self, index: int) -> Tape:
        return self.tapes.get(index) or Tape([self.nodes[index]])

    def values(self, x: Floats) -> Floats:
        """The value of each atom, where none holds data."""
        if not self.nodes:
            return np.zeros(0)
        values = x[self.pairs[:, 0]] * x[self.pairs[:, 1]]
        for i, tape in self.tapes.items():
            values[i] = evaluate(tape, x)[0]
        return values


def _pair(node: Node) -> tuple[int, int] | None:
    if node.degree != 2 or node.args[0].op != "var":
        return None
    first, last = node.args[0], node.args[0 if node.op == "pow" else 1]
    return (first.value, last.value) if last.op == "var" else None


@dataclass(frozen=True)
class Terms:
    """Entries `weight * atom(x)`, each added to one row.

    Attributes:
        data: For one atom that differs between entries: the values of its features, a column
            per entry. None if the atoms hold no data.
        columns: For such an atom, the columns its variables stand for in each entry, as copies
            of recourse variables do. None if they stand for themselves.
    """

    atoms: Atoms
    row: Ints
    atom: Ints
    weight: Floats
    data: Floats | None = None
    columns: Ints | None = None

    def select(self, keep: Bools | Ints) -> Terms:
        data = None if self.data is None else self.data[:, keep]
        columns = None if self.columns is None else self.columns[:, keep]
        return Terms(self.atoms, self.row[keep], self.atom[keep], self.weight[keep], data, columns)

    def lookup(self, vector: Any) -> Any:
        """A vector over the columns, as the atoms' variables see it."""
        if self.columns is None:
            return vector
        return {v.value: vector[c] for v, c in zip(self.atoms.tapes[0].variables, self.columns, strict=True)}

    def columns_of(self, tape: Tape, count: int) -> Ints:
        """The column of each variable of a tape from `by_atom`, in each of its `count` entries."""
        if self.columns is not None:
            return self.columns
        return np.repeat([[v.value] for v in tape.variables], count, axis=1)

    def by_atom(self) -> Iterator[tuple[Tape, Ints, Any]]:
        """The tape, entries and data of each atom in use that is not a product of two variables."""
        if self.data is not None:
            yield self.atoms.tapes[0], np.arange(len(self.row)), self.data
            return
        entries = np.flatnonzero(~self.atoms.is_pair[self.atom])
        for group in (entries[at] for at in groups_of(self.atom[entries])):
            yield self.atoms.tapes[int(self.atom[group[0]])], group, ()

    def atom_values(self, x: Floats) -> Floats:
        if self.data is None:
            return self.atoms.values(x)[self.atom]
        return np.asarray(evaluate(self.atoms.tapes[0], self.lookup(x), self.data)[0])

    def derivatives(self, x: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Triples (rows, columns, values) that sum to the Jacobian."""
        paired = self.atoms.is_pair[self.atom]
        if paired.any():
            left, right = self.atoms.pairs[self.atom[paired]].T
            yield self.row[paired], left, self.weight[paired] * x[right]
            yield self.row[paired], right, self.weight[paired] * x[left]
        for tape, entries, data in self.by_atom():
            partials = gradient(tape, self.lookup(x), data)[1]
            columns = self.columns_of(tape, len(entries))
            weight = self.weight[entries]
            values = np.concatenate([weight * p for p in partials])
            yield np.tile(self.row[entries], len(columns)), columns.ravel(), values

    def symbolic(self, algebra: Algebra, x: Sequence[Any]) -> Iterator[tuple[int, float, Any]]:
        """Each entry as (row, weight, expression), in a modelling library's own objects."""
        shared: dict[int, Any] = {}
        for e, atom in enumerate(self.atom.tolist()):
            if self.data is not None or atom not in shared:
                tape = self.atoms.tape(atom)
                data = () if self.data is None else self.data[:, e].tolist()
                at: Any = x
                if self.columns is not None:
                    at = {v.value: x[j] for v, j in zip(tape.variables, self.columns[:, e], strict=True)}
                shared[atom] = tape.run(algebra, at, data)[tape.roots[0]]
            yield int(self.row[e]), float(self.weight[e]), shared[atom]


@dataclass(frozen=True)
class Functions:
    """The vector `constant + linear @ x + nonlinear terms`."""

    constant: Floats
    linear: sp.csr_array
    terms: tuple[Terms, ...] = ()

    @staticmethod
    def affine(matrix: Any, constant: Floats | float = 0.0) -> Functions:
        linear = _sparse(np.atleast_2d(matrix)) if isinstance(matrix, np.ndarray) else sp.csr_array(matrix)
        return Functions(np.zeros(linear.shape[0]) + constant, linear)

    @staticmethod
    def stack(parts: Sequence[Functions]) -> Functions:
        """The rows of all parts, over the columns of the widest."""
        if len(parts) == 1:
            return parts[0]
        width, filled = max(p.width for p in parts), [p for p in parts if len(p)]
        if len(filled) <= 1:
            return (filled or parts)[0].widen(width)
        starts = zip(parts, accumulate(map(len, parts), initial=0), strict=False)
        terms = [replace(t, row=t.row + start) for part, start in starts for t in part.terms]
        data, columns = (np.concatenate([getattr(p.linear, n) for p in parts]) for n in ("data", "indices"))
        ends = np.cumsum(np.concatenate([[0], *(np.diff(p.linear.indptr) for p in parts)]))
        linear = sp.csr_array((data, columns, ends), shape=(len(ends) - 1, width))
        return Functions(np.concatenate([p.constant for p in parts]), linear, merged(terms))

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def width(self) -> int:
        return int(self.linear.shape[1])

    @cached_property
    def entry_rows(self) -> Ints:
        """The row of each stored entry of `linear`."""
        return np.repeat(np.arange(len(self)), np.diff(self.linear.indptr))

    @cached_property
    def coefficient_sizes(self) -> tuple[Ints, Floats]:
        """The row and absolute coefficient of each linear entry, then of each nonlinear one."""
        rows = np.concatenate([self.entry_rows, *(t.row for t in self.terms)])
        return rows, np.abs(np.concatenate([self.linear.data, *(t.weight for t in self.terms)]))

    @property
    def nonlinear_rows(self) -> Bools:
        mask = np.zeros(len(self), dtype=bool)
        for t in self.terms:
            mask[t.row] = True
        return mask

    @property
    def is_quadratic(self) -> bool:
        """Whether every row is a polynomial of degree two or less."""
        return all(t.atoms.quadratic[t.atom].all() for t in self.terms)

    @property
    def operations(self) -> frozenset[str]:
        return frozenset(op for t in self.terms for op in t.atoms.operations)

    @property
    def is_kinked(self) -> bool:
        return not self.operations.isdisjoint(KINKED_FUNCTIONS)

    def widen(self, width: int) -> Functions:
        if width == self.width:
            return self
        a = self.linear
        return replace(self, linear=sp.csr_array((a.data, a.indices, a.indptr), (len(self), width)))

    def plus(self, matrix: Any) -> Functions:
        """These functions plus `matrix @ x`; the matrix may be wider."""
        return replace(self, linear=sp.csr_array(self.widen(matrix.shape[1]).linear + matrix))

    def plus_column(self, column: Ints | int, values: Floats, width: int) -> Functions:
        """Row i plus `values[i] * x[column[i]]`, for columns to the right of all in use."""
        a = self.linear
        ends = a.indptr[1:]
        data, indices = np.insert(a.data, ends, values), np.insert(a.indices, ends, column)
        starts = a.indptr + np.arange(len(self) + 1)
        return replace(self, linear=sp.csr_array((data, indices, starts), shape=(len(self), width)))

    def minus_columns(self, columns: Ints | int, width: int = 0) -> Functions:
        """Row i less `x[columns[i]]`, for columns to the right of all in use."""
        width = max(width, self.width, int(np.max(columns, initial=-1)) + 1)
        return self.plus_column(columns, -np.ones(len(self)), width)

    def scaled(self, factors: Floats) -> Functions:
        a = self.linear
        data = a.data * factors[self.entry_rows]
        terms = tuple(replace(t, weight=t.weight * factors[t.row]) for t in self.terms)
        return Functions(self.constant * factors, sp.csr_array((data, a.indices, a.indptr), a.shape), terms)

    def in_units(self, units: Floats) -> Functions:
        """Linear rows as functions of `x / units`."""
        a = self.linear
        return replace(self, linear=sp.csr_array((a.data * units[a.indices], a.indices, a.indptr), a.shape))

    def take(self, rows: Ints) -> Functions:
        """The given rows, which are distinct."""
        if len(rows) == len(self) and (rows[:-1] < rows[1:]).all():
            return self
        position = np.full(len(self), -1)
        position[rows] = np.arange(len(rows))
        terms = (t.select(position[t.row] >= 0) for t in self.terms)
        moved = tuple(replace(t, row=position[t.row]) for t in terms if len(t.row))
        return Functions(self.constant[rows], self.linear[rows], moved)

    def total(self, weights: Floats) -> Functions:
        """The weighted sum of the rows, as one row."""
        return self.grouped(np.zeros(len(self), dtype=np.intp), weights, 1)

    def combined(self, matrix: sp.csr_array) -> Functions:
        """`matrix @ rows`."""
        columns, terms = sp.csc_array(matrix), []
        for t in self.terms:
            counts = np.diff(columns.indptr)[t.row]
            at = spans(columns.indptr[t.row], counts)
            copies = t.select(np.repeat(np.arange(len(counts)), counts))
            if len(at):
                weight = copies.weight * columns.data[at]
                terms.append(replace(copies, row=columns.indices[at], weight=weight))
        return Functions(matrix @ self.constant, sp.csr_array(matrix @ self.linear), tuple(terms))

    def grouped(self, labels: Ints, weights: Floats, count: int) -> Functions:
        """For each of `count` labels, the weighted sum of the rows that have it."""
        used = np.flatnonzero(weights)
        return self.combined(sp.csr_array((weights[used], (labels[used], used)), shape=(count, len(self))))

    def values(self, x: Floats) -> Floats:
        values: Floats = self.constant + self.linear @ x[: self.width]
        with np.errstate(all="ignore"):
            for t in self.terms:
                values += np.bincount(t.row, t.weight * t.atom_values(x), len(self))
        return values

    def jacobian(self, x: Floats) -> sp.csr_array:
        if not self.terms:
            return self.linear
        a = self.linear
        with np.errstate(all="ignore"):
            triples = [d for t in self.terms for d in t.derivatives(x)]
        triples.append((self.entry_rows, a.indices, a.data))
        rows, columns, values = (np.concatenate(part) for part in zip(*triples, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=a.shape)

    def gradient(self, x: Floats) -> Floats:
        """That of the first row, as a dense vector."""
        return self.jacobian(x).toarray()[0]

    def uses(self) -> Bools:
        """Which columns appear in any row."""
        return np.bincount(self.jacobian(np.ones(self.width)).indices, minlength=self.width) > 0

    def symbolic(self, algebra: Algebra, x: Sequence[Any], add: Callable[[list[Any]], Any]) -> list[Any]:
        """Each row in a modelling library's own objects. `add` sums a constant and linear terms."""
        a = self.linear
        products = [c * x[j] for c, j in zip(a.data.tolist(), a.indices.tolist(), strict=True)]
        ends = zip(self.constant.tolist(), a.indptr[:-1], a.indptr[1:], strict=True)
        rows = [add([constant, *products[start:end]]) for constant, start, end in ends]
        for row, weight, atom in (entry for t in self.terms for entry in t.symbolic(algebra, x)):
            rows[row] += weight * atom
        return rows

    def tangents(self, x: Floats) -> Functions:
        """The first-order expansion of each row at x."""
        jacobian = self.jacobian(x)
        with np.errstate(all="ignore"):
            return Functions(self.values(x) - jacobian @ x[: self.width], jacobian)


def _sparse(matrix: Floats) -> sp.csr_array:
    """This takes a third of the time of SciPy's own way, which goes through triplets."""
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return sp.csr_array((matrix[rows, columns].astype(float), columns, starts), shape=matrix.shape)


@lru_cache(maxsize=16)
def no_rows(width: int) -> Functions:
    return Functions.affine(np.zeros((0, width)))


def merged(terms: Sequence[Terms]) -> tuple[Terms, ...]:
    """The same entries, in one group for each set of atoms."""
    grouped: dict[tuple[Atoms, bool], list[Terms]] = {}
    for t in terms:
        grouped.setdefault((t.atoms, t.columns is None), []).append(t)
    return tuple(_join(group) for group in grouped.values())


def _join(group: list[Terms]) -> Terms:
    data = [t.data for t in group if t.data is not None]
    columns = [t.columns for t in group if t.columns is not None]
    row, atom, weight = (np.concatenate([getattr(t, n) for t in group]) for n in ("row", "atom", "weight"))
    joined = np.hstack(data) if data else None
    return Terms(group[0].atoms, row, atom, weight, joined, np.hstack(columns) if columns else None)
