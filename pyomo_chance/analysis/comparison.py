"""Several solvers on one model, side by side."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from ..compiler.model import compile_model
from ..core import ModelError, UnsupportedModelError
from ..strategy.solvers import SOLVERS, parse_options
from .evaluation import evaluate


@dataclass(frozen=True)
class Entry:
    """One solver's line.

    Attributes:
        status: The termination condition, or "refused" with the cause in `message`.
        reliability: The least among the chance constraints, in the model's own scenarios.
        validated_reliability, validated_objective: The same, and the objective, on the held-out samples.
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
    report: Any = None


_COLUMNS = {
    "objective": ".8g",
    "bound": ".8g",
    "reliability": ".4f",
    "validated_reliability": ".4f",
    "validated_objective": ".8g",
    "seconds": ".2f",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, and gives its entries by position or by solver."""

    entries: tuple[Entry, ...]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __getitem__(self, key: int | str) -> Entry:
        return {entry.solver: entry for entry in self}[key] if isinstance(key, str) else self.entries[key]

    def to_frame(self) -> Any:
        """As a pandas DataFrame."""
        import pandas

        columns = {n: [getattr(e, n) for e in self] for n in ("solver", "status", *_COLUMNS, "message")}
        return pandas.DataFrame(columns).set_index("solver")

    def __repr__(self) -> str:
        columns = [[name, *(getattr(e, name) for e in self)] for name in ("solver", "status")]
        for name, style in _COLUMNS.items():
            cells = ["-" if (value := getattr(e, name)) is None else format(value, style) for e in self]
            if not name.startswith("validated") or set(cells) != {"-"}:
                columns.append([name.replace("_", " "), *cells])
        padded = [
            [(c.ljust if i < 2 else c.rjust)(max(map(len, cells))) for c in cells]
            for i, cells in enumerate(columns)
        ]
        lines = ["  ".join(cells) for cells in zip(*padded, strict=True)]
        return "\n".join(lines + [f"{e.solver}: {e.message}" for e in self if e.message])


def compare(
    model: Any, solvers: Sequence[Any] | None = None, validation: Any = None, **options: Any
) -> Comparison:
    """Solve a copy of the model with each solver. The model itself is not changed.

    Args:
        solvers: Names, or pairs of a name and its own options; by default all, for 60 seconds each.
        validation: Held-out samples by RandomParam name, on which each answer is judged. No solver sees them.
        **options: For every solver.
    """
    if solvers is None:
        solvers = [name for name in SOLVERS if name != "chance"]
        options = options if "timelimit" in options else {"time_limit": 60, **options}
    runs = [_run(solver, options) for solver in ([solvers] if isinstance(solvers, str) else solvers)]
    if validation is not None:
        compile_model(model).compiler.scenarios(validation, "validation")
    logger = logging.getLogger("pyomo_chance")
    logger.addFilter(quiet := lambda record: "keep their values" not in str(record.msg))
    try:
        return Comparison(tuple(_entry(model.clone(), *run, validation) for run in runs))
    finally:
        logger.removeFilter(quiet)


def _run(solver: Any, shared: dict[str, Any]) -> tuple[str, str, dict[str, Any]]:
    """The label, the name and the options, checked before anything is solved."""
    name, own = solver if isinstance(solver, (tuple, list)) and len(solver) == 2 else (solver, {})
    if not isinstance(name, str) or name not in SOLVERS or not isinstance(own, Mapping):
        raise ModelError(
            f"solvers= has {solver!r}. Pass names out of {', '.join(SOLVERS)}, or pairs such as "
            "('pnd', {'discard': 0})."
        )
    parse_options(SOLVERS[name], shared, own)
    shown = (f"{key}={value}" if isinstance(value, (str, int, float)) else key for key, value in own.items())
    return " ".join([name, *shown]), name, {**shared, **own, "load_solutions": True}


def _entry(model: Any, label: str, name: str, options: dict[str, Any], validation: Any) -> Entry:
    try:
        report = pyo.SolverFactory(name).solve(model, **options).report
    except UnsupportedModelError as error:
        return Entry(label, "refused", message=str(error))
    held_out = None if validation is None or report.objective is None else evaluate(model, validation)
    judged = {} if held_out is None else {name: c.reliability for name, c in held_out.constraints.items()}
    chances = [judged[name] for name in report.reliability if name in judged]
    return Entry(
        label,
        report.status,
        report.objective,
        report.bound if math.isfinite(report.bound) else None,
        min(report.reliability.values(), default=None),
        min(chances or judged.values(), default=None),
        None if held_out is None else held_out.objective_value,
        report.seconds,
        " ".join(report.notes),
        report,
    )
