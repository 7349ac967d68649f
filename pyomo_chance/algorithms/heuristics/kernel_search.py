"""Kernel search: good integer first stages where the relaxation is weak and few variables are in use.

An integer variable is *in use* if it is above its lower bound. The model is solved with only a small
*kernel* of its integer variables free, and the others at their lower bounds, as in Angelelli, Mansini and
Speranza, "Kernel Search". The first kernel has the variables that the continuous relaxation uses. Each later
one has those of the last solution, and those that the relaxation takes in place of each of them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core import Bools, Floats, gap_closed, tolerances as tol
from ...core.arrays import stratified_indices
from ...engines import Settings, Solution
from ...program import Program
from ...reductions.extensive import ExtensiveForm
from ..deterministic.solving import open_session, solve

# Kernel search is used only among at least this many integer variables.
MIN_INTEGER_VARIABLES = 50

# The first kernel may have at most this share of them, or it would be nearly as hard as the model.
MAX_KERNEL_SHARE = 0.25

# With a smaller gap between the relaxation and the first kernel, a tree finds good solutions by itself.
MIN_RELAXATION_GAP = 0.15

# The model is solved on a sample of the scenarios with up to this many terms.
MAX_SAMPLE_TERMS = 60_000

# Replacements are sought for at most this many variables in a round, as each takes a linear program.
MAX_EXCHANGES = 20

# Each kernel is solved to this relative gap, and the search ends when a round gains less.
KERNEL_GAP = 2e-3

# No kernel is solved for longer than this.
MAX_KERNEL_SECONDS = 10.0


def suits_kernel_search(program: Program, settings: Settings) -> bool:
    """Whether the program has a small first kernel and a weak relaxation, judged in its mean scenario."""
    num_integers = program.core.integer.sum()
    if num_integers < MIN_INTEGER_VARIABLES or not program.is_linear:
        return False
    if program.terms_per_scenario > MAX_SAMPLE_TERMS:
        return False
    model = _KernelModel(program.with_scenarios(program.scenarios.mean()), settings)
    kernel = model.variables_in_use(model.relaxation)
    if not 0 < kernel.sum() <= MAX_KERNEL_SHARE * num_integers:
        return False
    solution = model.solve(kernel)
    return solution.has_point and not gap_closed(solution.cost, model.relaxation.cost, MIN_RELAXATION_GAP)


def kernel_search(program: Program, settings: Settings) -> Iterator[Floats]:
    """Yield first stages, each better than the last on a sample of the scenarios."""
    num_scenarios = program.scenarios.size
    sample_size = min(num_scenarios, MAX_SAMPLE_TERMS // max(program.terms_per_scenario, 1))
    model = _KernelModel(program.subsample(stratified_indices(num_scenarios, sample_size)), settings)
    solution = model.solve(model.variables_in_use(model.relaxation))
    best_cost = np.inf
    round_number = 0
    while solution.has_point and not gap_closed(best_cost, solution.cost, KERNEL_GAP):
        yield solution.x[: program.core.width]
        best_cost = solution.cost
        solution = model.solve(model.next_kernel(solution, round_number))
        round_number += 1


class _KernelModel:
    """The extensive form of a program, to be solved on one kernel after another.

    Attributes:
        relaxation: The solution of its continuous relaxation.
    """

    def __init__(self, program: Program, settings: Settings) -> None:
        problem = ExtensiveForm(program).with_costs_in_the_objective()
        self._problem = problem
        self._settings = replace(settings, rel_gap=max(settings.rel_gap, KERNEL_GAP))
        # An integer variable without a lower bound cannot be held there, so it is always free.
        self._is_candidate = problem.integer & np.isfinite(problem.lower)
        self._relaxed_session = open_session(problem.relaxed(), settings, linear=True, checked=False)
        self.relaxation = self._relaxed_session.solve().raise_if_stopped()

    def variables_in_use(self, solution: Solution) -> Bools:
        """The integer variables above their lower bounds. A solution without a point has none."""
        if not solution.has_point:
            return np.zeros_like(self._is_candidate)
        return self._is_candidate & (solution.x > self._problem.lower + tol.INTEGRALITY)

    def solve(self, kernel: Bools) -> Solution:
        """Solve with the integer variables outside the kernel at their lower bounds."""
        problem = self._problem
        with self._settings.clock.limited_to(MAX_KERNEL_SECONDS):
            upper = np.where(self._is_candidate & ~kernel, problem.lower, problem.upper)
            return solve(problem.with_bounds(problem.lower, upper), self._settings)

    def next_kernel(self, solution: Solution, round_number: int) -> Bools:
        """The solution's variables, and those that the relaxation uses when one of them is forbidden.

        The others keep at least their values meanwhile. If there are too many to forbid each, the rounds
        take turns.
        """
        problem = self._problem
        kernel = self.variables_in_use(solution)
        kept_lower = np.where(kernel, np.round(solution.x), problem.lower)
        exchanged = np.roll(np.flatnonzero(kernel), -round_number * MAX_EXCHANGES)[:MAX_EXCHANGES]
        for column in exchanged:
            lower = kept_lower.copy()
            upper = problem.upper.copy()
            lower[column] = problem.lower[column]
            upper[column] = problem.lower[column]
            self._relaxed_session.set_bounds(lower, upper)
            kernel = kernel | self.variables_in_use(self._relaxed_session.solve().raise_if_stopped())
        return kernel
