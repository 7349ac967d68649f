"""Random and deterministic rows as one flat list of terms, from which a `Polyhedron` is built."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core import Bools, Floats, Ints
from ...program import Problem, Table
from ...program.graph import Node


@dataclass(frozen=True)
class RowSystem:
    """Rows `<= 0` or `== 0`, each a sum of terms `coefficient * feature * factor`.

    A feature is a function of the data alone. A factor is 1, a variable or an atom, which is a nonlinear
    function of the variables. The first four arrays have one entry per term.

    Attributes:
        row: The row that the term belongs to.
        factor: 0 for the constant 1, then the variables, then `atoms`; -1 for an atom that contains data.
        coefficient: The term's constant multiple.
        feature: The term's row in `features`.
        atoms: The atoms that contain no data.
        features: The features' values, with shape (features, scenarios). Feature 0 is 1.
        is_equation: For each row, whether it is `== 0`.
    """

    row: Ints
    factor: Ints
    coefficient: Floats
    feature: Ints
    atoms: tuple[Node, ...]
    features: Floats
    is_equation: Bools

    @staticmethod
    def of_table(table: Table, chosen_rows: Ints, is_equation: Bools, num_variables: int) -> RowSystem:
        """Convert some of a table's random rows, which are given in increasing order."""
        rows = table.rows
        terms = np.flatnonzero(np.isin(rows.row, chosen_rows))
        # The table may know fewer variables, so its atoms move behind all of them.
        factor = np.where(rows.factor > rows.width, rows.factor + num_variables - rows.width, rows.factor)
        factor = np.where(rows.factor >= rows.first_mixed, -1, factor)
        return RowSystem(
            row=np.searchsorted(chosen_rows, rows.row[terms]),
            factor=factor[terms],
            coefficient=rows.coefficient[terms],
            feature=rows.feature[terms],
            atoms=rows.atoms.nodes,
            features=table.features(slice(None)),
            is_equation=is_equation,
        )

    @staticmethod
    def of_problem(problem: Problem, num_scenarios: int, num_variables: int) -> RowSystem:
        """Convert the rows of a deterministic problem, with one inequality for each of their sides."""
        sides = problem.inequalities()[0]
        # The constants come first, then the linear terms, and then the nonlinear ones.
        rows = [np.arange(len(sides)), sides.entry_rows]
        factors = [np.zeros(len(sides), dtype=np.intp), 1 + sides.linear.indices]
        coefficients = [sides.constant, sides.linear.data]
        atoms: tuple[Node, ...] = ()
        for terms in sides.nonlinear_terms:
            rows.append(terms.row)
            coefficients.append(terms.weight)
            if terms.data is None:
                factors.append(1 + num_variables + len(atoms) + terms.atom)
                atoms += terms.atoms.nodes
            else:
                factors.append(np.full_like(terms.atom, -1))
        row = np.concatenate(rows)
        return RowSystem(
            row=row,
            factor=np.concatenate(factors),
            coefficient=np.concatenate(coefficients),
            feature=np.zeros_like(row),
            atoms=atoms,
            features=np.ones((1, num_scenarios)),
            is_equation=np.zeros(len(sides), dtype=bool),
        )

    def joined(self, other: RowSystem, num_variables: int) -> RowSystem:
        """Return these rows followed by another system's. The two share only the variables and feature 0."""
        other_factor = np.where(other.factor > num_variables, other.factor + len(self.atoms), other.factor)
        other_feature = np.where(other.feature > 0, other.feature + len(self.features) - 1, 0)
        return RowSystem(
            row=np.append(self.row, other.row + len(self.is_equation)),
            factor=np.append(self.factor, other_factor),
            coefficient=np.append(self.coefficient, other.coefficient),
            feature=np.append(self.feature, other_feature),
            atoms=self.atoms + other.atoms,
            features=np.vstack([self.features, other.features[1:]]),
            is_equation=np.append(self.is_equation, other.is_equation),
        )
