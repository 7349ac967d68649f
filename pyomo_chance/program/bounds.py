"""Bound propagation: the bounds on variables and atoms that a model's rows imply.

In a row `constant + sum(weight * item) <= 0`, an *item* is a variable or a nonlinear atom. Putting all other
terms at their minimum gives a bound on the remaining item. For example, `x + 2*y - 10 <= 0` with `x >= 4`
implies `y <= 3`. A bound on an atom is passed on to its arguments where its function can be inverted:
`exp(y) <= 1` implies `y <= 0`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..core.arrays import indices_by_label
from .atoms import Atoms, NonlinearTerms, single_row_terms
from .functions import Functions
from .graph import Node
from .intervals import Interval, interval_product, multiply_bounds, node_ranges
from .problem import Problem

# The maximum number of passes over all rows. Propagation need not reach a fixed point in finitely many.
MAX_PROPAGATION_ROUNDS = 8

# A bound is tightened only by more than this share of itself, so that the rounds come to an end.
MIN_RELATIVE_IMPROVEMENT = 1e-3

# The item of a term whose atom contains data. Such an atom differs between rows, so it keeps no bounds.
NO_ITEM = -1

# A function (rows, limits) -> limit. Each of the rows implies its upper limit on one quantity, provided that
# the row holds. The function returns a limit that is certain. If all rows must hold, that is the minimum.
# For the scenarios of a chance constraint, some of which may fail, it is a quantile.
Reducer = Callable[[Ints, Floats], float]


def tightest_limit(rows: Ints, limits: Floats) -> float:
    """Return the smallest limit, which is the `Reducer` for rows that must all hold."""
    return float(limits.min())


class _Entries(NamedTuple):
    """All terms `weight * item` of some rows. Each array has one value per term.

    Attributes:
        row: The term's row.
        item: A column, or the number of columns plus a position in `atoms`, or `NO_ITEM`.
        weight: The term's coefficient.
        low, high: The present bounds of the item.
        atoms: The atoms that `item` refers to.
    """

    row: Ints
    item: Ints
    weight: Floats
    low: Floats
    high: Floats
    atoms: list[Node]


class Bounds:
    """Bounds on a problem's variables and on its atoms without data, which rows can tighten.

    Attributes:
        lower, upper: The present bounds of the variables. They start as copies of the problem's.
    """

    def __init__(self, problem: Problem) -> None:
        self.lower = problem.lower.copy()
        self.upper = problem.upper.copy()
        self._integer = problem.integer
        self._node_bounds: dict[Node, Interval] = {}

    def range(self, functions: Functions) -> Interval:
        """Return a lower and an upper bound on each row's value, by interval arithmetic."""
        entries = self._entries(functions)
        minima, maxima = interval_product((entries.weight, entries.weight), (entries.low, entries.high))
        with np.errstate(invalid="ignore"):
            return (
                functions.constant + np.bincount(entries.row, minima, len(functions)),
                functions.constant + np.bincount(entries.row, maxima, len(functions)),
            )

    def unbounded_columns(self, row: Functions) -> list[tuple[int, str]]:
        """Find the variables that leave a single row without a finite upper bound.

        Returns:
            Pairs (column, bound that it needs), where the bound is "lower" or "upper". After these come the
            pairs with "tighter": variables with both bounds, in an atom that is unbounded even so.
        """
        missing = []
        for column, coefficient in zip(row.linear.indices.tolist(), row.linear.data.tolist(), strict=True):
            if coefficient > 0:
                if coefficient * self.upper[column] == np.inf:
                    missing.append((column, "upper"))
            elif coefficient * self.lower[column] == np.inf:
                missing.append((column, "lower"))

        for terms in row.nonlinear_terms:
            _, maxima = interval_product((terms.weight, terms.weight), self._atom_ranges(terms))
            for entry in np.flatnonzero(~np.isfinite(maxima)):
                tape = terms.atoms.tape(terms.atom[entry])
                columns = terms.select(np.array([entry])).columns_of(tape, count=1)
                for column in columns[:, 0].tolist():
                    missing += [(column, side) for side in self._missing_sides(column)]
        return sorted(dict.fromkeys(missing), key=lambda pair: pair[1] == "tighter")

    def _missing_sides(self, column: int) -> list[str]:
        sides = []
        if np.isinf(self.lower[column]):
            sides.append("lower")
        if np.isinf(self.upper[column]):
            sides.append("upper")
        if not sides:
            sides.append("tighter")
        return sides

    def tighten(
        self, systems: Iterable[tuple[Functions, Reducer]], check: Callable[[], None] = lambda: None
    ) -> None:
        """Propagate each system of inequalities in turn, until the bounds hardly change.

        Args:
            systems: Pairs of rows `functions <= 0` and the reducer that says how many of them must hold.
            check: Called before each system. It may raise an exception at a time limit.
        """
        systems = list(systems)
        for _ in range(MAX_PROPAGATION_ROUNDS):
            changed = False
            for functions, reducer in systems:
                check()
                changed |= self._propagate(functions, reducer)
            if not changed:
                return

    def _propagate(self, functions: Functions, reducer: Reducer) -> bool:
        """Tighten the bounds by one pass over the rows `functions <= 0`, and return whether any changed."""
        entries = self._entries(functions)
        usable, limits = _implied_limits(functions, entries)

        # Each usable entry says `sign(weight) * item <= limit`. Side 2k is the upper bound of item k, and
        # side 2k + 1 is its lower bound.
        sides = 2 * entries.item[usable] + (entries.weight[usable] < 0)
        present_limits = np.where(entries.weight > 0, entries.high, -entries.low)[usable]
        improves = limits < present_limits - MIN_RELATIVE_IMPROVEMENT * np.abs(limits) - tol.RELATIVE

        # The reducer needs all limits on a side, also those that do not improve it.
        candidates = np.flatnonzero(np.isin(sides, sides[improves]))
        changed = False
        for positions in indices_by_label(sides[candidates]):
            group = candidates[positions]
            limit = reducer(entries.row[usable[group]], limits[group])
            if limit < present_limits[group[0]]:
                item, is_lower_bound = divmod(int(sides[group[0]]), 2)
                if is_lower_bound:
                    self._narrow_item(item, entries.atoms, -limit, np.inf)
                else:
                    self._narrow_item(item, entries.atoms, -np.inf, limit)
                changed = True
        return changed

    def _narrow_item(self, item: int, atoms: list[Node], low: float, high: float) -> None:
        num_columns = len(self.lower)
        if item < num_columns:
            self._narrow_variable(item, low, high)
        else:
            self._narrow_node(atoms[item - num_columns], low, high)

    def _narrow_variable(self, column: int, low: float, high: float) -> None:
        """Intersect a variable's bounds with an interval."""
        if self._integer[column]:
            low = np.ceil(low - tol.INTEGRALITY)
            high = np.floor(high + tol.INTEGRALITY)
        low = max(self.lower[column], low)
        high = min(self.upper[column], high)
        if 0 < low - high < tol.RELATIVE * (1 + abs(low)):
            # The bounds cross only by rounding, so the variable is fixed: at its old lower bound if that
            # has not moved, and otherwise at the upper bound.
            if low == self.lower[column]:
                high = low
            else:
                low = high
        self.lower[column] = low
        self.upper[column] = high

    def _narrow_node(self, node: Node, low: float, high: float) -> None:
        """Record bounds on an expression, and pass them on to its arguments if its function is invertible."""
        if node.op == "var":
            self._narrow_variable(node.value, low, high)
            return
        known_low, known_high = self._node_bounds.get(node, (-np.inf, np.inf))
        self._node_bounds[node] = (max(known_low, low), min(known_high, high))

        argument = node.args[0]
        with np.errstate(all="ignore"):
            if node.op == "abs":
                radius = max(high, 0.0)
                self._narrow_node(argument, -radius, radius)
            elif node.op == "pow" and node.args[1].op == "const" and node.args[1].value > 0:
                exponent = node.args[1].value
                radius = max(high, 0.0) ** (1 / exponent)
                # An upper bound on an odd power does not bound its base from below.
                base_low = -np.inf if exponent % 2 == 1 else -radius
                self._narrow_node(argument, base_low, radius)
            elif node.op == "exp":
                self._narrow_node(argument, np.log(max(low, 0.0)), np.log(max(high, 0.0)))
            elif node.op == "log":
                self._narrow_node(argument, np.exp(low), np.exp(high))
            elif node.op == "sum":
                self._narrow_summands(node, low, high)

    def _narrow_summands(self, node: Node, low: float, high: float) -> None:
        """Pass bounds on a sum on to each summand, given the ranges of the others."""
        offset, coefficients = node.value
        weights = np.array(coefficients)
        summands = single_row_terms(Atoms(node.args), weights)
        minima, maxima = interval_product((weights, weights), self._atom_ranges(summands))
        for position, (arg, coefficient) in enumerate(zip(node.args, coefficients, strict=True)):
            term_low = low - offset - np.delete(maxima, position).sum()
            term_high = high - offset - np.delete(minima, position).sum()
            arg_low, arg_high = sorted([term_low / coefficient, term_high / coefficient])
            self._narrow_node(arg, arg_low, arg_high)

    def _atom_ranges(self, terms: NonlinearTerms) -> Interval:
        """Return bounds on the atom of each entry, from the variables' bounds and from those recorded."""
        left, right = terms.atoms.pairs[terms.atom].T
        low, high = interval_product(
            (self.lower[left], self.upper[left]), (self.lower[right], self.upper[right])
        )
        # The product rule does not know that a square is never negative.
        contains_zero = (self.lower[left] < 0) & (self.upper[left] > 0)
        low[(left == right) & contains_zero] = 0.0

        lower_inputs = terms.tape_inputs(self.lower)
        upper_inputs = terms.tape_inputs(self.upper)
        for tape, entries, data in terms.by_atom():
            low[entries], high[entries] = node_ranges(tape, lower_inputs, upper_inputs, data)[tape.roots[0]]

        if self._node_bounds and terms.data is None:
            by_atom = np.array([self._node_bounds.get(node, (-np.inf, np.inf)) for node in terms.atoms.nodes])
            recorded = by_atom[terms.atom]
            low = np.fmax(low, recorded[:, 0])
            high = np.fmin(high, recorded[:, 1])
        # An end that is NaN becomes infinite.
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)

    def _entries(self, functions: Functions) -> _Entries:
        """List the linear and then the nonlinear terms of some rows, with their items' present bounds."""
        columns = functions.linear.indices
        rows = [functions.entry_rows]
        items = [columns]
        weights = [functions.linear.data]
        lows = [self.lower[columns]]
        highs = [self.upper[columns]]
        atoms: list[Node] = []
        for terms in functions.nonlinear_terms:
            rows.append(terms.row)
            if terms.data is None:
                items.append(len(self.lower) + len(atoms) + terms.atom)
            else:
                items.append(np.full(len(terms.row), NO_ITEM))
            weights.append(terms.weight)
            low, high = self._atom_ranges(terms)
            lows.append(low)
            highs.append(high)
            atoms.extend(terms.atoms.nodes)
        return _Entries(
            row=np.concatenate(rows),
            item=np.concatenate(items),
            weight=np.concatenate(weights),
            low=np.concatenate(lows),
            high=np.concatenate(highs),
            atoms=atoms,
        )


def _implied_limits(functions: Functions, entries: _Entries) -> tuple[Ints, Floats]:
    """Return the entries whose row bounds their item, and their limits on `sign(weight) * item`."""
    rows = entries.row
    minima = multiply_bounds(entries.weight, np.where(entries.weight > 0, entries.low, entries.high))
    is_unbounded = ~np.isfinite(minima)
    minima = np.where(is_unbounded, 0.0, minima)
    minimum_of_others = (functions.constant + np.bincount(rows, minima, len(functions)))[rows] - minima
    others_are_unbounded = np.bincount(rows, is_unbounded, len(functions))[rows] - is_unbounded > 0
    usable = np.flatnonzero(~others_are_unbounded & (entries.item != NO_ITEM) & (entries.weight != 0))
    return usable, -minimum_of_others[usable] / np.abs(entries.weight[usable])


def propagate_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds of the variables after propagating all of a problem's rows."""
    bounds = Bounds(problem)
    inequalities, _ = problem.inequalities()
    bounds.tighten([(inequalities, tightest_limit)])
    return bounds.lower, bounds.upper
