"""Separation for rows without recourse of their own, whose cuts are simply their tangents."""

import numpy as np

from ...core import Clock, Floats, Ints, tolerances as tol
from ...core.arrays import largest_indices_above, sum_by_label
from ...program.curvature import inner_point
from ..cutting_planes.outer_approximation import safe_tangents
from .cuts import CutFamily, CutList, ScenarioCuts, merged
from .master import Requirement, ScenarioMaster
from .subproblems import Subproblem, capped_scales, linking_ranges

# One separation cuts for at most this many scenarios, the most violated ones.
MAX_CUTS_PER_SEPARATION = 100
# The master gets a requirement's linear rows from the start if they have up to this many copies in all.
# Otherwise they are added when they are violated.
MAX_INITIAL_ROWS = 50_000


class DirectSubproblem(Subproblem):
    """Separates a point by evaluating the rows, all of whose variables are in the master.

    Args:
        lifted: False to give single cuts even for rows that could give families.
    """

    def __init__(self, master: ScenarioMaster, requirement: Requirement, lifted: bool | None) -> None:
        super().__init__(master, requirement)
        # A row h(x) <= f(data) has the same slope in all scenarios, so its tangents form a family.
        has_fixed_left_side = requirement.mode.rows.has_fixed_left_side(master.program.core.width)
        may_lift = requirement.applies_when_on and lifted is not False
        self._gives_family = has_fixed_left_side & may_lift
        self.lifts_for_free = bool(self._gives_family.all())
        self.scales = capped_scales(linking_ranges(master, requirement, default=1.0))

    def initial_cuts(self, clock: Clock) -> CutList:
        """Return the linear rows: as families where they form one, and the others if not too many."""
        table = self.requirement.table
        # A linear row is its own tangent at any point.
        point = np.clip(0.0, self._master.lower, self._master.upper)
        is_atom = table.rows.factor > table.rows.width
        is_linear = sum_by_label(table.rows.row, is_atom, len(table.rows)) == 0
        cuts: CutList = list(self._families(point, np.flatnonzero(is_linear & self._gives_family)))

        other_rows = np.flatnonzero(is_linear & ~self._gives_family)
        if not 0 < len(other_rows) * table.size <= MAX_INITIAL_ROWS:
            return cuts
        scenarios = np.repeat(np.arange(table.size), len(other_rows))
        rows = np.tile(other_rows, table.size)
        batches: CutList = []
        for batch in table.batches(len(rows)):
            clock.check()
            batches.append(self._tangents(point, scenarios[batch], rows[batch]))
        return cuts + merged(batches)

    def separate(self, point: Floats, groups: list[Ints], all_violated: bool, thorough: bool) -> CutList:
        """Cut with the most violated row of each violated scenario, or of the worst one of each group."""
        scenarios = np.concatenate(groups)
        violations = self._master.violations(self.requirement, point)[:, scenarios]
        worst_violations = violations.max(axis=0)
        worst_rows = violations.argmax(axis=0)
        self.distances[scenarios] = np.clip(worst_violations - 1, 0, tol.HUGE)

        chosen = largest_indices_above(worst_violations, 1.0, MAX_CUTS_PER_SEPARATION)
        if not all_violated:
            group_of_scenario = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            first_of_each_group = np.unique(group_of_scenario[chosen], return_index=True)[1]
            chosen = chosen[first_of_each_group]
        rows = worst_rows[chosen]
        gives_family = self._gives_family[rows]
        families = self._families(point, np.unique(rows[gives_family]))
        single_cuts = self._tangents(point, scenarios[chosen[~gives_family]], rows[~gives_family])
        return [*families, single_cuts]

    def _tangents(self, point: Floats, scenarios: Ints, rows: Ints) -> ScenarioCuts:
        """Return the tangent at the point of row `rows[i]` in scenario `scenarios[i]`, for each i."""
        master = self._master
        functions = self.requirement.table.functions(scenarios, rows)
        if master.copies is not None:
            functions = master.copies.place(functions, scenarios)
        tangents = safe_tangents(
            functions.widen(master.width), point, inner_point(master.lower, master.upper)
        )
        return ScenarioCuts(self.requirement, tangents, scenarios)

    def _families(self, point: Floats, rows: Ints) -> list[CutFamily]:
        """Return a family for each row: its tangent in scenario 0, shifted by each scenario's constant."""
        tangents = self._tangents(point, np.zeros_like(rows), rows).rows
        slopes = tangents.linear[:, : self._master.program.core.width].toarray()
        families = []
        for row, slope, constant in zip(rows, slopes, tangents.constant, strict=True):
            row_constants = self.requirement.table.all_functions(np.array([row])).constant
            families.append(CutFamily(self.requirement, slope, constant + row_constants - row_constants[0]))
        return families
