"""`evaluate`: how the current decision performs, on the model's scenarios or on others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.objective import ObjectiveData

from ..algorithms.sampling.guarantees import clopper_pearson
from ..compiler.reader import Compiler
from ..compiler.relations import Relation
from ..components.risk_traversal import realised
from ..core import Floats
from ..core.arguments import check_probability
from ..core.workers.pool import worker_pool
from ..engines import Settings
from ..program import CVaR, Expectation, Scenarios, Table
from ..program.forms import Form
from .frames import import_pandas
from .recourse import current_point

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Reliability:
    """How often the relations of one constraint hold together, as found by `evaluate`.

    Attributes:
        reliability: The probability of the scenarios in which all of them hold.
        interval: The two-sided Clopper-Pearson interval of the reliability. It is valid only for samples
            that the solver has not seen. For weighted scenarios it uses their effective number.
        probability: The reliability that the model asks for, which is 1 for an ordinary constraint.
        failures: The number of scenarios in which some relation fails.
        failing_rows: By name, the probability with which each relation fails, if it ever does. The
            worst comes first.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, evaluate
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=35)
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.7)
        >>> served = evaluate(m)["served"]
        >>> served.reliability, served.failures, served.failing_rows
        (0.75, 1, {'served.rows[0]': 0.25})
    """

    reliability: float
    interval: tuple[float, float]
    probability: float
    failures: int
    failing_rows: dict[str, float]


@dataclass(frozen=True, eq=False)
class Distribution:
    """The value of an objective in each scenario or on each path, with its statistics.

    `evaluate` and `simulate` return one as their `objective`.

    Attributes:
        values: One value per scenario.
        weights: The scenarios' probabilities, or None if they are equally likely.
        sense: 1 if the objective is minimised, and -1 if it is maximised. The statistics ignore it.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, evaluate, expectation
        >>> m = pyo.ConcreteModel()
        >>> m.price = RandomParam(samples=[1, 1, 3, 3])
        >>> m.cost = pyo.Objective(expr=expectation(10 * m.price))
        >>> costs = evaluate(m).objective
        >>> costs.values.tolist(), costs.mean, costs.std
        ([10.0, 10.0, 30.0, 30.0], 20.0, 10.0)
    """

    values: Floats
    weights: Floats | None
    sense: int = 1

    @property
    def mean(self) -> float:
        """The probability-weighted mean of the values."""
        return float(np.average(self.values, weights=self.weights))

    @property
    def std(self) -> float:
        """The probability-weighted standard deviation of the values. It is NaN if one is infinite."""
        with np.errstate(invalid="ignore"):
            variance = np.average((self.values - self.mean) ** 2, weights=self.weights)
            return float(np.sqrt(variance))

    def quantile(self, level: float) -> float:
        """Return a quantile of the values, which is the value at risk of a cost.

        Args:
            level: A probability in (0, 1].

        Returns:
            The smallest value that is not exceeded with at least that probability.

        Raises:
            ModelError: If the level is out of range.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, evaluate, expectation
            >>> m = pyo.ConcreteModel()
            >>> m.loss = RandomParam(samples=[10, 20, 30, 40])
            >>> m.cost = pyo.Objective(expr=expectation(m.loss))
            >>> evaluate(m).objective.quantile(0.75)
            30.0
        """
        level = check_probability(level, "level", allow_one=True)
        return self._scenarios().quantile(self.values, level)

    def cvar(self, level: float) -> float:
        """Return the conditional value at risk of the upper tail, whatever the sense.

        Args:
            level: A probability in (0, 1).

        Returns:
            The mean of the largest `1 - level` share of the values.

        Raises:
            ModelError: If the level is out of range.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, evaluate, expectation
            >>> m = pyo.ConcreteModel()
            >>> m.loss = RandomParam(samples=[10, 20, 30, 40])
            >>> m.cost = pyo.Objective(expr=expectation(m.loss))
            >>> evaluate(m).objective.cvar(0.5)
            35.0
        """
        level = check_probability(level, "level")
        return CVaR(level).value(self._scenarios(), self.values)

    def _scenarios(self) -> Scenarios:
        return Scenarios(len(self.values), (), self.weights)


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The result of `evaluate`. It prints as a summary, and `evaluation[name]` is `constraints[name]`.

    Attributes:
        scenarios: The number of scenarios.
        confidence: The level of the intervals.
        constraints: By name, the `Reliability` of each chance constraint, and of each ordinary constraint
            that has random data or is violated. Those with recourse are taken together, as "recourse".
        objective: The objective's `Distribution`, with each risk measure in it replaced by its argument.
            It is None if the model has no objective.
        objective_value: The objective itself, with its risk measures taken over these scenarios.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, evaluate
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=35)
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.7)
        >>> m.cost = pyo.Objective(expr=2 * m.stock)
        >>> evaluate(m)
        4 scenarios, intervals at confidence 0.99
          objective: 70
          served: reliability 0.75 in [0.110885, 0.998748], required 0.7
            served.rows[0] fails with probability 0.25
    """

    scenarios: int
    confidence: float
    constraints: dict[str, Reliability]
    objective: Distribution | None
    objective_value: float | None

    def __getitem__(self, constraint: str | Component | ComponentData) -> Reliability:
        """Return the reliability of a constraint, which is given as itself or by name."""
        return self.constraints[getattr(constraint, "name", constraint)]

    def to_frame(self) -> DataFrame:
        """Convert the reliabilities to a pandas DataFrame.

        Returns:
            A row for each of the `constraints`, with the columns `reliability`, `low`, `high`,
            `probability` and `failures`. `low` and `high` are the ends of the interval.

        Raises:
            SolverUnavailableError: If pandas is not installed.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, evaluate
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(initialize=35)
            >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
            >>> m.served = pyo.Constraint(expr=m.stock >= m.demand)
            >>> evaluate(m).to_frame()["reliability"].to_dict()
            {'served': 0.75}
        """
        pandas = import_pandas()
        rows = [
            (result.reliability, *result.interval, result.probability, result.failures)
            for result in self.constraints.values()
        ]
        index = pandas.Index(list(self.constraints), name="constraint")
        return pandas.DataFrame(rows, index, ["reliability", "low", "high", "probability", "failures"])

    def __repr__(self) -> str:
        """Return a summary with the objective, and each constraint with its three worst relations."""
        lines = [f"{self.scenarios:,} scenarios, intervals at confidence {self.confidence:g}"]
        outcomes = self.objective
        if outcomes is not None:
            line = f"objective: {self.objective_value:.8g}"
            if _varies(outcomes.values):
                line += f" (outcomes: mean {outcomes.mean:.8g}, standard deviation {outcomes.std:.3g})"
            lines.append(line)
        for name, result in self.constraints.items():
            low, high = result.interval
            lines.append(
                f"{name}: reliability {result.reliability:.6g} in [{low:.6g}, {high:.6g}], "
                f"required {result.probability:g}"
            )
            for row, probability in list(result.failing_rows.items())[:3]:
                lines.append(f"  {row} fails with probability {probability:.3g}")
        return "\n  ".join(lines)


def evaluate(
    model: BlockData,
    samples: Mapping[Any, Any] | None = None,
    confidence: float = 0.99,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> Evaluation:
    """Measure the reliability and the objective of the variables' current values.

    The best recourse for these values is solved for in each scenario. The model is not changed.

    Args:
        model: A model whose first-stage variables have values.
        samples: Other, equally likely scenarios as `{name of a RandomParam: samples}`. By default the
            model's own scenarios are used.
        confidence: The level of the intervals.
        workers: The number of local processes that solve the recourse, as for a solver.
        executor: A `concurrent.futures.Executor` or a Dask client to solve it on, as for a solver.

    Returns:
        A printable `Evaluation`, with the reliability of each constraint and the objective's distribution.

    Raises:
        ModelError: If a variable has no value, or if `samples` or another argument is invalid.
        UnsupportedModelError: If the model has a StageBlock, and `samples` are given or its paths are too
            many to list. Use `simulate` then.

    Example:
        A stock of 40 covers four of the model's five scenarios, but only half of the new ones:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, evaluate
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=40)
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
        >>> evaluate(m)["served"].reliability
        0.8
        >>> evaluate(m, samples={"demand": [25, 35, 45, 55]})["served"].reliability
        0.5
    """
    confidence = check_probability(confidence, "confidence")

    # Everything is translated first, because the point has values only for the variables met so far.
    compiler = Compiler(model, samples, original=True)
    objective = compiler.objective()
    objective_forms = _objective_forms(compiler, objective)
    ordinary, chances = compiler.constraints()
    _, random_bounds = compiler.bounds()
    ordinary += [bound for bound in random_bounds if compiler.modes.mode_of(bound.source) is None]
    with worker_pool(workers, executor) as pool:
        settings = Settings(threads=1) if workers == 1 else Settings(workers=pool)
        x, y = current_point(compiler, samples, solve_with=settings)
    scenarios = compiler.scenarios()

    def measure(relations: list[Relation], probability: float = 1.0) -> Reliability:
        table = Table.bind(compiler.inequality_rows(relations), scenarios)
        return _measure_reliability(table, x, y, scenarios, probability, confidence)

    results = {chance.name: measure(relations, chance.probability) for chance, relations in chances}
    if y is not None:
        recourse = _recourse_relations(compiler, ordinary)
        if recourse or not chances:
            # Without feasible recourse all of these fail together, so naming single ones would mislead.
            results["recourse"] = replace(measure(recourse), failing_rows={})
    for name, relations in _random_or_violated(compiler, ordinary, x):
        results[name] = measure(relations)
    if objective is None:
        return Evaluation(scenarios.size, confidence, results, objective=None, objective_value=None)

    # A scenario without feasible recourse is infinitely bad.
    worst = np.inf * objective.sense
    stated, outcomes = compiler.table(objective_forms, objective.name).values(x, worst, y)
    value = Expectation().value(scenarios, stated) if _varies(stated) else float(stated[0])
    distribution = Distribution(outcomes, scenarios.weights, int(objective.sense))
    return Evaluation(scenarios.size, confidence, results, distribution, value)


def _varies(values: Floats) -> bool:
    return bool((values != values[0]).any())


def _objective_forms(compiler: Compiler, objective: ObjectiveData | None) -> list[Form]:
    """Translate the objective as it is stated, and then with each risk measure replaced by its argument."""
    if objective is None:
        return []
    expressions = (objective.expr, realised(objective.expr))
    return [
        compiler.translator.form(expression, f"Objective '{objective.name}'") for expression in expressions
    ]


def _recourse_relations(compiler: Compiler, ordinary: list[Relation]) -> list[Relation]:
    """Return the relations that hold in a scenario exactly if it has feasible recourse."""
    relations = [relation for relation in ordinary if relation.form.recourse]
    for on, off in compiler.modes.pairs:
        if off.block is not None:
            # A block's switch is undefined where neither it nor its recovery is feasible. The relation
            # `-switch <= 0` fails only there.
            switch = compiler.translator.switch(on.chance)
            relations.append(Relation(compiler.forms.scale(switch, -1.0), False, "", None))
    return relations


def _random_or_violated(
    compiler: Compiler, ordinary: list[Relation], x: Floats
) -> Iterator[tuple[str, list[Relation]]]:
    """Yield the name and the relations of each component without recourse that is random or violated."""
    by_component: dict[str, list[Relation]] = {}
    for relation in ordinary:
        if not relation.form.recourse:
            by_component.setdefault(relation.source.parent_component().name, []).append(relation)
    for name, relations in by_component.items():
        if any(relation.form.random for relation in relations):
            yield name, relations
            continue
        # Without random data, one scenario stands for all.
        table = Table.bind(compiler.inequality_rows(relations), Scenarios(1, ()))
        if table.violated_scenarios(x).any():
            yield name, relations


def _measure_reliability(
    table: Table, x: Floats, y: Floats | None, scenarios: Scenarios, probability: float, confidence: float
) -> Reliability:
    """Count the failures of a table's rows, one chunk of scenarios at a time."""
    tolerances = table.tolerances(x, y)[:, np.newaxis]
    mass = scenarios.mass  # A scenario's mass is its probability times the number of scenarios.
    failed_mass_by_row = np.zeros(len(table.rows))
    failed_mass = 0.0
    num_failures = 0
    for chunk, values in table.chunks(x, y=y):
        violated = values > tolerances
        failing = np.flatnonzero(violated.any(axis=0))
        failed_mass_by_row += violated[:, failing] @ mass[chunk][failing]
        failed_mass += float(mass[chunk][failing].sum())
        num_failures += len(failing)

    # A relation with two sides has two rows under one name. Their sum is capped, as both may fail at once.
    by_name: dict[str, float] = {}
    for name, row_mass in zip(table.rows.names, failed_mass_by_row.tolist(), strict=True):
        by_name[name] = min(by_name.get(name, 0.0) + row_mass / scenarios.size, failed_mass / scenarios.size)
    worst_first = sorted(by_name, key=lambda name: -by_name[name])
    failing_rows = {name: by_name[name] for name in worst_first if by_name[name]}

    reliability = max(scenarios.size - failed_mass, 0.0) / scenarios.size
    effective_size: float = scenarios.size
    if scenarios.weights is not None:
        effective_size = 1 / float(scenarios.weights @ scenarios.weights)
    interval = clopper_pearson(reliability * effective_size, effective_size, confidence)
    return Reliability(reliability, interval, probability, num_failures, failing_rows)
