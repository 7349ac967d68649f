"""A second stage with linear constraints and a quadratic cost, as sparse matrices for some scenarios."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import NO_INDICES
from .functions import Functions
from .problem import Problem
from .quadratic import hessian
from .recourse import RecourseCopies, Stage, move_columns


def non_qp_rows(stage: Stage) -> Ints:
    """Return the rows that keep a stage from being a QP: nonlinear constraints, and a non-quadratic cost."""
    rows = stage.rows
    factor_degrees = [1] * (1 + rows.width)
    for atoms in (rows.atoms, *rows.mixed_atoms):
        factor_degrees.extend(node.degree for node in atoms.nodes)
    max_degree = np.where(rows.row == 0, 2, 1)
    return np.unique(rows.row[np.array(factor_degrees)[rows.factor] > max_degree])


class StageQP:
    """The extensive form of a quadratic second stage, with each scenario's cost kept apart.

    The problem's variables are `[x, y_0, y_1, ...]`. The costs are written over the longer vector
    `z = [x, y_0, x, y_1, ...]`, in which each scenario has a block `z_s` with its own copy of x:

        cost_s = constants[s] + slopes_s @ z_s + z_s @ hessian_s @ z_s / 2

    Args:
        stage: The second stage.
        core: The first stage, whose rows are not used.
        features: The data of the stage's rows, with shape (features, scenarios).

    Attributes:
        size: The number of scenarios.
        num_first_stage: The length of x.
        width: The length of one block `z_s`.
        problem: All variables, and the constraints of all scenarios. Its objective is that of `core`.
        constants: One number per scenario.
        slopes: One number per entry of z.
        hessian: A block-diagonal matrix over z.
        copy_matrix: The 0-1 matrix that takes the problem's variables to z.
    """

    def __init__(self, stage: Stage, core: Problem, features: Floats) -> None:
        self.size = features.shape[1]
        self.num_first_stage = stage.num_first_stage
        self.width = stage.rows.width
        scenarios = np.arange(self.size)

        copies = RecourseCopies(stage, scenarios, start=stage.num_first_stage)
        self.problem = copies.added_to(core.keeping_rows(NO_INDICES), features)
        first_stage_columns = np.tile(np.arange(stage.num_first_stage), (self.size, 1))
        columns = np.hstack([first_stage_columns, copies.columns]).ravel()
        self.copy_matrix = sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)))

        costs = stage.rows.instantiate(features, scenarios, rows=np.zeros_like(scenarios))
        origin = np.zeros(self.width)
        self.constants = costs.values(origin)
        self.slopes = costs.jacobian(origin).toarray().ravel()
        self.hessian = _block_diagonal_hessian(costs)

    def costs(self, point: Floats) -> Floats:
        """Return each scenario's cost at a point of the problem."""
        z = self.copy_matrix @ point
        by_entry = z * (self.slopes + self.hessian @ z / 2)
        return self.constants + by_entry.reshape(self.size, -1).sum(axis=1)

    def weighted(self, weights: Floats) -> tuple[Functions, sp.csr_array]:
        """Return the affine part and the Hessian of `weights @ costs`, over the problem's variables."""
        weighted_sum = sp.csr_array(self.copy_matrix.T * np.repeat(weights, self.width))
        affine = Functions.affine(weighted_sum @ self.slopes, float(weights @ self.constants))
        return affine, sp.csr_array(weighted_sum @ self.hessian @ self.copy_matrix)


def _block_diagonal_hessian(costs: Functions) -> sp.csr_array:
    """Return the matrix whose diagonal block s is the Hessian of row s of some quadratic functions."""
    num_rows = len(costs)
    total_width = num_rows * costs.width
    matrix = sp.csr_array((total_width, total_width))
    for terms in costs.nonlinear_terms:
        is_pair = terms.atoms.is_pair[terms.atom]
        left, right = terms.row[is_pair] * costs.width + terms.atoms.pairs[terms.atom[is_pair]].T
        half = sp.csr_array((terms.weight[is_pair], (left, right)), matrix.shape)
        matrix += half + half.T
        if not is_pair.all():
            other_terms = replace(costs, nonlinear_terms=(terms.select(~is_pair),))
            block_columns = np.arange(total_width).reshape(num_rows, costs.width)
            matrix += hessian(move_columns(other_terms, block_columns, np.arange(num_rows), total_width))
    return matrix
