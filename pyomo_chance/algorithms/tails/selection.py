"""Two ways to stand in for all scenarios of a CVaR with a few rows. Each gives a lower bound on the CVaR.

`Subset` is the rule of Garcia-Bertrand and Minguez, and `Partition` is the fast rule. A scenario's *mass* is
its probability times the number of scenarios, so it is one if all are equally likely.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, concatenated_ranges, largest_indices, sum_by_label
from ...program import Functions, Program, Risk

# The group of a scenario that is left out of the reduced problem.
LEFT_OUT = -1

# On each side of the tail's edge, a band of scenarios get a group each. Its size is the minimum plus four for
# each variable, up to the maximum. One update gives at most as many more scenarios a group of their own.
MIN_BAND_SIZE = 40
MAX_BAND_SIZE = 2040


class Selection(ABC):
    """The groups of scenarios that stand for one CVaR in a reduced problem.

    Attributes:
        risk: The CVaR. A scenario's loss is the largest of its rows.
        scenarios: All scenarios of the program.
        table: The CVaR's rows in all scenarios.
        tail_mass: The mass of the scenarios that the CVaR is the mean of.
    """

    def __init__(self, program: Program, risk: Risk) -> None:
        self.risk = risk
        self.scenarios = program.scenarios
        self.table = program.table(risk.rows)
        self.tail_mass = self.scenarios.size * (1 - risk.level)

    @abstractmethod
    def groups(self) -> tuple[Functions, Ints, Floats]:
        """Return the loss rows, the group of scenarios that each stands for, and each group's probability."""

    @abstractmethod
    def update(self, losses: Floats, worst_rows: Ints, threshold: float) -> bool:
        """Adapt the selection to a solution of the reduced problem. Return False if it is final.

        Args:
            losses: Each scenario's loss at that solution.
            worst_rows: The row that gives each scenario's loss.
            threshold: The solution's value at risk, eta.
        """


class Subset(Selection):
    """The paper's Algorithm 3.1: the worst scenarios of the last solution, b times as many as the tail holds.

    Attributes:
        active: The selected scenarios, each of which is a group of its own.
    """

    def __init__(self, program: Program, risk: Risk, b: float, delta_b: float) -> None:
        super().__init__(program, risk)
        self._b = b
        self._delta_b = delta_b
        # Step 1: start with a random subset.
        self._reference_significance = np.inf
        self.active = self._worst_scenarios(np.random.default_rng(0).random(self.scenarios.size))

    def groups(self) -> tuple[Functions, Ints, Floats]:
        group_of_loss = np.repeat(np.arange(len(self.active)), len(self.table.rows))
        probabilities = self.scenarios.mass[self.active] / self.scenarios.size
        return self.table.take(self.active).all_functions(), group_of_loss, probabilities

    def update(self, losses: Floats, worst_rows: Ints, threshold: float) -> bool:
        """Select the worst scenarios anew, unless the subset already holds all that have any mass."""
        if len(self.active) == np.count_nonzero(self.scenarios.mass):
            return False
        # Step 3: the true significance level (3.12), the mass of all losses that reach the threshold, must
        # keep falling. Otherwise b grows.
        significance = self.scenarios.mass_of(losses >= threshold)
        if significance < self._reference_significance:
            self._reference_significance = significance
        else:
            self._b += self._delta_b
        # Step 4: update the subset.
        self.active = self._worst_scenarios(losses)
        return True

    def _worst_scenarios(self, losses: Floats) -> Ints:
        """Return the fewest worst scenarios whose mass is b times the tail's, which is condition (3.10)."""
        # A tail far thinner than one scenario would take for ever to grow.
        mass = self._b * max(self.tail_mass, 1.0)
        worst = self.scenarios.upper_tail(losses, mass)
        last = np.searchsorted(np.cumsum(self.scenarios.mass[worst]), mass - tol.SCENARIO_COUNT)
        return worst[: last + 1]


class Partition(Selection):
    """Scenarios deep in the tail as one group, a band of single ones around its edge, and none of the rest.

    A group is replaced by its mean row, which is exact while all of it is on one side of the threshold.
    Otherwise it is split, and never merged again, so the updates cannot cycle. Where a loss has several rows,
    a group has only those that have been the worst for it.

    Args:
        program: A program without recourse.
        risk: One of its CVaRs.
        x: The point whose tail gives the first partition.
    """

    def __init__(self, program: Program, risk: Risk, x: Floats) -> None:
        super().__init__(program, risk)
        self._band_size = min(MIN_BAND_SIZE + 4 * len(risk.rows.variables()), MAX_BAND_SIZE)
        self._has_mass = self.scenarios.mass > 0
        self._group_of_scenario = np.full(self.scenarios.size, LEFT_OUT, dtype=np.int32)
        # The reduced problem has one loss for each pair of a group and a row. The pairs are sorted by group.
        self._pair_groups: Ints = NO_INDICES
        self._pair_rows: Ints = NO_INDICES

        losses, worst_rows = self.table.max_over_rows(x)
        worst = self.scenarios.upper_tail(losses, self.tail_mass + self._band_size)
        edge = int(np.searchsorted(np.cumsum(self.scenarios.mass[worst]), self.tail_mass))
        edge = min(edge, len(worst) - 1)
        with np.errstate(invalid="ignore"):
            self._distance_to_edge = np.nan_to_num(np.abs(losses - losses[worst[edge]]), copy=False)

        members = worst[: edge + self._band_size]
        is_in_band = np.arange(len(members)) >= edge - self._band_size
        is_above = np.ones(len(members), dtype=bool)
        self._split(members, worst_rows[members], is_single=is_in_band, is_above=is_above)

    def groups(self) -> tuple[Functions, Ints, Floats]:
        members = np.flatnonzero(self._group_of_scenario != LEFT_OUT)
        groups = self._group_of_scenario[members]
        mass = self.scenarios.mass[members]
        losses = self.table.group_means(members, groups, mass, (self._pair_groups, self._pair_rows))
        return losses, self._pair_groups, sum_by_label(groups, mass) / self.scenarios.size

    def update(self, losses: Floats, worst_rows: Ints, threshold: float) -> bool:
        """Split the groups that straddle the threshold, and take in the scenarios left out above it."""
        is_above = losses > threshold
        members = np.flatnonzero((self._group_of_scenario != LEFT_OUT) | (is_above & self._has_mass))
        is_above = is_above[members]

        # A scenario is misplaced if most of its group is on the other side. Groups are shifted by one,
        # so that those left out are group 0, which counts as below.
        groups = self._group_of_scenario[members] + 1
        is_mostly_above = sum_by_label(groups, np.where(is_above, 1.0, -1.0)) > 0
        is_mostly_above[0] = False
        misplaced = np.flatnonzero(is_above != is_mostly_above[groups])

        # The misplaced scenarios that were nearest to the first partition's edge get a group each.
        nearest = largest_indices(-self._distance_to_edge[members[misplaced]], self._band_size)
        is_single = np.zeros(len(members), dtype=bool)
        is_single[misplaced[nearest]] = True

        num_losses_before = len(self._pair_groups)
        self._split(members, worst_rows[members], is_single, is_above)
        return len(self._pair_groups) > num_losses_before

    def _split(self, members: Ints, worst_rows: Ints, is_single: Bools, is_above: Bools) -> None:
        """Split the groups by their side of the threshold, and those above it also by their worst row.

        Args:
            members: All scenarios that are in a group afterwards. The other arrays have an entry for each.
            worst_rows: The row that gives a member's loss.
            is_single: Whether it gets a group of its own.
            is_above: Whether its loss is above the threshold.
        """
        num_rows = len(self.table.rows)
        old_groups = self._group_of_scenario[members].astype(np.int64)

        # Members with the same key form a new group. Each single scenario has a negative key of its own.
        keys = (old_groups + 1) * (num_rows + 1) + np.where(is_above, worst_rows + 1, 0)
        keys = np.where(is_single, -1 - np.arange(len(members)), keys)
        _, first_members, new_groups = np.unique(keys, return_index=True, return_inverse=True)
        self._group_of_scenario[members] = new_groups

        # A new group keeps its parent's rows, and one above the threshold also gets its worst row. Each pair
        # is coded as `group * num_rows + row`.
        groups = np.arange(len(first_members))
        parents = old_groups[first_members]
        starts = np.searchsorted(self._pair_groups, parents, side="left")
        counts = np.searchsorted(self._pair_groups, parents, side="right") - starts
        inherited_pairs = (
            np.repeat(groups, counts) * num_rows + self._pair_rows[concatenated_ranges(starts, counts)]
        )
        worst_pairs = (groups * num_rows + worst_rows[first_members])[is_above[first_members]]
        self._pair_groups, self._pair_rows = np.divmod(np.union1d(inherited_pairs, worst_pairs), num_rows)
