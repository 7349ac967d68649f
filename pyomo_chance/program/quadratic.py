"""Hessians of quadratic functions."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import unit_vector
from .functions import Atoms, Functions, Terms
from .graph import Graph, Node, Tape
from .numeric import gradient


def hessian(function: Functions) -> sp.csr_array:
    """The Hessian of the sum of the rows, all of whose terms are quadratic."""
    n = function.width
    half = sp.csr_array((n, n))
    for terms in function.terms:
        paired = terms.atoms.is_pair[terms.atom]
        left, right = terms.atoms.pairs[terms.atom[paired]].T
        half = half + sp.csr_array((terms.weight[paired], (left, right)), shape=(n, n))
        for tape, entries, data in terms.by_atom():
            features = dict(zip(tape.features, data, strict=True))
            places = dict(zip(tape.variables, terms.columns_of(tape, len(entries)), strict=True))
            for weight, *factors in _products_in(tape.roots[0], terms.weight[entries], features):
                first, second = (_slopes(f, features, places, n) for f in factors)
                half = half + first.T @ sp.diags_array(weight) @ second
    return sp.csr_array(half + half.T)


def hessian_at(function: Functions, x: Floats, steps: Floats) -> sp.csr_array:
    """The Hessian of one row: exact if it is quadratic, else by central differences of its gradient."""
    if function.is_quadratic:
        return hessian(function)
    curved = replace(function, linear=sp.csr_array(function.linear.shape))
    columns, changes = np.unique(curved.jacobian(x).indices), []
    for j in columns:
        step = steps[j] * unit_vector(len(x), j)
        changes.append((curved.jacobian(x + step) - curved.jacobian(x - step)) / (2 * steps[j]))
    half = sp.eye_array(function.width, format="csc")[:, columns] @ sp.vstack(changes) / 2
    half.data[~np.isfinite(half.data)] = 0.0
    return sp.csr_array(half + half.T)


def _products_in(
    node: Node, weight: Floats, features: dict[Node, Any]
) -> Iterator[tuple[Floats, Node, Node]]:
    """The second-order part of `weight * node`, as weighted products of two affine nodes."""
    if node.degree < 2:
        return
    first, second = node.args[0], node.args[0 if node.op == "pow" else -1]
    if node.op == "sum":
        for arg, coefficient in zip(node.args, node.value[1], strict=True):
            yield from _products_in(arg, weight * coefficient, features)
    elif first.is_feature or second.is_feature:
        factor, other = (first, second) if first.is_feature else (second, first)
        yield from _products_in(other, weight * features[factor], features)
    else:
        yield weight, first, second


def _slopes(affine: Node, features: dict[Node, Any], places: dict[Node, Ints], n: int) -> sp.csr_array:
    """The gradient of an affine node, one row per entry."""
    tape = Tape([affine])
    origin = {v.value: 0.0 for v in tape.variables}
    columns = np.array([places[v] for v in tape.variables])
    size = columns.shape[1]
    data = [features[f] for f in tape.features]
    partials = [np.broadcast_to(p, size) for p in gradient(tape, origin, data)[1]]
    rows = np.tile(np.arange(size), len(columns))
    return sp.csr_array((np.concatenate(partials), (rows, columns.ravel())), shape=(size, n))


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, however its variables are scaled."""
    diagonal = matrix.diagonal()
    noise = tol.NOISE / 10 * np.abs(matrix.data).max(initial=0.0)
    if (diagonal < -noise).any():
        return False
    if not noise:
        return True
    scale = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, noise / tol.EIGENVALUE)))
    scaled = sp.csr_array(scale @ matrix @ scale)
    _, labels = sp.csgraph.connected_components(scaled, directed=False)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.flatnonzero(labels == label)
        eigenvalues = np.linalg.eigvalsh(scaled[block][:, block].toarray())
        if eigenvalues[0] < -tol.EIGENVALUE * max(1.0, eigenvalues[-1]):
            return False
    return True


def quadratic_form(matrix: Floats, columns: Ints, centre: Floats) -> Functions:
    """The one row `d' matrix d / 2`, where d is `x - centre` in the given columns."""
    i, j = np.triu_indices(len(columns))
    weights = np.where(i == j, 0.5, 1.0) * matrix[i, j]
    slope = np.zeros(len(centre))
    slope[columns] = -matrix @ centre[columns]
    entries = np.arange(len(i))
    terms = Terms(_products(tuple(columns.tolist())), 0 * entries, entries, weights)
    return replace(Functions.affine(slope, -slope @ centre / 2), terms=(terms,))


@lru_cache(maxsize=2)
def _products(columns: tuple[int, ...]) -> Atoms:
    graph = Graph()
    x = [graph.node("var", (), j) for j in columns]
    return Atoms([graph.product(a, b) for i, a in enumerate(x) for b in x[i:]])


def products_row(first: Ints, second: Ints, weights: Floats) -> Terms:
    """The terms `weights * x[first] * x[second]`, all in row 0."""
    entries = np.arange(len(weights))
    return Terms(
        _pairs(tuple(zip(first.tolist(), second.tolist(), strict=True))), 0 * entries, entries, weights
    )


@lru_cache(maxsize=256)
def _pairs(pairs: tuple[tuple[int, int], ...]) -> Atoms:
    graph = Graph()
    return Atoms([graph.product(*(graph.node("var", (), j) for j in pair)) for pair in pairs])
