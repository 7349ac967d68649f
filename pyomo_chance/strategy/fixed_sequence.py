"""A strict promise from held-out scenarios: testing answers in an order that these have no say in.

The answers come from the model's own scenarios, of which ever more may fail. Each is tested at the full
level, and the first that fails ends the search. A wrong answer can then only be returned if the first wrong
one in the order has passed its test, so the level is kept however many are tried and however they are found.
An answer passes only if all its chance constraints do, so several of them need no correction either.

Angelopoulos, Bates, Candes, Jordan and Lei, "Learn then Test: Calibrating Predictive Algorithms to Achieve
Risk Control".
"""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import count
from typing import Any

import numpy as np

from ..algorithms.sampling.guarantees import sample_size
from ..core import Floats, ModelError, Progress, Report, Status, Stop, gap_closed, tolerances as tol
from ..engines import Settings
from ..methods.base import GuaranteeOptions, Method
from ..methods.pnd.report import PathPoint, PoolAndDiscardReport
from ..program import Outcome, Program
from ..program.requirements import require_separate_scenarios
from ..reductions.scaling.program import scale
from .attempts import solve_certified
from .certification import missed_in_sample
from .choice import CHANCE, RepeatedChoiceOptions
from .validation import Holdout

_WINDOW, _STEP = 3.0, 1 / 3
"""Within this many standard errors of where the tests should begin to fail, answers lie a step apart."""
_GROWTH = 1.3
"""Beyond that, the held-out scenarios are not like the model's, and the steps grow."""


def require_enough(program: Program, held_out: int, confidence: float, share: float | None) -> None:
    """`share` is that of the model's scenarios which the held-out ones are."""
    chance = max(program.chances, key=lambda c: c.probability)
    if chance.probability == 1:
        raise ModelError(
            f"No sample can guarantee the probability 1 of ChanceConstraint '{chance.name}'. Lower it, or "
            "leave confidence= out."
        )
    if held_out < (needed := sample_size(dimension=1, probability=chance.probability, confidence=confidence)):
        total = (
            ""
            if share is None
            else f", which is {math.ceil(needed / share)} in all with validation={share:g}"
        )
        raise ModelError(
            f"{held_out} held-out scenarios are too few to guarantee probability {chance.probability:g} for "
            f"ChanceConstraint '{chance.name}' at confidence {confidence:.12g}: at least {needed} are "
            f"needed{total}. Add scenarios, or lower the confidence."
        )


def solve_with_guarantee(
    method: Method, program: Program, options: GuaranteeOptions, settings: Settings
) -> Outcome:
    """The best answer before the first that fails its test, with a complete report."""
    require_separate_scenarios(program)
    return _Sequence(method, program, options, settings).run()


class _Sequence:
    def __init__(
        self, method: Method, program: Program, options: GuaranteeOptions, settings: Settings
    ) -> None:
        self._method, self._program, self._options, self._settings = method, program, options, settings
        self._scaled = scale(program)
        self._holdout = Holdout(self._scaled.program, options.validation, settings, options.confidence)
        self._path, self._progress, self._solves = list[PathPoint](), list[Progress](), 0
        self._best: Outcome | None = None
        self._least, self._optimism, self._is_stalled = math.inf, np.zeros(len(program.chances)), False

    def run(self) -> Outcome:
        clock, found = self._settings.clock, Outcome(Status.FAILED, Report())
        for risks in self._risks():
            with clock.aside(f"probability {1 - risks.max():.6g}"):
                found = self._solved(risks)
            try:
                goes_on = found.status is not Status.UNBOUNDED if found.x is None else self._passes(found)
            except Stop:
                found = replace(found, status=Status.STOPPED)
                break
            if not goes_on or found.status is Status.STOPPED:
                break
        return self._reported(found)

    def _risks(self) -> Iterator[Floats]:
        """The share of the model's scenarios that may fail for each chance constraint, from none on."""
        program, held_out = self._program, self._holdout.program.scenarios.size
        size = program.scenarios.size
        stated = 1 - np.array([chance.probability for chance in program.chances])
        limits = np.array([self._holdout.budget(chance) + 0.5 for chance in program.chances]) / held_out
        errors = np.sqrt(stated * (1 - stated) * (1 / size + 1 / held_out))
        # The first of many tests to fail does so earlier than one alone.
        z = -math.sqrt(_WINDOW**2 + 2 * math.log(len(stated)))
        most, last = self._most_mass(), np.zeros(len(stated))
        yield last
        for step in count():
            aims = (limits + z * errors) / (1 if step else 2)
            masses = np.clip(np.floor((aims - self._optimism) * size), last, most)
            if (masses > last).any():
                yield (last := masses) / size
            is_hopeless = last.max() >= size / 2 if self._best is None else self._is_stalled and z >= _WINDOW
            if is_hopeless or (last == most).all():
                return
            z = z if not step else z + _STEP if z < _WINDOW else z * _GROWTH

    def _most_mass(self) -> float:
        scenarios, discard = self._program.scenarios, self._options.max_discards
        return float(scenarios.size - 1) if discard is None else scenarios.lightest(discard)

    def _solved(self, risks: Floats) -> Outcome:
        """It starts from the best answer so far, and spends nothing on fitting these scenarios closely."""
        program, last = self._program, None if self._best is None else self._best.x
        chances = (
            replace(c, probability=1 - r) for c, r in zip(program.chances, risks.tolist(), strict=True)
        )
        start = program.start if last is None else last
        program = replace(
            program, chances=tuple(chances), start=start, earlier=last if len(self._path) > 1 else None
        )
        given: dict[str, Any] = {f.name: getattr(self._options, f.name) for f in fields(self._options)}
        given |= {name: None for name in ("validation", "confidence", "discard") if name in given}
        given["warmstart"] = False
        kind = RepeatedChoiceOptions if self._method is CHANCE else self._method.options
        found = solve_certified(self._method, program, kind(**given), self._settings, 0.0)
        self._solves += getattr(found.report, "master_solves", 0)
        return found

    def _passes(self, found: Outcome) -> bool:
        """An answer that is no better than the best is of no use, so it is not put to the test."""
        program, report, clock = self._program, found.report, self._settings.clock
        assert found.x is not None and report.objective is not None
        expected = report.expected_reliability or report.reliability
        self._optimism = np.array([report.reliability[c.name] - expected[c.name] for c in program.chances])
        cost = self._scaled.program.core.cost(x := found.x / self._scaled.units[: len(found.x)])
        self._is_stalled = gap_closed(self._least, cost, tol.GAP)
        if self._is_stalled:
            return True
        report.validation, enough = self._holdout.measure(x)
        discarded = {name: len(listed) for name, listed in getattr(report, "discarded", {}).items()}
        self._path.append(PathPoint(report.objective, discarded, report.reliability, report.validation))
        if all(enough):
            self._best, self._least = found, cost
            self._progress.append(Progress(clock.elapsed, report.objective, -program.sign * math.inf))
        verdict = "passes" if all(enough) else "fails"
        clock.log(
            f"objective {report.objective:.10g} {verdict}, held out {min(report.validation.values()):.6f}"
        )
        return all(enough)

    def _reported(self, last: Outcome) -> Outcome:
        """A bound is for one of the probabilities on the way, and so says nothing of the model."""
        program, clock, best = self._program, self._settings.clock, self._best
        is_stopped = last.status is Status.STOPPED
        if best is None:
            notes = [] if is_stopped else [self._why_none(last)]
            report = type(last.report)(
                method=last.report.method, scenarios=program.scenarios.size, notes=notes
            )
            best = Outcome(Status.FAILED, report)
        status = (
            Status.STOPPED if is_stopped else Status.LOCAL if best.status is Status.OPTIMAL else best.status
        )
        report, unknown = best.report, program.sign * math.inf
        own = (
            c
            for c in program.chances
            if report.reliability.get(c.name, 1.0) < c.probability - tol.PROBABILITY
        )
        report.notes += missed_in_sample([chance.name for chance in own])
        report.status = "userInterrupt" if is_stopped and clock.interrupted else status.value
        report.bound, report.seconds, report.marginal_costs = -unknown, clock.elapsed, {}
        final = Progress(clock.elapsed, unknown if report.objective is None else report.objective, -unknown)
        report.progress = [*self._progress, final]
        if isinstance(report, PoolAndDiscardReport):
            report.path, report.master_solves = self._path, self._solves
        return replace(best, status=status, bound=-math.inf)

    def _why_none(self, last: Outcome) -> str:
        if self._path:
            name, share = min(self._path[0].validation.items(), key=lambda item: item[1])
            return (
                f"Even the safest answer fails its test: '{name}' holds in {share:.6g} of the held-out "
                "scenarios. Add scenarios, or lower the probability or the confidence."
            )
        cause = "unbounded" if last.status is Status.UNBOUNDED else "without an answer"
        return f"The model was {cause} on the scenarios that were not held out, so nothing could be tested."
