"""From cuts that hold in one scenario's set to rows that hold in the master."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import descending, sums, worst_above
from ...program import Functions, no_rows
from ..bounds.big_m import big_m_rows, with_least_slopes
from .master import Requirement, ScenarioMaster

_MOST_STARS = 40
_RECENT_CUTS = 100


@dataclass(frozen=True)
class Cuts:
    """Linear rows `<= 0` over the master's columns, each for one scenario of a requirement."""

    requirement: Requirement
    rows: Functions
    scenarios: Ints


@dataclass(frozen=True)
class Family:
    """`slope @ x + constants[s] <= 0` holds in each scenario s that is on; +inf if it cannot be."""

    requirement: Requirement
    slope: Floats
    constants: Floats


class CutLifter:
    """It keeps each family as its quantile, and the steps down to that from the hardest scenarios.

    Attributes:
        found: All cuts and families so far, as they were given.
    """

    def __init__(self, master: ScenarioMaster) -> None:
        self._master, scenarios = master, master.program.scenarios
        self._depth = max((scenarios.most_failures(r.chance.probability) for r in master.chances), default=0)
        self._slopes, self._quantiles = np.zeros((0, master.program.core.width)), np.zeros(0)
        self._switches, self._steps = np.zeros((0, self._depth), dtype=np.intp), np.zeros((0, self._depth))
        self.found: list[Cuts | Family] = []

    @property
    def has_families(self) -> bool:
        return bool(len(self._quantiles))

    def add(self, found: list[Cuts | Family]) -> Functions:
        """The big-M rows of the cuts, and the quantile rows of the families, whose `stars` are then known."""
        self.found += found
        rows = [self._big_m(item) if isinstance(item, Cuts) else self._quantile_row(item) for item in found]
        return self._tightened(Functions.stack([no_rows(self._master.width), *rows]))

    def limits(self, cuts: Cuts) -> Floats:
        """M for each cut: its largest value in the box; 0 where the scenario's mode is settled."""
        master, rows, on = self._master, cuts.rows, cuts.requirement.on
        switches = cuts.requirement.switches[cuts.scenarios]
        settled = master.lower[switches] == 1 if on else master.upper[switches] == 0
        columns, slopes = rows.linear.indices, np.where(settled[rows.entry_rows], 0.0, rows.linear.data)
        while True:
            ends = self._highest_ends(columns, slopes)
            missing = np.flatnonzero(np.isinf(ends))
            if not len(missing):
                most = rows.constant + sums(rows.entry_rows, slopes * ends, len(rows))
                return np.maximum(most, 0.0) * ~settled
            master.require_bound(int(columns[missing[0]]), "upper" if slopes[missing[0]] > 0 else "lower")

    def _highest_ends(self, columns: Ints, slopes: Floats) -> Floats:
        """The bound at which each term is largest."""
        lower, upper = self._master.lower[columns], self._master.upper[columns]
        return np.where(slopes > 0, upper, np.where(slopes < 0, lower, 0.0))

    def _big_m(self, cuts: Cuts) -> Functions:
        requirement = cuts.requirement
        return big_m_rows(cuts.rows, self.limits(cuts), requirement.switches[cuts.scenarios], requirement.on)

    def _quantile_row(self, family: Family) -> Functions:
        master, requirement, scenarios = self._master, family.requirement, self._master.program.scenarios
        constants = np.where(master.upper[requirement.switches] == 0, np.inf, family.constants)
        impossible = np.flatnonzero(family.constants == np.inf)
        quantile = scenarios.quantile(constants, requirement.chance.probability)
        off = Functions.affine(sp.eye_array(master.width, format="csr")[requirement.switches[impossible]])
        if not np.isfinite(quantile):
            return off
        top = descending(np.where(constants < np.inf, constants, quantile), self._depth)
        levels = np.where(constants[top] < np.inf, np.maximum(constants[top], quantile), quantile)
        self._slopes = np.vstack([self._slopes, family.slope])
        self._quantiles = np.append(self._quantiles, quantile)
        self._switches = np.vstack([self._switches, requirement.switches[top]])
        self._steps = np.vstack([self._steps, -np.diff(levels, append=quantile)])
        return Functions.stack([Functions.affine(family.slope, quantile), off])

    def stars(self, point: Floats) -> Functions:
        """The most violated star inequality (31) of each family; at an integer point that is (30)."""
        reached = np.maximum.accumulate(point[self._switches], axis=1)
        excess = self._slopes @ point[: self._slopes.shape[1]] + self._quantiles
        excess += (self._steps * reached).sum(axis=1)
        depths = excess / (np.linalg.norm(self._slopes, axis=1) + tol.ROUNDING)
        worst = worst_above(depths, tol.SIMPLEX, _MOST_STARS)
        if not len(worst):
            return no_rows(self._master.width)
        # Each step is paid for by the scenario that is most nearly on among the harder ones.
        records = np.diff(reached[worst], axis=1, prepend=-1.0) > 0
        payers = np.maximum.accumulate(records * np.arange(self._depth), axis=1)
        columns = np.take_along_axis(self._switches[worst], payers, axis=1).ravel()
        at, shape = (np.repeat(np.arange(len(worst)), self._depth), columns), (len(worst), self._master.width)
        rows = Functions.affine(self._slopes[worst], self._quantiles[worst])
        return self._tightened(rows.plus(sp.csr_array((self._steps[worst].ravel(), at), shape=shape)))

    def violation_scores(self, requirement: Requirement, point: Floats) -> Floats:
        """How near each scenario comes to violating a recent family."""
        recent = self.found[-_RECENT_CUTS:]
        families = [f for f in recent if isinstance(f, Family) and f.requirement is requirement]
        if not families:
            return np.zeros(len(requirement.switches))
        slopes, constants = np.array([f.slope for f in families]), np.array([f.constants for f in families])
        constants = np.nan_to_num(constants, posinf=0.0, neginf=0.0)
        values = (slopes @ point[: slopes.shape[1]])[:, None] + constants
        return np.asarray((values / (constants.std(axis=1, keepdims=True) + tol.ROUNDING)).max(axis=0))

    def _tightened(self, rows: Functions) -> Functions:
        return with_least_slopes(rows, self._master.lower, self._master.upper, self._master.linear.integer)
