"""Judging answers on samples that the method has not seen."""

from typing import Any

import numpy as np

from ..algorithms.guarantees import clopper_pearson
from ..core import Floats
from ..program import Program, Scenarios

_FAILURES, _FEWEST_DRAWS, _MOST_NUMBERS = 2000, 100_000, 30_000_000
"""A simulation draws enough scenarios for this many to fail, within these limits."""


class Holdout:
    """With a `confidence`, it is the lower end of the Clopper-Pearson interval that must suffice."""

    def __init__(self, program: Program, scenarios: Scenarios, confidence: float | None = None) -> None:
        self.program, self._confidence = program.on(scenarios), confidence

    def measure(self, x: Floats) -> tuple[dict[str, float], tuple[bool, ...]]:
        program, scenarios = self.program, self.program.scenarios
        shares, enough = {}, []
        for chance in program.chances:
            failed = scenarios.mass_of(program.table(chance.rows).failures(x))
            shares[chance.name] = (scenarios.size - failed) / scenarios.size
            if self._confidence is None:
                enough.append(failed <= scenarios.budget(chance.probability))
            else:
                lowest, _ = clopper_pearson(scenarios.size - failed, scenarios.size, self._confidence)
                enough.append(lowest >= chance.probability)
        return shares, tuple(enough)


def holdout_for(program: Program, options: Any) -> Holdout | None:
    """The user's held-out samples or, for a method that has `simulations=`, fresh draws."""
    scenarios = getattr(options, "validation", None)
    if scenarios is None and hasattr(options, "simulations"):
        scenarios = _simulation(program, options.simulations, options.seed)
    return None if scenarios is None else Holdout(program, scenarios, getattr(options, "confidence", None))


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
