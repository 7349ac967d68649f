"""Good integer first stages where the relaxation is weak and few of many variables are in use.

The whole model is solved with only a kernel of its integer variables free, as in Angelelli, Mansini and
Speranza, "Kernel Search". The next kernel has the answer's variables, and those that the relaxation takes
in place of each of them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core import Bools, Floats, gap_closed, tolerances as tol
from ...core.arrays import spread_sample
from ...engines import Settings, Solution
from ...program import Program
from ...reductions.extensive import ExtensiveForm
from ..deterministic.solving import open_session, solve

_FEWEST_INTEGERS, _LARGEST_SHARE = 50, 0.25
"""A kernel is of use among at least this many integer variables, if it has at most this share of them."""
_WEAK_GAP = 0.15
"""With a smaller gap between the relaxation and the first kernel, a tree finds good answers by itself."""
_SAMPLE_TERMS, _MOST_EXCHANGES = 60_000, 20
"""The model is solved on a sample with up to this many terms, and so many variables are exchanged."""
_GAP, _SECONDS = 2e-3, 10.0
"""Each kernel is solved to this gap, but for no longer than this."""


class _Kernels:
    """An integer variable is in use if it is above its lower bound."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._problem = problem = ExtensiveForm(program).with_costs_in_the_objective()
        self._settings = replace(settings, rel_gap=max(settings.rel_gap, _GAP))
        self._integer = problem.integer & np.isfinite(problem.lower)
        self._session = open_session(problem.relaxed(), settings, linear=True, checked=False)
        self.relaxation = self._session.solve().unless_stopped()

    def in_use(self, found: Solution) -> Bools:
        is_above = found.has_point and found.x > self._problem.lower + tol.INTEGRALITY
        return np.asarray(self._integer & is_above)

    def solve(self, kernel: Bools) -> Solution:
        problem = self._problem
        with self._settings.clock.at_most(_SECONDS):
            upper = np.where(self._integer & ~kernel, problem.lower, problem.upper)
            return solve(problem.within(problem.lower, upper), self._settings)

    def around(self, answer: Solution, turn: int) -> Bools:
        kernel, problem = self.in_use(answer), self._problem
        kept = np.where(kernel, np.round(answer.x), problem.lower)
        for column in np.roll(np.flatnonzero(kernel), -turn * _MOST_EXCHANGES)[:_MOST_EXCHANGES]:
            lower, upper = kept.copy(), problem.upper.copy()
            lower[column] = upper[column] = problem.lower[column]
            self._session.set_bounds(lower, upper)
            kernel = kernel | self.in_use(self._session.solve().unless_stopped())
        return kernel


def suits_kernel_search(program: Program, settings: Settings) -> bool:
    """It is judged in the mean scenario."""
    count = program.core.integer.sum()
    if count < _FEWEST_INTEGERS or not program.is_linear or program.terms_per_scenario > _SAMPLE_TERMS:
        return False
    mean = _Kernels(program.on(program.scenarios.mean()), settings)
    kernel = mean.in_use(mean.relaxation)
    if not 0 < kernel.sum() <= _LARGEST_SHARE * count:
        return False
    found = mean.solve(kernel)
    return found.has_point and not gap_closed(found.cost, mean.relaxation.cost, _WEAK_GAP)


def kernel_search(program: Program, settings: Settings) -> Iterator[Floats]:
    """Ever better first stages for a sample of the scenarios."""
    size, terms = program.scenarios.size, max(program.terms_per_scenario, 1)
    kernels = _Kernels(program.subsample(spread_sample(size, min(size, _SAMPLE_TERMS // terms))), settings)
    found, best, turn = kernels.solve(kernels.in_use(kernels.relaxation)), np.inf, 0
    while found.has_point and not gap_closed(best, found.cost, _GAP):
        yield found.x[: program.core.width]
        found, best, turn = kernels.solve(kernels.around(found, turn)), found.cost, turn + 1
