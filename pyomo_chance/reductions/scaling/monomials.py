"""A program as sums of monomials, from which the sizes of its variables can be estimated.

Only magnitudes matter here. Where a row binds, its largest terms are of comparable size, so `3 * x**2 <= 12`
suggests that x is about 2. Random data count with their typical sizes.

Nonlinear expressions that are not monomials give extra rows:

- A sum, `max` or `min` inside a nonlinear function gets a new *unknown* for its value, and a row of its own.
  So `(x + y)**2` is read as `u**2`, with a row whose terms are x, y and u.
- The argument of a function such as `exp` or `sin` should be near one, so it gets a row with the constant 1.
  The function's value counts as 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints
from ...core.arrays import stratified_indices
from ...program import Atoms, Functions, Program, Rows
from ...program.graph import Node

# Of a `Rows` with very many terms, only a sample of the rows is read. This is its number of terms.
BASE_TERM_BUDGET = 100_000

# The sample has this many more terms for each column.
TERM_BUDGET_PER_COLUMN = 20


@dataclass(frozen=True)
class Monomials:
    """Terms `coefficient * product of unknowns ** exponents`. The first unknowns are the program's columns.

    Attributes:
        row: The row of each term.
        log_coefficients: The binary logarithm of each term's absolute coefficient.
        exponents: A sparse matrix with shape (terms, unknowns).
        is_cost: Whether each term belongs to an objective or a risk measure, which is a row that never binds.
        is_demand: Whether each term is a *demand*: a constant of a constraint that is random, or whose sign
            keeps the row's variables away from zero. That is the 5 in `x >= 5`, but not in `x <= 5`.
    """

    row: Ints
    log_coefficients: Floats
    exponents: sp.csr_array
    is_cost: Bools
    is_demand: Bools


def monomials_of(program: Program, width: int) -> Monomials:
    """Read all rows of a program with `width` first-stage and recourse columns."""
    reader = _MonomialReader(width)
    core = program.core

    # Each row of the core is read as `g(x) <= 0`, from its upper bound if it has one.
    has_upper = np.isfinite(core.row_upper)
    row_bounds = np.where(has_upper, core.row_upper, core.row_lower)
    constants = (core.rows.constant - row_bounds) * np.where(has_upper, 1, -1)
    reader.add_functions(core.rows, np.nan_to_num(constants, posinf=0.0, neginf=0.0), is_cost=False)
    reader.add_functions(core.objective, np.zeros(1), is_cost=True)

    for mode in program.modes:
        reader.add_rows(mode.rows, program.table(mode.rows).feature_sizes)
    if program.recourse is not None:
        # Row 0 is skipped, because the risk measures have the recourse cost among their own terms.
        rows = program.recourse.stage.rows
        reader.add_rows(rows, program.table(rows).feature_sizes, first_row=1)
    for risk in program.risks:
        reader.add_rows(risk.rows, program.table(risk.rows).feature_sizes, risk_column=risk.column)
    return reader.monomials()


# An absolute coefficient, and the exponent of each unknown that appears.
_Monomial = tuple[float, dict[int, float]]


class _TermBlock(NamedTuple):
    """Some terms `coefficient * factor`, with one value per term in each array.

    The sign of a coefficient matters only for a constant, which is positive if it is a demand.
    """

    row: Ints
    factor: Ints
    coefficient: Floats
    is_cost: Bools


class _MonomialReader:
    """Collects the terms of a program's rows.

    Factor 0 is the constant 1, factor 1 + j is column j, and the monomials of nonlinear expressions follow
    in the order in which they are met.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._num_unknowns = width
        self._num_rows = 0
        self._blocks: list[_TermBlock] = []
        self._nonlinear_factors: list[_Monomial] = []
        self._monomial_by_node: dict[Node, _Monomial] = {}

    def add_functions(self, functions: Functions, constants: Floats, is_cost: bool) -> None:
        """Add deterministic rows, with `constants` in place of their own."""
        num_rows = len(functions)
        rows = [np.arange(num_rows), functions.entry_rows]
        factors = [np.zeros(num_rows, dtype=np.intp), 1 + functions.linear.indices]
        coefficients = [constants, functions.linear.data]
        for terms in functions.nonlinear_terms:
            rows.append(terms.row)
            factors.append(self._add_atoms(terms.atoms)[terms.atom])
            coefficients.append(terms.weight)
        self._add_block(
            num_rows, np.concatenate(rows), np.concatenate(factors), np.concatenate(coefficients), is_cost
        )

    def add_rows(
        self, rows: Rows, feature_sizes: Floats, first_row: int = 0, risk_column: int | None = None
    ) -> None:
        """Add rows with random data.

        Args:
            rows: The rows.
            feature_sizes: The typical size of each of their features.
            first_row: The rows before this one are skipped.
            risk_column: If given, the rows are the losses of a risk measure, and this column stands for it.
        """
        # This translates the factor numbers of `rows` into those of this reader.
        factor_numbers = [np.arange(1 + rows.width), self._add_atoms(rows.atoms)]
        for atoms, atom_features in zip(rows.mixed_atoms, rows.mixed_features, strict=True):
            sizes = feature_sizes[atom_features].tolist()
            for node, size in zip(atoms.tapes[0].features, sizes, strict=True):
                self._monomial_by_node[node] = (size, {})
            factor_numbers.append(self._add_atoms(atoms))

        terms = _sampled_terms(rows, first_row)
        row = rows.row[terms]
        factor = np.concatenate(factor_numbers)[rows.factor[terms]]
        coefficient = rows.coefficient[terms] * feature_sizes[rows.feature[terms]]
        # A random constant is a demand, whatever its sign.
        coefficient = np.where(rows.feature[terms] > 0, np.abs(coefficient), coefficient)
        if risk_column is not None:
            # The risk is about as large as its losses, so its column joins each of their rows.
            row = np.append(row, np.arange(len(rows)))
            factor = np.append(factor, np.full(len(rows), 1 + risk_column))
            coefficient = np.append(coefficient, np.ones(len(rows)))
        self._add_block(len(rows), row, factor, coefficient, is_cost=risk_column is not None)

    def monomials(self) -> Monomials:
        """Return all terms that have been added, except those of size zero or infinity."""
        row = np.concatenate([block.row for block in self._blocks])
        factor = np.concatenate([block.factor for block in self._blocks])
        coefficient = np.concatenate([block.coefficient for block in self._blocks])
        is_cost = np.concatenate([block.is_cost for block in self._blocks])
        is_demand = (factor == 0) & (coefficient > 0) & ~is_cost

        factor_sizes = np.append(np.ones(1 + self._width), [size for size, _ in self._nonlinear_factors])
        sizes = np.abs(coefficient) * factor_sizes[factor]
        kept = np.flatnonzero((sizes > 0) & (sizes < np.inf))
        exponents = self._exponents_by_factor()[factor[kept]]
        return Monomials(row[kept], np.log2(sizes[kept]), exponents, is_cost[kept], is_demand[kept])

    def _exponents_by_factor(self) -> sp.csr_array:
        """Return the sparse (factors, unknowns) matrix of exponents."""
        lengths = [0] + [1] * self._width
        unknowns: list[int] = []
        powers: list[float] = []
        for _, exponents in self._nonlinear_factors:
            lengths.append(len(exponents))
            unknowns.extend(exponents.keys())
            powers.extend(exponents.values())
        data = np.append(np.ones(self._width), powers)
        indices = np.append(np.arange(self._width), np.array(unknowns, dtype=np.intp))
        matrix = sp.csr_array((data, indices, np.cumsum([0, *lengths])), (len(lengths), self._num_unknowns))
        matrix.eliminate_zeros()
        return matrix

    def _add_block(self, num_rows: int, row: Ints, factor: Ints, coefficient: Floats, is_cost: bool) -> None:
        self._blocks.append(_TermBlock(self._num_rows + row, factor, coefficient, np.full(len(row), is_cost)))
        self._num_rows += num_rows

    def _add_atoms(self, atoms: Atoms) -> Ints:
        """Register each atom as a factor, and return the factors' numbers."""
        return self._add_factors([self._monomial(node) for node in atoms.nodes])

    def _add_factors(self, monomials: list[_Monomial]) -> Ints:
        first_number = 1 + self._width + len(self._nonlinear_factors)
        self._nonlinear_factors += monomials
        return first_number + np.arange(len(monomials))

    def _add_balance_row(self, monomials: list[_Monomial]) -> None:
        """Add a row which says that these monomials are of comparable size."""
        factor = self._add_factors(monomials)
        self._add_block(1, np.zeros_like(factor), factor, np.ones(len(monomials)), is_cost=False)

    def _monomial(self, node: Node) -> _Monomial:
        if node not in self._monomial_by_node:
            self._monomial_by_node[node] = self._read_node(node)
        return self._monomial_by_node[node]

    def _read_node(self, node: Node) -> _Monomial:
        """Return the monomial that has the size of an expression, and add the rows that this needs."""
        if node.op == "var":
            return 1.0, {node.value: 1.0}
        if node.op == "const":
            return abs(node.value), {}
        args = [self._monomial(arg) for arg in node.args]
        size, exponents = args[0]
        if node.op == "mul":
            other_size, other_exponents = args[-1]
            unknowns = exponents | other_exponents
            summed_exponents = {j: exponents.get(j, 0.0) + other_exponents.get(j, 0.0) for j in unknowns}
            return size * other_size, summed_exponents
        if node.op == "pow" and node.args[1].op == "const":
            power = node.args[1].value
            raised_exponents = {j: exponent * power for j, exponent in exponents.items()}
            return float(np.float64(size) ** power), raised_exponents
        if node.op == "abs":
            return size, exponents
        if node.op == "sum":
            offset, coefficients = node.value
            summands = []
            for coefficient, (arg_size, arg_exponents) in zip(coefficients, args, strict=True):
                summands.append((abs(coefficient) * arg_size, arg_exponents))
            return self._new_unknown([*summands, (abs(offset), {})])
        if node.op in ("max", "min"):
            return self._new_unknown(args)
        if node.op not in ("log", "pow"):
            self._add_balance_row([args[0], (1.0, {})])
        return 1.0, {}

    def _new_unknown(self, parts: list[_Monomial]) -> _Monomial:
        """Return a new unknown that is about as large as the largest of some monomials."""
        unknown = (1.0, {self._num_unknowns: 1.0})
        self._num_unknowns += 1
        self._add_balance_row([*parts, unknown])
        return unknown


def _sampled_terms(rows: Rows, first_row: int) -> Ints:
    """Return the terms of the rows from `first_row` on, or of a sample of those rows if there are many."""
    share = (BASE_TERM_BUDGET + TERM_BUDGET_PER_COLUMN * rows.width) / max(len(rows.row), 1)
    is_sampled = np.zeros(len(rows), dtype=bool)
    is_sampled[first_row + stratified_indices(len(rows) - first_row, int(share * len(rows)) + 1)] = True
    return np.flatnonzero(is_sampled[rows.row])
