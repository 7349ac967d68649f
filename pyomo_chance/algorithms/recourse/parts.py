"""The parts of a second stage that share no constraint, such as its hours.

Each part's cost is a function of the first stage on its own, and a cut for each says more than their sum.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...core import Floats
from ...core.arrays import sum_by_label
from ...program import Program, Stage
from ...program.pointwise import Pointwise
from .base import Batch

# With fewer parts than this, a cut for each does not pay.
MIN_PARTS = 4

# More parts than this are merged, as each is a column and a cut of the master problem.
MAX_PARTS = 400

# If one part has more than this share of the variables, cuts for groups of scenarios say more.
MAX_SHARE_OF_ONE_PART = 0.7


def independent_parts(program: Program) -> Parts | None:
    """Return the parts of an expected recourse cost, or None if there are too few for their cuts to pay."""
    if program.recourse is None or not program.has_expected_recourse:
        return None
    parts = Parts(program.recourse.stage)
    if parts.count < MIN_PARTS or parts.largest_share > MAX_SHARE_OF_ONE_PART:
        return None
    return parts


class Parts:
    """A partition of a stage's recourse variables and cost terms into independent parts.

    A stage in which the first stage x enters nonlinearly counts as one part.

    Attributes:
        count: The number of parts.
        largest_share: The largest share of the recourse variables that one part has.
    """

    def __init__(self, stage: Stage) -> None:
        rows = stage.rows
        self._first_stage_width = stage.num_first_stage
        self._pointwise = Pointwise(rows, stage.num_first_stage)
        terms, columns = self._pointwise.incidence()
        is_recourse = columns >= stage.num_first_stage
        self._cost_terms = np.flatnonzero(rows.row == 0)
        self._first_stage_terms = terms[~is_recourse]

        # A link joins variables that belong together. Each constraint is one, as is each term of the cost.
        link_of_term = np.where(rows.row == 0, len(rows) + np.arange(len(rows.row)), rows.row)
        edges = (columns[is_recourse] - stage.num_first_stage, link_of_term[terms[is_recourse]])
        incidence = sp.csr_array((np.ones(is_recourse.sum()), edges))
        incidence.resize(stage.num_recourse, len(rows) + len(rows.row))
        graph = sp.block_array([[None, incidence], [incidence.T, None]])
        num_components, components = sp.csgraph.connected_components(graph, directed=False)
        variable_components = components[: stage.num_recourse]
        link_components = components[stage.num_recourse :]

        with_variables = np.unique(variable_components)
        is_nonlinear_in_x = (rows.factor[self._first_stage_terms] > rows.width).any()
        self.count = 1 if is_nonlinear_in_x else min(len(with_variables), MAX_PARTS)
        # Components without a recourse variable join part 0.
        part_of_component = np.zeros(num_components, dtype=np.intp)
        part_of_component[with_variables] = np.arange(len(with_variables)) * self.count // len(with_variables)
        self._part_of_variable = part_of_component[variable_components]
        self._part_of_term = part_of_component[link_components[link_of_term]]
        self.largest_share = np.bincount(self._part_of_variable).max() / stage.num_recourse

    def totals(self, features: Floats, x: Floats, batch: Batch, group_weights: Floats) -> Floats:
        """Return each part's cost and its slopes in x, summed over each group of scenarios.

        Args:
            features: The scenarios' random data, with the shape (features, scenarios).
            x: The first stage.
            batch: The scenarios' optimal recourse at x.
            group_weights: The weight of each scenario in each group, with the shape (groups, scenarios).

        Returns:
            One row for each group and, within it, each part. It has the cost, and then the slopes.
        """
        pointwise = self._pointwise
        rows = pointwise.rows
        width = 1 + self._first_stage_width
        x_terms = self._first_stage_terms
        # Each row of `values` has a number for each scenario, which counts in one cell of a group's result.
        cells = [self._part_of_term[self._cost_terms] * width]
        values = [pointwise.term_values(features, x, batch.y, self._cost_terms)]
        cells.append(self._part_of_term[x_terms] * width + rows.factor[x_terms])
        values.append(pointwise.coefficients(features, x_terms) * batch.duals[rows.row[x_terms]])
        if batch.perspective is not None:
            extra_costs, switches, switch_slopes = batch.perspective
            cells.append(self._part_of_variable * width)
            values.append(extra_costs)
            switch_cells = (self._part_of_variable[:, None] * width + 1 + switches.astype(np.intp)).ravel()

        all_cells = np.concatenate(cells)
        totals = []
        for weights, weighted_values in zip(group_weights, group_weights @ np.vstack(values).T, strict=True):
            total = sum_by_label(all_cells, weighted_values, self.count * width)
            if batch.perspective is not None:
                total += sum_by_label(switch_cells, (switch_slopes * weights).ravel(), self.count * width)
            totals.append(total)
        return np.reshape(totals, (-1, width))
