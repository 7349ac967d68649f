"""The solves behind `optimality_gap`: a given decision beside the optimum, on one batch after another."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..core import Clock, Floats, Status
from ..engines import Settings
from ..methods.base import Method, Options
from ..program import Outcome, Program, Scenarios
from ..program.check import check_solution, with_exact_risks
from .attempts import solve_certified
from .choice import CHANCE
from .ranking import ChoiceOptions
from .solvers import SOLVERS

# The share of the batches in which the true optimum may be infeasible. One chance constraint at its own
# probability rules it out about half of the time. A sampled objective takes up another half of the batches.
MAX_INFEASIBLE_SHARE = 0.55
MAX_INFEASIBLE_SHARE_WITH_SAMPLED_OBJECTIVE = 0.15


@dataclass(frozen=True)
class Batch:
    """The result of one batch of scenarios.

    Attributes:
        cost: The given decision's cost, or infinity if it is infeasible.
        optimum: The best cost that the solver has found.
        bound: A lower bound on the batch's optimum.
        is_proven: Whether the solve has ended with a proof.
    """

    cost: float
    optimum: float
    bound: float
    is_proven: bool


def with_lowered_probabilities(program: Program, size: int) -> tuple[Program, float]:
    """Lower the probabilities until the true optimum is often feasible in a batch of this size.

    Returns:
        That program, and a lower bound on the share of the batches whose gap is then at least the true one.
        The share is 1 without chance constraints.
    """
    count = sum(chance.probability < 1 for chance in program.chances)
    if not count:
        return program, 1.0
    if program.risks:
        infeasible_share = MAX_INFEASIBLE_SHARE_WITH_SAMPLED_OBJECTIVE
        valid_share = 0.5
    else:
        infeasible_share = MAX_INFEASIBLE_SHARE
        valid_share = 1.0
    chances = []
    for chance in program.chances:
        failures = scipy.stats.binom(size, 1 - chance.probability)
        allowed = float(failures.ppf(1 - infeasible_share / count))
        chances.append(replace(chance, probability=1 - allowed / size))
        valid_share -= float(failures.sf(allowed))
    return replace(program, chances=tuple(chances)), valid_share


class Batches:
    """Evaluates a decision, and solves the program, on batches of new scenarios. It may live on a worker.

    A sample's CVaR is a minimum over a threshold, and so too low on average. The decision's CVaR is therefore
    taken at the threshold of the program's own scenarios, which makes it too high if anything.

    Args:
        program: The program on its own scenarios, which are not one of the batches.
        x: The decision.
        solver: The name of the method that solves each batch.
        options: Its options.
        settings: Unused. A worker passes its settings to all that it builds.
    """

    def __init__(
        self, program: Program, x: Floats, solver: str, options: Options, settings: Settings | None = None
    ) -> None:
        self._program = program
        self._x = x
        self._solver = solver
        self._options = options
        # A CVaR's threshold by its column, or None if the decision is infeasible in the program's scenarios.
        self._thresholds: dict[int, float] | None = None
        losses = self._losses(program)
        if losses is not None:
            self._thresholds = {
                risk.column: program.scenarios.quantile(losses[risk.column], risk.level)
                for risk in program.cvars
            }

    def solve(self, batches: Iterable[Scenarios]) -> list[Batch]:
        return [self._solve_batch(self._program.with_scenarios(scenarios)) for scenarios in batches]

    def _solve_batch(self, program: Program) -> Batch:
        outcome = _solve(SOLVERS[self._solver], program, self._options)
        cost = self._cost_of_decision(program)
        if outcome.status is Status.INFEASIBLE:
            return Batch(cost, optimum=math.inf, bound=math.inf, is_proven=True)
        if outcome.status is Status.UNBOUNDED:
            return Batch(cost, optimum=-math.inf, bound=-math.inf, is_proven=True)
        optimum = math.inf if outcome.x is None else program.core.cost(outcome.x)
        return Batch(cost, optimum, outcome.bound, is_proven=outcome.status is Status.OPTIMAL)

    def _cost_of_decision(self, program: Program) -> float:
        """Return the decision's cost on a batch, whose scenarios are equally likely."""
        if self._thresholds is None:
            return math.inf
        losses = self._losses(program)
        if losses is None:
            return math.inf
        x = self._x.copy()
        for risk in program.risks:
            own = losses[risk.column]
            if risk.is_mean:
                x[risk.column] = own.mean()
            else:
                level = risk.level
                threshold = self._thresholds[risk.column]
                x[risk.column] = threshold + np.maximum(own - threshold, 0.0).mean() / (1 - level)
        return program.core.cost(x)

    def _losses(self, program: Program) -> dict[int, Floats] | None:
        """Return each risk column's losses under the decision, or None if it is infeasible in a scenario."""
        x = self._x
        y = None
        if program.recourse is not None and (program.risks or not program.chances):
            options = ChoiceOptions(workers=self._options.workers)
            y = _solve(CHANCE, program.with_first_stage_fixed(x), options).y
            if y is None:
                return None
        if check_solution(replace(program, chances=()), with_exact_risks(program, x, y), y).violated:
            return None
        return {risk.column: program.table(risk.rows).max_over_rows(x, y)[0] for risk in program.risks}


def _solve(method: Method, program: Program, options: Options) -> Outcome:
    """Solve with a clock of its own, as a time limit holds for each batch."""
    return solve_certified(method, program, options, options.settings(Clock(options.time_limit)))
