"""A program as sums of monomials, from which the sizes of its variables can be read.

Each sum inside a nonlinear function becomes a row of its own, with a new unknown for its value. The
argument of a function such as `exp` becomes a row with the constant one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints
from ...core.arrays import spread_sample
from ...program import Atoms, Functions, Program, Rows
from ...program.graph import Node

_MOST_TERMS, _TERMS_PER_COLUMN = 100_000, 20
"""Of more terms than the first number plus the second for each variable, only some rows are read."""

_Monomial = tuple[float, dict[int, float]]
"""A coefficient, and the exponent of each unknown."""


@dataclass(frozen=True)
class Monomials:
    """Terms `coefficient * product of unknowns ** exponents`. The first unknowns are the program's columns.

    Attributes:
        row: The row of each term. A row's terms are of comparable sizes where it binds.
        logs: The binary logarithm of each coefficient's size.
        is_cost: Whether each term is one of a cost, which binds nothing.
        is_demand: Whether it is a constant that is random, or that keeps its row's variables from zero.
    """

    row: Ints
    logs: Floats
    exponents: sp.csr_array
    is_cost: Bools
    is_demand: Bools


def monomials_of(program: Program, width: int) -> Monomials:
    reader, core = _Reader(width), program.core
    sides = np.where(np.isfinite(core.row_upper), core.row_upper, core.row_lower)
    excess = (core.rows.constant - sides) * np.where(np.isfinite(core.row_upper), 1, -1)
    reader.add_functions(core.rows, np.nan_to_num(excess, posinf=0.0, neginf=0.0), False)
    reader.add_functions(core.objective, np.zeros(1), True)
    for rows in (mode.rows for constraint in program.random_constraints for mode in constraint.modes):
        reader.add_rows(rows, program.table(rows).feature_sizes)
    if program.recourse is not None:  # The risk measures have the stage's cost among their own terms.
        rows = program.recourse.stage.rows
        reader.add_rows(rows, program.table(rows).feature_sizes, first=1)
    for risk in program.risks:
        reader.add_rows(risk.rows, program.table(risk.rows).feature_sizes, column=risk.column)
    return reader.monomials()


class _Reader:
    """Factors are numbered: the constant one, the columns, and then products as they are met."""

    def __init__(self, width: int) -> None:
        self._width, self._unknowns, self._height = width, width, 0
        self._terms: list[tuple[Ints, Ints, Floats, Bools]] = []  # A constant is positive if it is a demand.
        self._products: list[_Monomial] = []
        self._known: dict[Node, _Monomial] = {}

    def add_functions(self, functions: Functions, constants: Floats, is_cost: bool) -> None:
        every = np.arange(len(functions))
        parts: list[tuple[Ints, Ints, Floats]] = [(every, 0 * every, constants)]
        parts.append((functions.entry_rows, 1 + functions.linear.indices, functions.linear.data))
        parts += [(t.row, self._factors(t.atoms)[t.atom], t.weight) for t in functions.terms]
        row, factor, size = (np.concatenate(part) for part in zip(*parts, strict=True))
        self._add(len(functions), row, factor, size, is_cost)

    def add_rows(self, rows: Rows, features: Floats, first: int = 0, column: int | None = None) -> None:
        """The rows from `first` on. With a `column`, they are costs that this column stands for."""
        factors = [np.arange(1 + rows.width), self._factors(rows.atoms)]
        for atoms, leaves in zip(rows.mixed, rows.leaves, strict=True):
            sizes = zip(atoms.tapes[0].features, features[leaves].tolist(), strict=True)
            self._known.update((node, (size, {})) for node, size in sizes)
            factors.append(self._factors(atoms))
        share = (_MOST_TERMS + _TERMS_PER_COLUMN * rows.width) / max(len(rows.row), 1)
        is_read = np.zeros(len(rows), dtype=bool)
        is_read[first + spread_sample(len(rows) - first, int(share * len(rows)) + 1)] = True
        at = np.flatnonzero(is_read[rows.row])
        row, factor = rows.row[at], np.concatenate(factors)[rows.factor[at]]
        size = rows.coefficient[at] * features[rows.feature[at]]
        size = np.where(rows.feature[at] > 0, np.abs(size), size)
        if column is not None:
            row, size = np.append(row, np.arange(len(rows))), np.append(size, np.ones(len(rows)))
            factor = np.append(factor, np.full(len(rows), 1 + column))
        self._add(len(rows), row, factor, size, column is not None)

    def _add(self, height: int, row: Ints, factor: Ints, size: Floats, is_cost: bool) -> None:
        self._terms.append((self._height + row, factor, size, np.full(len(row), is_cost)))
        self._height += height

    def _factors(self, atoms: Atoms) -> Ints:
        return self._numbered([self._monomial(node) for node in atoms.nodes])

    def _numbered(self, products: list[_Monomial]) -> Ints:
        self._products += products
        return 1 + self._width + len(self._products) - len(products) + np.arange(len(products))

    def _add_balance(self, parts: list[_Monomial]) -> None:
        factor = self._numbered(parts)
        self._add(1, 0 * factor, factor, np.ones(len(parts)), False)

    def _monomial(self, node: Node) -> _Monomial:
        if node not in self._known:
            self._known[node] = self._new_monomial(node)
        return self._known[node]

    def _new_monomial(self, node: Node) -> _Monomial:
        if node.op in ("var", "const"):
            return (1.0, {node.value: 1.0}) if node.degree else (abs(node.value), {})
        args = [self._monomial(arg) for arg in node.args]
        (size, own), (other_size, other) = args[0], args[-1]
        if node.op == "mul":
            return size * other_size, {j: own.get(j, 0.0) + other.get(j, 0.0) for j in own | other}
        if node.op == "pow" and node.args[1].op == "const":
            power = node.args[1].value
            return float(np.float64(size) ** power), {j: e * power for j, e in own.items()}
        if node.op == "abs":
            return size, own
        if node.op == "sum":
            args = [(abs(c) * s, e) for c, (s, e) in zip(node.value[1], args, strict=True)]
            args.append((abs(node.value[0]), {}))
        if node.op in ("sum", "max", "min"):
            value, self._unknowns = (1.0, {self._unknowns: 1.0}), self._unknowns + 1
            self._add_balance([*args, value])
            return value
        if node.op not in ("log", "pow"):
            self._add_balance([args[0], (1.0, {})])
        return 1.0, {}

    def monomials(self) -> Monomials:
        row, factor, size, is_cost = (np.concatenate(part) for part in zip(*self._terms, strict=True))
        width, products = self._width, self._products
        is_demand = (factor == 0) & (size > 0) & ~is_cost
        size = np.abs(size) * np.append(np.ones(1 + width), [c for c, _ in products])[factor]
        ends = np.cumsum([0, 0, *[1] * width, *(len(e) for _, e in products)])
        columns = np.append(np.arange(width), np.array([j for _, e in products for j in e], dtype=np.intp))
        powers = np.append(np.ones(width), [p for _, e in products for p in e.values()])
        exponents = sp.csr_array((powers, columns, ends), shape=(len(ends) - 1, self._unknowns))
        exponents.eliminate_zeros()
        at = np.flatnonzero((size > 0) & (size < np.inf))
        return Monomials(row[at], np.log2(size[at]), exponents[factor[at]], is_cost[at], is_demand[at])
