"""A second stage with linear rows and a quadratic cost, as sparse matrices for some scenarios."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints
from ..core.arrays import NO_INDICES
from .functions import Functions
from .problem import Problem
from .quadratic import hessian
from .recourse import Copies, Stage, placed


def curved_rows(stage: Stage) -> Ints:
    """The rows that are not linear, and the cost's if it is not quadratic."""
    rows = stage.rows
    atoms = [node.degree for a in (rows.atoms, *rows.mixed) for node in a.nodes]
    degrees = np.array([1] * (1 + rows.width) + atoms)
    return np.unique(rows.row[degrees[rows.factor] > 1 + (rows.row == 0)])


class StageQP:
    """The second stage of some scenarios, with each scenario's cost kept apart.

    Attributes:
        problem: The first stage's variables, each scenario's recourse after them, and the stage's rows.
        constants, slopes, hessian: Each scenario's cost, over a copy of all variables that is its own.
        spread: Takes the problem's variables to these copies.
    """

    def __init__(self, stage: Stage, core: Problem, features: Floats) -> None:
        self.size, self.first, self.width = features.shape[1], stage.first, stage.rows.width
        size, width, scenarios = self.size, self.width, np.arange(self.size)
        copies = Copies(stage, scenarios, stage.first)
        self.problem = copies.added_to(core.keeping_rows(NO_INDICES), features)
        columns = np.hstack([np.tile(np.arange(stage.first), (size, 1)), copies.columns]).ravel()
        self.spread = sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)))
        costs, origin = stage.rows.instantiate(features, scenarios, 0 * scenarios), np.zeros(width)
        self.constants, self.slopes = costs.values(origin), costs.jacobian(origin).toarray().ravel()
        self.hessian = sp.csr_array((size * width, size * width))
        for terms in costs.terms:
            paired = terms.atoms.is_pair[terms.atom]
            at = terms.row[paired] * width + terms.atoms.pairs[terms.atom[paired]].T
            half = sp.csr_array((terms.weight[paired], tuple(at)), self.hessian.shape)
            self.hessian += half + half.T
            if not paired.all():
                rest = replace(costs, terms=(terms.select(~paired),))
                own = np.arange(size * width).reshape(size, width)
                self.hessian += hessian(placed(rest, own, scenarios, size * width))

    def costs(self, point: Floats) -> Floats:
        """Each scenario's cost at a point of the problem."""
        own = self.spread @ point
        return self.constants + (own * (self.slopes + self.hessian @ own / 2)).reshape(self.size, -1).sum(
            axis=1
        )

    def weighted(self, weights: Floats) -> tuple[Functions, sp.csr_array]:
        """The weighted sum of the costs over the problem's variables: its affine part and its Hessian."""
        gather = sp.csr_array(self.spread.T * np.repeat(weights, self.width))
        affine = Functions.affine(gather @ self.slopes, float(weights @ self.constants))
        return affine, sp.csr_array(gather @ self.hessian @ self.spread)
