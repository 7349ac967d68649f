"""Judging answers on samples that the method has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.recourse.evaluator import RecourseEvaluator
from ..algorithms.recourse.local import RecourseChoices
from ..algorithms.sampling.guarantees import sure_successes
from ..core import Bools, Floats
from ..engines import Settings
from ..program import Program, RandomConstraint, Scenarios

_FAILURES, _FEWEST_DRAWS, _MOST_NUMBERS = 2000, 100_000, 30_000_000
"""A simulation draws enough scenarios for this many to fail, within these limits."""


class Holdout:
    """With a `confidence`, a share is enough only if an exact one-sided binomial test says so."""

    def __init__(
        self, program: Program, scenarios: Scenarios, settings: Settings, confidence: float | None = None
    ) -> None:
        self.program, self._confidence = program.on(scenarios), confidence
        self._evaluators = {
            name: RecourseEvaluator(
                replace(self.program, recourse=stage, chances=(), risks=()),
                settings,
                RecourseChoices(convex=True),
            )
            for name, stage in program.holding.items()
        }

    def budget(self, chance: RandomConstraint) -> float:
        """The mass of the scenarios that may fail."""
        scenarios = self.program.scenarios
        if self._confidence is None:
            return scenarios.budget(chance.probability)
        return sure_successes(scenarios.size, 1 - chance.probability, self._confidence) - 1

    def _failures(self, chance: RandomConstraint, x: Floats) -> Bools:
        if chance.name in self._evaluators:
            return ~(
                self._evaluators[chance.name].solve(x[: self.program.core.width], complete=True).costs
                < np.inf
            )
        return self.program.table(chance.rows).failures(x)

    def measure(self, x: Floats) -> tuple[dict[str, float], tuple[bool, ...]]:
        program, scenarios = self.program, self.program.scenarios
        shares, enough = {}, []
        for chance in program.stated_chances:
            failed = scenarios.mass_of(self._failures(chance, x))
            shares[chance.name] = (scenarios.size - failed) / scenarios.size
            enough.append(failed <= self.budget(chance))
        return shares, tuple(enough)


def holdout_for(program: Program, options: Any, settings: Settings) -> Holdout | None:
    """The user's held-out samples or, for a method that has `simulations=`, fresh draws."""
    scenarios = options.held_out
    if scenarios is None and options.fresh_draws is not None:
        scenarios = _simulation(program, *options.fresh_draws)
    return None if scenarios is None else Holdout(program, scenarios, settings)


def _simulation(program: Program, size: int | None, seed: int) -> Scenarios:
    """Fresh draws of the params that the chance constraints use."""
    used = {
        k for c in program.chances for k in (*c.rows.whole, *(n.value[0] for n in c.rows.derived.features))
    }
    risk = min((1 - c.probability for c in program.chances), default=1.0)
    width = max(sum(len(program.params[k].keys) for k in used), 1)
    size = int(size or min(max(_FAILURES / risk, _FEWEST_DRAWS), _MOST_NUMBERS / width))
    rng, laws = np.random.default_rng([int(seed), 1]), [param.law for param in program.params]
    arrays = (law.draw(size, rng) if k in used and law else np.zeros((size, 0)) for k, law in enumerate(laws))
    return Scenarios(size, tuple(arrays))
