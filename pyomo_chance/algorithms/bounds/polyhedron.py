"""One scenario's rows as a linear program that stays warm from scenario to scenario.

Each convex atom gets a variable that its tangents bound from below. Atoms hold no data, so a
tangent found in one scenario serves all the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import sums
from ...engines import Settings, Solution
from ...engines.sessions import open_linear
from ...program import Atoms, Functions, Problem, Table, Terms, placed
from ...program.curvature import convex_entries, inner_point, point_across
from ...program.graph import Node
from ..cutting_planes.outer_approximation import ConvexRows, OuterApproximation
from ..cutting_planes.search_box import SearchBox

_SEEDS = 5
"""Each atom starts with tangents at this many points across its box, and keeps them."""
_PATIENCE = 60


@dataclass(frozen=True)
class System:
    """Rows `<= 0` or `== 0` as terms `coefficient * feature * factor`.

    Attributes:
        factor: 0 for the constant, then the variables, then `atoms`; -1 for an atom that holds data.
        features: Their values, with a column per scenario; feature 0 is 1.
    """

    row: Ints
    factor: Ints
    coefficient: Floats
    feature: Ints
    atoms: tuple[Node, ...]
    features: Floats
    equal: Bools

    @staticmethod
    def of_table(table: Table, chosen: Ints, equal: Bools, width: int) -> System:
        rows = table.rows
        terms = np.flatnonzero(np.isin(rows.row, chosen))
        factor = np.where(rows.factor > rows.width, rows.factor + width - rows.width, rows.factor)
        factor = np.where(rows.factor >= rows.first_mixed, -1, factor)[terms]
        row, features = np.searchsorted(chosen, rows.row[terms]), table.features(slice(None))
        coefficient, feature = rows.coefficient[terms], rows.feature[terms]
        return System(row, factor, coefficient, feature, rows.atoms.nodes, features, equal)

    @staticmethod
    def of_problem(problem: Problem, size: int, width: int) -> System:
        sides, atoms = problem.sides()[0], tuple[Node, ...]()
        every = np.arange(len(sides))
        parts: list[Any] = [(every, 0 * every, sides.constant)]
        parts.append((sides.entry_rows, 1 + sides.linear.indices, sides.linear.data))
        for t in sides.terms:
            factor = 1 + width + len(atoms) + t.atom if t.data is None else 0 * t.atom - 1
            parts.append((t.row, factor, t.weight))
            atoms += t.atoms.nodes if t.data is None else ()
        row, factor, coefficient = (np.concatenate(part) for part in zip(*parts, strict=True))
        return System(row, factor, coefficient, 0 * row, atoms, np.ones((1, size)), every < 0)

    def joined(self, other: System, width: int) -> System:
        return System(
            np.append(self.row, other.row + len(self.equal)),
            np.append(self.factor, other.factor + len(self.atoms) * (other.factor > width)),
            np.append(self.coefficient, other.coefficient),
            np.append(self.feature, np.where(other.feature, other.feature + len(self.features) - 1, 0)),
            self.atoms + other.atoms,
            np.vstack([self.features, other.features[1:]]),
            np.append(self.equal, other.equal),
        )


class Polyhedron:
    """Rows that are not sums of convex atoms are left out, so it is always a relaxation.

    Attributes:
        problem: The linear program at the mean data. Its columns are the variables, then the atoms.
        exact: Whether no row is left out.
        curved: The rows with atoms.
        random_cells: The row and the column of each coefficient that differs between scenarios.
    """

    def __init__(self, systems: Sequence[System], lower: Floats, upper: Floats) -> None:
        width, system = len(lower), systems[0]
        for other in systems[1:]:
            system = system.joined(other, width)
        self.features, self._equal, height = system.features, system.equal, len(system.equal)
        kept, factor, coefficient = self._lift(system, lower, upper)
        count, constant, linear = len(self._atoms), kept & (factor == 0), kept & (factor > 0)
        cells, cell = np.unique(
            system.row[linear] * (width + count) + factor[linear] - 1, return_inverse=True
        )
        number, at = len(system.features), (system.row[constant], system.feature[constant])
        self.constants = sp.csr_array((coefficient[constant], at), (height, number))
        values = sp.csr_array((coefficient[linear], (cell, system.feature[linear])), (len(cells), number))
        random, mean = np.unique(cell[system.feature[linear] > 0]), system.features.mean(axis=1)
        self.coefficients, self.random_cells = values[random], np.divmod(cells[random], width + count)
        matrix = sp.csr_array((values @ mean, np.divmod(cells, width + count)), (height, width + count))
        self._random_rows = np.unique(system.row[constant & (system.feature > 0)])
        self._random_constants, limits = self.constants[self._random_rows], -(self.constants @ mean)
        box = Problem.box(lower, upper).with_columns(count, -np.inf, np.inf)
        self.problem = box.with_rows(
            Functions.affine(matrix), np.where(system.equal, limits, -np.inf), limits
        )
        self._uses = sp.csr_array(abs(matrix[:, width:]).T)
        self.solves = 0

    def _lift(self, system: System, lower: Floats, upper: Floats) -> tuple[Bools, Ints, Floats]:
        """Give each convex atom a column. Says which terms stay, and their new factors and coefficients."""
        width, features = len(lower), system.features
        ends = np.array([features.min(axis=1), features.max(axis=1)])[:, system.feature] * system.coefficient
        curved = np.flatnonzero(system.factor > width)
        sign = np.where(ends.min(axis=0) >= 0, 1.0, np.where(ends.max(axis=0) <= 0, -1.0, 0.0))[curved]
        terms = Terms(Atoms(system.atoms), system.row[curved], system.factor[curved] - 1 - width, sign)
        convex = (sign != 0) & convex_entries(terms, lower, upper) & ~system.equal[terms.row]
        dropped = np.append(terms.row[~convex], system.row[system.factor < 0])
        kept, terms = ~np.isin(system.row, dropped), terms.select(~np.isin(terms.row, dropped))
        curved = curved[kept[curved]]
        self.exact, self.curved = not len(dropped), sums(terms.row, terms.weight != 0, len(system.equal)) > 0
        keys, lifted = np.unique(2 * terms.atom + (terms.weight > 0), return_inverse=True)
        units, every = np.full(len(keys), 1 / tol.HUGE), np.arange(len(keys))
        np.maximum.at(units, lifted, np.abs(ends[:, curved]).max(axis=0))
        factor, coefficient = system.factor.copy(), system.coefficient.copy()
        factor[curved] = 1 + width + lifted
        coefficient[curved] *= terms.weight / units[lifted]
        atoms = Terms(terms.atoms, every, keys // 2, units * (2 * (keys % 2) - 1))
        below = Functions(
            np.zeros(len(keys)), sp.csr_array((len(keys), width)), (atoms,) if len(keys) else ()
        )
        self._atoms = placed(below, np.arange(width)[None, :], 0 * every, width).minus_columns(width + every)
        return kept, factor, coefficient

    def open(self, problem: Problem, settings: Settings) -> None:
        """Start with `self.problem`, to which the caller may have added columns, rows and an objective."""
        self.session, lower, upper = open_linear(problem, settings), self.problem.lower, self.problem.upper
        self.session.expect_changes()
        atoms = ConvexRows(self._atoms, inner_point(lower, upper))
        self._outer = OuterApproximation(self.session, len(problem.rows), atoms, _PATIENCE)
        for share in np.linspace(0, 1, _SEEDS):
            self._outer.touch(np.arange(len(self._atoms)), point_across(lower, upper, share), lasting=True)

    def load(self, scenario: int) -> None:
        features, rows = self.features[:, scenario], self._random_rows
        if len(rows):
            limits = -(self._random_constants @ features)
            self.session.set_row_bounds(rows, np.where(self._equal[rows], limits, -np.inf), limits)
        if self.coefficients.shape[0]:
            self.session.set_coefficients(*self.random_cells, self.coefficients @ features)

    def minimise(self, accuracy: float, rounds: int) -> Solution:
        """Solve, with more tangents for as long as these may change the cost by the share `accuracy`."""
        if not len(self._atoms):
            self.solves += 1
            return self.session.solve().unless_stopped()
        left = iter(range(rounds - 1, -1, -1))

        def separate(found: Solution) -> bool:
            self.solves += 1
            if not next(left):
                return False
            point, allowed = found.x[: self.problem.width], accuracy * abs(found.cost)
            excess = self._outer.epigraphs.excess(point)
            effects = np.maximum(excess, 0.0) * (self._uses @ np.abs(found.duals[: self._uses.shape[1]]))
            loose = (effects > allowed / len(excess)) & (excess > tol.SIMPLEX) & (effects.sum() > allowed)
            return self._outer.touch(np.flatnonzero(loose), point)

        return self._outer.minimise(separate, rounds, SearchBox()).unless_stopped()
