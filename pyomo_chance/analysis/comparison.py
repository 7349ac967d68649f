"""`compare`: several solvers on one model, side by side."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..compiler.model import compile_model
from ..core import ModelError, Report, UnsupportedModelError
from ..strategy.solvers import SOLVERS, parse_options
from .evaluation import evaluate
from .frames import import_pandas

if TYPE_CHECKING:
    from pandas import DataFrame

# The fields of a `ComparisonEntry` that are numbers, in the order of the table, each with its format.
NUMBER_FORMATS = {
    "objective": ".8g",
    "bound": ".8g",
    "reliability": ".4f",
    "validated_reliability": ".4f",
    "validated_objective": ".8g",
    "seconds": ".2f",
}


@dataclass(frozen=True)
class ComparisonEntry:
    """One solver's result in a `Comparison`. A field that does not apply is None.

    Attributes:
        solver: The solver's name, followed by its own options if it has any, as in "pnd discard=0".
        status: The termination condition, or "refused" if the solver does not fit the model.
        objective: The objective of its solution.
        bound: Its proven bound on the optimum, if that is finite.
        reliability: The lowest reliability of any chance constraint, in the model's own scenarios.
        validated_reliability: The same on the `validation` samples. Without chance constraints, it is
            the lowest of those that `evaluate` reports.
        validated_objective: The objective on the `validation` samples.
        seconds: The time that the solve took.
        message: The notes of its report, or the reason why it refused the model.
        report: Its full report.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, compare
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> entry = compare(m, ["extensive"], validation={"demand": [35, 45]})[0]
        >>> entry.status, entry.reliability, entry.validated_reliability
        ('optimal', 0.8, 0.5)
    """

    solver: str
    status: str
    objective: float | None = None
    bound: float | None = None
    reliability: float | None = None
    validated_reliability: float | None = None
    validated_objective: float | None = None
    seconds: float | None = None
    message: str = ""
    report: Report | None = None


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, and gives its entries by position or by solver.

    Attributes:
        entries: One `ComparisonEntry` for each solver, in the order in which they were given.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, compare
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30])
        >>> m.served = pyo.Constraint(expr=m.stock >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> table = compare(m, ["extensive", "pnd"])
        >>> len(table), table[0].solver, round(table["pnd"].objective, 6)
        (2, 'extensive', 30.0)
    """

    entries: tuple[ComparisonEntry, ...]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[ComparisonEntry]:
        return iter(self.entries)

    def __getitem__(self, key: int | str) -> ComparisonEntry:
        """Return the entry at a position, or the one whose `solver` is the given text."""
        if isinstance(key, str):
            by_solver = {entry.solver: entry for entry in self}
            return by_solver[key]
        return self.entries[key]

    def to_frame(self) -> DataFrame:
        """Convert the table to a pandas DataFrame.

        Returns:
            A row for each entry, indexed by `solver`, and a column for each other field but `report`.

        Raises:
            SolverUnavailableError: If pandas is not installed.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, compare
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(bounds=(0, None))
            >>> m.demand = RandomParam(samples=[10, 20, 30])
            >>> m.served = pyo.Constraint(expr=m.stock >= m.demand)
            >>> m.cost = pyo.Objective(expr=m.stock)
            >>> compare(m, ["extensive"]).to_frame().loc["extensive", "status"]
            'optimal'
        """
        pandas = import_pandas()
        columns = {name: self._column(name) for name in ("solver", "status", *NUMBER_FORMATS, "message")}
        return pandas.DataFrame(columns).set_index("solver")

    def _column(self, name: str) -> list[Any]:
        return [getattr(entry, name) for entry in self]

    def __repr__(self) -> str:
        """Return the table, with text aligned left and numbers right, followed by the messages."""
        columns = []
        for name in ("solver", "status"):
            cells = [name, *self._column(name)]
            width = max(map(len, cells))
            columns.append([cell.ljust(width) for cell in cells])
        for name, number_format in NUMBER_FORMATS.items():
            cells = [_format_number(number, number_format) for number in self._column(name)]
            if name.startswith("validated") and set(cells) == {"-"}:
                continue
            cells.insert(0, name.replace("_", " "))
            width = max(map(len, cells))
            columns.append([cell.rjust(width) for cell in cells])
        lines = ["  ".join(row) for row in zip(*columns, strict=True)]
        lines += [f"{entry.solver}: {entry.message}" for entry in self if entry.message]
        return "\n".join(lines)


def _format_number(number: float | None, number_format: str) -> str:
    if number is None:
        return "-"
    return format(number, number_format)


class _Run(NamedTuple):
    """One solve to do: its label in the table, the solver's name, and all of its options."""

    label: str
    solver: str
    options: dict[str, Any]


def compare(
    model: BlockData,
    solvers: Sequence[str | tuple[str, Mapping[str, Any]]] | None = None,
    validation: Mapping[Any, Any] | None = None,
    **options: Any,
) -> Comparison:
    """Solve a copy of the model with each of several solvers. The model itself is not changed.

    Args:
        model: A concrete model.
        solvers: Solver names, or pairs of a name and a dict of its own options. By default all solvers
            but "chance" are run, with a time limit of 60 seconds each.
        validation: Held-out samples as `{name of a RandomParam: samples}`, on which each solution is
            evaluated. No solver sees them.
        **options: Options for every solver.

    Returns:
        A printable `Comparison` with one entry per solver. A solver that does not fit the model has the
        status "refused".

    Raises:
        ModelError: If a solver name, an option, the validation samples or the model is invalid.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, compare
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> for entry in compare(m, ["extensive", ("pnd", {"discard": 0})]):
        ...     print(entry.solver, round(entry.objective, 6), entry.reliability)
        extensive 40.0 0.8
        pnd discard=0 50.0 1.0
    """
    if solvers is None:
        solvers = [name for name in SOLVERS if name != "chance"]
        if "timelimit" not in options:
            options = {"time_limit": 60, **options}
    elif isinstance(solvers, str):
        solvers = [solvers]

    # All arguments are checked before anything is solved.
    runs = [_plan_run(solver, options) for solver in solvers]
    if validation is not None:
        compile_model(model).compiler.scenarios(validation, "validation")

    def is_relevant(record: logging.LogRecord) -> bool:
        """Drop the warning about a solve without a solution, as only a copy is solved."""
        return "keep their values" not in str(record.msg)

    logger = logging.getLogger("pyomo_chance")
    logger.addFilter(is_relevant)
    try:
        return Comparison(tuple(_solve_and_evaluate(model.clone(), run, validation) for run in runs))
    finally:
        logger.removeFilter(is_relevant)


def _plan_run(solver: Any, shared_options: dict[str, Any]) -> _Run:
    """Check one item of `solvers=` and its options."""
    if isinstance(solver, (tuple, list)) and len(solver) == 2:
        name, own_options = solver
    else:
        name = solver
        own_options = {}
    if not isinstance(name, str) or name not in SOLVERS or not isinstance(own_options, Mapping):
        raise ModelError(
            f"solvers= has {solver!r}. Pass names out of {', '.join(SOLVERS)}, or pairs such as "
            "('pnd', {'discard': 0})."
        )
    parse_options(SOLVERS[name], shared_options, own_options)

    label = name
    for option, value in own_options.items():
        label += f" {option}"
        if isinstance(value, (str, int, float)):
            label += f"={value}"
    return _Run(label, name, {**shared_options, **own_options, "load_solutions": True})


def _solve_and_evaluate(model: BlockData, run: _Run, validation: Mapping[Any, Any] | None) -> ComparisonEntry:
    """Solve the model in place, and evaluate its solution on any validation samples."""
    try:
        report = pyo.SolverFactory(run.solver).solve(model, **run.options).report
    except UnsupportedModelError as error:
        return ComparisonEntry(run.label, "refused", message=str(error))
    bound = report.bound if math.isfinite(report.bound) else None
    entry = ComparisonEntry(
        solver=run.label,
        status=report.status,
        objective=report.objective,
        bound=bound,
        reliability=min(report.reliability.values(), default=None),
        seconds=report.seconds,
        message=" ".join(report.notes),
        report=report,
    )
    if validation is None or report.objective is None:
        return entry

    evaluation = evaluate(model, validation)
    names = [name for name in report.reliability if name in evaluation.constraints]
    if not names:
        names = list(evaluation.constraints)
    lowest = min((evaluation.constraints[name].reliability for name in names), default=None)
    return replace(entry, validated_reliability=lowest, validated_objective=evaluation.objective_value)
