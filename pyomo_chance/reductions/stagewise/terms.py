"""The constraints and the cost of a linear or quadratic program, flattened into one list of terms.

A term is a number times a *feature*, which is a function of the random data, times at most two variables. In
this form the program can be split into stages by sorting its terms.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal
from ...program import Expectation, Functions, Program, RiskMeasure, Rows
from ...program.graph import Algebra, Tape

# A monomial is a product of some columns and of some features, each as a sorted tuple of their numbers.
_Monomial = tuple[tuple[int, ...], tuple[int, ...]]
_Polynomial = dict[_Monomial, float]


@dataclass(frozen=True)
class TermList:
    """Terms `coefficient * feature * x[column] * x[second]`, as arrays with one entry for each.

    Attributes:
        row: The row that the term is part of. Row 0 is the cost.
        column: Its first variable, or -1 for none.
        second: Its second variable, or -1 for none.
        feature: Its number in `Features`.
        coefficient: Its constant factor.
        group: The terms of one expanded square or product have the same number, as they must stay in one
            stage. It is -1 for all others.
    """

    row: Ints
    column: Ints
    second: Ints
    feature: Ints
    coefficient: Floats
    group: Ints

    @staticmethod
    def linear(row: Ints, column: Ints, feature: Ints, coefficient: Floats) -> TermList:
        """Return terms without a second variable and without a group."""
        return TermList(row, column, np.full_like(row, -1), feature, coefficient, np.full_like(row, -1))

    @staticmethod
    def joined(parts: Sequence[TermList]) -> TermList:
        """Return the terms of all parts, in order."""
        return TermList(
            row=np.concatenate([part.row for part in parts]),
            column=np.concatenate([part.column for part in parts]),
            second=np.concatenate([part.second for part in parts]),
            feature=np.concatenate([part.feature for part in parts]),
            coefficient=np.concatenate([part.coefficient for part in parts]),
            group=np.concatenate([part.group for part in parts]),
        )

    def take(self, selection: Bools | Ints) -> TermList:
        """Return the terms that a mask or an array of positions selects."""
        return TermList(
            row=self.row[selection],
            column=self.column[selection],
            second=self.second[selection],
            feature=self.feature[selection],
            coefficient=self.coefficient[selection],
            group=self.group[selection],
        )


class Features:
    """One numbering for the features of several `Rows`, and for their products.

    Feature 0 is the number one. Then come the features of each source, and then the products.

    Attributes:
        sources: The `Rows` that the features come from.
        products: The number of each product, by the numbers of its factors.
    """

    def __init__(self, sources: Sequence[Rows]) -> None:
        self.sources = tuple(sources)
        self.products: dict[tuple[int, ...], int] = {}
        self._starts = np.cumsum([1, *(len(rows.feature_offsets) for rows in sources)])

    def numbers(self, source: int, features: Ints) -> Ints:
        """Translate the feature numbers of one source into this numbering."""
        return np.where(features > 0, features + self._starts[source], 0)

    def product_number(self, factors: tuple[int, ...]) -> int:
        """Return the number of a product of features, which is added if it is new."""
        if not factors:
            return 0
        if len(factors) == 1:
            return factors[0]
        return self.products.setdefault(factors, int(self._starts[-1]) + len(self.products))

    def values(self, program: Program) -> Floats:
        """Return the values in a program's scenarios, with the shape (features, scenarios)."""
        ones = np.ones((1, program.scenarios.size))
        plain = np.vstack([ones, *(program.table(rows).features(slice(None)) for rows in self.sources)])
        products = [plain[list(factors)].prod(axis=0) for factors in self.products]
        return np.vstack([plain, *products])


def _constant(value: float) -> _Polynomial:
    return {((), ()): value}


def _product(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    product: _Polynomial = defaultdict(float)
    for (left_columns, left_features), left_coefficient in left.items():
        for (right_columns, right_features), right_coefficient in right.items():
            columns = tuple(sorted(left_columns + right_columns))
            features = tuple(sorted(left_features + right_features))
            product[columns, features] += left_coefficient * right_coefficient
    return product


def _weighted_sum(constant: float, weights: Sequence[float], parts: Sequence[_Polynomial]) -> _Polynomial:
    total: _Polynomial = defaultdict(float, _constant(constant))
    for weight, part in zip(weights, parts, strict=True):
        for monomial, coefficient in part.items():
            total[monomial] += weight * coefficient
    return total


# The operations that expand an expression of degree two at most, in which every power is a square.
POLYNOMIAL_ALGEBRA: Algebra = {
    "const": _constant,
    "sum": _weighted_sum,
    "mul": _product,
    "pow": lambda base, _: _product(base, base),
}


class FlatProgram:
    """A program as one `TermList`. In the cost, each risk measure is replaced by the loss that it measures.

    Attributes:
        terms: The terms of the cost, which is row 0, and of the constraints, which are `<= 0` or `== 0`.
        is_equality: For each row, whether it is an equality.
        row_names: For each row, its description in messages.
        features: The numbering of the terms' features.
        measure: The risk measure by which each stage judges its future cost.

    Raises:
        Refusal: If a constraint is not linear, the cost is not linear or quadratic, or a risk measure cannot
            be split by stages.
    """

    def __init__(self, program: Program) -> None:
        _require_stagewise_risks(program)
        self.measure: RiskMeasure = program.risks[0].measure if program.risks else Expectation()
        self.is_equality = [False]
        self.row_names = [f"objective '{program.objective_name}'"]
        self._parts: list[TermList] = []
        self._num_groups = 0
        sources = [risk.rows for risk in program.risks] + [constraint.rows for constraint in program.robust]
        if program.recourse is not None:
            sources.append(program.recourse.stage.rows)
        self.features = Features(sources)

        self._add_first_stage(program)
        self._add_risks(program)
        self._add_random_constraints(program)
        terms = TermList.joined(self._parts)
        is_risk_column = np.isin(terms.column, np.flatnonzero(program.is_risk))
        self.terms = terms.take((terms.coefficient != 0) & ~is_risk_column)

    def _new_rows(self, is_equality: Bools, names: Sequence[str]) -> Ints:
        """Register constraints, and return their row numbers."""
        first = len(self.is_equality)
        self.is_equality += is_equality.tolist()
        self.row_names += [f"constraint '{name}'" for name in names]
        return np.arange(first, len(self.is_equality))

    def _add_first_stage(self, program: Program) -> None:
        """Add the constraints and the part of the objective that have no random data."""
        core = program.core
        names = program.row_names
        nonlinear = np.flatnonzero(core.rows.nonlinear_rows)
        if len(nonlinear):
            raise _not_linear(f"constraint '{names[nonlinear[0]]}'")

        is_equality = core.row_lower == core.row_upper
        inequalities, origins = core.inequalities(~is_equality)
        self._add_affine(inequalities, self._new_rows(is_equality[origins], [names[i] for i in origins]))

        origins = np.flatnonzero(is_equality)
        bodies = core.rows.take(origins)
        equalities = Functions(bodies.constant - core.row_upper[origins], bodies.linear)
        self._add_affine(equalities, self._new_rows(is_equality[origins], [names[i] for i in origins]))

        self._add_affine(core.objective, np.zeros(1, dtype=np.intp))
        for terms in core.objective.nonlinear_terms:
            for atom, weight in zip(terms.atom.tolist(), terms.weight.tolist(), strict=True):
                self._add_expanded(0, terms.atoms.tape(atom), [], _constant(weight))

    def _add_risks(self, program: Program) -> None:
        """Add the loss of each risk measure to the cost, with that measure's factor in the objective."""
        factors = program.core.objective.linear.toarray()[0]
        for source, risk in enumerate(program.risks):
            self._add_source(source, np.zeros(1, dtype=np.intp), float(factors[risk.column]))

    def _add_random_constraints(self, program: Program) -> None:
        """Add the constraints that must hold in every scenario, and then those of the recourse."""
        source = len(program.risks)
        for constraint in program.robust:
            rows = constraint.rows
            self._add_source(source, self._new_rows(np.zeros(len(rows), dtype=bool), rows.names))
            source += 1
        if program.recourse is not None:
            stage = program.recourse.stage
            row_numbers = self._new_rows(stage.is_equality[1:], stage.rows.names[1:])
            # The recourse cost is left out, as the losses of the risk measures include it.
            self._add_source(source, np.append(-1, row_numbers))

    def _add_affine(self, functions: Functions, row_numbers: Ints) -> None:
        """Add the linear and constant terms of functions without data to these rows."""
        entries = sp.coo_array(functions.linear)
        rows = np.append(row_numbers[entries.row], row_numbers)
        columns = np.append(entries.col, np.full_like(row_numbers, -1))
        coefficients = np.append(entries.data, functions.constant)
        self._parts.append(TermList.linear(rows, columns, np.zeros_like(rows), coefficients))

    def _add_source(self, source: int, row_numbers: Ints, weight: float = 1.0) -> None:
        """Add the terms of one of the features' sources to these rows. The row number -1 leaves a row out."""
        rows = self.features.sources[source]
        row = row_numbers[rows.row]
        feature = self.features.numbers(source, rows.feature)
        coefficient = weight * rows.coefficient
        # The factors of `Rows` are the number one, the variables, atoms without data, and atoms with data.
        is_linear = (row >= 0) & (rows.factor <= rows.width)
        column = rows.factor[is_linear] - 1
        self._parts.append(
            TermList.linear(row[is_linear], column, feature[is_linear], coefficient[is_linear])
        )

        for term in np.flatnonzero((row >= 0) & ~is_linear):
            mixed_atom = int(rows.factor[term]) - rows.first_mixed
            if mixed_atom >= 0:
                tape = rows.mixed_atoms[mixed_atom].tapes[0]
                tape_features = self.features.numbers(source, rows.mixed_features[mixed_atom]).tolist()
            else:
                tape = rows.atoms.tape(mixed_atom + len(rows.atoms.nodes))
                tape_features = []
            factor = _constant(float(coefficient[term]))
            if feature[term]:
                factor = {((), (int(feature[term]),)): float(coefficient[term])}
            self._add_expanded(int(row[term]), tape, tape_features, factor)

    def _add_expanded(self, row: int, tape: Tape, tape_features: list[int], factor: _Polynomial) -> None:
        """Multiply out `factor` times the expression of a tape, and add the terms to a row as one group."""
        max_degree = 2 if row == 0 else 1
        root = tape.roots[0]
        if root.degree > max_degree:
            raise _not_linear(self.row_names[row])
        variables = {variable.value: {((variable.value,), ()): 1.0} for variable in tape.variables}
        data = [{((), (number,)): 1.0} for number in tape_features]
        polynomial = _product(tape.run(POLYNOMIAL_ALGEBRA, variables, data)[root], factor)

        self._num_groups += 1
        table = []
        for columns, features in polynomial:
            padded = (*columns, -1, -1)
            table.append(
                (row, padded[0], padded[1], self.features.product_number(features), self._num_groups)
            )
        rows, first, second, feature, group = np.array(table).T
        self._parts.append(TermList(rows, first, second, feature, np.array(list(polynomial.values())), group))


def _not_linear(component: str) -> Refusal:
    return Refusal(f"needs linear constraints and a linear or quadratic cost, which {component} is not")


def _require_stagewise_risks(program: Program) -> None:
    """Raise a `Refusal` unless the risk measures are several expectations, or one that splits by stages.

    Each must be a linear term of the objective, and be used nowhere else.
    """
    is_plain_term = program.is_only_in_linear_cost
    for risk in program.risks:
        splits = risk.measure.splits_by_stage and len(risk.rows) == 1
        combines = risk.is_mean or len(program.risks) == 1
        if not is_plain_term[risk.column] or not splits or not combines:
            remedy = "Use expectation(...) or one nested_cvar(...), and only as a term of the objective."
            raise Refusal(f"cannot split the {risk.name} by stages", remedy)
