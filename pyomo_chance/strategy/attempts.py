"""A solve in good units, which is repeated in others for as long as its claims fail their checks."""

import math
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from ..core import EngineError, Floats, Refusal, Report, Status, tolerances as tol
from ..engines import Settings
from ..engines.scaling import TYPICAL
from ..methods.base import Method, Options, Promise
from ..program import Outcome, Program
from ..reductions.scaling.program import Scaled, estimated_sizes, scale
from .certification import Attempt, checked
from .choice import CHANCE, ChoiceOptions
from .pipeline import run_method
from .rays import with_ray
from .verdict import Verdict, reported, verdict_on

_MOST_ATTEMPTS = 4
_SHIFT = 16.0
"""Where nothing better is known, another scaling has units this many times smaller."""
_PATIENCE, _LEAST_SECONDS = 3.0, 0.4
"""A second opinion on a proof may take this many times as long as the solve so far, plus these seconds."""


_NO_RAY = "The objective kept improving, so the model may be unbounded, but no ray shows that."


def solve_certified(
    method: Method, program: Program, options: Options, settings: Settings, effort: float = 1.0
) -> Outcome:
    """The outcome in the program's own units, with a complete report. Raises the method's `Refusal`."""
    return _Attempts(method, program, options, settings, effort).run()


class _Attempts:
    def __init__(
        self, method: Method, program: Program, options: Options, settings: Settings, effort: float
    ) -> None:
        self._effort = effort
        self._method, self._program, self._options, self._settings = method, program, options, settings
        self._attempts, self._sizes, self._clock = list[Attempt](), estimated_sizes(program), settings.clock
        self._gap = (
            settings.rel_gap if program.is_linear_program or options.rel_gap is not None else tol.TREE_GAP
        )

    def run(self) -> Outcome:
        program, clock = self._program, self._clock
        self._attempts.append(self._first_attempt())
        verdict = verdict_on(program, self._attempts, self._gap)
        others = [self._sizes / _SHIFT, np.full(len(self._sizes), TYPICAL)]
        while self._is_open(verdict) and len(self._attempts) < _MOST_ATTEMPTS and clock.remaining:
            sizes = self._sizes_at_answer()
            if sizes is None and not others:
                break
            clock.log(f"solving again in other units. {verdict.doubt}")
            is_proven = verdict.outcome.status is Status.OPTIMAL
            seconds = _PATIENCE * clock.elapsed + _LEAST_SECONDS if is_proven else math.inf
            with suppress(Refusal), clock.at_most(seconds):
                # What is infeasible without its loose bounds is so with them, and suits engines better.
                last = self._attempts[-1]
                relax = last.scaled.is_relaxed and last.outcome.status is Status.INFEASIBLE
                scaled = scale(program, others.pop(0) if sizes is None else sizes, relax=relax)
                self._attempts.append(self._attempt(scaled, self._stricter(verdict)))
            verdict = verdict_on(program, self._attempts, self._gap)
            if is_proven:
                break
        return reported(program, verdict, clock)

    def _first_attempt(self) -> Attempt:
        """Loose bounds are left out, unless the method needs them or they turn out to bind."""
        # A policy outlives the solve, so it must be one for the model as it stands.
        scaled = scale(self._program, self._sizes, relax=self._program.horizon is None)
        if scaled.is_relaxed:
            with suppress(Refusal):
                attempt = self._attempt(scaled, self._settings)
                failed = attempt.doubt or attempt.outcome.status in (Status.UNBOUNDED, Status.FAILED)
                if attempt.outcome.status is Status.STOPPED or not failed:
                    return attempt
            scaled = scale(self._program, self._sizes)
        return self._attempt(scaled, self._settings)

    def _attempt(self, scaled: Scaled, settings: Settings) -> Attempt:
        program, clock, doubt = scaled.program, self._clock, ""
        clock.sign, clock.offset, clock.history = program.sign, program.offset, []
        try:
            found = run_method(self._method, program, self._options, settings, self._effort)
        except (EngineError, np.linalg.LinAlgError) as error:
            found, doubt = Outcome(Status.FAILED, Report()), f"An engine failed: {error}"
        if found.status is Status.UNBOUNDED and not scaled.is_relaxed:
            with clock.aside("looking for a ray"):
                found = with_ray(program, found, self._solve_aside)
            if found.status is not Status.UNBOUNDED:
                found = found if clock.remaining else replace(found, status=Status.STOPPED)
                doubt = _NO_RAY
        validated = self._options.held_out is not None
        attempt = checked(self._program, scaled, found, validated)
        return replace(attempt, doubt=doubt or attempt.doubt, history=clock.history)

    def _solve_aside(self, program: Program) -> Outcome:
        options = ChoiceOptions(**{f.name: getattr(self._options, f.name) for f in fields(Options)})
        try:
            return run_method(CHANCE, program, options, self._settings)
        except (Refusal, EngineError):
            return Outcome(Status.FAILED, Report())

    def _is_open(self, verdict: Verdict) -> bool:
        """Whether another attempt may give a stronger verdict, or overturn this one."""
        status = verdict.outcome.status
        if status is Status.OPTIMAL:
            return verdict.source.needs_finer_units(verdict.outcome.bound, self._gap)
        if status not in (Status.FEASIBLE, Status.FAILED) or verdict.source.found.is_cut_short:
            return False
        fit = self._method.accepts(verdict.source.scaled.program, self._options)
        return bool(verdict.doubt) or (not self._program.restrictions and fit.promise is Promise.PROOF)

    def _sizes_at_answer(self) -> Floats | None:
        """The sizes that the last run has found, unless it had about these already."""
        last = self._attempts[-1]
        if last.found.x is None or last.doubt == _NO_RAY:
            return None
        later = np.zeros(0) if last.found.y is None else np.abs(last.found.y).max(axis=0)
        found = np.nan_to_num(np.append(np.abs(last.found.x[: self._program.core.width]), later))
        ratios = np.where(self._program.columns[2] | (found < tol.NOISE), 0.0, found / TYPICAL)
        if not (ratios > 0).any() or (1 / _SHIFT < ratios.max() < _SHIFT and not last.is_out_of_scale):
            return None
        # A variable at zero says nothing of its size, so it follows the one that has shrunk least.
        ratios = np.where(ratios > 0, ratios, min(ratios.max(), 1.0))
        return np.where(self._program.columns[2], self._sizes, ratios * TYPICAL * last.scaled.units)

    def _stricter(self, verdict: Verdict) -> Settings:
        """A constant that cancels most of the cost calls for a finer gap on the rest."""
        source, gap = verdict.source, self._settings.rel_gap
        if source.outcome.status is Status.OPTIMAL:
            gap *= min(abs(source.cost) / (abs(source.cost - source.scaled.offset) + tol.TINY), 1.0) / 2
        return replace(self._settings, rel_gap=gap, retry=len(self._attempts))
