"""The nonlinear part of a `Functions`: weighted atoms, each added to one row.

An *atom* is a nonlinear expression that is evaluated as a whole, such as `x0 * x1` or `exp(x2)`. `Atoms` is
a list of them, and `NonlinearTerms` says which rows use which with what weight. The two rows

    3 * x0 * x1 + exp(x2)
    -2 * exp(x2)

have the atoms `[x0 * x1, exp(x2)]` and three *entries*: `row=[0, 0, 1]`, `atom=[0, 1, 1]` and
`weight=[3, 1, -2]`.

An atom may also be a template that each entry fills in with data and variables of its own. The rows
`exp(d * y)` of a thousand scenarios are then one atom with a thousand entries, and one pass over the atom's
tape evaluates them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core import Bools, Floats, Ints
from ..core.arrays import indices_by_label
from .graph import Algebra, Node, Tape
from .numeric import evaluate, gradient


class Atoms:
    """A list of nonlinear expressions: any number of them without data, or a single template.

    A quadratic form has many *pairs*, which are products `x[i] * x[j]` or squares `x[i] ** 2`. They are
    evaluated together by indexing. Every other atom has a tape.

    Args:
        nodes: The expressions.
        paired: If false, pairs get tapes too. A template needs one.

    Attributes:
        pairs: The columns i and j of each pair, with shape (atoms, 2). Other atoms have (0, 0).
        is_pair: Which atoms are pairs.
        is_quadratic: Which atoms are polynomials of degree two. That includes `(x + y) ** 2`, for example.
        tapes: The tape of each atom that is not a pair, by the atom's index.
    """

    def __init__(self, nodes: Sequence[Node], paired: bool = True) -> None:
        self.nodes = tuple(nodes)
        pairs: list[tuple[int, int] | None]
        if paired:
            pairs = [_pair_columns(node) for node in self.nodes]
        else:
            pairs = [None] * len(self.nodes)
        self.pairs = np.array([pair or (0, 0) for pair in pairs], dtype=np.intp).reshape(-1, 2)
        self.is_pair = np.array([pair is not None for pair in pairs], dtype=bool)
        self.is_quadratic = np.array([node.degree == 2 for node in self.nodes], dtype=bool)
        self.tapes = {index: Tape([node]) for index, node in enumerate(self.nodes) if pairs[index] is None}

    @cached_property
    def operations(self) -> frozenset[str]:
        """The names of the operations in the atoms that are not pairs."""
        names: set[str] = set()
        for tape in self.tapes.values():
            names.update(node.op for node in tape.steps)
        return frozenset(names)

    def tape(self, index: int) -> Tape:
        """Return the tape of an atom. That of a pair is built on request."""
        if index in self.tapes:
            return self.tapes[index]
        return Tape([self.nodes[index]])

    def values(self, x: Floats) -> Floats:
        """Return the value of each atom. None of them may contain data."""
        if not self.nodes:
            return np.zeros(0)
        values = x[self.pairs[:, 0]] * x[self.pairs[:, 1]]
        for index, tape in self.tapes.items():
            values[index] = evaluate(tape, x)[0]
        return values


def _pair_columns(node: Node) -> tuple[int, int] | None:
    """Return (i, j) if the node is `x[i] * x[j]`, (i, i) if it is `x[i] ** 2`, and otherwise None."""
    if node.degree != 2 or node.args[0].op != "var":
        return None
    left = node.args[0]
    right = left if node.op == "pow" else node.args[1]
    if right.op != "var":
        return None
    return left.value, right.value


@dataclass(frozen=True)
class NonlinearTerms:
    """Nonlinear terms in coordinate format: entry e adds `weight[e] * atoms[atom[e]](x)` to row `row[e]`.

    Attributes:
        atoms: The nonlinear expressions.
        row, atom, weight: One value per entry.
        data: If `atoms` is a single template, the values of its features, with shape (features, entries).
            It has no rows if the template has no data. None if the atoms are not a template.
        columns: For a template, the columns that its variables stand for, with shape (variables, entries).
            This is how each scenario gets its own recourse variables. None if they stand for themselves.
    """

    atoms: Atoms
    row: Ints
    atom: Ints
    weight: Floats
    data: Floats | None = None
    columns: Ints | None = None

    def select(self, keep: Bools | Ints) -> NonlinearTerms:
        """Return some of the entries, chosen by a mask or by their positions."""
        data = self.data
        if data is not None:
            data = data[:, keep]
        columns = self.columns
        if columns is not None:
            columns = columns[:, keep]
        return NonlinearTerms(self.atoms, self.row[keep], self.atom[keep], self.weight[keep], data, columns)

    def tape_inputs(self, vector: Any) -> Any:
        """Turn a vector over the columns, such as x or a bound, into the `x` argument of the atoms' tapes.

        With `columns`, each variable of the template gets an array with its value in every entry.
        """
        if self.columns is None:
            return vector
        variables = self.atoms.tapes[0].variables
        return {node.value: vector[columns] for node, columns in zip(variables, self.columns, strict=True)}

    def columns_of(self, tape: Tape, count: int) -> Ints:
        """Return the columns of an atom's variables in its `count` entries, with shape (variables, count)."""
        if self.columns is not None:
            return self.columns
        return np.repeat([[node.value] for node in tape.variables], count, axis=1)

    def by_atom(self) -> Iterator[tuple[Tape, Ints, Any]]:
        """Yield (tape, positions of its entries, data) for each atom that is in use and is not a pair."""
        if self.data is not None:
            yield self.atoms.tapes[0], np.arange(len(self.row)), self.data
            return
        unpaired = np.flatnonzero(~self.atoms.is_pair[self.atom])
        for group in indices_by_label(self.atom[unpaired]):
            entries = unpaired[group]
            yield self.atoms.tapes[int(self.atom[entries[0]])], entries, ()

    def atom_values(self, x: Floats) -> Floats:
        """Return the value of each entry's atom, without its weight."""
        if self.data is None:
            return self.atoms.values(x)[self.atom]
        return np.asarray(evaluate(self.atoms.tapes[0], self.tape_inputs(x), self.data)[0])

    def derivatives(self, x: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield sparse matrices as triples (rows, columns, values), whose sum is the Jacobian at x."""
        is_pair = self.atoms.is_pair[self.atom]
        if is_pair.any():
            left, right = self.atoms.pairs[self.atom[is_pair]].T
            yield self.row[is_pair], left, self.weight[is_pair] * x[right]
            yield self.row[is_pair], right, self.weight[is_pair] * x[left]
        for tape, entries, data in self.by_atom():
            _, partials = gradient(tape, self.tape_inputs(x), data)
            columns = self.columns_of(tape, len(entries))
            weight = self.weight[entries]
            values = np.concatenate([weight * partial for partial in partials])
            yield np.tile(self.row[entries], len(columns)), columns.ravel(), values

    def symbolic(self, algebra: Algebra, x: Sequence[Any]) -> Iterator[tuple[int, float, Any]]:
        """Yield (row, weight, expression) for each entry, in the objects of a modelling library.

        Args:
            algebra: The library's implementation of each operation.
            x: The library's variable for each column.
        """
        # Entries with the same atom share one expression, unless the atom is a template.
        expressions: dict[int, Any] = {}
        for entry, atom in enumerate(self.atom.tolist()):
            if self.data is not None or atom not in expressions:
                expressions[atom] = self._expression(entry, self.atoms.tape(atom), algebra, x)
            yield int(self.row[entry]), float(self.weight[entry]), expressions[atom]

    def _expression(self, entry: int, tape: Tape, algebra: Algebra, x: Sequence[Any]) -> Any:
        """Build the atom of one entry in the objects of a modelling library."""
        data = []
        if self.data is not None:
            data = self.data[:, entry].tolist()
        variables: Any = x
        if self.columns is not None:
            columns = self.columns[:, entry]
            variables = {node.value: x[column] for node, column in zip(tape.variables, columns, strict=True)}
        return tape.run(algebra, variables, data)[tape.roots[0]]


def single_row_terms(atoms: Atoms, weights: Floats) -> NonlinearTerms:
    """Return the terms `weights[i] * atoms[i]`, all in row 0."""
    entries = np.arange(len(weights))
    return NonlinearTerms(atoms, row=np.zeros_like(entries), atom=entries, weight=weights)


def merge_terms(terms: Sequence[NonlinearTerms]) -> tuple[NonlinearTerms, ...]:
    """Concatenate the terms that share their `Atoms`, so that each atom is evaluated once."""
    groups: dict[tuple[Atoms, bool], list[NonlinearTerms]] = {}
    for part in terms:
        groups.setdefault((part.atoms, part.columns is None), []).append(part)
    return tuple(_concatenate(group) for group in groups.values())


def _concatenate(group: list[NonlinearTerms]) -> NonlinearTerms:
    """Join the entries of terms that have the same atoms."""
    data = [part.data for part in group if part.data is not None]
    columns = [part.columns for part in group if part.columns is not None]
    all_data = np.hstack(data) if data else None
    all_columns = np.hstack(columns) if columns else None
    return NonlinearTerms(
        group[0].atoms,
        row=np.concatenate([part.row for part in group]),
        atom=np.concatenate([part.atom for part in group]),
        weight=np.concatenate([part.weight for part in group]),
        data=all_data,
        columns=all_columns,
    )
