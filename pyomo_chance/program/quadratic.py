"""Hessians of quadratic functions, a test for semidefiniteness, and builders of quadratic rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import unit_vector
from .atoms import Atoms, NonlinearTerms, single_row_terms
from .functions import Functions
from .graph import Graph, Node, Tape
from .numeric import gradient


def hessian(function: Functions) -> sp.csr_array:
    """Return the constant Hessian of the sum of the rows. All their nonlinear terms must be quadratic."""
    width = function.width
    # The second-order part of the function is `x @ half @ x`.
    half = sp.csr_array((width, width))
    for terms in function.nonlinear_terms:
        is_pair = terms.atoms.is_pair[terms.atom]
        left, right = terms.atoms.pairs[terms.atom[is_pair]].T
        half = half + sp.csr_array((terms.weight[is_pair], (left, right)), shape=(width, width))
        for tape, entries, data in terms.by_atom():
            features = dict(zip(tape.features, data, strict=True))
            columns = dict(zip(tape.variables, terms.columns_of(tape, len(entries)), strict=True))
            for weight, first, second in _affine_products(tape.roots[0], terms.weight[entries], features):
                first_gradients = _affine_gradients(first, features, columns, width)
                second_gradients = _affine_gradients(second, features, columns, width)
                half = half + first_gradients.T @ sp.diags_array(weight) @ second_gradients
    return sp.csr_array(half + half.T)


def _affine_products(
    node: Node, weight: Floats, features: dict[Node, Any]
) -> Iterator[tuple[Floats, Node, Node]]:
    """Yield triples (w, a, b) with affine a and b. The sum of `w * a * b` has the Hessian of `weight * node`.

    `weight` and each value of `features` have one number per entry of the atom.
    """
    if node.degree < 2:
        return
    if node.op == "sum":
        _, coefficients = node.value
        for arg, coefficient in zip(node.args, coefficients, strict=True):
            yield from _affine_products(arg, weight * coefficient, features)
        return
    first = node.args[0]
    second = first if node.op == "pow" else node.args[-1]
    if first.is_feature:
        yield from _affine_products(second, weight * features[first], features)
    elif second.is_feature:
        yield from _affine_products(first, weight * features[second], features)
    else:
        yield weight, first, second


def _affine_gradients(
    affine: Node, features: dict[Node, Any], variable_columns: dict[Node, Ints], width: int
) -> sp.csr_array:
    """Return the gradient of an affine node in each entry of its atom, with shape (entries, width)."""
    tape = Tape([affine])
    columns = np.array([variable_columns[node] for node in tape.variables])
    num_entries = columns.shape[1]
    origin = {node.value: 0.0 for node in tape.variables}
    _, partials = gradient(tape, origin, [features[node] for node in tape.features])
    values = np.concatenate([np.broadcast_to(partial, num_entries) for partial in partials])
    rows = np.tile(np.arange(num_entries), len(columns))
    return sp.csr_array((values, (rows, columns.ravel())), shape=(num_entries, width))


def hessian_at(function: Functions, x: Floats, steps: Floats) -> sp.csr_array:
    """Return the Hessian of one row at x: exact if it is quadratic, else by differences of its gradient.

    `steps` has the step of the central difference for each column. Entries that are not finite become zero.
    """
    if function.is_quadratic:
        return hessian(function)
    nonlinear = function.nonlinear_part()
    columns = np.unique(nonlinear.jacobian(x).indices)
    differences = []
    for column in columns:
        step = steps[column] * unit_vector(len(x), column)
        change = nonlinear.jacobian(x + step) - nonlinear.jacobian(x - step)
        differences.append(change / (2 * steps[column]))
    half = sp.eye_array(function.width, format="csc")[:, columns] @ sp.vstack(differences) / 2
    half.data[~np.isfinite(half.data)] = 0.0
    return sp.csr_array(half + half.T)


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, however its variables are scaled.

    The matrix is scaled to a unit diagonal, so that a large eigenvalue cannot hide a small negative one.
    Each independent diagonal block is then tested by its eigenvalues.
    """
    diagonal = matrix.diagonal()
    noise = tol.NOISE / 10 * np.abs(matrix.data).max(initial=0.0)
    if (diagonal < -noise).any():
        return False
    if not noise:
        return True
    scaling = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, noise / tol.EIGENVALUE)))
    scaled = sp.csr_array(scaling @ matrix @ scaling)
    _, labels = sp.csgraph.connected_components(scaled, directed=False)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.flatnonzero(labels == label)
        eigenvalues = np.linalg.eigvalsh(scaled[block][:, block].toarray())
        if eigenvalues[0] < -tol.EIGENVALUE * max(1.0, eigenvalues[-1]):
            return False
    return True


def quadratic_form(matrix: Floats, columns: Ints, centre: Floats) -> Functions:
    """Return the single row `d @ matrix @ d / 2` with `d = (x - centre)[columns]`, for a symmetric matrix."""
    i, j = np.triu_indices(len(columns))
    weights = np.where(i == j, 0.5, 1.0) * matrix[i, j]
    terms = single_row_terms(_upper_triangle_atoms(tuple(columns.tolist())), weights)
    slope = np.zeros(len(centre))
    slope[columns] = -matrix @ centre[columns]
    return replace(Functions.affine(slope, -slope @ centre / 2), nonlinear_terms=(terms,))


@lru_cache(maxsize=2)
def _upper_triangle_atoms(columns: tuple[int, ...]) -> Atoms:
    """Return all products of two of these variables, in the order of `np.triu_indices`."""
    graph = Graph()
    variables = [graph.node("var", value=column) for column in columns]
    products: list[Node] = []
    for position, left in enumerate(variables):
        products.extend(graph.product(left, right) for right in variables[position:])
    return Atoms(products)


def bilinear_terms(first: Ints, second: Ints, weights: Floats) -> NonlinearTerms:
    """Return the terms `weights[i] * x[first[i]] * x[second[i]]`, all in row 0."""
    pairs = tuple(zip(first.tolist(), second.tolist(), strict=True))
    return single_row_terms(_pair_atoms(pairs), weights)


@lru_cache(maxsize=256)
def _pair_atoms(pairs: tuple[tuple[int, int], ...]) -> Atoms:
    graph = Graph()
    return Atoms([graph.product(graph.node("var", value=i), graph.node("var", value=j)) for i, j in pairs])
