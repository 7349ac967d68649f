"""The extensive form, or deterministic equivalent, of a program: one `Problem` with all scenarios in it.

`algorithms.bounds.big_m` adds the rows of the chance constraints that may fail.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..core import Bools, Ints, Refusal
from ..core.arrays import NO_INDICES, sum_by_label, unit_vector
from ..program import Functions, Problem, Program, RandomConstraint, Recourse, RecourseCopies, Risk, Rows
from .risk_rows import defining_row

# Beyond either of these sizes, the extensive form is built only if the user insists.
MAX_BINARY_VARIABLES = 20_000
MAX_TERMS = 10_000_000


@dataclass(frozen=True)
class Section:
    """Consecutive rows of the extensive form, and where each comes from.

    Attributes:
        constraint: The part of the program that they stand for.
        kind: "rows" for copies of its rows, "floor" for the quantile bounds of a chance constraint, "budget"
            for its probability row, "tail" for the excesses of a CVaR, "epigraph" for the rows of any other
            risk measure, and "defines" for the row that defines a risk column.
        functions: The rows, as functions `<= 0`.
        scenarios: For each copy, its scenario.
        rows: For each copy, its row of the constraint.
        equal: Which rows are equations.
    """

    constraint: RandomConstraint | Risk | Recourse
    kind: str
    functions: Functions
    scenarios: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    rows: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    equal: Bools | bool = False


class ExtensiveForm:
    """One copy of each row in each scenario, except for the chance constraints that may fail somewhere.

    The program's own columns come first, then those of `copies`, `risk_columns` and `switches`.

    Args:
        without: Recourse variables that no row uses, and that get no copies.
        check: It is called now and then, and may end the work by raising.

    Attributes:
        problem: The extensive form as built so far. Its rows are the core's, and then the sections'.
        sections: The rows that have been added.
        copies: The columns of the recourse variables in each scenario, or None without recourse.
        risk_columns: The columns of each risk measure's epigraph. Those of a CVaR are its threshold, and
            then an excess for each scenario that counts.
        switches: For each chance constraint, the scenarios with a binary column that lets them fail. It is
            empty until `algorithms.bounds.big_m` adds those columns.
    """

    def __init__(
        self, program: Program, without: Ints = NO_INDICES, check: Callable[[], None] = lambda: None
    ) -> None:
        self._check = check
        self.program = program
        self.problem = program.core
        self.sections: list[Section] = []
        self.copies: RecourseCopies | None = None
        self.risk_columns: dict[Risk, range] = {}
        self.switches: dict[RandomConstraint, Ints] = {}

        if program.recourse is not None:
            self._add_recourse(program.recourse, without)
        may_fail = program.uncertain_chances
        for constraint in program.random_constraints:
            if constraint not in may_fail:
                self._add_constraint(constraint)
        for risk in program.risks:
            self._add_risk(risk)

    def instances(self, rows: Rows, chosen: Ints, among: Ints | None = None) -> tuple[Functions, Ints, Ints]:
        """Return copies of some rows in the chosen scenarios, with the scenario and the row of each copy.

        Args:
            among: The positions of the rows to copy; all by default.
        """
        if among is None:
            among = np.arange(len(rows))
        scenario = np.repeat(chosen, len(among))
        row = np.tile(among, len(chosen))
        return self._copied(rows, scenario, row), scenario, row

    def add(self, section: Section) -> None:
        """Append a section's rows to the problem."""
        self.sections.append(section)
        self.problem = self.problem.with_rows(section.functions, np.where(section.equal, 0.0, -np.inf))

    def add_budget(self, chance: RandomConstraint, on: Ints) -> None:
        """Append the `budget_row` of a chance constraint."""
        self.add(Section(chance, "budget", budget_row(self.program, chance, on, self.problem.width)))

    def with_costs_in_the_objective(self) -> Problem:
        """Return the problem with each expectation that only the objective uses substituted into it."""
        return with_costs_in_the_objective(self.program, self.problem)

    def _copied(self, rows: Rows, scenario: Ints, row: Ints) -> Functions:
        """Return row `row[i]` in scenario `scenario[i]`, on that scenario's copies of the recourse."""
        table = self.program.table(rows)
        parts = []
        for batch in table.batches(len(row)):
            self._check()
            functions = table.functions(scenario[batch], row[batch])
            if self.copies is not None:
                functions = self.copies.place(functions, scenario[batch])
            parts.append(functions)
        return Functions.stack(parts)

    def _add_recourse(self, recourse: Recourse, without: Ints) -> None:
        stage = recourse.stage
        self.copies = RecourseCopies(
            recourse, np.arange(self.program.scenarios.size), self.problem.width, without
        )
        self.problem = self.copies.with_columns(self.problem)
        scenario, row = _distinct_rows(self.program, stage.constraints)
        functions = self._copied(stage.rows, scenario, row)
        self.add(Section(recourse, "rows", functions, scenario, row, stage.is_equality[row]))

    def _add_constraint(self, constraint: RandomConstraint) -> None:
        """Add rows that may not fail. An ordinary constraint also holds in scenarios of probability zero."""
        scenarios = self.program.scenarios.possible
        if constraint in self.program.robust:
            scenarios = np.arange(self.program.scenarios.size)
        self.add(Section(constraint, "rows", *self.instances(constraint.rows, scenarios)))
        if self.copies is not None and constraint.switch is not None:
            self.add_budget(constraint, self.copies.columns[:, constraint.switch])

    def _add_risk(self, risk: Risk) -> None:
        """Add the epigraph of a risk measure, and the row that ties it to the risk's column."""
        scenarios = self.program.scenarios
        losses, scenario, row = self.instances(risk.rows, scenarios.possible)
        first = self.problem.width
        epigraph = risk.measure.epigraph(
            scenarios, losses, np.searchsorted(scenarios.possible, scenario), first
        )
        if len(epigraph.lower):
            self.problem = self.problem.with_columns(len(epigraph.lower), epigraph.lower, np.inf)
        self.risk_columns[risk] = range(first, self.problem.width)
        if risk.is_cvar:
            self.add(Section(risk, "tail", epigraph.rows, scenario, row))
        elif len(epigraph.rows):
            numbers = np.arange(len(epigraph.rows))
            self.add(Section(risk, "epigraph", epigraph.rows, np.zeros_like(numbers), numbers))
        self.add(Section(risk, "defines", defining_row(risk, epigraph.bound), equal=not risk.direction))


def with_costs_in_the_objective(program: Program, problem: Problem) -> Problem:
    """Substitute into the objective each expectation that is used nowhere else, and drop its defining row.

    That spares a dense row, and a quadratic expectation may be convex only together with the rest.
    """
    for risk in program.risks:
        if not (risk.is_mean and risk.direction):
            continue
        unit = unit_vector(problem.width, risk.column)
        used_in = np.flatnonzero(problem.rows.linear @ unit)
        if len(used_in) != 1 or problem.nonlinear_columns[risk.column]:
            continue
        definition = problem.rows.take(used_in)
        if not definition.is_quadratic:
            continue
        # Adding this multiple of the defining row cancels the column, which is then fixed at zero.
        multiple = abs(float((problem.objective.linear @ unit)[0]))
        objective = Functions.stack([problem.objective, definition]).weighted_sum(np.array([1.0, multiple]))
        problem = replace(
            problem.keeping_rows(np.delete(np.arange(len(problem.rows)), used_in)),
            objective=objective,
            lower=np.where(unit, 0.0, problem.lower),
            upper=np.where(unit, 0.0, problem.upper),
        )
    return problem


def _distinct_rows(program: Program, rows: Ints) -> tuple[Ints, Ints]:
    """Pair each scenario with each of these rows of the recourse. A stage's row is needed once per node."""
    is_needed = np.ones((program.scenarios.size, len(rows)), dtype=bool)
    if program.horizon is not None:
        for stage, nodes in enumerate(program.scenarios.nodes):
            _, first_of_each_node = np.unique(nodes, return_index=True)
            repeats = np.delete(np.arange(len(nodes)), first_of_each_node)
            is_needed[np.ix_(repeats, program.horizon.row_stages[rows] == stage)] = False
    scenarios, positions = np.nonzero(is_needed)
    return scenarios, rows[positions]


def budget_row(program: Program, chance: RandomConstraint, on: Ints, width: int) -> Functions:
    """Return the row `<= 0` which says that the scenarios that hold have the constraint's probability.

    Args:
        on: For each scenario, the binary column that is 1 if the constraint holds in it.
    """
    scenarios = program.scenarios
    required_mass = scenarios.size - scenarios.discard_budget(chance.probability)
    return Functions.affine(-sum_by_label(on, scenarios.mass, width), required_mass)


def require_small(program: Program) -> None:
    """Refuse a program whose extensive form would be too large to build."""
    size = program.scenarios.size
    binaries = size * len(program.uncertain_chances)
    if binaries > MAX_BINARY_VARIABLES:
        excess = f"{binaries:,} binary variables, where the limit is {MAX_BINARY_VARIABLES:,}"
    elif program.total_terms > MAX_TERMS:
        excess = f"{program.total_terms:,} terms, where the limit is {MAX_TERMS:,}"
    else:
        return
    subject = "the model"
    if program.chances:
        subject = ", ".join(f"'{chance.name}'" for chance in program.chances[:3])
    raise Refusal(
        f"would write out {subject} over {size:,} scenarios, which is too large: {excess}",
        "Pass force=True to build it anyway.",
    )
