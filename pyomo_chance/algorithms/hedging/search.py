"""Progressive hedging, with bundles of scenarios that grow when it stalls.

Each bundle has its own copy x of the variables that scenarios share. With multipliers w, penalties rho and
the mean x_bar of the copies at each node, an iteration is

    x     = argmin  cost(x) + w x + rho (x - x_bar)**2 / 2    for each bundle,
    x_bar = mean(x),
    w     = w + rho (x - x_bar).

The multipliers have a mean of zero at each node, so the optima without the penalty give a lower bound. A
*round* finds that bound, takes some iterations, and then looks for a feasible solution.

The method is that of Rockafellar and Wets, "Scenarios and Policy Aggregation in Optimization Under
Uncertainty". The penalties are proportional to the costs, as in Watson and Woodruff, and the Lagrangian bound
follows Gade et al.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core import Floats, SearchEnded, Status, gap_closed, tree_gap_closed
from ...engines import Settings
from ...program import Incumbent, Program
from ..cutting_planes.convexity import is_convex
from .bundles import Subproblems
from .consensus import Consensus
from .heuristics import Heuristics
from .hulls import Hulls

# A first bundle has about this many terms, if that leaves the minimum number of bundles.
TERMS_PER_BUNDLE = 2000
MIN_FIRST_BUNDLES = 4

# Multipliers bring integer programs to agree on a continuous variable slowly, so their bundles are larger.
TERMS_PER_MIXED_INTEGER_BUNDLE = 8000

# The search has stalled when this many rounds have closed less than this share of the gap.
ROUNDS_TO_STALL = 3
MIN_GAP_REDUCTION = 0.3

# When the search has stalled, this many bundles become one.
BUNDLES_PER_MERGE = 5

# A round of a continuous model has this many iterations, as its bound and its feasible solution each take
# solves of their own. A round of an integer model has one.
ITERATIONS_PER_ROUND = 4

# Scenarios agree on a variable if they are within this share of its mean.
AGREEMENT_TOLERANCE = 1e-5

# A penalty is divided by its variable's size, so a variable near zero counts as this large.
MIN_VARIABLE_SIZE = 0.5


@dataclass(frozen=True)
class HedgingChoices:
    """The limits and parameters of progressive hedging.

    Attributes:
        max_iterations: The search ends after this many updates of the multipliers.
        bundle_size: The scenarios in each subproblem. None lets bundles be merged when the search stalls.
        penalty_factor: A factor on the penalties, which are chosen from the costs.
        max_terms_per_bundle: Bundles are not merged beyond this size.
    """

    max_iterations: float = math.inf
    bundle_size: int | None = None
    penalty_factor: float = 1.0
    max_terms_per_bundle: float = math.inf


def _has_integers(program: Program) -> bool:
    _, _, is_integer = program.columns
    return bool(is_integer.any())


def is_searched_locally(program: Program) -> bool:
    """Say whether a program is continuous and not convex, so that its subproblems get only local optima."""
    return not (_has_integers(program) or is_convex(program))


def fits_one_bundle(program: Program) -> bool:
    """Say whether all scenarios together are no larger than a first bundle."""
    return program.scenarios.size * program.terms_per_scenario <= TERMS_PER_BUNDLE


class ProgressiveHedging:
    """Runs progressive hedging, and gives each solution and lower bound to an incumbent.

    The multipliers, penalties, means and values all have the shape (scenarios, shared variables).

    Attributes:
        num_iterations: The number of iterations so far.
    """

    def __init__(
        self, program: Program, settings: Settings, incumbent: Incumbent, choices: HedgingChoices
    ) -> None:
        self._program = program
        self._settings = settings
        self._incumbent = incumbent
        self._choices = choices
        self._has_integers = _has_integers(program)
        self._is_local = is_searched_locally(program)
        self._consensus = Consensus(program)
        self._subproblems = Subproblems(program, self._consensus, settings, self._is_local)
        self._heuristics = Heuristics(
            program, self._consensus, self._subproblems, settings, incumbent, self._is_local
        )

        self._multipliers = self._consensus.zeros()
        self._penalties = self._consensus.zeros()
        self._means = self._consensus.zeros()
        # The last accepted Lagrangian bound of the current bundles, and the multipliers that gave it.
        self._accepted_bound = -math.inf
        self._accepted_multipliers = self._multipliers
        self.num_iterations = 0

    @property
    def num_bundles(self) -> int:
        """The number of subproblems in the last iteration."""
        return len(self._subproblems.bundles)

    def try_first_stage(self, x: Floats) -> None:
        """Offer a point of the core with its best recourse, if the scenarios can be solved one by one."""
        self._heuristics.try_first_stage(x)

    def run(self) -> Status:
        """Iterate, and merge the bundles whenever that stalls. A single bundle is the extensive form."""
        num_bundles = self._first_num_bundles()
        while num_bundles > 1:
            self._subproblems.bundles = self._consensus.bundles(num_bundles)
            num_merged = max(num_bundles // BUNDLES_PER_MERGE, 1)
            status = self._iterate(may_merge=self._may_merge_into(num_merged))
            if status is not None:
                return status
            num_bundles = num_merged

        self._subproblems.bundles = self._consensus.bundles(1)
        self.num_iterations += 1
        reply = self._heuristics.solve_extensive(box=None, gap=self._settings.rel_gap)
        self._incumbent.raise_bound(reply.bound)
        return reply.status

    def _first_num_bundles(self) -> int:
        """Return the number of bundles to start with, from the user's bundle size or the model's terms."""
        num_scenarios = self._program.scenarios.size
        if self._choices.bundle_size is not None:
            return math.ceil(num_scenarios / self._choices.bundle_size)
        terms_per_bundle = TERMS_PER_BUNDLE
        if self._has_integers and not self._consensus.is_integer.all():
            terms_per_bundle = TERMS_PER_MIXED_INTEGER_BUNDLE
        num_terms = num_scenarios * self._program.terms_per_scenario
        return min(max(num_terms // terms_per_bundle, MIN_FIRST_BUNDLES), num_scenarios)

    def _may_merge_into(self, num_bundles: int) -> bool:
        if self._choices.bundle_size is not None or self._is_local:
            return False
        num_terms = self._program.scenarios.size * self._program.terms_per_scenario
        return num_terms / num_bundles <= self._choices.max_terms_per_bundle

    def _iterate(self, may_merge: bool) -> Status | None:
        """Run rounds on the current bundles. Return the final status, or None if they are to be merged."""
        incumbent = self._incumbent
        hulls = Hulls(self._consensus, self._subproblems.bundles)
        gaps: list[float] = []
        self._accepted_bound = -math.inf
        self._accepted_multipliers = self._multipliers
        while self.num_iterations < self._choices.max_iterations:
            # Solve the bundles under the multipliers alone, for a lower bound.
            new_values = self._solve_lagrangian(hulls)
            values = self._means if new_values is None else new_values
            if not self._penalties.any():
                self._choose_penalties(values)

            # Solve them with the penalty, and update the means and the multipliers.
            if self._has_integers:
                has_converged = self._step_on_hulls(hulls, new_values)
            else:
                has_converged = self._take_penalised_steps()

            # Make the bundles agree by force, for an upper bound.
            self._look_for_solutions(values, round_number=len(gaps))

            progress = f"{self.num_iterations} iterations, {self.num_bundles} bundles"
            self._settings.clock.record_progress(incumbent.cost, incumbent.bound, progress)
            # The division undoes the slack that this test allows a search tree.
            if tree_gap_closed(incumbent.cost, incumbent.bound, self._settings.rel_gap / 1.1):
                return Status.OPTIMAL
            if has_converged and self._is_local:
                return Status.LOCAL
            gaps.append(incumbent.cost - incumbent.bound)
            if may_merge and (_has_stalled(gaps) or has_converged or fits_one_bundle(self._program)):
                return None
        return Status.FEASIBLE

    def _solve_lagrangian(self, hulls: Hulls) -> Floats | None:
        """Solve the bundles without the penalty, raise the lower bound, and add the solutions to the hulls.

        Returns:
            The shared variables' values, or None if a bundle has no solution. A local search that has its
            penalties solves nothing here and also gets None, as local optima give no bound.
        """
        if self._is_local and self._penalties.any():
            return None
        replies = self._subproblems.solve(self._multipliers, self._consensus.zeros())
        if not self._is_local and any(reply.status is Status.INFEASIBLE for reply in replies):
            raise SearchEnded(Status.INFEASIBLE)
        all_values = self._subproblems.values_by_scenario(replies)
        if all_values is None:
            return None

        lower_bound = self._subproblems.expected_bound(replies)
        self._incumbent.raise_bound(lower_bound)
        if lower_bound >= self._accepted_bound or not self._has_integers:
            self._accepted_bound = lower_bound
            self._accepted_multipliers = self._multipliers
        else:
            # The last step was too long, so a shorter one is taken from where it began.
            self._multipliers = self._accepted_multipliers
            self._penalties = self._penalties / 2

        values = all_values[:, self._consensus.shared]
        hulls.add(values, np.array([reply.cost for reply in replies]))
        return values

    def _choose_penalties(self, values: Floats) -> None:
        """Set the first means, and each variable's penalty: its cost over its mean absolute value.

        In the scaled program a typical cost is one, and no variable's cost counts as less. An integer
        variable counts as larger by one.
        """
        consensus = self._consensus
        core = self._program.core
        gradient = core.objective.gradient(np.clip(1.0, core.lower, core.upper))
        first_stage_costs = np.nan_to_num(np.abs(gradient), posinf=0.0)
        num_variables = len(self._program.columns[0])
        costs = np.pad(first_stage_costs, (0, num_variables - core.width))
        costs = np.maximum(costs[consensus.shared], 1.0)
        sizes = np.maximum(consensus.mean(np.abs(values)), MIN_VARIABLE_SIZE)
        self._penalties = self._choices.penalty_factor * costs / (sizes + consensus.is_integer)
        self._means = consensus.mean(values)

    def _take_penalised_steps(self) -> bool:
        """Run one round's iterations on continuous subproblems. Say whether they have converged."""
        num_steps = int(min(ITERATIONS_PER_ROUND, self._choices.max_iterations - self.num_iterations))
        for _ in range(num_steps):
            slopes = self._multipliers - self._penalties * self._means
            values = self._subproblems.values_by_scenario(self._subproblems.solve(slopes, self._penalties))
            if values is None:
                self.num_iterations += 1
                return False
            if self._update_multipliers(values[:, self._consensus.shared]):
                return True
        return False

    def _step_on_hulls(self, hulls: Hulls, lagrangian_values: Floats | None) -> bool:
        """Run one iteration on the hulls of integer subproblems. Say whether it has converged."""
        if lagrangian_values is None:  # The hulls have no new solutions, and may have none at all.
            return self._update_multipliers(self._means)
        values = hulls.step(self._multipliers, self._penalties)
        if values is None:
            values = lagrangian_values
        return self._update_multipliers(values)

    def _update_multipliers(self, values: Floats) -> bool:
        """Update the means and the multipliers. Say whether the values agree and the means are at rest."""
        previous_means = self._means
        self._means = self._consensus.mean(values)
        deviations = values - self._means
        self._multipliers = self._multipliers + self._penalties * deviations
        self.num_iterations += 1
        residuals = np.maximum(abs(deviations), abs(self._means - previous_means))
        return bool((residuals <= AGREEMENT_TOLERANCE * (1 + abs(self._means))).all())

    def _look_for_solutions(self, values: Floats, round_number: int) -> None:
        """Fix the first stage near the means, or in an integer model's odd rounds at a typical scenario's."""
        if self._is_gap_closed():
            return
        if self._has_integers and round_number % 2 == 1:
            first_stage = self._consensus.most_typical(values, stage=0)[0]
        else:
            first_stage = self._heuristics.nearest_first_stage(self._means)
        if first_stage is not None:
            self._heuristics.complete(first_stage, self._multipliers, self._penalties, self._means)

        # A model that fits one bundle is about to be solved in its extensive form anyway.
        needs_neighbourhood = self._has_integers and round_number == 0 and not fits_one_bundle(self._program)
        if needs_neighbourhood and not self._is_gap_closed():
            self._heuristics.search_neighbourhood(values)

    def _is_gap_closed(self) -> bool:
        return gap_closed(self._incumbent.cost, self._incumbent.bound, self._settings.rel_gap)


def _has_stalled(gaps: list[float]) -> bool:
    """Say whether the last rounds have closed too little of the gap, which is given for each round."""
    if len(gaps) <= ROUNDS_TO_STALL:
        return False
    has_progressed = gaps[-1] < (1 - MIN_GAP_REDUCTION) * gaps[-1 - ROUNDS_TO_STALL]
    return not has_progressed
