"""The core file, in MPS format, and the time file that splits it into two stages."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from ...core import ModelError
from .lines import Line, read_lines

_CORE_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")


@dataclass
class Column:
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False
    has_bounds: bool = False
    period: int = 0


@dataclass
class Core:
    """`rows` maps each name to its type (N, L, G or E), and `entries` to its coefficients by column."""

    name: str = "smps"
    maximise: bool = False
    objective: str = ""
    rows: dict[str, str] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    entries: dict[str, dict[str, float]] = field(default_factory=dict)
    rhs: dict[str, float] = field(default_factory=dict)
    ranges: dict[str, float] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)
    other_sets: dict[tuple[str, str], Line] = field(default_factory=dict)
    periods: list[str] = field(default_factory=list)
    row_periods: dict[str, int] = field(default_factory=dict)
    _last_set: dict[str, str] = field(default_factory=dict)

    def counts(self, line: Line, name: str) -> bool:
        """Whether a line is of its section's first set. One without a name continues the set before it."""
        name = self._last_set[line.section] = name.upper() or self._last_set.get(line.section, "")
        if not name or self.set_names.setdefault(line.section, name) == name:
            return True
        self.other_sets.setdefault((line.section, name), line)
        return False

    def period(self, line: Line, index: int) -> int | None:
        """That which a field names, if it names one."""
        name, known = line.fields[index].upper(), [period.upper() for period in self.periods]
        return known.index(name) if name in known else None

    def row(self, line: Line, index: int) -> str:
        if line.fields[index] not in self.rows:
            raise line.error(
                f"row '{line.fields[index]}' is not under ROWS in the core file. Check its spelling."
            )
        return line.fields[index]

    def column(self, line: Line, index: int) -> Column:
        if line.fields[index] not in self.columns:
            raise line.error(
                f"column '{line.fields[index]}' is not under COLUMNS in the core file. Check its spelling."
            )
        return self.columns[line.fields[index]]


def read_core(path: Path, fixed: bool) -> Core:
    core, integer = Core(), False
    for line in read_lines(path, _CORE_SECTIONS, fixed):
        if line.section in ("NAME", "OBJSENSE", "OBJNAME"):
            _read_setting(core, line)
        elif line.is_heading:
            continue
        elif line.section == "ROWS":
            _read_row(core, line)
        elif line.section == "BOUNDS":
            _read_bound(core, line)
        elif line.section != "COLUMNS":
            _read_vector(core, line)
        elif len(line.fields) == 3 and line.fields[1].strip("'\"‘’").upper() == "MARKER":  # noqa: RUF001
            integer = "INTORG" in line.fields[2].upper()
        else:
            _read_entries(core, line, integer)
    if core.rows.get(core.objective) != "N" or not core.columns:
        raise ModelError(
            f"{path}, line 1: the core file needs an objective, which is a row of type N, and columns."
        )
    for column in core.columns.values():
        if column.integer and not column.has_bounds:  # CPLEX, Gurobi and SCIP take it for a binary too.
            column.upper = 1.0
    return core


def _read_setting(core: Core, line: Line) -> None:
    if line.section == "NAME" and not line.is_heading:
        raise line.error(f"expected a section such as ROWS, but found '{' '.join(line.fields)}'.")
    for word in line.fields[:1]:
        if line.section == "OBJSENSE" and word.upper()[:3] not in ("MAX", "MIN"):
            raise line.error(f"expected MIN or MAX, but found '{word}'.")
        core.name = word if line.section == "NAME" else core.name
        core.objective = word if line.section == "OBJNAME" else core.objective
        core.maximise = word.upper().startswith("MAX") if line.section == "OBJSENSE" else core.maximise


def _read_row(core: Core, line: Line) -> None:
    line.expect((2,), "type name")
    kind, name = line.fields[0].upper(), line.fields[1]
    if kind not in ("N", "L", "G", "E") or name in core.rows:
        raise line.error(f"expected a type N, L, G or E and a new name, but found '{' '.join(line.fields)}'.")
    core.rows[name], core.entries[name] = kind, {}
    core.objective = core.objective or (name if kind == "N" else "")


def _read_entries(core: Core, line: Line, integer: bool) -> None:
    line.expect((3, 5), "column row value [row value]")
    name = line.fields[0]
    core.columns.setdefault(name, Column(integer=integer))
    for at in range(1, len(line.fields), 2):
        entries = core.entries[core.row(line, at)]
        if name in entries:
            raise line.error(f"column '{name}' already has an entry in row '{line.fields[at]}'. Keep one.")
        entries[name] = line.value(at + 1)


def _read_vector(core: Core, line: Line) -> None:
    """Of several right-hand sides or ranges, the first counts."""
    line.expect((2, 3, 4, 5), "[name] row value [row value]")
    start = len(line.fields) % 2
    counts = core.counts(line, line.fields[0] if start else "")
    vector = core.rhs if line.section == "RHS" else core.ranges
    for at in range(start, len(line.fields), 2):
        row, value = core.row(line, at), line.value(at + 1, finite=False)
        if counts and vector.setdefault(row, value) != value:
            raise line.error(f"row '{row}' already has another value under {line.section}. Keep one.")


def _read_bound(core: Core, line: Line) -> None:
    kind = line.fields[0].upper()
    if kind not in (*_WITHOUT_VALUE, "UP", "LO", "FX", "LI", "UI"):
        raise line.error(
            f"bound type '{line.fields[0]}' is not supported. Use UP, LO, FX, FR, MI, PL, BV, LI or UI."
        )
    line.expect((2, 3, 4) if kind in _WITHOUT_VALUE else (3, 4), "type [name] column value")
    has_value = kind not in _WITHOUT_VALUE or len(line.fields) == 4 or line.fields[-1] not in core.columns
    column = core.column(line, -2 if has_value else -1)
    value = line.value(-1, finite=False) if has_value else 0.0
    if not core.counts(line, line.fields[1] if len(line.fields) - has_value == 3 else ""):
        return
    if kind in ("UP", "UI") and value < 0 and column.lower == 0 and not column.has_bounds:
        column.lower = -math.inf
    lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
    upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
    column.lower, column.upper = lower.get(kind, column.lower), upper.get(kind, column.upper)
    column.integer, column.has_bounds = column.integer or kind in ("BV", "LI", "UI"), True


def _names_before_period(line: Line, core: Core) -> int:
    """The rest of the line is the period's name, which may hold spaces."""
    if line.section in ("ROWS", "COLUMNS"):
        names, layout = 1, "name period"
    elif len(line.fields) == 1 or ("EXPLICIT" in line.heading and line.fields[0] not in core.columns):
        names, layout = 0, "period"
    else:
        names, layout = 2, "column row period"
    if len(line.fields) <= names:
        line.expect((), layout)
    return names


def read_time(path: Path, core: Core, fixed: bool) -> None:
    """Give each column and row its period. One that is not listed follows the one before it."""
    periods, columns, rows = core.periods, dict[str, int](), dict[str, int]()
    for line in read_lines(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), fixed):
        if line.is_heading:
            continue
        names = _names_before_period(line, core)
        period = " ".join(line.fields[names:])
        periods += [period] if period not in periods else []
        if line.section == "ROWS" or names == 2:
            rows[core.row(line, names - 1)] = periods.index(period)
        if line.section == "COLUMNS" or names == 2:
            core.column(line, 0)
            columns[line.fields[0]] = periods.index(period)
    if len(periods) < 2 or not set(range(1, len(periods))) <= set(columns.values()):
        raise ModelError(
            f"{path}, line 1: the time file must name two or more periods, each with its first column."
        )
    number = 0
    for name, column in core.columns.items():
        number = column.period = columns.get(name, number)
    number = 0
    for name in core.rows:
        number = rows.get(name, number)
        core.row_periods[name] = max(
            [number, *(core.columns[column].period for column in core.entries[name])]
        )
