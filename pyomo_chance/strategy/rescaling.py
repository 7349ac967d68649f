"""The scalings in which a program is attempted, in order, and when a further one is worth trying."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core import Floats, Status, tolerances as tol
from ..engines import Settings
from ..engines.scaling import TYPICAL_VARIABLE_SIZE
from ..methods.base import Method, Promise, Task
from ..reductions.scaling.program import ScaledProgram, estimated_sizes, scale
from .attempt_log import AttemptLog
from .certification import CheckedRun
from .conclusion import Conclusion, conclude
from .rays import NO_RAY

# A program is solved at most this many more times after its first result has failed a check.
# An attempt that the method refuses does not count.
MAX_RESCALINGS = 3
# Units that differ by less than this factor are not worth another attempt. Where nothing better is known,
# the next attempt has units this many times smaller.
UNIT_STEP = 16.0
# A second opinion on a proof may take this many times as long as the solve so far, plus a fixed time.
SECOND_OPINION_TIME_FACTOR = 3.0
SECOND_OPINION_SECONDS = 0.4


@dataclass(frozen=True)
class Plan:
    """How to make one attempt.

    Attributes:
        scaled: The program as the method will see it.
        settings: The settings of the engines.
        units: Says where the units come from, for `report.attempts`.
        seconds: The attempt's own time limit.
        is_required: Whether a refusal of this attempt is the method's refusal of the model.
        is_tentative: Whether a result that fails is forgotten, as it is not for the model as stated.
    """

    scaled: ScaledProgram
    settings: Settings
    units: str
    seconds: float = math.inf
    is_required: bool = False
    is_tentative: bool = False

    @property
    def setup(self) -> str:
        if self.scaled.is_relaxed:
            return f"{self.units}, without very large bounds and penalties"
        return self.units


class Planner:
    """Proposes the plans of one solve.

    The caller adds each plan's result before it asks for the next. A refused plan has no result.
    """

    def __init__(self, method: Method, task: Task, log: AttemptLog) -> None:
        self._method = method
        self._task = task
        self._program = task.program
        self._log = log
        self._sizes = estimated_sizes(task.program)
        self._runs: list[CheckedRun] = []
        self._conclusion: Conclusion | None = None
        if task.program.is_linear_program or task.options.rel_gap is not None:
            self._gap = task.settings.rel_gap
        else:
            self._gap = tol.TREE_GAP

    def plans(self) -> Iterator[Plan]:
        """Yield a first plan, and then a fallback for as long as the results leave a doubt."""
        program = self._program
        settings = self._task.settings
        # A policy outlives the solve, so it must be one for the model as it stands.
        scaled = scale(program, self._sizes, relax=program.horizon is None)
        if scaled.is_relaxed:
            yield Plan(scaled, settings, "estimated units", is_tentative=True)
            if not self._runs:
                scaled = scale(program, self._sizes)
        if not self._runs:
            yield Plan(scaled, settings, "estimated units", is_required=True)
        yield from self._rescalings()

    def add(self, plan: Plan, run: CheckedRun) -> None:
        """Take note of the result of a plan."""
        status = run.outcome.status
        has_failed = bool(run.failure) or status in (Status.UNBOUNDED, Status.FAILED)
        if plan.is_tentative and has_failed and status is not Status.STOPPED:
            self._log.reject(
                run.raw, "The model has no solution without its very large bounds and penalties."
            )
            return
        self._runs.append(run)
        self._conclusion = conclude(self._program, self._runs, self._gap)
        if self._conclusion.doubt:
            self._log.reject(run.raw, self._conclusion.doubt)

    def conclusion(self) -> Conclusion:
        """Return what the results so far prove together."""
        assert self._conclusion is not None
        return self._conclusion

    def _rescalings(self) -> Iterator[Plan]:
        """Yield plans in units from the last solution, in smaller units, and in the user's own."""
        clock = self._task.settings.clock
        fallbacks = [
            ("smaller units", self._sizes / UNIT_STEP),
            ("the model's own units", np.full(len(self._sizes), TYPICAL_VARIABLE_SIZE)),
        ]
        while len(self._runs) <= MAX_RESCALINGS:
            reason = self._reason_to_retry()
            if not reason or not clock.remaining:
                return
            last = self._runs[-1]
            self._log.reject(last.raw, reason)
            units = "units from the last solution"
            sizes = self._sizes_at_solution(last)
            is_from_solution = sizes is not None
            if sizes is None:
                if not fallbacks:
                    return
                units, sizes = fallbacks.pop(0)
            clock.log(f"solving again in other units. {reason}")

            # What is infeasible without its loose bounds is so with them, and suits engines better.
            relax = last.scaled.is_relaxed and last.outcome.status is Status.INFEASIBLE
            plan = Plan(scale(self._program, sizes, relax=relax), self._retry_settings(), units)
            if self.conclusion().outcome.status is Status.OPTIMAL:
                seconds = SECOND_OPINION_TIME_FACTOR * clock.elapsed + SECOND_OPINION_SECONDS
                yield replace(plan, seconds=seconds)
                return
            yield plan
            was_refused = self._runs[-1] is last
            if was_refused and is_from_solution:
                return  # The same solution would give the same plan again.

    def _reason_to_retry(self) -> str:
        """Say why another attempt may give a stronger status or overturn this one, or return ""."""
        conclusion = self.conclusion()
        status = conclusion.outcome.status
        source = conclusion.source
        if status is Status.OPTIMAL:
            if source.needs_finer_units(conclusion.outcome.bound, self._gap):
                return "The units were too coarse for the size of the objective at this solution."
            return ""
        if status not in (Status.FEASIBLE, Status.FAILED) or source.raw.gave_up_proof:
            return ""
        if conclusion.doubt:
            return conclusion.doubt
        if self._program.restrictions:
            return ""
        if self._method.accepts(source.scaled.program, self._task.options).promise is Promise.PROOF:
            return "The method ended without the proof that it should give for this model."
        return ""

    def _sizes_at_solution(self, run: CheckedRun) -> Floats | None:
        """Return the sizes of the variables in a run's solution, or None if it had about these already."""
        if run.raw.x is None or run.failure == NO_RAY:
            return None
        magnitudes = np.abs(run.raw.x[: self._program.core.width])
        if run.raw.y is not None:
            magnitudes = np.append(magnitudes, np.abs(run.raw.y).max(axis=0))
        magnitudes = np.nan_to_num(magnitudes)
        is_integer = self._program.columns.is_integer
        ratios = np.where(is_integer | (magnitudes < tol.NOISE), 0.0, magnitudes / TYPICAL_VARIABLE_SIZE)
        if not (ratios > 0).any():
            return None
        if 1 / UNIT_STEP < ratios.max() < UNIT_STEP and not run.is_out_of_scale:
            return None
        # A variable at zero says nothing of its size, so it follows the one that has shrunk least.
        ratios = np.where(ratios > 0, ratios, min(ratios.max(), 1.0))
        return np.where(is_integer, self._sizes, ratios * TYPICAL_VARIABLE_SIZE * run.scaled.units)

    def _retry_settings(self) -> Settings:
        """Return the engines' settings for a further attempt, which differ from those that have failed."""
        source = self.conclusion().source
        gap = self._task.settings.rel_gap
        if source.outcome.status is Status.OPTIMAL:
            # A constant that cancels most of the cost calls for a finer gap on the rest.
            cost_without_constant = abs(source.cost - source.scaled.offset) + tol.TINY
            gap *= min(abs(source.cost) / cost_without_constant, 1.0) / 2
        return replace(self._task.settings, rel_gap=gap, retry=len(self._runs))
