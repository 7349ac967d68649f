"""Parts of a second stage that share no row, such as its hours. A cut for each says more than their sum."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...core import Floats
from ...core.arrays import sums
from ...program import Program, Stage
from ...program.pointwise import Pointwise
from .base import Batch

_FEWEST, _MOST = 4, 400
_MOST_SHARE = 0.7
"""Where one part has more of the variables, cuts for groups of scenarios say more."""


def independent_parts(program: Program) -> Parts | None:
    """The parts of an expected recourse cost, if there are enough for their cuts to pay."""
    parts = Parts(program.recourse.stage) if program.recourse and program.has_expected_recourse else None
    return parts if parts and parts.count >= _FEWEST and parts.largest_share <= _MOST_SHARE else None


class Parts:
    """A stage in which x enters nonlinearly counts as one part."""

    def __init__(self, stage: Stage) -> None:
        rows, first = stage.rows, stage.first
        self._pointwise, self._first = Pointwise(rows, first), first
        terms, columns = self._pointwise.incidence()
        # The variables of one row belong together, and so do those of one term of the cost.
        owners = np.where(rows.row == 0, len(rows) + np.arange(len(rows.row)), rows.row)
        own = columns >= first
        links = sp.csr_array((np.ones(own.sum()), (columns[own] - first, owners[terms[own]])))
        links.resize(stage.count, len(rows) + len(rows.row))
        count, labels = sp.csgraph.connected_components(
            sp.block_array([[None, links], [links.T, None]]), directed=False
        )
        used = np.unique(labels[: stage.count])
        self.count = 1 if (rows.factor[terms[~own]] > rows.width).any() else min(len(used), _MOST)
        merged = np.zeros(count, dtype=np.intp)
        merged[used] = np.arange(len(used)) * self.count // len(used)
        self._of_variable, self._of_term = merged[labels[: stage.count]], merged[labels[stage.count + owners]]
        self.largest_share = np.bincount(self._of_variable).max() / stage.count
        self._costs, self._linking = np.flatnonzero(rows.row == 0), terms[~own]

    def totals(self, features: Floats, x: Floats, batch: Batch, weights: Floats) -> Floats:
        """For each row of weights and each part: the weighted sum of its cost, then of its slopes in x."""
        pointwise, rows, width = self._pointwise, self._pointwise.rows, 1 + self._first
        linking = self._linking
        cells = [self._of_term[self._costs] * width, self._of_term[linking] * width + rows.factor[linking]]
        values = [pointwise.term_values(features, x, batch.y, self._costs)]
        values.append(pointwise.coefficients(features, linking) * batch.duals[rows.row[linking]])
        if batch.perspective is not None:
            premiums, switches, gains = batch.perspective
            cells, values = [*cells, self._of_variable * width], [*values, premiums]
        cell, totals = np.concatenate(cells), []
        for own, summed in zip(weights, weights @ np.vstack(values).T, strict=True):
            totals.append(sums(cell, summed, self.count * width))
            if batch.perspective is not None:
                at = self._of_variable[:, None] * width + 1 + switches.astype(np.intp)
                totals[-1] += sums(at.ravel(), (gains * own).ravel(), self.count * width)
        return np.reshape(totals, (-1, width))
