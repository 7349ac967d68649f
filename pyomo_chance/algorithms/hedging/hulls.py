"""The step of progressive hedging for integer subproblems, which a linear engine cannot give a penalty.

Each bundle chooses from the convex hull of its solutions so far, and all do so in one quadratic program. This
follows Boland et al., "Combining Progressive Hedging with a Frank-Wolfe Method to Compute Lagrangian Dual
Bounds in Stochastic Mixed-Integer Programming".
"""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import qp
from .consensus import Consensus


class Hulls:
    """The convex hull of each bundle's solutions so far.

    A *copy* is one bundle's own version of a node's variable. A solution is stored as a value for each copy.
    """

    def __init__(self, consensus: Consensus, bundles: list[Ints]) -> None:
        self._consensus = consensus
        bundle_of_scenario = np.zeros(len(consensus.probabilities), dtype=np.intp)
        for number, scenarios in enumerate(bundles):
            bundle_of_scenario[scenarios] = number
        self._bundle_probabilities = sum_by_label(bundle_of_scenario, consensus.probabilities)

        # An entry is a position in a flattened array of shape (scenarios, shared variables).
        num_node_variables = int(consensus.node_variables.max(initial=-1)) + 1
        entry_keys = bundle_of_scenario[:, None] * num_node_variables + consensus.node_variables
        copy_keys, first_entries, copies = np.unique(entry_keys, return_index=True, return_inverse=True)
        self._entry_of_copy = first_entries
        self._copy_of_entry = copies.ravel()
        self._bundle_of_copy, self._variable_of_copy = np.divmod(copy_keys, max(num_node_variables, 1))

        self._solutions: list[Floats] = []
        self._costs: list[Floats] = []

    def add(self, values: Floats, costs: Floats) -> None:
        """Add a solution of each bundle, given as each scenario's shared values and each bundle's cost."""
        self._solutions.append(values.ravel()[self._entry_of_copy])
        self._costs.append(costs)

    def step(self, multipliers: Floats, penalties: Floats) -> Floats | None:
        """Minimise the augmented Lagrangian over the hulls, which must have at least one solution.

        The columns are a weight for each solution of each bundle, each copy's deviation d from its mean, and
        these means:

            minimise    expectation of (weighted costs + multipliers * d + penalties * d**2 / 2)
            subject to  weighted solutions - d - mean = 0    for each copy,
                        sum of the weights = 1               for each bundle,
                        weights >= 0.

        Returns:
            Each scenario's values of the shared variables, or None if the quadratic program fails.
        """
        num_copies = len(self._bundle_of_copy)
        num_bundles = len(self._bundle_probabilities)
        copies = np.arange(num_copies)

        positions = (copies, self._bundle_of_copy)
        shape = (num_copies, num_bundles)
        solutions = sp.hstack([sp.csr_array((values, positions), shape=shape) for values in self._solutions])
        means = sp.csr_array((np.ones(num_copies), (copies, self._variable_of_copy)))
        weight_sums = sp.hstack([sp.eye_array(num_bundles)] * len(self._solutions))
        matrix = sp.block_array(
            [[solutions, -sp.eye_array(num_copies), -means], [weight_sums, None, None]], format="csr"
        )
        sides = np.append(np.zeros(num_copies), np.ones(num_bundles))

        # The objective is multiplied by the number of bundles, so that each has a weight near one.
        excess_costs = np.array(self._costs) - np.min(self._costs, axis=0)
        weight_costs = excess_costs * self._bundle_probabilities * num_bundles
        slopes = self._expectation_by_copy(multipliers) * num_bundles
        curvatures = self._expectation_by_copy(penalties) * num_bundles
        num_weights = weight_costs.size
        num_means = means.shape[1]
        slope = np.concatenate([weight_costs.ravel(), slopes, np.zeros(num_means)])
        hessian = sp.diags_array(np.pad(curvatures, (num_weights, num_means)), format="csr")

        lower = np.where(np.arange(len(slope)) < num_weights, 0.0, -np.inf)
        box = (lower, np.full(len(slope), np.inf))
        result = qp.minimise(hessian, slope, matrix, (sides, sides), box, tol.FALLBACK)
        if result is None:
            return None
        weights = result[0][:num_weights]
        return (solutions @ weights)[self._copy_of_entry].reshape(multipliers.shape)

    def _expectation_by_copy(self, values: Floats) -> Floats:
        """Return for each copy the sum over its scenarios of probability times value."""
        weighted = self._consensus.probabilities[:, None] * values
        return sum_by_label(self._copy_of_entry, weighted.ravel(), len(self._bundle_of_copy))
