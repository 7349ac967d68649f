"""Turns cuts that hold in single scenarios into rows that hold throughout the master.

A cut for one scenario becomes a big-M row on that scenario's switch, as in steps 8 and 12 of Algorithm 1.

A family `slope @ x + constants[s] <= 0` needs no big-M. The scenarios that are off must fit in the discard
budget, so `slope @ x + q <= 0` always holds, where q is the quantile of the constants. If scenarios with
larger constants are on, the row gets stricter step by step. The star inequalities (31) express that.
"""

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import largest_indices_above, largest_indices_sorted, sum_by_label
from ...program import Functions, no_rows
from ..bounds.big_m import big_m_rows, tighten_binary_coefficients
from .cuts import CutFamily, CutList, ScenarioCuts
from .master import Requirement, ScenarioMaster

# One call of `CutLifter.star_inequalities` returns at most this many rows, the most violated ones.
MAX_STAR_INEQUALITIES = 40
# Scenarios are scored only by the families among this many of the latest entries in `CutLifter.cuts`.
NUM_CUTS_FOR_SCORING = 100


class CutLifter:
    """Writes cuts as rows of the master, and remembers the families to separate their star inequalities.

    Attributes:
        cuts: All cuts and families so far, as they were given.
    """

    def __init__(self, master: ScenarioMaster) -> None:
        self._master = master
        self.cuts: CutList = []
        scenarios = master.program.scenarios
        probabilities = [requirement.chance.probability for requirement in master.chance_requirements]
        self._max_failures = max(map(scenarios.max_failures, probabilities), default=0)

        # Each of these arrays has a row per family. `_switches` lists the family's hardest scenarios, which
        # are those with the largest constants, in decreasing order. `_steps` has the drop from each of their
        # constants to the next, and from the last one to the quantile.
        self._slopes = np.zeros((0, master.program.core.width))
        self._quantiles = np.zeros(0)
        self._switches = np.zeros((0, self._max_failures), dtype=np.intp)
        self._steps = np.zeros((0, self._max_failures))

    @property
    def has_families(self) -> bool:
        return bool(len(self._quantiles))

    def add(self, cuts: CutList) -> Functions:
        """Record cuts, and return their rows: big-M rows for single cuts, and quantile rows for families."""
        self.cuts += cuts
        rows = [no_rows(self._master.width)]
        for item in cuts:
            if isinstance(item, ScenarioCuts):
                limits = self.big_m_values(item)
                rows.append(big_m_rows(item.rows, limits, item.switches, on=item.requirement.applies_when_on))
            else:
                rows.append(self._add_family(item))
        return self._with_tight_coefficients(Functions.stack(rows))

    def big_m_values(self, cuts: ScenarioCuts) -> Floats:
        """Return M for each cut: its largest value within the bounds, or 0 if the cut is sure to apply.

        Raises:
            MissingBound: If that takes a bound which the model neither has nor implies.
        """
        master = self._master
        rows = cuts.rows
        if cuts.requirement.applies_when_on:
            always_applies = master.lower[cuts.switches] == 1
        else:
            always_applies = master.upper[cuts.switches] == 0
        columns = rows.linear.indices
        slopes = np.where(always_applies[rows.entry_rows], 0.0, rows.linear.data)

        bounds = self._maximising_bounds(columns, slopes)
        while np.isinf(bounds).any():
            entry = np.flatnonzero(np.isinf(bounds))[0]
            side = "upper" if slopes[entry] > 0 else "lower"
            master.require_bound(int(columns[entry]), side)
            bounds = self._maximising_bounds(columns, slopes)
        maxima = rows.constant + sum_by_label(rows.entry_rows, slopes * bounds, len(rows))
        return np.maximum(maxima, 0.0) * ~always_applies

    def _maximising_bounds(self, columns: Ints, slopes: Floats) -> Floats:
        """Return for each term `slope * variable` the bound at which it is largest; 0 if the slope is 0."""
        lower = self._master.lower[columns]
        upper = self._master.upper[columns]
        return np.where(slopes > 0, upper, np.where(slopes < 0, lower, 0.0))

    def _add_family(self, family: CutFamily) -> Functions:
        """Store a family. Return its quantile row, and `switch <= 0` for each scenario that cannot be on."""
        master = self._master
        requirement = family.requirement
        impossible = requirement.switches[np.flatnonzero(family.constants == np.inf)]
        off_rows = Functions.affine(sp.eye_array(master.width, format="csr")[impossible])
        # Scenarios that are off for good use up the discard budget first.
        constants = np.where(master.upper[requirement.switches] == 0, np.inf, family.constants)
        quantile = master.program.scenarios.quantile(constants, requirement.chance.probability)
        if not np.isfinite(quantile):
            return off_rows

        finite_constants = np.where(constants < np.inf, constants, quantile)
        hardest = largest_indices_sorted(finite_constants, self._max_failures)
        levels = np.where(constants[hardest] < np.inf, np.maximum(constants[hardest], quantile), quantile)
        self._slopes = np.vstack([self._slopes, family.slope])
        self._quantiles = np.append(self._quantiles, quantile)
        self._switches = np.vstack([self._switches, requirement.switches[hardest]])
        self._steps = np.vstack([self._steps, -np.diff(levels, append=quantile)])
        return Functions.stack([Functions.affine(family.slope, quantile), off_rows])

    def star_inequalities(self, point: Floats) -> Functions:
        """Return the most violated star inequality, (31) in the paper, of each family that has one.

        It reads `slope @ x + quantile + sum(step_k * switch_k) <= 0`. Step k may take the switch of any of
        the k hardest scenarios, and the violation is largest with the one that is most nearly on. At an
        integer point, that gives the basic lifted inequality (30).
        """
        largest_switches = np.maximum.accumulate(point[self._switches], axis=1)
        violations = self._slopes @ point[: self._slopes.shape[1]] + self._quantiles
        violations += (self._steps * largest_switches).sum(axis=1)
        distances = violations / (np.linalg.norm(self._slopes, axis=1) + tol.ROUNDING)
        families = largest_indices_above(distances, tol.SIMPLEX, MAX_STAR_INEQUALITIES)
        if not len(families):
            return no_rows(self._master.width)

        is_new_maximum = np.diff(largest_switches[families], axis=1, prepend=-1.0) > 0
        chosen_ranks = np.maximum.accumulate(is_new_maximum * np.arange(self._max_failures), axis=1)
        columns = np.take_along_axis(self._switches[families], chosen_ranks, axis=1).ravel()
        rows = np.repeat(np.arange(len(families)), self._max_failures)
        shape = (len(families), self._master.width)
        step_terms = sp.csr_array((self._steps[families].ravel(), (rows, columns)), shape=shape)
        quantile_rows = Functions.affine(self._slopes[families], self._quantiles[families])
        return self._with_tight_coefficients(quantile_rows.plus(step_terms))

    def violation_scores(self, requirement: Requirement, point: Floats) -> Floats:
        """Score each scenario by how near a point comes to violating it, without solving a subproblem.

        The score is the scenario's largest value in a recent family, in standard deviations of that family's
        constants. All scores are zero if there is no such family.
        """
        recent = self.cuts[-NUM_CUTS_FOR_SCORING:]
        families = [
            item for item in recent if isinstance(item, CutFamily) and item.requirement is requirement
        ]
        if not families:
            return np.zeros(len(requirement.switches))
        slopes = np.array([family.slope for family in families])
        constants = np.nan_to_num(np.array([family.constants for family in families]), posinf=0.0, neginf=0.0)
        values = (slopes @ point[: slopes.shape[1]])[:, None] + constants
        return np.asarray((values / (constants.std(axis=1, keepdims=True) + tol.ROUNDING)).max(axis=0))

    def _with_tight_coefficients(self, rows: Functions) -> Functions:
        return tighten_binary_coefficients(
            rows, self._master.lower, self._master.upper, self._master.linear.integer
        )
