"""The deterministic equivalent of a program, as arrays. `bounds.big_m` adds the rows that may fail."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..core import Bools, Ints, Refusal
from ..core.arrays import NO_INDICES, sums, unit_vector
from ..program import Copies, Functions, Problem, Program, RandomConstraint, Recourse, Risk, Rows
from .risk_rows import defining_row

_MOST_BINARIES = 20_000
_MOST_TERMS = 10_000_000


@dataclass(frozen=True)
class Section:
    """Consecutive rows of the extensive form, and where each comes from.

    Attributes:
        kind: "rows" for copies, "floor" for quantile rows, "budget" for the probability row,
            "tail" for the excesses of a CVaR, "epigraph" for the rows of any other risk measure,
            "defines" for the row that defines a risk column.
        scenarios, rows: For each copy, its scenario and its row of the constraint.
    """

    constraint: RandomConstraint | Risk | Recourse
    kind: str
    functions: Functions
    scenarios: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    rows: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    equal: Bools | bool = False


class ExtensiveForm:
    """One copy of each row in each scenario, but for the chance constraints that may fail somewhere.

    The program's columns come first, then those of `copies`, `risk_columns` and `switches`.

    Args:
        without: Recourse variables that no row uses, and that get no copies.
        check: It is called now and then, and may end the work by raising.

    Attributes:
        risk_columns: The columns of each risk measure's epigraph. Those of a CVaR are its threshold, and
            then an excess for each scenario that counts.
        switches: For each chance constraint, the scenarios with a binary column that lets them fail.
    """

    def __init__(
        self, program: Program, without: Ints = NO_INDICES, check: Callable[[], None] = lambda: None
    ) -> None:
        self._check = check
        self.program, self.problem, recourse = program, program.core, program.recourse
        scenarios = program.scenarios
        self.sections: list[Section] = []
        self.risk_columns: dict[Risk, range] = {}
        self.switches: dict[RandomConstraint, Ints] = {}
        everyone, uncertain = np.arange(scenarios.size), program.uncertain_chances
        self.copies = None if recourse is None else Copies(recourse, everyone, program.core.width, without)
        if recourse is not None and self.copies is not None:
            self.problem, stage = self.copies.with_columns(self.problem), recourse.stage
            scenario, row = _distinct_rows(program, stage.constraints)
            functions = self._placed(stage.rows, scenario, row)
            self.add(Section(recourse, "rows", functions, scenario, row, stage.equal[row]))
        for constraint in (c for c in program.random_constraints if c not in uncertain):
            counted = everyone if constraint in program.robust else scenarios.counted
            self.add(Section(constraint, "rows", *self.instances(constraint.rows, counted)))
            if self.copies is not None and constraint.switch is not None:
                self.add_budget(constraint, self.copies.columns[:, constraint.switch])
        for risk in program.risks:
            self._add_risk(risk)

    def instances(self, rows: Rows, chosen: Ints, among: Ints | None = None) -> tuple[Functions, Ints, Ints]:
        """The rows in the chosen scenarios, with the scenario and the row of each copy."""
        among = np.arange(len(rows)) if among is None else among
        scenario, row = np.repeat(chosen, len(among)), np.tile(among, len(chosen))
        return self._placed(rows, scenario, row), scenario, row

    def _placed(self, rows: Rows, scenario: Ints, row: Ints) -> Functions:
        table, parts = self.program.table(rows), []
        for part in table.batches(len(row)):
            self._check()
            functions = table.functions(scenario[part], row[part])
            parts.append(functions if self.copies is None else self.copies.place(functions, scenario[part]))
        return Functions.stack(parts)

    def add(self, section: Section) -> None:
        self.sections.append(section)
        self.problem = self.problem.with_rows(section.functions, np.where(section.equal, 0.0, -np.inf))

    def add_budget(self, chance: RandomConstraint, on: Ints) -> None:
        self.add(Section(chance, "budget", budget_row(self.program, chance, on, self.problem.width)))

    def with_costs_in_the_objective(self) -> Problem:
        return with_costs_in_the_objective(self.program, self.problem)

    def _add_risk(self, risk: Risk) -> None:
        scenarios, counted = self.program.scenarios, self.program.scenarios.counted
        losses, scenario, row = self.instances(risk.rows, counted)
        first = self.problem.width
        epigraph = risk.measure.epigraph(scenarios, losses, np.searchsorted(counted, scenario), first)
        self.problem = self.problem.with_columns(len(epigraph.lower), epigraph.lower, np.inf)
        self.risk_columns[risk] = range(first, self.problem.width)
        if risk.is_cvar:
            self.add(Section(risk, "tail", epigraph.rows, scenario, row))
        elif len(epigraph.rows):
            numbers = np.arange(len(epigraph.rows))
            self.add(Section(risk, "epigraph", epigraph.rows, np.zeros_like(numbers), numbers))
        self.add(Section(risk, "defines", defining_row(risk, epigraph.bound), equal=not risk.direction))


def with_costs_in_the_objective(program: Program, problem: Problem) -> Problem:
    """An extensive form without the rows that only define an expectation for its objective.

    That spares a dense row, and a quadratic expectation may be convex only with the rest.
    """
    for risk in (r for r in program.risks if r.is_mean and r.direction):
        unit = unit_vector(problem.width, risk.column)
        used = np.flatnonzero(problem.rows.linear @ unit)
        if len(used) != 1 or not problem.rows.take(used).is_quadratic or problem.curved_columns[risk.column]:
            continue
        weights = np.array([1.0, abs(float((problem.objective.linear @ unit)[0]))])
        objective = Functions.stack([problem.objective, problem.rows.take(used)]).total(weights)
        problem = problem.keeping_rows(np.delete(np.arange(len(problem.rows)), used))
        lower, upper = (np.where(unit, 0.0, ends) for ends in (problem.lower, problem.upper))
        problem = replace(problem, objective=objective, lower=lower, upper=upper)
    return problem


def _distinct_rows(program: Program, rows: Ints) -> tuple[Ints, Ints]:
    """Each scenario with each of these rows of the recourse. A stage's row is needed once for each node."""
    is_needed = np.ones((program.scenarios.size, len(rows)), dtype=bool)
    for stage, labels in enumerate(program.scenarios.nodes if program.horizon else ()):
        assert program.horizon is not None
        repeats = np.delete(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
        is_needed[np.ix_(repeats, program.horizon.row_stages[rows] == stage)] = False
    scenarios, at = np.nonzero(is_needed)
    return scenarios, rows[at]


def budget_row(program: Program, chance: RandomConstraint, on: Ints, width: int) -> Functions:
    """The row `<= 0` which says that the scenarios whose columns `on` are 1 have the probability."""
    scenarios = program.scenarios
    return Functions.affine(
        -sums(on, scenarios.mass, width), scenarios.size - scenarios.budget(chance.probability)
    )


def require_small(program: Program) -> None:
    size, names = program.scenarios.size, ", ".join(f"'{c.name}'" for c in program.chances[:3])
    for count, what, limit in (
        (size * len(program.uncertain_chances), "binary variables", _MOST_BINARIES),
        (size * program.terms_per_scenario, "terms", _MOST_TERMS),
    ):
        if count > limit:
            raise Refusal(
                f"would write out {names or 'the model'} over {size:,} scenarios, which is too large: "
                f"{count:,} {what}, where the limit is {limit:,}",
                "Pass force=True to build it anyway.",
            )
