"""Bounds on variables and atoms that a model implies."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import groups_of
from .functions import Atoms, Functions, Terms
from .graph import Node
from .intervals import Interval, product, ranges, times
from .problem import Problem

_ROUNDS = 8
_LEAST_GAIN = 1e-3
"""A bound is tightened only by more than this share of itself, so that the rounds come to an end."""

Reducer = Callable[[Ints, Floats], float]
"""Some rows each imply an upper bound if they hold. A reducer turns these into one that is certain."""


def tightest(rows: Ints, limits: Floats) -> float:
    return float(limits.min())


class Bounds:
    """A box for the variables, with intervals for data-free atoms, tightened row by row."""

    def __init__(self, problem: Problem) -> None:
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self._integer = problem.integer
        self._atoms: dict[Node, Interval] = {}

    def range(self, functions: Functions) -> Interval:
        """The least and the greatest value of each row."""
        rows, _, weights, low, high, _ = self._entries(functions)
        least, greatest = product((weights, weights), (low, high))
        with np.errstate(invalid="ignore"):
            return (
                functions.constant + np.bincount(rows, least, len(functions)),
                functions.constant + np.bincount(rows, greatest, len(functions)),
            )

    def unbounded_columns(self, row: Functions) -> list[tuple[int, str]]:
        """The variables, each with its missing bound, that let a row grow without limit."""
        linear = zip(row.linear.indices.tolist(), row.linear.data.tolist(), strict=True)
        found = [
            (j, "upper" if c > 0 else "lower")
            for j, c in linear
            if c * (self.upper if c > 0 else self.lower)[j] == np.inf
        ]
        for t in row.terms:
            greatest = product((t.weight, t.weight), self._atom_ranges(t))[1]
            for entry in np.flatnonzero(~np.isfinite(greatest)):
                columns = t.select(np.array([entry])).columns_of(t.atoms.tape(t.atom[entry]), 1)
                for j in columns[:, 0].tolist():
                    ends = (("lower", self.lower[j]), ("upper", self.upper[j]))
                    found += [(j, side) for side, end in ends if np.isinf(end)] or [(j, "tighter")]
        return sorted(dict.fromkeys(found), key=lambda item: item[1] == "tighter")

    def tighten(
        self, systems: Iterable[tuple[Functions, Reducer]], check: Callable[[], None] = lambda: None
    ) -> None:
        """Use each system `functions <= 0` in turn until little changes."""
        systems = list(systems)
        for _ in range(_ROUNDS):
            changed = False
            for functions, reducer in systems:
                check()
                changed |= self._use(functions, reducer)
            if not changed:
                return

    def _use(self, functions: Functions, reducer: Reducer) -> bool:
        rows, keys, weights, low, high, atoms = self._entries(functions)
        least = times(weights, np.where(weights > 0, low, high))
        infinite = ~np.isfinite(least)
        finite = np.where(infinite, 0.0, least)
        others = (functions.constant + np.bincount(rows, finite, len(functions)))[rows] - finite
        blind = np.bincount(rows, infinite, len(functions))[rows] - infinite > 0
        usable = np.flatnonzero(~blind & (keys >= 0) & (weights != 0))
        # Each usable entry says sign(weight) * value <= limit.
        sides = 2 * keys[usable] + (weights[usable] < 0)
        limits = -others[usable] / np.abs(weights[usable])
        present = np.where(weights > 0, high, -low)[usable]
        gaining = limits < present - _LEAST_GAIN * np.abs(limits) - tol.RELATIVE
        candidates, changed = np.flatnonzero(np.isin(sides, sides[gaining])), False
        for group in (candidates[at] for at in groups_of(sides[candidates])):
            limit = reducer(rows[usable[group]], limits[group])
            if limit < present[group[0]]:
                key, below = divmod(int(sides[group[0]]), 2)
                interval = (-limit, np.inf) if below else (-np.inf, limit)
                if key < len(self.lower):
                    self._narrow_variable(key, *interval)
                else:
                    self._narrow(atoms[key - len(self.lower)], *interval)
                changed = True
        return changed

    def _narrow_variable(self, column: int, low: float, high: float) -> None:
        if self._integer[column]:
            low, high = np.ceil(low - tol.INTEGRALITY), np.floor(high + tol.INTEGRALITY)
        low, high = max(self.lower[column], low), min(self.upper[column], high)
        if 0 < low - high < tol.RELATIVE * (1 + abs(low)):
            low = high = self.lower[column] if low == self.lower[column] else high
        self.lower[column], self.upper[column] = low, high

    def _narrow(self, node: Node, low: float, high: float) -> None:
        """Record a node's interval, and pass it on to the arguments of invertible functions."""
        if node.op == "var":
            self._narrow_variable(node.value, low, high)
            return
        known = self._atoms.get(node, (-np.inf, np.inf))
        self._atoms[node] = (max(known[0], low), min(known[1], high))
        inner, power = node.args[0], node.args[-1].value if node.op == "pow" else None
        with np.errstate(all="ignore"):
            if node.op == "abs" or (power is not None and node.args[1].op == "const" and power > 0):
                radius = max(high, 0.0) ** (1 / (power or 1))
                self._narrow(inner, -np.inf if power and power % 2 == 1 else -radius, radius)
            elif node.op == "exp":
                self._narrow(inner, np.log(max(low, 0.0)), np.log(max(high, 0.0)))
            elif node.op == "log":
                self._narrow(inner, np.exp(low), np.exp(high))
            elif node.op == "sum":
                self._narrow_sum(node, low, high)

    def _narrow_sum(self, node: Node, low: float, high: float) -> None:
        offset, coefficients = node.value
        weights, entries = np.array(coefficients), np.arange(len(node.args))
        parts = Terms(Atoms(node.args), 0 * entries, entries, weights)
        least, greatest = product((weights, weights), self._atom_ranges(parts))
        for i, (arg, c) in enumerate(zip(node.args, coefficients, strict=True)):
            ends = (low - offset - np.delete(greatest, i).sum(), high - offset - np.delete(least, i).sum())
            self._narrow(arg, *sorted(end / c for end in ends))

    def _atom_ranges(self, terms: Terms) -> Interval:
        left, right = terms.atoms.pairs[terms.atom].T
        low, high = product((self.lower[left], self.upper[left]), (self.lower[right], self.upper[right]))
        straddles = (self.lower[left] < 0) & (self.upper[left] > 0)
        low[(left == right) & straddles] = 0.0
        box = (terms.lookup(self.lower), terms.lookup(self.upper))
        for tape, entries, data in terms.by_atom():
            low[entries], high[entries] = ranges(tape, *box, data)[tape.roots[0]]
        if self._atoms and terms.data is None:
            known = np.array([self._atoms.get(n, (-np.inf, np.inf)) for n in terms.atoms.nodes])[terms.atom]
            low, high = np.fmax(low, known[:, 0]), np.fmin(high, known[:, 1])
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)

    def _entries(self, functions: Functions) -> tuple[Ints, Ints, Floats, Floats, Floats, list[Node]]:
        """Row, key, weight and interval of every term. Keys past the variables index the atoms
        returned last; an atom that holds data has key -1."""
        matrix: sp.csr_array = functions.linear
        columns = matrix.indices
        rows = functions.entry_rows
        parts = [(rows, columns, matrix.data, self.lower[columns], self.upper[columns])]
        atoms: list[Node] = []
        for t in functions.terms:
            keys = len(self.lower) + len(atoms) + t.atom if t.data is None else np.full(len(t.row), -1)
            parts.append((t.row, keys, t.weight, *self._atom_ranges(t)))
            atoms.extend(t.atoms.nodes)
        rows, keys, weights, low, high = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, keys, weights, low, high, atoms


def propagated(problem: Problem) -> tuple[Floats, Floats]:
    """The bounds that a problem's rows imply one at a time."""
    bounds = Bounds(problem)
    bounds.tighten([(problem.sides()[0], tightest)])
    return bounds.lower, bounds.upper
