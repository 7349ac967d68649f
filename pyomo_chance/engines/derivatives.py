"""A problem's functions and their exact derivatives, in CasADi."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..program import Functions, Problem, Terms
from ..program.graph import Algebra
from ..program.numeric import ARITHMETIC, SMOOTH_FUNCTIONS
from .interface import import_engine_package

CASADI_REMEDY = "Run `pip install casadi`."


def _casadi() -> Any:
    return import_engine_package("ipopt", "casadi", CASADI_REMEDY)


class Derivatives:
    """The CasADi functions that Ipopt calls, under the names `nlpsol` knows them by.

    Only the distinct nonlinear atoms h(x) are differentiated symbolically. All else is
    `linear @ x + weights @ h(x)` with constant matrices, however many rows there are.
    """

    def __init__(self, problem: Problem, units: Floats) -> None:
        """The functions' argument is x divided by `units`."""
        ca = _casadi()
        both = Functions.stack([problem.objective, problem.rows])
        scaled, none = ca.MX.sym("x", problem.width), ca.MX.sym("p", 0)
        x, stretch = scaled * ca.DM(units), ca.diag(ca.DM(units))
        sigma, duals = ca.MX.sym("sigma"), ca.MX.sym("duals", len(problem.rows))
        slope, jacobian = _matrix(both.linear[:1]), _matrix(both.linear[1:])
        f, g = both.constant[0] + slope @ x, ca.DM(both.constant[1:]) + jacobian @ x
        hessian = ca.MX(problem.width, problem.width)
        for terms, atoms in (part for own in both.terms for part in _by_kind(own, x)):
            shape = (len(both), atoms.values.numel())
            weights = sp.csr_array((terms.weight, (terms.row, atoms.position)), shape=shape)
            u, w = _matrix(weights[:1]), _matrix(weights[1:])
            f, g = f + u @ atoms.values, g + w @ atoms.values
            slope, jacobian = slope + u @ atoms.slopes, jacobian + w @ atoms.slopes
            hessian += atoms.curvature(ca.densify(u.T * sigma + w.T @ duals))
        self.nlp = {"x": scaled, "f": ca.densify(f), "g": ca.densify(g)}
        self.grad_f = ca.Function("grad_f", [scaled, none], [self.nlp["f"], ca.densify((slope @ stretch).T)])
        self.jac_g = ca.Function("jac_g", [scaled, none], [self.nlp["g"], jacobian @ stretch])
        self.hess_lag = ca.Function("hess_lag", [scaled, none, sigma, duals], [stretch @ hessian @ stretch])


def _by_kind(terms: Terms, x: Any) -> Iterator[tuple[Terms, Any]]:
    """The entries of each kind, with their atoms. An entry's place among these is in their `position`."""
    if terms.data is not None:
        yield terms, _MappedAtom(terms, terms.data, x)
        return
    is_pair = terms.atoms.is_pair[terms.atom]
    for own, kind in ((is_pair, _Products), (~is_pair, _SharedAtoms)):
        if own.any():
            part = terms.select(own)
            yield part, kind(part, x)


class _Products:
    """Products of two variables. Symbolic differentiation of a dense quadratic would take cubic time."""

    def __init__(self, terms: Terms, x: Any) -> None:
        used, self.position = np.unique(terms.atom, return_inverse=True)
        self._pairs, self._width = terms.atoms.pairs[used].T, x.numel()
        left, right = (x[side.tolist(), 0] for side in self._pairs)
        self.values, at = left * right, (np.tile(np.arange(len(used)), 2), self._pairs.ravel())
        self.slopes = _scatter(_casadi().vertcat(right, left), *at, (len(used), self._width))

    def curvature(self, multipliers: Any) -> Any:
        first, second = np.sort(self._pairs, axis=0)
        values = multipliers * _casadi().DM(1.0 + (first == second))
        return _scatter(values, first, second, (self._width, self._width))


class _SharedAtoms:
    """Other atoms without data, each written once."""

    def __init__(self, terms: Terms, x: Any) -> None:
        ca, atoms = _casadi(), terms.atoms
        symbol, (used, self.position) = ca.SX.sym("x", x.numel()), np.unique(terms.atom, return_inverse=True)
        scalars, meaning = ca.vertsplit(symbol), algebra()
        h = ca.vertcat(*(atoms.tapes[i].run(meaning, scalars)[atoms.nodes[i]] for i in used))
        w = ca.SX.sym("w", len(used))
        self.values = ca.Function("h", [symbol], [h])(x)
        self.slopes = ca.Function("slopes", [symbol], [ca.jacobian(h, symbol)])(x)
        curvatures = ca.Function("curvatures", [symbol, w], [ca.triu(ca.hessian(ca.dot(w, h), symbol)[0])])
        self.curvature = partial(curvatures, x)


class _MappedAtom:
    """One atom with many entries: differentiated once, and mapped over their data."""

    def __init__(self, terms: Terms, data: Floats, x: Any) -> None:
        ca, tape, count = _casadi(), terms.atoms.tapes[0], len(terms.row)
        v, d, w = ca.SX.sym("v", len(tape.variables)), ca.SX.sym("d", len(data)), ca.SX.sym("w")
        symbols = {node.value: v[i] for i, node in enumerate(tape.variables)}
        h = tape.run(algebra(), symbols, [d[i] for i in range(len(data))])[tape.roots[0]]
        hessian, gradient = ca.hessian(h, v)
        self._shared, self._width = terms.columns is None, x.numel()
        self._columns = terms.columns_of(tape, 1)
        self._inputs = [ca.reshape(x[self._columns.T.ravel().tolist()], self._columns.shape), ca.DM(data)]
        self._pattern = np.array(ca.triu(hessian).sparsity().get_triplet(), dtype=np.intp)
        self._curvatures = ca.Function("hessian", [v, d, w], [w * ca.vertcat(*ca.triu(hessian).nonzeros())])
        self.position: Ints = np.arange(count)
        self.values = ca.Function("h", [v, d], [h]).map(count)(*self._inputs).T
        slopes = ca.Function("slopes", [v, d], [ca.densify(gradient)]).map(count)(*self._inputs)
        at = (np.repeat(self.position, v.numel()), terms.columns_of(tape, count).T.ravel())
        self.slopes = _scatter(slopes, *at, (count, self._width))

    def curvature(self, multipliers: Any) -> Any:
        count = len(self.position)
        curvatures = self._curvatures.map("all", "serial", count, [0] * self._shared, [0] * self._shared)
        first, second = (self._columns[side].T.ravel() for side in self._pattern)
        at = (np.minimum(first, second), np.maximum(first, second))
        return _scatter(curvatures(*self._inputs, multipliers.T), *at, (self._width, self._width))


def _scatter(values: Any, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    """A sparse symbolic matrix from triplets; those at one place are summed."""
    ca = _casadi()
    places, slot = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    adder = ca.Sparsity(len(places), len(slot), list(range(len(slot) + 1)), slot.tolist())
    return ca.MX(pattern, ca.densify(ca.DM(adder, 1.0) @ ca.vec(values)))


def _matrix(matrix: Any) -> Any:
    ca, columns = _casadi(), sp.csc_array(matrix)
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, columns.data.tolist())


def algebra() -> Algebra:
    """The operations of a tape on CasADi scalars."""
    ca = _casadi()

    def total(offset: float, coefficients: Sequence[float], args: Sequence[Any]) -> Any:
        if len(args) > 4:
            return offset + ca.horzcat(*args) @ ca.DM(coefficients)
        return ARITHMETIC["sum"](offset, coefficients, args)

    smooth = {name: getattr(ca, name) for name in SMOOTH_FUNCTIONS}
    return {**ARITHMETIC, **smooth, "sum": total, "abs": ca.fabs, "max": ca.fmax, "min": ca.fmin}
