"""One scenario's rows as a linear program that stays warm from scenario to scenario.

Each convex atom, which is a nonlinear function of the variables, gets a variable of its own that the atom's
tangents bound from below. Atoms contain no data, so a tangent found in one scenario serves all the others.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Settings, Solution
from ...engines.lp import open_linear
from ...program import Atoms, Functions, NonlinearTerms, Problem, move_columns
from ...program.curvature import convex_entries, inner_point, point_across
from ..cutting_planes.outer_approximation import ConvexRows, OuterApproximation
from ..cutting_planes.search_box import SearchBox
from .row_system import RowSystem

# Each atom starts with tangents at this many points across the variables' bounds, and keeps them.
NUM_INITIAL_TANGENTS = 5
# Any later tangent may be removed once it has been slack for this many solves, to keep the program small.
MAX_TANGENT_AGE = 60


class Polyhedron:
    """A linear outer approximation of one scenario's rows, into which any scenario's data can be loaded.

    Rows that are not sums of convex atoms and linear terms are left out, so it is always a relaxation.
    Call `open` once, and then `load` and `minimise` for each scenario.

    Attributes:
        problem: The linear program at the mean data. Its columns are the variables, then the atoms.
        session: The engine that holds the linear program, after `open`.
        is_exact: Whether no row is left out.
        is_nonlinear: For each row, whether it has atoms.
        features: The functions of the data that the rows use, with shape (features, scenarios).
        constants: `constants @ features` gives the rows' constants in each scenario.
        random_rows, random_columns: The place of each coefficient that differs between scenarios.
        random_coefficients: `random_coefficients @ features` gives these coefficients in each scenario.
        num_solves: The number of linear programs solved.
    """

    def __init__(self, systems: Sequence[RowSystem], lower: Floats, upper: Floats) -> None:
        num_variables = len(lower)
        system = systems[0]
        for other in systems[1:]:
            system = system.joined(other, num_variables)
        lifted = _lift_atoms(system, lower, upper)
        system = lifted.system
        self._epigraphs = lifted.epigraphs
        self.is_nonlinear = lifted.is_nonlinear
        self.is_exact = lifted.is_exact
        self.features = system.features
        self._is_equation = system.is_equation
        self.num_solves = 0
        num_rows = len(system.is_equation)
        num_columns = num_variables + len(self._epigraphs)
        num_features = len(system.features)
        mean_features = system.features.mean(axis=1)

        # The terms without a variable make up the right-hand sides.
        is_constant = lifted.is_kept & (system.factor == 0)
        places = (system.row[is_constant], system.feature[is_constant])
        self.constants = sp.csr_array((system.coefficient[is_constant], places), (num_rows, num_features))
        self._random_rhs_rows = np.unique(system.row[is_constant & (system.feature > 0)])
        self._random_constants = self.constants[self._random_rhs_rows]

        # The other terms add up to the entries of the matrix, which are numbered row by row.
        is_linear = lifted.is_kept & (system.factor > 0)
        entries, entry_of_term = np.unique(
            system.row[is_linear] * num_columns + system.factor[is_linear] - 1, return_inverse=True
        )
        places = (entry_of_term, system.feature[is_linear])
        coefficients = sp.csr_array((system.coefficient[is_linear], places), (len(entries), num_features))
        random_entries = np.unique(entry_of_term[system.feature[is_linear] > 0])
        self.random_coefficients = coefficients[random_entries]
        self.random_rows, self.random_columns = np.divmod(entries[random_entries], num_columns)

        places = np.divmod(entries, num_columns)
        matrix = sp.csr_array((coefficients @ mean_features, places), (num_rows, num_columns))
        rhs = -(self.constants @ mean_features)
        box = Problem.box(lower, upper).with_columns(len(self._epigraphs), -np.inf, np.inf)
        self.problem = box.with_rows(
            Functions.affine(matrix), np.where(system.is_equation, rhs, -np.inf), rhs
        )
        # This has the size of each atom's coefficient in each row, with shape (atoms, rows).
        self._atom_weights = sp.csr_array(abs(matrix[:, num_variables:]).T)

    def open(self, problem: Problem, settings: Settings) -> None:
        """Give an engine `self.problem`, to which the caller may have added columns, rows and costs."""
        lower = self.problem.lower
        upper = self.problem.upper
        self.session = open_linear(problem, settings)
        self.session.expect_changes()
        epigraphs = ConvexRows(self._epigraphs, inner_point(lower, upper))
        self._approximation = OuterApproximation(self.session, len(problem.rows), epigraphs, MAX_TANGENT_AGE)
        all_atoms = np.arange(len(self._epigraphs))
        for share in np.linspace(0, 1, NUM_INITIAL_TANGENTS):
            self._approximation.add_tangents(all_atoms, point_across(lower, upper, share), lasting=True)

    def load(self, scenario: int) -> None:
        """Set the random right-hand sides and coefficients to their values in a scenario."""
        features = self.features[:, scenario]
        rows = self._random_rhs_rows
        if len(rows):
            rhs = -(self._random_constants @ features)
            self.session.set_row_bounds(rows, np.where(self._is_equation[rows], rhs, -np.inf), rhs)
        if len(self.random_rows):
            coefficients = self.random_coefficients @ features
            self.session.set_coefficients(self.random_rows, self.random_columns, coefficients)

    def minimise(self, accuracy: float, max_solves: int) -> Solution:
        """Solve, and add tangents while they may change the cost by more than the share `accuracy`."""
        if not len(self._epigraphs):
            self.num_solves += 1
            return self.session.solve().raise_if_stopped()
        solves_left = max_solves

        def add_tangents(solution: Solution) -> bool:
            """Cut off the solution at the atoms whose error matters. Return whether there were any."""
            nonlocal solves_left
            self.num_solves += 1
            solves_left -= 1
            if solves_left == 0:
                return False
            point = solution.x[: self.problem.width]
            errors = self._approximation.epigraphs.excess(point)
            # The duals of the rows that use an atom estimate how much its error changes the cost.
            row_duals = np.abs(solution.duals[: self._atom_weights.shape[1]])
            cost_errors = np.maximum(errors, 0.0) * (self._atom_weights @ row_duals)
            allowed = accuracy * abs(solution.cost)
            matters = (cost_errors > allowed / len(errors)) & (errors > tol.SIMPLEX)
            atoms = np.flatnonzero(matters & (cost_errors.sum() > allowed))
            return self._approximation.add_tangents(atoms, point)

        return self._approximation.minimise(add_tangents, max_solves, SearchBox()).raise_if_stopped()


class _LiftedSystem(NamedTuple):
    """A system of rows in which new variables have taken the place of the convex atoms.

    Attributes:
        system: All terms. In those that are kept, a factor after the variables is such a new variable.
        is_kept: For each term, whether its row is kept.
        epigraphs: For each new variable, the convex row `scaled atom - variable <= 0`.
        is_nonlinear: For each row, whether it is kept and had atoms.
        is_exact: Whether all rows are kept.
    """

    system: RowSystem
    is_kept: Bools
    epigraphs: Functions
    is_nonlinear: Bools
    is_exact: bool


def _lift_atoms(system: RowSystem, lower: Floats, upper: Floats) -> _LiftedSystem:
    """Give each convex atom a variable, and drop the rows that are not convex in every scenario."""
    num_variables = len(lower)
    feature_ranges = np.array([system.features.min(axis=1), system.features.max(axis=1)])
    # These are the two extreme multiples of each term's factor over the scenarios, with shape (2, terms).
    extremes = feature_ranges[:, system.feature] * system.coefficient
    signs = np.where(extremes.min(axis=0) >= 0, 1.0, np.where(extremes.max(axis=0) <= 0, -1.0, 0.0))

    nonlinear = np.flatnonzero(system.factor > num_variables)
    atom_of_term = system.factor[nonlinear] - 1 - num_variables
    terms = NonlinearTerms(Atoms(system.atoms), system.row[nonlinear], atom_of_term, signs[nonlinear])
    is_convex = (signs[nonlinear] != 0) & convex_entries(terms, lower, upper) & ~system.is_equation[terms.row]
    dropped_rows = np.append(terms.row[~is_convex], system.row[system.factor < 0])
    is_kept = ~np.isin(system.row, dropped_rows)
    terms = terms.select(~np.isin(terms.row, dropped_rows))
    nonlinear = nonlinear[is_kept[nonlinear]]

    # Each pair of an atom and a sign gets one variable, in the unit of the atom's largest multiple.
    keys, variable_of_term = np.unique(2 * terms.atom + (terms.weight > 0), return_inverse=True)
    units = np.full(len(keys), 1 / tol.HUGE)
    np.maximum.at(units, variable_of_term, np.abs(extremes[:, nonlinear]).max(axis=0))
    factor = system.factor.copy()
    factor[nonlinear] = 1 + num_variables + variable_of_term
    coefficient = system.coefficient.copy()
    coefficient[nonlinear] *= terms.weight / units[variable_of_term]

    atom_of_variable, is_positive = np.divmod(keys, 2)
    new_variables = np.arange(len(keys))
    scaled_atoms = Functions(np.zeros(len(keys)), sp.csr_array((len(keys), num_variables)))
    if len(keys):
        weights = np.where(is_positive, units, -units)
        scaled_atoms = replace(
            scaled_atoms,
            nonlinear_terms=(NonlinearTerms(terms.atoms, new_variables, atom_of_variable, weights),),
        )
    same_columns = np.arange(num_variables)[None, :]
    scaled_atoms = move_columns(scaled_atoms, same_columns, np.zeros_like(new_variables), num_variables)
    return _LiftedSystem(
        system=replace(system, factor=factor, coefficient=coefficient),
        is_kept=is_kept,
        epigraphs=scaled_atoms.minus_columns(num_variables + new_variables),
        is_nonlinear=sum_by_label(terms.row, terms.weight != 0, len(system.is_equation)) > 0,
        is_exact=not len(dropped_rows),
    )
