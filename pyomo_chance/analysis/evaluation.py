"""How the current decision fares, on the model's scenarios or on others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algorithms.sampling.guarantees import clopper_pearson
from ..compiler.reader import Compiler
from ..compiler.relations import Relation
from ..components.risk import realised
from ..core import Floats
from ..core.arguments import share
from ..core.workers.pool import worker_pool
from ..engines import Settings
from ..program import CVaR, Expectation, Scenarios, Table
from .frames import pandas
from .recourse import current_point


@dataclass(frozen=True)
class Reliability:
    """How often some rows hold together.

    Attributes:
        reliability: The probability of the scenarios in which all rows hold.
        interval: Its Clopper-Pearson interval. That is valid for samples the solver has not
            seen; for weighted scenarios it uses their effective number.
        probability: What the model asks for.
        failures: The number of scenarios in which some row fails.
        failing_rows: The probability with which each row fails, if it ever does; worst first.
    """

    reliability: float
    interval: tuple[float, float]
    probability: float
    failures: int
    failing_rows: dict[str, float]


@dataclass(frozen=True, eq=False)
class Distribution:
    """A number's value in each scenario. `weights` is None if the scenarios are equally likely,
    and `sense` is -1 if the number is maximised."""

    values: Floats
    weights: Floats | None
    sense: int = 1

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    def cvar(self, level: float) -> float:
        """The mean of the largest `1 - level` share."""
        return CVaR(share(level, "level")).value(Scenarios(len(self.values), (), self.weights), self.values)

    @property
    def std(self) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.sqrt(np.average((self.values - self.mean) ** 2, weights=self.weights)))

    def quantile(self, level: float) -> float:
        """The least value that is not exceeded with probability `level`."""
        scenarios = Scenarios(len(self.values), (), self.weights)
        return scenarios.quantile(self.values, share(level, "level", allow_one=True))


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The result of `evaluate`. `evaluation[name]` is `evaluation.constraints[name]`.

    Attributes:
        constraints: Each chance constraint, and each ordinary constraint that has random data
            or is violated, by name. Those with recourse are judged together, as "recourse".
        objective: The objective's distribution, with each expectation or cvar in it replaced by
            its argument; None if the model has no objective.
        objective_value: The objective itself, with its risk measures taken over these scenarios.
    """

    scenarios: int
    confidence: float
    constraints: dict[str, Reliability]
    objective: Distribution | None
    objective_value: float | None

    def __getitem__(self, constraint: Any) -> Reliability:
        return self.constraints[getattr(constraint, "name", constraint)]

    def to_frame(self) -> Any:
        """A DataFrame with a row for each of the `constraints`. `low` and `high` are the interval's ends."""
        columns = ["reliability", "low", "high", "probability", "failures"]
        rows = [(c.reliability, *c.interval, c.probability, c.failures) for c in self.constraints.values()]
        return pandas().DataFrame(rows, pandas().Index(list(self.constraints), name="constraint"), columns)

    def __repr__(self) -> str:
        lines = [f"{self.scenarios:,} scenarios, intervals at confidence {self.confidence:g}"]
        if self.objective is not None:
            lines.append(f"objective: {self.objective_value:.8g}")
            if (self.objective.values != self.objective.values[0]).any():
                mean, deviation = self.objective.mean, self.objective.std
                lines[-1] += f" (outcomes: mean {mean:.8g}, standard deviation {deviation:.3g})"
        for name, c in self.constraints.items():
            interval = f"[{c.interval[0]:.6g}, {c.interval[1]:.6g}]"
            lines.append(f"{name}: reliability {c.reliability:.6g} in {interval}, required {c.probability:g}")
            lines += [f"  {row} fails with probability {p:.3g}" for row, p in [*c.failing_rows.items()][:3]]
        return "\n  ".join(lines)


def evaluate(
    model: Any,
    samples: Mapping[Any, Any] | None = None,
    confidence: float = 0.99,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> Evaluation:
    """Judge the variables' current values. Recourse is solved anew; the model is not changed.

    Args:
        model: A model whose variables have values.
        samples: Other, equally likely scenarios as `{name of a RandomParam: samples}`; by
            default the model's own.
        confidence: The level of the intervals.
        workers, executor: Where recourse is solved, as for a solver.
    """
    confidence = share(confidence, "confidence")
    compiler = Compiler(model, samples, original=True)
    objective = compiler.objective()
    costs = []
    if objective is not None:
        readings = (objective.expr, realised(objective.expr))
        costs = [compiler.translator.form(e, f"Objective '{objective.name}'") for e in readings]
    ordinary, chances = compiler.constraints()
    ordinary += [r for r in compiler.bounds()[1] if compiler.modes.of(r.source) is None]
    with worker_pool(workers, executor) as pool:
        x, y = current_point(
            compiler, samples, Settings(threads=1) if workers == 1 else Settings(workers=pool)
        )
    scenarios = compiler.scenarios()

    def judge(found: list[Relation], probability: float = 1.0) -> Reliability:
        table = Table.bind(compiler.inequalities(found), scenarios)
        return _reliability(table, x, y, scenarios, probability, confidence)

    results = {chance.name: judge(found, chance.probability) for chance, found in chances}
    if y is not None and ((second := _recourse_relations(compiler, ordinary)) or not chances):
        results["recourse"] = replace(judge(second), failing_rows={})
    results |= {name: judge(found) for name, found in _worth_judging(compiler, ordinary, x)}
    if not costs:
        return Evaluation(scenarios.size, confidence, results, None, None)
    stated, outcomes = compiler.table(costs, objective.name).values(x, np.inf * objective.sense, y)
    value = Expectation().value(scenarios, stated) if (stated != stated[0]).any() else float(stated[0])
    distribution = Distribution(outcomes, scenarios.weights, int(objective.sense))
    return Evaluation(scenarios.size, confidence, results, distribution, value)


def _recourse_relations(compiler: Compiler, ordinary: list[Relation]) -> list[Relation]:
    """A switch is undefined where neither its block nor the recovery is feasible, and then fails its row."""
    switches = (
        compiler.translator.switch(on.chance) for on, off in compiler.modes.pairs if off.block is not None
    )
    defined = [Relation(compiler.forms.scale(switch, -1.0), False, "", None) for switch in switches]
    return [relation for relation in ordinary if relation.form.recourse] + defined


def _worth_judging(
    compiler: Compiler, ordinary: list[Relation], x: Floats
) -> Iterator[tuple[str, list[Relation]]]:
    """The components without recourse that have random data or are violated, each with its relations."""
    by_component: dict[str, list[Relation]] = {}
    for relation in (r for r in ordinary if not r.form.recourse):
        by_component.setdefault(relation.source.parent_component().name, []).append(relation)
    for name, found in by_component.items():
        random = any(r.form.random for r in found)
        if random or Table.bind(compiler.inequalities(found), Scenarios(1, ())).failures(x).any():
            yield name, found


def _reliability(
    table: Table, x: Floats, y: Floats | None, scenarios: Scenarios, probability: float, confidence: float
) -> Reliability:
    tolerance, mass = table.tolerances(x, y)[:, None], scenarios.mass
    by_row, failed, failures = np.zeros(len(table.rows)), 0.0, 0
    for part, values in table.chunks(x, y=y):
        violated = values > tolerance
        failing = np.flatnonzero(violated.any(axis=0))
        by_row += violated[:, failing] @ mass[part][failing]
        failed, failures = failed + float(mass[part][failing].sum()), failures + len(failing)
    rows: dict[str, float] = {}
    for name, weight in zip(table.rows.names, by_row.tolist(), strict=True):
        rows[name] = min(rows.get(name, 0.0) + weight / scenarios.size, failed / scenarios.size)
    worst = dict(sorted(((n, p) for n, p in rows.items() if p), key=lambda item: -item[1]))
    reliability = max(scenarios.size - failed, 0.0) / scenarios.size
    trials = scenarios.size if scenarios.weights is None else 1 / float(scenarios.weights @ scenarios.weights)
    interval = clopper_pearson(reliability * trials, trials, confidence)
    return Reliability(reliability, interval, probability, failures, worst)
