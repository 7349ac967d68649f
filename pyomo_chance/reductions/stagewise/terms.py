"""All rows and the cost of a linear or quadratic program, as one list of terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal
from ...program import Expectation, Functions, Program, RiskMeasure, Rows
from ...program.graph import Algebra, Tape

_Monomial = tuple[tuple[int, ...], tuple[int, ...]]
_Polynomial = dict[_Monomial, float]
"""A coefficient for each product of some columns and some features."""


@dataclass(frozen=True)
class TermList:
    """`coefficient * feature * x[column] * x[second]`, where a column of -1 stands for the number one.

    Attributes:
        row: Row 0 is the cost.
        group: The terms of one square or product have the same number, as they must stay together.
    """

    row: Ints
    column: Ints
    second: Ints
    feature: Ints
    coefficient: Floats
    group: Ints

    @staticmethod
    def linear(row: Ints, column: Ints, feature: Ints, coefficient: Floats) -> TermList:
        return TermList(row, column, 0 * row - 1, feature, coefficient, 0 * row - 1)

    @staticmethod
    def joined(parts: Sequence[TermList]) -> TermList:
        return TermList(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(TermList))
        )

    def take(self, at: Bools | Ints) -> TermList:
        return TermList(*(getattr(self, f.name)[at] for f in fields(TermList)))


class Features:
    """Feature 0 is the number one. Then come those of each of the `sources`, and then `products` of these."""

    def __init__(self, sources: Sequence[Rows]) -> None:
        self.sources, self.products = tuple(sources), dict[tuple[int, ...], int]()
        self.starts = np.cumsum([1, *(len(rows.offsets) for rows in sources)])

    def of(self, source: int, features: Ints) -> Ints:
        return np.where(features > 0, features + self.starts[source], 0)

    def product(self, factors: tuple[int, ...]) -> int:
        if len(factors) < 2:
            return sum(factors)
        return self.products.setdefault(factors, int(self.starts[-1]) + len(self.products))

    def values(self, program: Program) -> Floats:
        """A row for each feature, and a column for each of the program's scenarios."""
        ones = np.ones((1, program.scenarios.size))
        plain = np.vstack([ones, *(program.table(rows).features(slice(None)) for rows in self.sources)])
        return np.vstack([plain, *(plain[list(factors)].prod(axis=0) for factors in self.products)])


def _product(a: _Polynomial, b: _Polynomial) -> _Polynomial:
    found: _Polynomial = defaultdict(float)
    for (x, f), c in a.items():
        for (y, g), d in b.items():
            found[tuple(sorted(x + y)), tuple(sorted(f + g))] += c * d
    return found


def _sum(constant: float, weights: Sequence[float], parts: Sequence[_Polynomial]) -> _Polynomial:
    found: _Polynomial = defaultdict(float, {((), ()): constant})
    for weight, part in zip(weights, parts, strict=True):
        for monomial, coefficient in part.items():
            found[monomial] += weight * coefficient
    return found


_ALGEBRA: Algebra = {
    "const": lambda value: {((), ()): value},
    "sum": _sum,
    "mul": _product,
    "pow": lambda base, _: _product(base, base),
}


class Flattened:
    """A program's `terms`, with its risk measures written out in the cost.

    Attributes:
        equal, names: For each row.
        measure: How the stages judge their future.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._parts, self._groups = program, list[TermList](), 0
        self.equal, self.names = [False], [f"objective '{program.objective_name}'"]
        weights, self.measure = _risk_weights(program)
        stages = [] if program.recourse is None else [program.recourse.stage]
        self.features = Features(
            [*(r.rows for r in program.risks), *(c.rows for c in program.robust), *(s.rows for s in stages)]
        )
        self._add_core()
        for source, rows in enumerate(self.features.sources):
            if source < len(weights):
                self._add(source, rows, np.zeros(1, dtype=np.intp), weights[source])
            else:
                is_stage = source == len(weights) + len(program.robust)
                equal = stages[0].equal[1:] if is_stage else np.zeros(len(rows), dtype=bool)
                numbers = self._new_rows(equal, rows.names[is_stage:])
                self._add(source, rows, np.append(-1, numbers) if is_stage else numbers, 1.0)
        terms = TermList.joined(self._parts)
        self.terms = terms.take(
            (terms.coefficient != 0) & ~np.isin(terms.column, np.flatnonzero(program.is_risk))
        )

    def _new_rows(self, equal: Bools, names: Sequence[str]) -> Ints:
        self.equal += equal.tolist()
        self.names += [f"constraint '{name}'" for name in names]
        return np.arange(len(self.equal) - len(equal), len(self.equal))

    def _add_core(self) -> None:
        core, names = self._program.core, self._program.row_names
        for row in np.flatnonzero(core.rows.nonlinear_rows):
            raise _not_linear(f"constraint '{names[row]}'")
        equal = core.row_lower == core.row_upper
        sides, origins = core.sides(~equal)
        equations, at = core.rows.take(np.flatnonzero(equal)), np.flatnonzero(equal)
        self._add_affine(sides, self._new_rows(equal[origins], [names[i] for i in origins]))
        shifted = Functions(equations.constant - core.row_upper[at], equations.linear)
        self._add_affine(shifted, self._new_rows(equal[at], [names[i] for i in at]))
        self._add_affine(core.objective, np.zeros(1, dtype=np.intp))
        for terms in core.objective.terms:
            for atom, weight in zip(terms.atom.tolist(), terms.weight.tolist(), strict=True):
                self._add_atom(0, terms.atoms.tape(atom), [], {((), ()): weight})

    def _add_affine(self, functions: Functions, numbers: Ints) -> None:
        entries = sp.coo_array(functions.linear)
        row, column = np.append(numbers[entries.row], numbers), np.append(entries.col, 0 * numbers - 1)
        self._parts.append(TermList.linear(row, column, 0 * row, np.append(entries.data, functions.constant)))

    def _add(self, source: int, rows: Rows, numbers: Ints, weight: float) -> None:
        """Rows with the number -1 are left out."""
        row, feature, coefficient = (
            numbers[rows.row],
            self.features.of(source, rows.feature),
            weight * rows.coefficient,
        )
        at = (row >= 0) & (rows.factor <= rows.width)
        self._parts.append(TermList.linear(row[at], rows.factor[at] - 1, feature[at], coefficient[at]))
        for term in np.flatnonzero((row >= 0) & ~at):
            k = int(rows.factor[term]) - rows.first_mixed
            tape = rows.mixed[k].tapes[0] if k >= 0 else rows.atoms.tape(k + len(rows.atoms.nodes))
            leaves = self.features.of(source, rows.leaves[k]).tolist() if k >= 0 else []
            factor = ((), (int(feature[term]),) if feature[term] else ())
            self._add_atom(int(row[term]), tape, leaves, {factor: float(coefficient[term])})

    def _add_atom(self, row: int, tape: Tape, leaves: list[int], factor: _Polynomial) -> None:
        if tape.roots[0].degree > (1 if row else 2):
            raise _not_linear(self.names[row])
        columns = {v.value: {((v.value,), ()): 1.0} for v in tape.variables}
        atom = tape.run(_ALGEBRA, columns, [{((), (leaf,)): 1.0} for leaf in leaves])[tape.roots[0]]
        expanded, self._groups = _product(atom, factor), self._groups + 1
        numbers = np.array(
            [(row, *(*x, -1, -1)[:2], self.features.product(f), self._groups) for x, f in expanded]
        ).T
        rows, first, second, features, groups = numbers
        self._parts.append(TermList(rows, first, second, features, np.array(list(expanded.values())), groups))


def _not_linear(what: str) -> Refusal:
    return Refusal(f"needs linear rows and a linear or quadratic cost, which {what} is not")


def _risk_weights(program: Program) -> tuple[list[float], RiskMeasure]:
    """The factor of each risk measure in the cost. There may be several expectations, or one nested CVaR."""
    core, slopes = program.core, program.core.objective.linear.toarray()[0]
    tied = core.rows.uses() | core.curved_columns
    for rows in program.random_rows:
        tied[(used := rows.variables())[used < core.width]] = True
    for risk in program.risks:
        splits = risk.measure.splits_by_stage and len(risk.rows) == 1
        if tied[risk.column] or not splits or not (risk.is_mean or len(program.risks) == 1):
            remedy = "Use expectation(...) or one nested_cvar(...), and only as a term of the objective."
            raise Refusal(f"cannot split the {risk.name} by stages", remedy)
    return [float(slopes[risk.column]) for risk in program.risks], next(
        (r.measure for r in program.risks), Expectation()
    )
