"""The reliability path: the record of all confirmed solutions of a search, and the best of them."""

import math
from dataclasses import dataclass, replace

from ...algorithms.duals.reliability import has_marginal_cost, marginal_cost
from ...algorithms.pooling.pool import Snapshot
from ...core import Clock
from ...program import Program
from ..base import Validator
from .quantile_rows import failures_and_support
from .report import PathPoint, PoolAndDiscardReport

# The note in the report if every solution fails on the held-out samples.
NOTHING_PASSES_VALIDATION = (
    "No solution holds on the held-out samples, not even with nothing discarded. "
    "Give the model more scenarios, or lower the probability."
)


@dataclass(frozen=True)
class PathStep:
    """One confirmed solution. The tuples have one entry for each chance constraint.

    Attributes:
        cost: The objective of the scaled program, which is minimised.
        discarded_mass: The mass of the discarded scenarios.
        passes: Whether the constraint holds on the held-out samples. It is true if there are none.
        reported: The same solution as the user sees it.
    """

    cost: float
    discarded_mass: tuple[float, ...]
    passes: tuple[bool, ...]
    reported: PathPoint


class ReliabilityPath:
    """Records each confirmed solution, validates it if scenarios are held out, and keeps the best.

    Attributes:
        steps: All solutions, in the order in which they were found.
        best: The cheapest solution that passes validation, or None if there is none yet.
        best_step: Its entry in `steps`.
    """

    def __init__(self, program: Program, holdout: Validator | None, clock: Clock) -> None:
        self._program = program
        self._holdout = holdout
        self._clock = clock
        self._names = [chance.name for chance in program.stated_chances]
        self.steps: list[PathStep] = []
        self.best: Snapshot | None = None
        self.best_step: PathStep | None = None

    def record(self, snapshot: Snapshot) -> None:
        """Add a feasible solution to the path, and log it."""
        snapshot = self._with_quantile_rows(snapshot)
        step = self._measure(snapshot)
        self.steps.append(step)
        if all(step.passes) and (self.best is None or snapshot.point.is_better_than(self.best.point)):
            self.best = snapshot
            self.best_step = step
        self._log(step.reported)

    def _with_quantile_rows(self, snapshot: Snapshot) -> Snapshot:
        """Append the chance constraints that have become quantile rows, of which a pool knows nothing."""
        scenarios = self._program.scenarios
        discarded = list(snapshot.discarded)
        support = list(snapshot.support)
        reliability = list(snapshot.reliability)
        for chance in self._program.quantile_rows:
            failing, tight = failures_and_support(self._program, chance, snapshot.point.x)
            discarded.append(failing)
            support.append(tight)
            reliability.append(1 - float(scenarios.mass[failing].sum()) / scenarios.size)
        return replace(
            snapshot, discarded=tuple(discarded), support=tuple(support), reliability=tuple(reliability)
        )

    def _measure(self, snapshot: Snapshot) -> PathStep:
        """Count a solution's discards, and judge it on the held-out samples."""
        point = snapshot.point
        validation: dict[str, float] = {}
        passes = (True,) * len(self._names)
        if self._holdout is not None:
            validation, passes = self._holdout.measure(point.x)
        reported = PathPoint(
            objective=self._program.objective(point.cost),
            discarded=dict(zip(self._names, map(len, snapshot.discarded), strict=True)),
            reliability=dict(zip(self._names, snapshot.reliability, strict=True)),
            validation=validation,
        )
        mass = self._program.scenarios.mass
        discarded_mass = tuple(float(mass[discarded].sum()) for discarded in snapshot.discarded)
        return PathStep(point.cost, discarded_mass, passes, reported)

    def _log(self, point: PathPoint) -> None:
        reliability = min(point.reliability.values(), default=1)
        detail = f"{sum(point.discarded.values()):,} discarded, reliability {reliability:.6f}"
        if point.validation:
            detail += f", held out {min(point.validation.values()):.6f}"
        best_cost = math.inf if self.best is None else self.best.point.cost
        self._clock.record_progress(best_cost, -math.inf, detail)

    def marginal_costs(self) -> dict[str, float]:
        """Return how fast the objective changes with each probability, from the best solution's duals."""
        program = self._program
        best = self.best
        if best is None or best.core_duals is None:
            return {}
        # Each quantile row is one row of the core, and so gets an array of one dual.
        quantile_duals = best.core_duals[list(program.quantile_rows.values()), None]
        all_duals = [*best.chance_duals, *quantile_duals]
        costs = {}
        for chance, duals in zip(program.stated_chances, all_duals, strict=True):
            if has_marginal_cost(program, chance):
                costs[chance.name] = program.sign * marginal_cost(program, chance, best.point.x, duals)
        return costs

    def report(self) -> PoolAndDiscardReport:
        """Return a report with the best solution's discards, and the trade-off curve."""
        report = PoolAndDiscardReport(path=[step.reported for step in self._efficient_steps()])
        if self.best is not None and self.best_step is not None:
            report.support = dict(zip(self._names, self.best.support, strict=True))
            report.discarded = dict(zip(self._names, self.best.discarded, strict=True))
            report.validation = self.best_step.reported.validation
        return report

    def _efficient_steps(self) -> list[PathStep]:
        """Return, by discarded mass, the steps that cost less than the one before. The best is among them."""

        def order(step: PathStep) -> tuple[float, float, bool]:
            return sum(step.discarded_mass), step.cost, step is not self.best_step

        efficient: list[PathStep] = []
        for step in sorted(self.steps, key=order):
            if not efficient or step.cost < efficient[-1].cost or step is self.best_step:
                efficient.append(step)
        return efficient
