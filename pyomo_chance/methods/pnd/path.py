"""The confirmed answers of a search: the reliability path, and the best one that may be returned."""

import math
from dataclasses import dataclass

from ...algorithms.duals.reliability import has_marginal_cost, marginal_cost
from ...algorithms.pooling.pool import State
from ...core import Clock
from ...program import Program
from ..base import Validator
from .levels import discards_and_support
from .report import PathPoint, PoolAndDiscardReport


@dataclass(frozen=True)
class PathStep:
    """`spent` is each chance constraint's discarded mass, and `holds` whether it holds when held out."""

    cost: float
    spent: tuple[float, ...]
    holds: tuple[bool, ...]
    shown: PathPoint


class ReliabilityPath:
    NONE_HOLDS = (
        "No answer holds on the held-out samples, not even with nothing discarded. "
        "Give the model more scenarios, or lower the probability."
    )

    def __init__(self, program: Program, holdout: Validator | None, clock: Clock) -> None:
        self._program, self.holdout, self._clock = program, holdout, clock
        self._names = [c.name for c in program.stated_chances]
        self.steps: list[PathStep] = []
        self.best: State | None = None
        self.best_step: PathStep | None = None

    def record(self, state: State) -> None:
        state = self._with_quantile_rows(state)
        names, point, mass = self._names, state.point, self._program.scenarios.mass
        shares, holds = self.holdout.measure(point.x) if self.holdout else ({}, (True,) * len(names))
        counts = {name: len(d) for name, d in zip(names, state.discarded, strict=True)}
        objective = self._program.objective(point.cost)
        shown = PathPoint(objective, counts, dict(zip(names, state.reliability, strict=True)), shares)
        step = PathStep(point.cost, tuple(float(mass[d].sum()) for d in state.discarded), holds, shown)
        self.steps.append(step)
        if all(holds) and (self.best is None or point.gain_over(self.best.point) > 0):
            self.best, self.best_step = state, step
        self._clock.step(
            math.inf if self.best is None else self.best.point.cost,
            -math.inf,
            f"{sum(counts.values()):,} discarded, reliability {min(state.reliability, default=1):.6f}"
            + (f", held out {min(shares.values()):.6f}" if shares else ""),
        )

    def _with_quantile_rows(self, state: State) -> State:
        """A pool knows only the other chance constraints, which come first."""
        program, scenarios = self._program, self._program.scenarios
        found = [discards_and_support(program, chance, state.point.x) for chance in program.quantile_rows]
        return State(
            state.point,
            (*state.discarded, *(failing for failing, _ in found)),
            (*state.support, *(support for _, support in found)),
            (*state.reliability, *(1 - float(scenarios.mass[f].sum()) / scenarios.size for f, _ in found)),
            state.multipliers,
        )

    def marginal_costs(self) -> dict[str, float]:
        """Those of the best answer, from the multipliers of its own solve."""
        program = self._program
        if self.best is None or not self.best.multipliers:
            return {}
        *pooled, core = self.best.multipliers
        pairs = zip(
            program.stated_chances, [*pooled, *core[list(program.quantile_rows.values()), None]], strict=True
        )
        x = self.best.point.x
        return {
            c.name: program.sign * marginal_cost(program, c, x, own)
            for c, own in pairs
            if has_marginal_cost(program, c)
        }

    def report(self) -> PoolAndDiscardReport:
        report = PoolAndDiscardReport()
        last: PathStep | None = None
        for step in sorted(self.steps, key=lambda s: (sum(s.spent), s.cost, s is not self.best_step)):
            if last is None or step.cost < last.cost or step is self.best_step:
                report.path.append(step.shown)
                last = step
        if self.best is not None and self.best_step is not None:
            report.support = dict(zip(self._names, self.best.support, strict=True))
            report.discarded = dict(zip(self._names, self.best.discarded, strict=True))
            report.validation = self.best_step.shown.validation
        return report
