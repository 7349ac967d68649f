"""A guarantee from held-out scenarios, by fixed-sequence testing.

The program is solved again and again on its own scenarios, of which ever more may fail. Each solution is
tested on the held-out scenarios at the full confidence, and the first that fails ends the search. The
held-out scenarios have no say in that order. An unreliable solution can then only be returned if the first
unreliable one has passed its test, so the confidence holds however many are tried and however they are
found. A solution passes only if all its chance constraints do, so several of them need no correction either.

Angelopoulos, Bates, Candes, Jordan and Lei, "Learn then Test: Calibrating Predictive Algorithms to Achieve
Risk Control".
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..algorithms.sampling.guarantees import sample_size
from ..core import Floats, ModelError, Progress, Report, Status, StopSolve, gap_closed, tolerances as tol
from ..engines import Settings
from ..methods.base import GuaranteeOptions, Method
from ..methods.pnd.report import PathPoint, PoolAndDiscardReport
from ..program import Outcome, Program
from ..program.requirements import require_separate_scenarios
from ..reductions.scaling.program import scale
from .attempts import solve_certified
from .certification import missed_in_sample
from .choice import CHANCE
from .ranking import RepeatedChoiceOptions
from .reporting import status_text
from .validation import Holdout

# Within this many standard errors of the risk at which the tests should begin to fail, the risks of
# consecutive solutions lie a fixed number of standard errors apart.
WINDOW_IN_STANDARD_ERRORS = 3.0
STEP_IN_STANDARD_ERRORS = 1 / 3
# Beyond the window, the held-out scenarios are not like the model's, and the distance grows by this factor.
GROWTH_BEYOND_WINDOW = 1.3


def require_enough_held_out(program: Program, held_out: int, confidence: float, share: float | None) -> None:
    """Raise a `ModelError` if no solution could pass its test on this many held-out scenarios.

    Args:
        share: The share of the model's scenarios that are held out, or None if the user has given others.
    """
    chance = max(program.chances, key=lambda chance: chance.probability)
    if chance.probability == 1:
        raise ModelError(
            f"No sample can guarantee the probability 1 of ChanceConstraint '{chance.name}'. Lower it, or "
            "leave confidence= out."
        )
    needed = sample_size(dimension=1, probability=chance.probability, confidence=confidence)
    if held_out >= needed:
        return
    in_all = ""
    if share is not None:
        in_all = f", which is {math.ceil(needed / share)} in all with validation={share:g}"
    raise ModelError(
        f"{held_out} held-out scenarios are too few to guarantee probability {chance.probability:g} for "
        f"ChanceConstraint '{chance.name}' at confidence {confidence:.12g}: at least {needed} are "
        f"needed{in_all}. Add scenarios, or lower the confidence."
    )


def solve_with_guarantee(
    method: Method, program: Program, options: GuaranteeOptions, settings: Settings
) -> Outcome:
    """Return the best solution before the first that fails its test, with a complete report."""
    require_separate_scenarios(program)
    return _FixedSequence(method, program, options, settings).run()


class _FixedSequence:
    """One sequence of solves and tests. A risk is the share of the scenarios that may fail."""

    def __init__(
        self, method: Method, program: Program, options: GuaranteeOptions, settings: Settings
    ) -> None:
        self._method = method
        self._program = program
        self._options = options
        self._settings = settings
        self._scaled = scale(program)
        self._holdout = Holdout(self._scaled.program, options.validation, settings, options.confidence)
        # The best solution that has passed its test, and its cost in scaled units.
        self._best: Outcome | None = None
        self._best_cost = math.inf
        # Whether the last solution was no better than the best.
        self._is_stalled = False
        # For each chance constraint, by how much the last solution's sample overstates its reliability.
        self._optimism = np.zeros(len(program.chances))
        self._path: list[PathPoint] = []
        self._progress: list[Progress] = []
        self._master_solves = 0

    def run(self) -> Outcome:
        """Solve at one risk after another, until a solution fails its test."""
        outcome = Outcome(Status.FAILED, Report())
        for risks in self._risks():
            with self._settings.clock.side_task(f"probability {1 - risks.max():.6g}"):
                outcome = self._solve_at(risks)
            try:
                if outcome.x is not None and self._fails_test(outcome):
                    break
            except StopSolve:
                outcome = replace(outcome, status=Status.STOPPED)
            if outcome.status in (Status.STOPPED, Status.UNBOUNDED):
                break
        return self._with_report(outcome)

    def _risks(self) -> Iterator[Floats]:
        """Yield ever larger risks, one for each chance constraint, starting with zero."""
        chances = self._program.chances
        size = self._program.scenarios.size
        held_out = self._holdout.program.scenarios.size
        stated_risks = 1 - np.array([chance.probability for chance in chances])
        # A solution with these true risks passes its test about half of the time.
        critical_risks = np.array([self._holdout.budget(chance) + 0.5 for chance in chances]) / held_out
        standard_errors = np.sqrt(stated_risks * (1 - stated_risks) * (1 / size + 1 / held_out))
        max_failures = self._max_failures()

        failures = np.zeros(len(chances))
        yield failures
        for offset, share in _offsets(len(chances)):
            targets = (critical_risks + offset * standard_errors) * share
            next_failures = np.clip(np.floor((targets - self._optimism) * size), failures, max_failures)
            if (next_failures > failures).any():
                failures = next_failures
                yield failures / size
            if self._best is None:
                is_hopeless = failures.max() >= size / 2
            else:
                is_hopeless = self._is_stalled and offset >= WINDOW_IN_STANDARD_ERRORS
            if is_hopeless or (failures == max_failures).all():
                return

    def _max_failures(self) -> float:
        scenarios = self._program.scenarios
        if self._options.max_discards is None:
            return float(scenarios.size - 1)
        return scenarios.mass_of_lightest(self._options.max_discards)

    def _solve_at(self, risks: Floats) -> Outcome:
        """Solve from the best solution so far, and spend no effort on fitting these scenarios closely."""
        program = self._program
        pairs = zip(program.chances, risks.tolist(), strict=True)
        chances = tuple(replace(chance, probability=1 - risk) for chance, risk in pairs)
        program = replace(program, chances=chances, previous_x=None)
        if self._best is not None:
            earlier = self._best.x if len(self._path) > 1 else None
            program = replace(program, start=self._best.x, previous_x=earlier)

        options = replace(self._options.in_sample(), warmstart=False)
        if self._method is CHANCE:
            options = options.converted(RepeatedChoiceOptions)
        outcome = solve_certified(self._method, program, options, self._settings, effort=0.0)
        if isinstance(outcome.report, PoolAndDiscardReport):
            self._master_solves += outcome.report.master_solves
        return outcome

    def _fails_test(self, outcome: Outcome) -> bool:
        """Test a solution, and keep it if it passes. One that is no better than the best is not tested."""
        report = outcome.report
        clock = self._settings.clock
        assert outcome.x is not None and report.objective is not None
        expected = report.expected_reliability or report.reliability
        names = [chance.name for chance in self._program.chances]
        self._optimism = np.array([report.reliability[name] - expected[name] for name in names])
        x = outcome.x / self._scaled.units[: len(outcome.x)]
        cost = self._scaled.program.core.cost(x)
        self._is_stalled = gap_closed(self._best_cost, cost, tol.GAP)
        if self._is_stalled:
            return False

        report.validation, is_enough = self._holdout.measure(x)
        passes = all(is_enough)
        discarded = {}
        if isinstance(report, PoolAndDiscardReport):
            discarded = {name: len(scenarios) for name, scenarios in report.discarded.items()}
        self._path.append(PathPoint(report.objective, discarded, report.reliability, report.validation))
        if passes:
            self._best = outcome
            self._best_cost = cost
            self._progress.append(Progress(clock.elapsed, report.objective, -self._program.sign * math.inf))
        result = "passes" if passes else "fails"
        clock.log(
            f"objective {report.objective:.10g} {result}, held out {min(report.validation.values()):.6f}"
        )
        return not passes

    def _with_report(self, last: Outcome) -> Outcome:
        """Return the best outcome without its bound, which was for another probability than the model's."""
        program = self._program
        clock = self._settings.clock
        best = self._best
        if best is None:
            best = self._without_solution(last)
        status = best.status
        if last.status is Status.STOPPED:
            status = Status.STOPPED
        elif status is Status.OPTIMAL:
            status = Status.LOCAL

        report = best.report
        missed = []
        for chance in program.chances:
            if report.reliability.get(chance.name, 1.0) < chance.probability - tol.PROBABILITY:
                missed.append(chance.name)
        report.notes += missed_in_sample(missed)
        report.status = status_text(status, clock)
        report.bound = -program.sign * math.inf
        report.seconds = clock.elapsed
        report.marginal_costs = {}
        objective = program.sign * math.inf if report.objective is None else report.objective
        report.progress = [*self._progress, Progress(clock.elapsed, objective, report.bound)]
        if isinstance(report, PoolAndDiscardReport):
            report.path = self._path
            report.master_solves = self._master_solves
        return replace(best, status=status, bound=-math.inf)

    def _without_solution(self, last: Outcome) -> Outcome:
        """Return the outcome of a sequence in which no solution has passed."""
        report = type(last.report)(
            method=last.report.method, scenarios=self._program.scenarios.size, attempts=last.report.attempts
        )
        if last.status is not Status.STOPPED:
            report.notes.append(self._why_none_passed(last))
        return Outcome(Status.FAILED, report)

    def _why_none_passed(self, last: Outcome) -> str:
        if self._path:
            name, share = min(self._path[0].validation.items(), key=lambda item: item[1])
            return (
                f"Even the safest solution fails its test: '{name}' holds in {share:.6g} of the held-out "
                "scenarios. Add scenarios, or lower the probability or the confidence."
            )
        cause = "unbounded" if last.status is Status.UNBOUNDED else "without a solution"
        return f"The model was {cause} on the scenarios that were not held out, so nothing could be tested."


def _offsets(num_chances: int) -> Iterator[tuple[float, float]]:
    """Yield each target risk as an offset from the critical risk in standard errors, and a share of that sum.

    The first target lies halfway to the window, and the others cross it.
    """
    # The first of many tests to fail does so earlier than one alone, so the window starts earlier.
    offset = -math.sqrt(WINDOW_IN_STANDARD_ERRORS**2 + 2 * math.log(num_chances))
    yield offset, 0.5
    while True:
        yield offset, 1.0
        if offset < WINDOW_IN_STANDARD_ERRORS:
            offset += STEP_IN_STANDARD_ERRORS
        else:
            offset *= GROWTH_BEYOND_WINDOW
