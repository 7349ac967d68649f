"""The solver `bernstein`: the Bernstein approximation, with its risk level tuned by simulation.

Nemirovski and Shapiro, "Convex Approximations of Chance Constrained Programs", as section 4.5 of
Kudela's thesis presents it.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from ..algorithms.cutting_planes.convexity import refusing_nonconvex
from ..algorithms.tails.one_stage import OneStageTails
from ..core import Report, Status, arguments, status_of
from ..program import Incumbent, Outcome, Program
from ..program.check import clean_decision, recheck
from ..reductions.bernstein.approximation import Approximation
from ..reductions.expectations import with_expectations
from .base import FreshDraws, Method, Promise, Task, ValidationOptions, option, proof_if_convex

_MOST_TRIALS = 16
_LEAST_FACTOR, _RESOLUTION = 0.02, 1e-3
"""The search ends when a safety factor is known to within a few times this resolution."""
_SUREST = 1 - 1e-6
"""A simulation in which nothing fails is taken to show this reliability."""


@dataclass(frozen=True)
class BernsteinOptions(ValidationOptions):
    tune: bool = option(True, "Raise the risk level for as long as the simulation meets the probability.")
    simulations: int | None = option(None, "Fresh scenarios to draw; by default enough for 2,000 failures.")
    seed: int = option(0, "Of the fresh scenarios.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(tune=(True, False))
        self._check_optional_integers(simulations=1)
        arguments.whole_number(self.seed, "seed")

    @property
    def fresh_draws(self) -> FreshDraws:
        return FreshDraws(self.simulations, self.seed)


@dataclass(frozen=True)
class TuningStep:
    """One solve, by chance constraint. `objective` is None if the approximation was infeasible."""

    risk_level: dict[str, float]
    objective: float | None
    simulated: dict[str, float]


@dataclass(kw_only=True, repr=False)
class BernsteinReport(Report):
    """Dicts are by chance constraint.

    Attributes:
        risk_level: The level of the approximation that gave the answer.
        simulated: The share of the simulated scenarios in which it holds.
    """

    risk_level: dict[str, float] = field(default_factory=dict)
    simulated: dict[str, float] = field(default_factory=dict)
    trials: list[TuningStep] = field(default_factory=list)

    def _details(self) -> list[str]:
        def line(name: str) -> str:
            level, share = self.risk_level[name], self.simulated[name]
            return f"risk level {level:.4g}, holds in {share:.6g} of the simulation"

        return [*self._listed(self.simulated, line), f"{len(self.trials)} trials"]


class _Bracket:
    """The search for one risk level, as a safety factor `sqrt(-2 log(level))`.

    The normal quantile of the reliability is nearly linear in that factor.
    """

    def __init__(self, probability: float) -> None:
        self._target = float(scipy.special.ndtri(probability))
        self.factor = math.sqrt(-2 * math.log(1 - probability))
        self._low, self._high = _LEAST_FACTOR, math.inf

    @property
    def level(self) -> float:
        return math.exp(-(self.factor**2) / 2)

    def update(self, holds: bool, reliability: float) -> bool:
        """False once the factor is settled."""
        self._low, self._high = (self._low, self.factor) if holds else (self.factor, self._high)
        excess = float(scipy.special.ndtri(np.clip(reliability, 1 - _SUREST, _SUREST))) - self._target
        if self._high - self._low < 2 * _RESOLUTION or (holds and excess < 3 * _RESOLUTION):
            self.factor = self._high
            return False
        aim = self.factor - excess + _RESOLUTION
        middle = (self._low + self._high) / 2 if self._high < math.inf else 1.1 * self._low + 0.05
        self.factor = aim if self._low + _RESOLUTION < aim < self._high - _RESOLUTION else middle
        return True


def promise(program: Program, options: BernsteinOptions) -> Promise:
    program.derived(with_expectations).derived(Approximation)
    convex = proof_if_convex(replace(program, chances=()))
    return Promise.SAFE if program.chances else convex


def run(task: Task) -> Outcome:
    program, best, report = task.program, Incumbent(), BernsteinReport()
    names, brackets = [c.name for c in program.chances], [_Bracket(c.probability) for c in program.chances]
    for _ in range(_MOST_TRIALS if task.options.tune else 1):
        levels = {name: bracket.level for name, bracket in zip(names, brackets, strict=True)}
        found = _solve_approximation(task, list(levels.values()))
        if not names or (found.status is Status.UNBOUNDED and not report.trials):
            return replace(found, report=report)
        holds, shares = _record(task, found, levels, best, report)
        if found.status is Status.STOPPED:
            return best.outcome(found.status, report)
        if not sum([b.update(ok, share) for b, ok, share in zip(brackets, holds, shares, strict=True)]):
            break
    if best.x is None:
        report.notes.append(
            "No risk level gave an answer that meets the probability. SolverFactory('pnd') may find one."
        )
    return best.outcome(Status.FEASIBLE, report)


def _solve_approximation(task: Task, levels: list[float]) -> Outcome:
    program, approximation = task.program, task.program.derived(Approximation)
    names = (*program.row_names, *(c.rows.names[r] for c, r in approximation.origins))
    approximated = replace(program, core=approximation.problem(levels), row_names=names, chances=())
    search = OneStageTails(approximated, task.settings)
    with task.settings.clock.aside("approximation"), refusing_nonconvex(program):
        status = status_of(search.run, task.settings.clock)
    return search.incumbent.outcome(status, Report(), search.guard.proven)


def _record(
    task: Task, found: Outcome, levels: dict[str, float], best: Incumbent, report: BernsteinReport
) -> tuple[list[bool], list[float]]:
    """Judge one solve. Says for each chance constraint whether it holds, and the reliability to steer by."""
    assert task.holdout is not None
    program, objective, shares = task.program, None, dict[str, float]()
    # Without an answer, an infeasible approximation calls for more risk and an unbounded one for less.
    holds, seen = [found.status is not Status.UNBOUNDED] * len(levels), [math.nan] * len(levels)
    if found.x is not None:
        x = clean_decision(program, found.x)
        check, (shares, enough) = recheck(program, x), task.holdout.measure(x)
        missed, objective = () if task.options.validation else check.missed, program.objective(check.cost)
        judged = zip(levels, enough, strict=True)
        holds = [(ok or not task.options.tune) and n not in missed for n, ok in judged]
        seen = [min(p, check.reliability[n]) if n in missed else p for n, p in shares.items()]
        if all(holds) and best.offer(check.cost, x):
            report.risk_level, report.simulated = levels, shares
    report.trials.append(TuningStep(levels, objective, shares))
    detail = f"risk level {max(levels.values()):.4g}, simulated {min(shares.values(), default=math.nan):.6f}"
    task.settings.clock.step(best.cost, -math.inf, detail)
    return holds, seen


METHOD = Method(
    "bernstein",
    "The Bernstein approximation, tuned by simulation",
    BernsteinOptions,
    promise,
    run,
    takes_quantiles=lambda *_: False,  # It works on the distribution, and not on the sample.
)
