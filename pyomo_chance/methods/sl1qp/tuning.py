"""The search for the shifts at which the chance constraints are just met."""

import math
from dataclasses import dataclass

import numpy as np

from ...core import Clock, Floats
from ...program import Incumbent, Program
from ...program.check import clean_decision, recheck
from ..base import Validator
from .groups import SmoothConstraint
from .penalty import PenaltyMethod

_MOST_PASSES = 25
_RESCALED = 4
"""The passes in which rows are scaled anew. After these the shifts alone change, so that they converge."""
_ROUGH_ITERATIONS = 5
_LEAST_DAMPING, _LONGEST_SHIFT = 0.2, 3.0
_UNREACHABLE = 0.5
"""A smooth row that is still this many standard deviations above zero cannot be met."""
_CLOSE = 0.004
"""A quantile within this many standard deviations of its limit just meets it."""


@dataclass(frozen=True)
class TuningPass:
    """One pass. Dicts are by chance constraint.

    Attributes:
        margins: The plain quantile of the scaled rows, on the held-out samples if there are any.
            The target is met where it is at most 0.
    """

    objective: float
    widths: dict[str, float]
    shifts: dict[str, float]
    margins: dict[str, float]


class Tuner:
    """`best` is the best point that meets the targets, and `best_pass` the pass that has found it."""

    def __init__(self, program: Program, holdout: Validator | None, clock: Clock) -> None:
        self._program, self.holdout, self._clock = program, holdout, clock
        self.best, self.passes = Incumbent(), list[TuningPass]()
        self.best_pass: TuningPass | None = None

    def offer(self, x: Floats, origin: TuningPass | None = None) -> bool:
        """Keep a point if it is the best. False if it breaks a row or misses a target."""
        x = clean_decision(self._program, x)
        check = recheck(self._program, x)
        if check.broken or (self.holdout is None and check.missed):
            return False
        # A pass has measured its margins already.
        if self.holdout is not None and origin is None and not all(self.holdout.measure(x)[1]):
            return False
        if self.best.offer(check.cost, x):
            self.best_pass = origin
            self._clock.step(check.cost, -math.inf, f"{len(self.passes)} passes")
        return True

    def tune(self, solver: PenaltyMethod, shift: float | None, most: int) -> bool:
        """True if it ends with all chance constraints just met, or unable to bind.

        The smooth quantile differs from the plain one by an amount that changes slowly with x. So
        each pass moves a shift by its margin, and by less than that after it has overshot.
        """
        chances = [group for group in solver.groups if group.is_chance]
        damping, previous = np.ones(len(chances)), np.zeros(len(chances))
        shifts = np.full(len(chances), float(shift or 0.0))
        for count in range(_MOST_PASSES):
            converged, met, margins, levels = self._pass(solver, chances, shifts, count, most)
            if not converged and solver.iterations >= most:
                return False
            slack = (levels < -10 * _CLOSE) & (margins <= 0)
            tight = (margins > -self._window(chances, count)) | slack | (damping < _LEAST_DAMPING)
            done = shift is not None or (met and tight.all())
            if count >= (2 if chances else 0) and converged and done:
                return met
            if count >= _RESCALED and (levels > _UNREACHABLE).any():
                return False
            aim = self._window(chances, count + 1) / 2
            errors = np.nan_to_num(margins - np.maximum(levels, 0.0) + aim)
            errors = errors.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
            damping *= np.where((errors > 0) & (previous < 0) & (count > _RESCALED), 0.5, 1.0)
            # Steps towards safety are never damped, so that the search ends on a safe point.
            steps, previous = errors * np.where(errors > 0, 1.0, damping) - np.minimum(levels, 0.0), errors
            shifts += np.where(np.isfinite(levels) & ~slack & (shift is None), steps, 0.0)
        return False

    def _window(self, chances: list[SmoothConstraint], count: int) -> Floats:
        """How near its limit a quantile must be. Later passes ask no more than the scenarios' spacing."""
        size = (self.holdout.program if self.holdout else self._program).scenarios.size
        spacing = 1 / (1 + size * (1 - np.array([group.probability for group in chances])))
        return np.maximum(np.minimum(_CLOSE * 2.0 ** (count + 1 - _RESCALED), spacing), _CLOSE)

    def _pass(
        self, solver: PenaltyMethod, chances: list[SmoothConstraint], shifts: Floats, count: int, most: int
    ) -> tuple[bool, bool, Floats, Floats]:
        """Solve with these shifts. Says if it converged and met the targets, and gives margins and levels."""
        for group, shift in zip(chances, shifts.tolist(), strict=True):
            group.shift = shift
        if count < _RESCALED:
            solver.rescale()
        if count < _RESCALED - 1:
            converged = solver.run(2 * _CLOSE, min(most, solver.iterations + _ROUGH_ITERATIONS))
        else:
            converged = solver.run(_CLOSE / 2, most)
        judged, x = self._program if self.holdout is None else self.holdout.program, solver.x
        margins = np.array([g.margin(judged.table(g.source.rows), judged.scenarios, x) for g in chances])
        names, columns = [g.source.name for g in chances], ([g.width for g in chances], shifts, margins)
        by_name = (dict(zip(names, map(float, values), strict=True)) for values in columns)
        self.passes.append(TuningPass(self._program.objective(self._program.core.cost(x)), *by_name))
        met = bool((margins <= 0).all()) and self.offer(x, self.passes[-1])
        return converged, met, margins, np.array([g.at(x).level for g in chances])
