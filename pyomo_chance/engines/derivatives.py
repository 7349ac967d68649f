"""A problem's functions and their exact derivatives, as CasADi functions for Ipopt.

The objective and the rows have the form `constant + linear @ x + weights @ h(x)`, where h are the nonlinear
atoms. Only the distinct atoms are differentiated symbolically, and all else is a product with constant
matrices, however many rows there are.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..program import Functions, NonlinearTerms, Problem
from ..program.graph import Algebra
from ..program.numeric import ARITHMETIC, SMOOTH_FUNCTIONS
from .interface import import_engine_package

# How to get CasADi, which both interfaces to Ipopt need.
CASADI_REMEDY = "Run `pip install casadi`."

# A symbolic or numeric matrix of CasADi, which is imported only on first use.
CasadiMatrix = Any


def _casadi() -> Any:
    return import_engine_package("ipopt", "casadi", CASADI_REMEDY)


class Derivatives:
    """The CasADi functions that Ipopt calls, under the names that `nlpsol` knows them by.

    Args:
        units: The functions' argument is x divided by these. They also take an empty parameter.

    Attributes:
        nlp: The symbolic variables "x", objective "f" and rows "g".
        grad_f: Gives the objective and its gradient.
        jac_g: Gives the rows and their Jacobian.
        hess_lag: Gives the upper triangle of the Hessian of `sigma * objective + duals @ rows`.
    """

    def __init__(self, problem: Problem, units: Floats) -> None:
        ca = _casadi()
        scaled_x = ca.MX.sym("x", problem.width)
        parameters = ca.MX.sym("p", 0)
        sigma = ca.MX.sym("sigma")
        duals = ca.MX.sym("duals", len(problem.rows))
        x = scaled_x * ca.DM(units)

        # The first of these functions is the objective.
        functions = Functions.stack([problem.objective, problem.rows])
        gradient = _constant_matrix(functions.linear[:1])
        jacobian = _constant_matrix(functions.linear[1:])
        objective = functions.constant[0] + gradient @ x
        rows = ca.DM(functions.constant[1:]) + jacobian @ x
        hessian = ca.MX(problem.width, problem.width)
        for terms, atoms in _atom_groups(functions, x):
            shape = (len(functions), atoms.values.numel())
            weights = sp.csr_array((terms.weight, (terms.row, atoms.position)), shape=shape)
            objective_weights = _constant_matrix(weights[:1])
            row_weights = _constant_matrix(weights[1:])
            objective = objective + objective_weights @ atoms.values
            rows = rows + row_weights @ atoms.values
            gradient = gradient + objective_weights @ atoms.jacobian
            jacobian = jacobian + row_weights @ atoms.jacobian
            hessian += atoms.hessian(ca.densify(objective_weights.T * sigma + row_weights.T @ duals))

        objective = ca.densify(objective)
        rows = ca.densify(rows)
        inputs = [scaled_x, parameters]
        chain_rule = ca.diag(ca.DM(units))
        self.nlp = {"x": scaled_x, "f": objective, "g": rows}
        self.grad_f = ca.Function("grad_f", inputs, [objective, ca.densify((gradient @ chain_rule).T)])
        self.jac_g = ca.Function("jac_g", inputs, [rows, jacobian @ chain_rule])
        self.hess_lag = ca.Function("hess_lag", [*inputs, sigma, duals], [chain_rule @ hessian @ chain_rule])


class _AtomGroup(Protocol):
    """Nonlinear atoms that are differentiated in the same way.

    Attributes:
        values: The atoms as a symbolic column.
        jacobian: Their derivatives, with one row for each atom and one column for each variable.
        position: For each of the group's terms, the row of its atom in `values`.
    """

    values: CasadiMatrix
    jacobian: CasadiMatrix
    position: Ints

    def hessian(self, weights: CasadiMatrix) -> CasadiMatrix:
        """The upper triangle of the Hessian of `weights @ values`."""


def _atom_groups(functions: Functions, x: CasadiMatrix) -> Iterator[tuple[NonlinearTerms, _AtomGroup]]:
    """Split the nonlinear terms by the kind of their atoms, and give each part with its atoms."""
    for terms in functions.nonlinear_terms:
        if terms.data is not None:
            yield terms, _MappedAtom(terms, terms.data, x)
            continue
        is_product = terms.atoms.is_pair[terms.atom]
        if is_product.any():
            products = terms.select(is_product)
            yield products, _Products(products, x)
        if not is_product.all():
            others = terms.select(~is_product)
            yield others, _SharedAtoms(others, x)


class _Products:
    """Products of two variables, whose derivatives are written out directly.

    Symbolic differentiation of a dense quadratic would take cubic time.
    """

    def __init__(self, terms: NonlinearTerms, x: CasadiMatrix) -> None:
        used_atoms, position = np.unique(terms.atom, return_inverse=True)
        self.position: Ints = position
        self._pairs = terms.atoms.pairs[used_atoms].T  # The two variables of each product, shape (2, atoms).
        self._num_variables = x.numel()
        left = x[self._pairs[0].tolist(), 0]
        right = x[self._pairs[1].tolist(), 0]
        self.values = left * right
        self.jacobian = _from_triplets(
            _casadi().vertcat(right, left),
            rows=np.tile(np.arange(len(used_atoms)), 2),
            columns=self._pairs.ravel(),
            shape=(len(used_atoms), self._num_variables),
        )

    def hessian(self, weights: CasadiMatrix) -> CasadiMatrix:
        rows, columns = np.sort(self._pairs, axis=0)
        second_derivatives = np.where(rows == columns, 2.0, 1.0)
        values = weights * _casadi().DM(second_derivatives)
        return _from_triplets(values, rows, columns, (self._num_variables, self._num_variables))


class _SharedAtoms:
    """Other atoms without data. Each is written once, however many rows use it."""

    def __init__(self, terms: NonlinearTerms, x: CasadiMatrix) -> None:
        ca = _casadi()
        atoms = terms.atoms
        used_atoms, position = np.unique(terms.atom, return_inverse=True)
        self.position: Ints = position
        variables = ca.SX.sym("x", x.numel())
        scalars = ca.vertsplit(variables)
        operations = _algebra()
        values = ca.vertcat(*(atoms.tapes[i].run(operations, scalars)[atoms.nodes[i]] for i in used_atoms))
        self.values = ca.Function("h", [variables], [values])(x)
        self.jacobian = ca.Function("slopes", [variables], [ca.jacobian(values, variables)])(x)

        weights = ca.SX.sym("w", len(used_atoms))
        hessian, _ = ca.hessian(ca.dot(weights, values), variables)
        self._hessian = ca.Function("curvatures", [variables, weights], [ca.triu(hessian)])
        self._x = x

    def hessian(self, weights: CasadiMatrix) -> CasadiMatrix:
        return self._hessian(self._x, weights)


class _MappedAtom:
    """One atom with different data in each of many terms. It is differentiated once, and mapped over them."""

    def __init__(self, terms: NonlinearTerms, data: Floats, x: CasadiMatrix) -> None:
        ca = _casadi()
        tape = terms.atoms.tapes[0]
        num_terms = len(terms.row)
        variables = ca.SX.sym("v", len(tape.variables))
        datum = ca.SX.sym("d", len(data))
        weight = ca.SX.sym("w")
        symbols = {node.value: variables[i] for i, node in enumerate(tape.variables)}
        value = tape.run(_algebra(), symbols, [datum[i] for i in range(len(data))])[tape.roots[0]]
        hessian, gradient = ca.hessian(value, variables)

        self._num_variables = x.numel()
        self._terms_share_variables = terms.columns is None
        # The atom's variables in x. There is one column for all terms if they share them, else one for each.
        self._columns = terms.columns_of(tape, 1)
        arguments = ca.reshape(x[self._columns.T.ravel().tolist()], self._columns.shape)
        self._inputs = [arguments, ca.DM(data)]

        upper_triangle = ca.triu(hessian)
        self._hessian_pattern = np.array(upper_triangle.sparsity().get_triplet(), dtype=np.intp)
        weighted_entries = weight * ca.vertcat(*upper_triangle.nonzeros())
        self._hessian_entries = ca.Function("hessian", [variables, datum, weight], [weighted_entries])

        self.position: Ints = np.arange(num_terms)
        self.values = ca.Function("h", [variables, datum], [value]).map(num_terms)(*self._inputs).T
        gradients = ca.Function("slopes", [variables, datum], [ca.densify(gradient)]).map(num_terms)
        self.jacobian = _from_triplets(
            gradients(*self._inputs),
            rows=np.repeat(self.position, variables.numel()),
            columns=terms.columns_of(tape, num_terms).T.ravel(),
            shape=(num_terms, self._num_variables),
        )

    def hessian(self, weights: CasadiMatrix) -> CasadiMatrix:
        """The weighted sum of the terms' Hessians, as an upper triangle."""
        # With shared variables, the first input is not repeated, and the map itself sums the first output.
        reduced = [0] if self._terms_share_variables else []
        mapped = self._hessian_entries.map("all", "serial", len(self.position), reduced, reduced)
        first = self._columns[self._hessian_pattern[0]].T.ravel()
        second = self._columns[self._hessian_pattern[1]].T.ravel()
        return _from_triplets(
            mapped(*self._inputs, weights.T),
            rows=np.minimum(first, second),
            columns=np.maximum(first, second),
            shape=(self._num_variables, self._num_variables),
        )


def _from_triplets(values: CasadiMatrix, rows: Ints, columns: Ints, shape: tuple[int, int]) -> CasadiMatrix:
    """A sparse symbolic matrix with these entries. Entries in the same place are summed."""
    ca = _casadi()
    num_rows, num_columns = shape
    places, place_of_entry = np.unique(columns.astype(np.int64) * num_rows + rows, return_inverse=True)
    column_starts = np.searchsorted(places // num_rows, np.arange(num_columns + 1))
    pattern = ca.Sparsity(num_rows, num_columns, column_starts.tolist(), (places % num_rows).tolist())
    # This matrix of ones adds each entry to its place.
    num_entries = len(place_of_entry)
    summation = ca.Sparsity(len(places), num_entries, list(range(num_entries + 1)), place_of_entry.tolist())
    return ca.MX(pattern, ca.densify(ca.DM(summation, 1.0) @ ca.vec(values)))


def _constant_matrix(matrix: sp.csr_array) -> CasadiMatrix:
    """A SciPy matrix as a sparse CasADi one."""
    ca = _casadi()
    by_columns = sp.csc_array(matrix)
    by_columns.sum_duplicates()
    pattern = ca.Sparsity(*by_columns.shape, by_columns.indptr.tolist(), by_columns.indices.tolist())
    return ca.DM(pattern, by_columns.data.tolist())


def _algebra() -> Algebra:
    """The operations of an expression graph, on CasADi scalars."""
    ca = _casadi()

    def weighted_sum(offset: float, coefficients: Sequence[float], operands: Sequence[Any]) -> Any:
        if len(operands) > 4:
            return offset + ca.horzcat(*operands) @ ca.DM(coefficients)
        return ARITHMETIC["sum"](offset, coefficients, operands)

    smooth = {name: getattr(ca, name) for name in SMOOTH_FUNCTIONS}
    return {**ARITHMETIC, **smooth, "sum": weighted_sum, "abs": ca.fabs, "max": ca.fmax, "min": ca.fmin}
