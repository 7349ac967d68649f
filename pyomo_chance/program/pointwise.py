"""Values and derivatives of rows in which each scenario has its own values of the recourse variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import indices_by_label
from .graph import Tape
from .numeric import evaluate, gradient
from .rows import Rows


@dataclass(frozen=True)
class _Atom:
    """A nonlinear factor of the rows.

    Attributes:
        tape: Its expression.
        features: The numbers of the features that the tape reads.
        terms: The positions of the terms that have this factor.
        columns: The column of each of `tape.variables`.
    """

    tape: Tape
    features: Ints
    terms: Ints
    columns: Ints


class Pointwise:
    """Evaluates rows `g(x, y, data)` for one first stage x, and a different y in each scenario.

    The rows are split as

        g = (constants and terms linear in x) + fixed_matrix @ y + (random coefficients) * y + atoms

    All arrays have the scenarios on their last axis, unless a method says otherwise: `features` is
    (features, scenarios), `y` is (recourse variables, scenarios) and `multipliers` is (rows, scenarios).

    Args:
        rows: The functions.
        num_first_stage: The number of first-stage columns. All later columns are recourse.

    Attributes:
        fixed_matrix: The coefficients of y that are the same in all scenarios, as a sparse matrix with
            shape (rows, recourse variables).
        random_terms: The positions of the terms that are linear in y and have a random coefficient.
    """

    def __init__(self, rows: Rows, num_first_stage: int) -> None:
        self.rows = rows
        self.num_first_stage = num_first_stage
        self.num_recourse = rows.width - num_first_stage
        factor = rows.factor

        # The first-stage terms are the constants, and the terms linear in x, which link the two stages.
        self._first_stage_terms = np.flatnonzero(factor <= num_first_stage)
        self._linking_terms = self._first_stage_terms[factor[self._first_stage_terms] > 0]
        self._sum_linking_by_column = _summation_matrix(factor[self._linking_terms] - 1, num_first_stage)

        is_linear_in_y = (factor > num_first_stage) & (factor <= rows.width)
        self.random_terms: Ints = np.flatnonzero(is_linear_in_y & (rows.feature > 0))
        self._sum_random_by_row = _summation_matrix(rows.row[self.random_terms], len(rows))
        fixed_terms = np.flatnonzero(is_linear_in_y & (rows.feature == 0))
        coordinates = (rows.row[fixed_terms], factor[fixed_terms] - 1 - num_first_stage)
        self.fixed_matrix = sp.csr_array(
            (rows.coefficient[fixed_terms], coordinates), shape=(len(rows), self.num_recourse)
        )

        nonlinear_terms = np.flatnonzero(factor > rows.width)
        self._atoms = [
            _atom_of(rows, nonlinear_terms[group]) for group in indices_by_label(factor[nonlinear_terms])
        ]

    @property
    def is_linear(self) -> bool:
        """Whether the rows are linear in the recourse variables."""
        return all(atom.columns.max() < self.num_first_stage for atom in self._atoms)

    def coefficients(self, features: Floats, terms: Ints) -> Floats:
        """Return `coefficient * feature` for some terms, with shape (terms, scenarios)."""
        return self.rows.coefficient[terms, None] * features[self.rows.feature[terms]]

    def first_stage_values(self, features: Floats, x: Floats) -> Floats:
        """Return the sum of the constants and of the terms linear in x, with shape (rows, scenarios)."""
        rows = self.rows
        terms = self._first_stage_terms
        weights = rows.coefficient[terms] * np.append(1.0, x[: self.num_first_stage])[rows.factor[terms]]
        coordinates = (rows.row[terms], rows.feature[terms])
        by_feature = sp.csr_array((weights, coordinates), shape=(len(rows), len(features)))
        return np.asarray(by_feature @ features)

    def values(self, features: Floats, x: Floats, y: Floats, x_part: Floats | None = None) -> Floats:
        """Return the values of the rows, with shape (rows, scenarios).

        A caller that tries many y for one x can compute `first_stage_values` once, and pass it as `x_part`.
        """
        if x_part is None:
            values = self.first_stage_values(features, x) + self.fixed_matrix @ y
        else:
            values = x_part + self.fixed_matrix @ y
        if len(self.random_terms):
            variables = self.rows.factor[self.random_terms] - 1 - self.num_first_stage
            values += self._sum_random_by_row @ (
                self.coefficients(features, self.random_terms) * y[variables]
            )
        with np.errstate(all="ignore"):
            for atom in self._atoms:
                value = self._atom_value(atom, features, x, y)
                values[self.rows.row[atom.terms]] += self._atom_coefficients(atom, features) * value
        return np.asarray(values)

    def term_values(self, features: Floats, x: Floats, y: Floats, terms: Ints) -> Floats:
        """Return the values of some single terms, with shape (terms, scenarios)."""
        factor = self.rows.factor[terms]
        # The factors with y or with an atom start as the constant 1, and are overwritten below.
        first_stage_factor = np.where(factor <= self.num_first_stage, factor, 0)
        one_and_x = np.append(1.0, x[: self.num_first_stage])
        factor_values = np.outer(one_and_x[first_stage_factor], np.ones(y.shape[1]))
        is_linear_in_y = (factor > self.num_first_stage) & (factor <= self.rows.width)
        factor_values[is_linear_in_y] = y[factor[is_linear_in_y] - 1 - self.num_first_stage]
        for atom in self._atoms:
            has_atom = factor == self.rows.factor[atom.terms[0]]
            if has_atom.any():
                factor_values[has_atom] = self._atom_value(atom, features, x, y)
        return np.asarray(self.coefficients(features, terms) * factor_values)

    def incidence(self) -> tuple[Ints, Ints]:
        """Return the arrays (terms, columns), with one entry for each variable of each term."""
        factor = self.rows.factor
        linear_terms = np.flatnonzero((factor > 0) & (factor <= self.rows.width))
        terms: list[Ints] = [linear_terms]
        columns: list[Ints] = [factor[linear_terms] - 1]
        for atom in self._atoms:
            terms.append(np.repeat(atom.terms, len(atom.columns)))
            columns.append(np.tile(atom.columns, len(atom.terms)))
        return np.concatenate(terms), np.concatenate(columns)

    def first_stage_gradients(self, features: Floats, x: Floats, y: Floats, multipliers: Floats) -> Floats:
        """Return each scenario's gradient in x of `multipliers @ rows`, with shape (len(x), scenarios)."""
        linking = self._linking_terms
        weighted = self.coefficients(features, linking) * multipliers[self.rows.row[linking]]
        slopes = np.asarray(self._sum_linking_by_column @ weighted)
        for atom in self._atoms:
            if atom.columns.min() >= self.num_first_stage:
                continue
            atom_multipliers = multipliers[self.rows.row[atom.terms]]
            weight = (self._atom_coefficients(atom, features) * atom_multipliers).sum(axis=0)
            _, partials = gradient(atom.tape, self._tape_inputs(atom, x, y), features[atom.features])
            for column, partial in zip(atom.columns, partials, strict=True):
                if column < self.num_first_stage:
                    slopes[column] += weight * partial
        return slopes

    def recourse_derivatives(
        self, features: Floats, x: Floats, y: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """Return each scenario's dense Jacobian in y, and its Hessian in y of `multipliers @ rows`.

        The Hessian comes from forward differences of exact gradients. Its error affects how fast a Newton
        method converges, but not the point that it converges to.

        Returns:
            The Jacobians, with shape (scenarios, rows, recourse variables), and the Hessians, with shape
            (scenarios, recourse variables, recourse variables).
        """
        num_scenarios = y.shape[1]
        jacobian = np.repeat(self.fixed_matrix.toarray()[None], num_scenarios, axis=0)
        hessian = np.zeros((num_scenarios, self.num_recourse, self.num_recourse))
        random_coefficients = self.coefficients(features, self.random_terms)
        for term, values in zip(self.random_terms, random_coefficients, strict=True):
            jacobian[:, self.rows.row[term], self.rows.factor[term] - 1 - self.num_first_stage] += values

        for atom in self._atoms:
            if atom.columns.max() < self.num_first_stage:
                continue
            inputs = self._tape_inputs(atom, x, y)
            data = features[atom.features]
            rows = self.rows.row[atom.terms]
            coefficients = self._atom_coefficients(atom, features)
            _, partials = gradient(atom.tape, inputs, data)
            weight = (coefficients * multipliers[rows]).sum(axis=0)
            # Each recourse variable of the atom, as (position in the tape, position in y).
            variables = [
                (slot, column - self.num_first_stage)
                for slot, column in enumerate(atom.columns)
                if column >= self.num_first_stage
            ]
            for slot, j in variables:
                jacobian[:, rows, j] += (coefficients * partials[slot]).T
                step = tol.FINITE_DIFFERENCE_STEP / 10 * (np.abs(y[j]) + tol.SMALL_VALUE / 10)
                shifted_inputs = {**inputs, j + self.num_first_stage: y[j] + step}
                _, shifted_partials = gradient(atom.tape, shifted_inputs, data)
                for other_slot, k in variables:
                    hessian[:, j, k] += weight * (shifted_partials[other_slot] - partials[other_slot]) / step
        return jacobian, hessian

    def _atom_coefficients(self, atom: _Atom, features: Floats) -> Floats:
        """Return the coefficients of an atom's terms, with shape (terms, scenarios).

        Of several terms in one row, the last gets their sum and the others zero. The reason is that
        `values[rows] += ...` keeps only the last update of a repeated row.
        """
        coefficients = self.coefficients(features, atom.terms)
        rows = self.rows.row[atom.terms]
        for position in np.flatnonzero(rows[1:] == rows[:-1]):
            coefficients[position + 1] += coefficients[position]
            coefficients[position] = 0.0
        return coefficients

    def _atom_value(self, atom: _Atom, features: Floats, x: Floats, y: Floats) -> Any:
        return evaluate(atom.tape, self._tape_inputs(atom, x, y), features[atom.features])[0]

    def _tape_inputs(self, atom: _Atom, x: Floats, y: Floats) -> dict[int, Any]:
        """Return an atom's variables by column: a number from x, or an array over the scenarios from y."""
        inputs = {}
        for column in atom.columns.tolist():
            if column < self.num_first_stage:
                inputs[column] = x[column]
            else:
                inputs[column] = y[column - self.num_first_stage]
        return inputs


def _atom_of(rows: Rows, terms: Ints) -> _Atom:
    """Describe the nonlinear factor that some terms share."""
    factor = int(rows.factor[terms[0]])
    if factor >= rows.first_mixed:
        tape = rows.mixed_atoms[factor - rows.first_mixed].tapes[0]
        features = rows.mixed_features[factor - rows.first_mixed]
    else:
        tape = rows.atoms.tape(factor - 1 - rows.width)
        features = terms[:0]
    return _Atom(tape, features, terms, columns=np.array([node.value for node in tape.variables]))


def _summation_matrix(labels: Ints, num_labels: int) -> sp.csr_array:
    """Return the 0-1 matrix S for which `S @ values` sums the rows of `values` by label."""
    size = len(labels)
    return sp.csr_array((np.ones(size), (labels, np.arange(size))), shape=(num_labels, size))
