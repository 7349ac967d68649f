"""What every solver tells the user about a solve."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from .arrays import Ints
from .clock import Progress

# A printed report lists every chance constraint up to this many. Of more, it lists only the least reliable.
MAX_CHANCES_PRINTED = 6
LEAST_RELIABLE_PRINTED = 4


@dataclass(frozen=True)
class Attempt:
    """One run of a method within a solve, as an entry of `report.attempts`.

    A well-scaled model that has a solution needs one attempt. More follow if a result fails its checks, if
    `chance` moves on to another method, or to confirm that a model is infeasible.

    Attributes:
        method: The solver name of the method.
        setup: The units in which it saw the model, and any option that was changed for it.
        status: The termination status that the method gave, before it was checked.
        objective: The objective of its solution, before that was checked; None if it had none.
        bound: Its bound on the best possible objective, before that was checked.
        seconds: How long it ran.
        failure: Why its result was not accepted as it stood; empty if it was.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var()
        >>> m.demand = RandomParam(samples=[3, 8, 5])
        >>> m.enough = pyo.Constraint(expr=m.x >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> (attempt,) = pyo.SolverFactory("chance").solve(m).report.attempts
        >>> attempt.method, attempt.status, attempt.objective, attempt.failure
        ('extensive', 'optimal', 8.0, '')
    """

    method: str
    setup: str
    status: str
    objective: float | None
    bound: float
    seconds: float
    failure: str = ""


@dataclass(kw_only=True, repr=False)
class Report:
    """What a solve did, as `results.report`. Printing it gives a summary.

    Objectives are in the user's sense, and recomputed from the solution. Each method's report adds fields
    of its own, which its page of the manual lists.

    Attributes:
        method: The solver name of the method that has found the solution.
        status: The name of Pyomo's termination condition.
        objective: The objective of the solution, or None if there is none.
        bound: A proven limit on the best possible objective; infinite if none is known.
        scenarios: The number of scenarios.
        seconds: The time from the call of `solve` on.
        reliability: For each chance constraint, the probability of the scenarios in which it holds.
        expected_reliability: An estimate of the same on new data, if the scenarios are a sample.
        validation: For each chance constraint, the share of the held-out samples in which it holds. It is
            empty without `validation=`.
        confidence: The confidence with which each chance constraint meets its probability on new data, or
            None if nothing is guaranteed.
        marginal_costs: For chance constraints, the objective's rate of change with their probability.
        reason: Why `chance` chose this method.
        progress: The `objective` and the `bound` after some `seconds`, over the course of the solve.
        attempts: Each run of a method, in order, as an `Attempt`.
        notes: Anything else the user should know about the solution.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var()
        >>> m.demand = RandomParam(samples=range(1, 11))
        >>> m.enough = ChanceConstraint(expr=m.x >= m.demand, probability=0.8)
        >>> m.cost = pyo.Objective(expr=m.x)
        >>> report = pyo.SolverFactory("pnd").solve(m).report
        >>> report.status, report.objective, report.reliability
        ('optimal', 8.0, {'enough': 0.8})
    """

    method: str = ""
    status: str = ""
    objective: float | None = None
    bound: float | None = None
    scenarios: int = 0
    seconds: float = 0.0
    reliability: dict[str, float] = field(default_factory=dict)
    expected_reliability: dict[str, float] = field(default_factory=dict)
    validation: dict[str, float] = field(default_factory=dict)
    confidence: float | None = None
    marginal_costs: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    progress: list[Progress] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a report that an earlier release has pickled the defaults of the fields that came later."""
        self.__dict__.update(vars(type(self)()), **state)

    def __repr__(self) -> str:
        """Return a title line, and below it an indented line for each fact."""
        lines = [f"{self.method}: {self.status}, {self.scenarios:,} scenarios, {self.seconds:.2f} s"]
        if self.reason:
            lines.append(f"chosen because {self.reason}")
        if self.objective is not None:
            lines.append(f"objective: {self.objective:.8g}")
        if self.bound is not None and math.isfinite(self.bound):
            lines.append(f"bound: {self.bound:.8g}")
        lines += self._in_sample_lines()
        lines += self._listed(self.validation, self._held_out_line)
        lines += self._new_data_lines()
        lines += self._details()
        lines += self._attempt_lines()
        lines += [f"note: {note}" for note in self.notes]
        return "\n  ".join(lines)

    # A method's own report may override the next three.

    def _details(self) -> list[str]:
        """Return the printed lines for a subclass's own fields."""
        own_fields = fields(self)[len(fields(Report)) :]
        return [f"{own.name.replace('_', ' ')}: {getattr(self, own.name)}" for own in own_fields]

    def _support_sizes(self) -> dict[str, int]:
        """Return the number of support scenarios of each chance constraint for which it is known."""
        return {}

    def _renumber(self, numbers: Ints) -> None:
        """Convert a subclass's scenario positions: the method's scenario i is the model's `numbers[i]`."""

    def _listed(self, names: Iterable[str], line: Callable[[str], str]) -> list[str]:
        """Return a line for each of these chance constraints or, if there are many, the least reliable."""
        names = list(names)
        if max(len(names), len(self.reliability)) > MAX_CHANCES_PRINTED:
            names.sort(key=lambda name: self.reliability.get(name, 1.0))
            names = names[:LEAST_RELIABLE_PRINTED]
        return [f"{name}: {line(name)}" for name in names]

    def _in_sample_lines(self) -> list[str]:
        lines = []
        if len(self.reliability) > MAX_CHANCES_PRINTED:
            shares = self.reliability.values()
            summary = f"hold with probability {min(shares):.6g} to {max(shares):.6g} in sample"
            lines.append(f"{len(shares):,} chance constraints {summary}; the least reliable are:")
        return lines + self._listed(self.reliability, self._in_sample_line)

    def _in_sample_line(self, name: str) -> str:
        line = f"holds with probability {self.reliability[name]:.6g} in sample"
        rate = self.marginal_costs.get(name)
        if rate:
            line += f"; 0.001 more would change the objective by about {rate / 1000:+.2g}"
        return line

    def _held_out_line(self, name: str) -> str:
        return f"holds in {self.validation[name]:.6g} of the held-out samples"

    def _new_data_lines(self) -> list[str]:
        """Return the line with the guarantee, or else with the estimate, for new data."""
        if self.confidence is not None:
            return [f"on new data the probability is guaranteed, at confidence {self.confidence:.12g}"]
        expected = self.expected_reliability
        if not expected:
            return []
        if len(expected) <= LEAST_RELIABLE_PRINTED:
            shares = ", ".join(f"{_rounded(share)} for {name}" for name, share in expected.items())
        else:
            worst = min(expected, key=lambda name: expected[name])
            shares = f"{_rounded(expected[worst])} for {worst} and no less for the others"
        advice = "validation= with confidence= guarantees the probability"
        return [f"on new data expect a reliability of about {shares}; {advice}"]

    def _attempt_lines(self) -> list[str]:
        """Return a line that points to the attempts, if there was more than one."""
        if len(self.attempts) < 2:
            return []
        return [f"{len(self.attempts)} attempts; report.attempts says why"]


def _rounded(share: float) -> str:
    """Format a share with two digits of its distance from one, and at least three decimals."""
    decimals = max(1 - math.floor(math.log10(1 - share)), 3)
    return f"{share:.{decimals}f}"
