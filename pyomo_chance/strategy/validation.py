"""Judging solutions on scenarios that the method has not seen."""

from dataclasses import replace

import numpy as np

from ..algorithms.recourse.evaluator import RecourseEvaluator
from ..algorithms.recourse.local import RecourseOptions
from ..algorithms.sampling.guarantees import guaranteed_successes
from ..core import Bools, Floats
from ..engines import Settings
from ..methods.base import FreshDraws, Options
from ..program import Program, RandomConstraint, Scenarios

# By default a simulation draws enough scenarios for this many to fail, but at least the minimum below.
# The limit on the random numbers in all scenarios together overrides both.
FAILURES_PER_SIMULATION = 2000
MIN_SIMULATED_SCENARIOS = 100_000
MAX_SIMULATED_NUMBERS = 30_000_000


class Holdout:
    """Held-out scenarios, on which the chance constraints of a program are tested.

    Args:
        confidence: If given, a solution passes only if an exact one-sided binomial test at this confidence
            confirms each probability. Otherwise the share of the scenarios that hold must reach it.

    Attributes:
        program: The program on the held-out scenarios.
    """

    def __init__(
        self, program: Program, scenarios: Scenarios, settings: Settings, confidence: float | None = None
    ) -> None:
        self.program = program.with_scenarios(scenarios)
        self._confidence = confidence
        # A chance constraint with recourse holds in a scenario if some recourse satisfies it there.
        self._evaluators = {}
        for name, stage in program.feasibility_stages.items():
            feasibility = replace(self.program, recourse=stage, chances=(), risks=())
            self._evaluators[name] = RecourseEvaluator(feasibility, settings, RecourseOptions(convex=True))

    def budget(self, chance: RandomConstraint) -> float:
        """Return how many held-out scenarios may fail, counted by `Scenarios.mass`."""
        scenarios = self.program.scenarios
        if self._confidence is None:
            return scenarios.discard_budget(chance.probability)
        return guaranteed_successes(scenarios.size, 1 - chance.probability, self._confidence) - 1

    def measure(self, x: Floats) -> tuple[dict[str, float], tuple[bool, ...]]:
        """Return for each chance constraint the share of scenarios that hold, and whether that is enough."""
        scenarios = self.program.scenarios
        shares = {}
        is_enough = []
        for chance in self.program.stated_chances:
            failed = scenarios.mass_of(self._failures(chance, x))
            shares[chance.name] = (scenarios.size - failed) / scenarios.size
            is_enough.append(failed <= self.budget(chance))
        return shares, tuple(is_enough)

    def _failures(self, chance: RandomConstraint, x: Floats) -> Bools:
        if chance.name not in self._evaluators:
            return self.program.table(chance.rows).violated_scenarios(x)
        solved = self._evaluators[chance.name].solve(x[: self.program.core.width], complete=True)
        has_recourse = solved.costs < np.inf  # A scenario that could not be solved has NaN, and fails too.
        return ~has_recourse


def holdout_for(program: Program, options: Options, settings: Settings) -> Holdout | None:
    """Return the user's held-out scenarios, or else fresh draws if the method asks for them."""
    if options.held_out is not None:
        return Holdout(program, options.held_out, settings)
    if options.fresh_draws is not None:
        return Holdout(program, _draw_scenarios(program, options.fresh_draws), settings)
    return None


def _draw_scenarios(program: Program, request: FreshDraws) -> Scenarios:
    """Draw new values of the RandomParams that the chance constraints use, from their distributions."""
    used: set[int] = set()
    for chance in program.chances:
        used.update(chance.rows.in_place_arrays)
        used.update(node.value[0] for node in chance.rows.derived.features)

    if request.size:
        size = int(request.size)
    else:
        smallest_risk = min((1 - chance.probability for chance in program.chances), default=1.0)
        numbers_per_scenario = max(sum(len(program.params[k].keys) for k in used), 1)
        wanted = max(FAILURES_PER_SIMULATION / smallest_risk, MIN_SIMULATED_SCENARIOS)
        size = int(min(wanted, MAX_SIMULATED_NUMBERS / numbers_per_scenario))

    rng = np.random.default_rng([int(request.seed), 1])
    arrays = []
    for k, param in enumerate(program.params):
        if k in used and param.law:
            arrays.append(param.law.draw(size, rng))
        else:
            arrays.append(np.zeros((size, 0)))
    return Scenarios(size, tuple(arrays))
