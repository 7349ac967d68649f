"""The solver `bernstein`: the Bernstein approximation, with its risk level tuned by simulation.

The approximation is convex and safe, but very conservative. So it is solved for larger risk levels than
the model allows, for as long as a simulation shows that the solution still meets the probabilities.

Nemirovski and Shapiro, "Convex Approximations of Chance Constrained Programs", as section 4.5 of
Kůdela's thesis presents it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from ..algorithms.cutting_planes.convexity import refusing_nonconvex
from ..algorithms.tails.one_stage import OneStageTails
from ..core import Report, Status, arguments, run_search
from ..program import Incumbent, Outcome, Program
from ..program.check import check_solution, clean_first_stage
from ..program.requirements import require_means_and_cvars
from ..reductions.bernstein.approximation import Approximation
from ..reductions.expectations import with_expectations
from .base import FreshDraws, Method, Promise, Task, ValidationOptions, option, proof_if_convex

# The tuning solves the approximation at most this often.
MAX_TRIALS = 16
# No smaller safety factor is tried. It stands for a risk level of almost one.
MIN_SAFETY_FACTOR = 0.02
# The tuning ends when each safety factor is known to within a few times this resolution.
SAFETY_FACTOR_RESOLUTION = 1e-3
# A simulation in which nothing fails is taken to show this reliability.
MAX_SIMULATED_RELIABILITY = 1 - 1e-6


@dataclass(frozen=True)
class BernsteinOptions(ValidationOptions):
    """The options of `bernstein`."""

    tune: bool = option(True, "Raise the risk level for as long as the simulation meets the probability.")
    simulations: int | None = option(None, "Fresh scenarios to draw; by default enough for 2,000 failures.")
    seed: int = option(0, "The seed of the fresh scenarios.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(tune=(True, False))
        self._check_optional_integers(simulations=1)
        arguments.check_integer(self.seed, "seed")

    @property
    def fresh_draws(self) -> FreshDraws:
        return FreshDraws(self.simulations, self.seed)


@dataclass(frozen=True)
class TuningStep:
    """One solve of the approximation. Dicts are by chance constraint.

    Attributes:
        risk_level: The level that it was solved for.
        objective: Its objective, or None if it had no solution.
        simulated: The share of the simulated scenarios in which its solution holds.
    """

    risk_level: dict[str, float]
    objective: float | None
    simulated: dict[str, float]


@dataclass(kw_only=True, repr=False)
class BernsteinReport(Report):
    """The report of `bernstein`. Dicts are by chance constraint.

    Attributes:
        risk_level: The level of the approximation that gave the solution.
        simulated: The share of the simulated scenarios in which the solution holds.
        trials: Each solve of the approximation.
    """

    risk_level: dict[str, float] = field(default_factory=dict)
    simulated: dict[str, float] = field(default_factory=dict)
    trials: list[TuningStep] = field(default_factory=list)

    def _details(self) -> list[str]:
        def line(name: str) -> str:
            level = self.risk_level[name]
            return f"risk level {level:.4g}, holds in {self.simulated[name]:.6g} of the simulation"

        return [*self._listed(self.simulated, line), f"{len(self.trials)} trials"]


class _Feedback(NamedTuple):
    """What one trial says about one chance constraint. The reliability is NaN without a solution."""

    holds: bool
    reliability: float


class _RiskLevelSearch:
    """The search for one chance constraint's risk level, by Newton steps inside a bracket.

    It works on the safety factor `sqrt(-2 log(level))`. The normal quantile of the reliability is nearly
    linear in that factor, with a slope of one.
    """

    def __init__(self, probability: float) -> None:
        self._target_quantile = float(scipy.special.ndtri(probability))
        self._factor = math.sqrt(-2 * math.log(1 - probability))
        self._largest_unsafe = MIN_SAFETY_FACTOR
        self._smallest_safe = math.inf

    @property
    def level(self) -> float:
        """The risk level to try next."""
        return math.exp(-(self._factor**2) / 2)

    def update(self, feedback: _Feedback) -> bool:
        """Choose the next level from the result of the last. Return whether the search has ended."""
        if feedback.holds:
            self._smallest_safe = self._factor
        else:
            self._largest_unsafe = self._factor
        low = self._largest_unsafe
        high = self._smallest_safe
        resolution = SAFETY_FACTOR_RESOLUTION

        reliability = np.clip(feedback.reliability, 1 - MAX_SIMULATED_RELIABILITY, MAX_SIMULATED_RELIABILITY)
        excess = float(scipy.special.ndtri(reliability)) - self._target_quantile
        if high - low < 2 * resolution or (feedback.holds and excess < 3 * resolution):
            self._factor = high
            return True

        newton_step = self._factor - excess + resolution
        if low + resolution < newton_step < high - resolution:
            self._factor = newton_step
        elif high < math.inf:
            self._factor = (low + high) / 2
        else:
            self._factor = 1.1 * low + 0.05  # No factor has been safe yet, so the next is a little larger.
        return False


def promise(program: Program, options: BernsteinOptions) -> Promise:
    """Promise a safe solution of a convex model, or its optimum if it has no chance constraint."""
    require_means_and_cvars(program)
    # Building the approximation refuses the rows and distributions that it cannot take.
    program.derived(with_expectations).derived(Approximation)
    without_chances = proof_if_convex(replace(program, chances=()))
    return Promise.SAFE if program.chances else without_chances


def run(task: Task) -> Outcome:
    """Solve the approximation, simulate its solution, adjust the risk levels, and repeat."""
    searches = {chance.name: _RiskLevelSearch(chance.probability) for chance in task.program.chances}
    best = Incumbent()
    report = BernsteinReport()
    max_trials = MAX_TRIALS if task.options.tune else 1
    for _ in range(max_trials):
        levels = {name: search.level for name, search in searches.items()}
        outcome = _solve_approximation(task, list(levels.values()))
        if not searches or (outcome.status is Status.UNBOUNDED and not report.trials):
            return replace(outcome, report=report)
        feedback = _simulate(task, outcome, levels, best, report)
        if outcome.status is Status.STOPPED:
            return best.outcome(outcome.status, report)
        has_ended = [search.update(feedback[name]) for name, search in searches.items()]
        if all(has_ended):
            break
    if best.x is None:
        report.notes.append(
            "No risk level gave a solution that meets the probability. SolverFactory('pnd') may find one."
        )
    return best.outcome(Status.FEASIBLE, report)


def _solve_approximation(task: Task, levels: list[float]) -> Outcome:
    """Solve the convex approximation, with any CVaRs that the model has besides."""
    program = task.program
    approximation = program.derived(Approximation)
    added_names = [chance.rows.names[row] for chance, row in approximation.origins]
    approximated = replace(
        program, core=approximation.problem(levels), row_names=(*program.row_names, *added_names), chances=()
    )
    search = OneStageTails(approximated, task.settings)
    with task.settings.clock.side_task("approximation"), refusing_nonconvex(program):
        status = run_search(search.run, task.settings.clock)
    return search.incumbent.outcome(status, Report(), search.guard.proven)


def _simulate(
    task: Task, outcome: Outcome, levels: dict[str, float], best: Incumbent, report: BernsteinReport
) -> dict[str, _Feedback]:
    """Test one trial's solution, keep it if it is the best that holds, and add the trial to the report."""
    assert task.holdout is not None
    program = task.program
    objective = None
    simulated: dict[str, float] = {}
    if outcome.x is None:
        # An infeasible approximation calls for more risk, and an unbounded one for less.
        feedback = dict.fromkeys(levels, _Feedback(outcome.status is not Status.UNBOUNDED, math.nan))
    else:
        x = clean_first_stage(program, outcome.x)
        check = check_solution(program, x)
        objective = program.objective(check.cost)
        simulated, is_enough = task.holdout.measure(x)
        feedback = {}
        for name, passes in zip(levels, is_enough, strict=True):
            # Without validation=, the solution must also meet the probability in the model's own sample.
            if name in check.missed_chances and not task.options.validation:
                feedback[name] = _Feedback(False, min(simulated[name], check.reliability[name]))
            else:
                feedback[name] = _Feedback(passes or not task.options.tune, simulated[name])
        if all(own.holds for own in feedback.values()) and best.offer(check.cost, x):
            report.risk_level = levels
            report.simulated = simulated

    report.trials.append(TuningStep(levels, objective, simulated))
    least_reliable = min(simulated.values(), default=math.nan)
    detail = f"risk level {max(levels.values()):.4g}, simulated {least_reliable:.6f}"
    task.settings.clock.record_progress(best.cost, -math.inf, detail)
    return feedback


METHOD = Method(
    name="bernstein",
    summary="The Bernstein approximation, tuned by simulation",
    options=BernsteinOptions,
    promise=promise,
    run=run,
    # It works on the distribution, and not on the quantile of the sample.
    takes_quantiles=lambda program, options: False,
)
