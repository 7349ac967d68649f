"""The step of progressive hedging for integer subproblems, which no linear engine could give a penalty.

Each bundle chooses from the convex hull of its answers so far, and all do so in one quadratic program. This
follows Boland et al., "Combining Progressive Hedging with a Frank-Wolfe Method to Compute Lagrangian Dual
Bounds in Stochastic Mixed-Integer Programming".
"""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sums
from ...engines import qp
from .consensus import Consensus


class Hulls:
    def __init__(self, consensus: Consensus, bundles: list[Ints]) -> None:
        self._consensus, count = consensus, int(consensus.owners.max(initial=-1)) + 1
        labels = np.zeros(len(consensus.shares), dtype=np.intp)
        for number, scenarios in enumerate(bundles):
            labels[scenarios] = number
        # A copy is one bundle's own version of a node's variable.
        keys, self._first, copies = np.unique(labels[:, None] * count + consensus.owners, True, True)
        self._copies, (self._bundle, self._owner) = copies.ravel(), np.divmod(keys, max(count, 1))
        self._shares = sums(labels, consensus.shares)
        self._points: list[Floats] = []
        self._costs: list[Floats] = []

    def add(self, values: Floats, costs: Floats) -> None:
        self._points.append(values.ravel()[self._first])
        self._costs.append(costs)

    def step(self, prices: Floats, penalties: Floats) -> Floats | None:
        """Each scenario's values. The columns are the answers' weights, the deviations, and the means."""
        weights, size, count = self._consensus.shares[:, None], len(self._bundle), len(self._shares)
        slopes, curvatures = (
            sums(self._copies, (weights * a).ravel(), size) * count for a in (prices, penalties)
        )
        every, ones = np.arange(size), np.ones(size)
        points = sp.hstack(
            [sp.csr_array((p, (every, self._bundle)), shape=(size, count)) for p in self._points]
        )
        means = sp.csr_array((ones, (every, self._owner)))
        totals = sp.hstack([sp.eye_array(count)] * len(self._points))
        matrix = sp.block_array([[points, -sp.eye_array(size), -means], [totals, None, None]], format="csr")
        costs = (np.array(self._costs) - np.min(self._costs, axis=0)) * self._shares * count
        padding, sides = (costs.size, means.shape[1]), np.append(0 * ones, np.ones(count))
        slope = np.concatenate([costs.ravel(), slopes, np.zeros(padding[1])])
        box = np.where(np.arange(len(slope)) < costs.size, 0.0, -np.inf), np.full(len(slope), np.inf)
        hessian = sp.diags_array(np.pad(curvatures, padding), format="csr")
        found = qp.minimise(hessian, slope, matrix, (sides, sides), box, tol.FALLBACK)
        return (
            None if found is None else (points @ found[0][: costs.size])[self._copies].reshape(prices.shape)
        )
