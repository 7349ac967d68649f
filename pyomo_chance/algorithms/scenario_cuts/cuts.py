"""The two kinds of cuts that subproblems return, and their protection against rounding errors."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Functions
from .master import Requirement, ScenarioMaster


@dataclass(frozen=True)
class ScenarioCuts:
    """Linear rows `<= 0` over the master's columns, each valid where a requirement applies in one scenario.

    Attributes:
        scenarios: The scenario of each row.
    """

    requirement: Requirement
    rows: Functions
    scenarios: Ints

    @property
    def switches(self) -> Ints:
        """The master's column for the switch of each row."""
        return self.requirement.switches[self.scenarios]


@dataclass(frozen=True)
class CutFamily:
    """Cuts with a common slope: `slope @ x + constants[s] <= 0` holds in each scenario s that is on.

    Attributes:
        slope: The coefficients of the first-stage variables x.
        constants: One for each scenario. It is +inf for a scenario that can never be on.
    """

    requirement: Requirement
    slope: Floats
    constants: Floats


CutList = list[ScenarioCuts | CutFamily]


def merged(cuts: CutList) -> CutList:
    """Stack all `ScenarioCuts` of one requirement into one, and put the families after it."""
    singles = [item for item in cuts if isinstance(item, ScenarioCuts)]
    if not singles:
        return cuts
    families = [item for item in cuts if isinstance(item, CutFamily)]
    rows = Functions.stack([item.rows for item in singles])
    scenarios = np.concatenate([item.scenarios for item in singles])
    return [ScenarioCuts(singles[0].requirement, rows, scenarios), *families]


def cuts_from_slopes(
    master: ScenarioMaster,
    requirement: Requirement,
    scenarios: Ints,
    slopes: Floats,
    constants: Floats,
    scales: Floats,
) -> ScenarioCuts:
    """Build the cuts `slopes[i] @ linking variables + constants[i] <= 0`, one for each of the scenarios.

    `scales` has the typical size of each linking variable, by which negligible slopes are recognised.
    """
    slopes = without_negligible_slopes(slopes, scales)
    rows, variables = np.nonzero(slopes)
    columns = requirement.linking_columns[scenarios[rows], variables]
    matrix = sp.csr_array((slopes[rows, variables], (rows, columns)), (len(scenarios), master.width))
    return ScenarioCuts(requirement, Functions(constants, matrix), scenarios)


def infeasibility_cut(master: ScenarioMaster, requirement: Requirement, scenario: int) -> ScenarioCuts:
    """Return the cut `1 <= 0`, for a scenario in which no decision meets the requirement."""
    return ScenarioCuts(requirement, Functions.affine(np.zeros(master.width), 1.0), np.array([scenario]))


def without_negligible_slopes(slopes: Floats, scales: Floats) -> Floats:
    """Set slopes to zero that are only rounding errors, as these would call for bounds that are not needed.

    The variables' scales can be far off, so a slope must be negligible both with and without them.
    """
    sizes = np.abs(slopes)
    return np.where(_is_significant(sizes) | _is_significant(sizes * scales), slopes, 0.0)


def _is_significant(sizes: Floats) -> Bools:
    return np.asarray(sizes > tol.NEGLIGIBLE_SLOPE * sizes.max(axis=-1, keepdims=True, initial=0.0))


def loosened(constants: Floats, term_sizes: Floats | float) -> Floats:
    """Lower the constants of cuts by the rounding error of terms of the given size.

    Otherwise `x >= 0` may come out as `x >= 1e-9`, which is enough to force a binary variable to 1.
    """
    return np.asarray(constants - tol.RELATIVE * (1 + term_sizes))
