"""Parsing the core file of an SMPS instance, which is a deterministic problem in the MPS format."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from ...core import ModelError
from .lines import Line, read_lines

# The sections that a core file may have.
CORE_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")

# The bound types that need a value: upper, lower, fixed, and the lower and upper bound of an integer.
BOUND_TYPES_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI")

# The bound types that need none: free, no lower bound, no upper bound, and binary.
BOUND_TYPES_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")


@dataclass
class Column:
    """A variable of the core problem.

    Attributes:
        has_bounds: Whether a line under BOUNDS has set any of its bounds.
        period: The period in which it is decided, from 0.
    """

    lower: float = 0.0
    upper: float = math.inf
    is_integer: bool = False
    has_bounds: bool = False
    period: int = 0


class NamedSets:
    """Tracks the named sets under RHS, RANGES and BOUNDS. Only the first set of each section is used.

    Attributes:
        first_names: The name of the first set, by section. All names are in upper case.
        ignored: The first line of each other set, by its section and name.
    """

    def __init__(self) -> None:
        self.first_names: dict[str, str] = {}
        self.ignored: dict[tuple[str, str], Line] = {}
        self._current_names: dict[str, str] = {}

    def register(self, line: Line, set_name: str) -> bool:
        """Note the set of a line, and return whether it is used. An empty name continues the set before."""
        if set_name:
            self._current_names[line.section] = set_name.upper()
        name = self._current_names.get(line.section)
        if name is None:
            return True
        if name == self.first_names.setdefault(line.section, name):
            return True
        self.ignored.setdefault((line.section, name), line)
        return False


@dataclass
class Core:
    """The deterministic problem of an SMPS instance. The time file fills in its periods.

    Attributes:
        name: The problem's name.
        maximise: Whether the objective is maximised.
        objective: The name of the objective's row.
        row_types: By row: "N" for no restriction, "L" for <=, "G" for >= or "E" for ==.
        columns: The variables by name, in the order of the file.
        entries: The coefficients, by row and then by column.
        rhs: The right-hand sides by row. A missing one is zero.
        ranges: The values under RANGES by row, each of which makes its row two-sided.
        sets: Which of the named sets under RHS, RANGES and BOUNDS are used.
        periods: The names of the periods, in order.
        row_periods: Each row's period, from 0. It is never earlier than that of one of its columns.
    """

    name: str = "smps"
    maximise: bool = False
    objective: str = ""
    row_types: dict[str, str] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    entries: dict[str, dict[str, float]] = field(default_factory=dict)
    rhs: dict[str, float] = field(default_factory=dict)
    ranges: dict[str, float] = field(default_factory=dict)
    sets: NamedSets = field(default_factory=NamedSets)
    periods: list[str] = field(default_factory=list)
    row_periods: dict[str, int] = field(default_factory=dict)

    def row_name(self, line: Line, index: int) -> str:
        """Return a field of a line, after checking that it names a row."""
        name = line.fields[index]
        if name not in self.row_types:
            raise line.error(f"row '{name}' is not under ROWS in the core file. Check its spelling.")
        return name

    def column_name(self, line: Line, index: int) -> str:
        """Return a field of a line, after checking that it names a column."""
        name = line.fields[index]
        if name not in self.columns:
            raise line.error(f"column '{name}' is not under COLUMNS in the core file. Check its spelling.")
        return name

    def find_period(self, name: str) -> int | None:
        """Return the number of the period with this name in any letter case, or None if there is none."""
        for number, period in enumerate(self.periods):
            if period.upper() == name.upper():
                return number
        return None


def read_core(path: Path, fixed_format: bool) -> Core:
    """Parse a core file."""
    core = Core()
    in_integer_block = False
    for line in read_lines(path, CORE_SECTIONS, fixed_format):
        if line.section in ("NAME", "OBJSENSE", "OBJNAME"):
            _read_setting(core, line)
        elif line.is_heading:
            continue
        elif line.section == "ROWS":
            _read_row(core, line)
        elif line.section == "BOUNDS":
            _read_bound(core, line)
        elif line.section in ("RHS", "RANGES"):
            _read_rhs_or_range(core, line)
        elif len(line.fields) == 3 and line.unquoted_keyword(1) == "MARKER":
            # Under COLUMNS, the markers INTORG and INTEND enclose the integer columns.
            in_integer_block = "INTORG" in line.fields[2].upper()
        else:
            _read_entries(core, line, in_integer_block)

    if core.row_types.get(core.objective) != "N" or not core.columns:
        raise ModelError(
            f"{path}, line 1: the core file needs an objective, which is a row of type N, and columns."
        )
    for column in core.columns.values():
        if column.is_integer and not column.has_bounds:
            column.upper = 1.0  # CPLEX, Gurobi and SCIP also take such a column for a binary.
    return core


def _read_setting(core: Core, line: Line) -> None:
    """Read a line of NAME, OBJSENSE or OBJNAME. The last two may have their value below the heading."""
    if line.section == "NAME" and not line.is_heading:
        raise line.error(f"expected a section such as ROWS, but found '{line.text}'.")
    if not line.fields:
        return

    word = line.fields[0]
    if line.section == "NAME":
        core.name = word
    elif line.section == "OBJNAME":
        core.objective = word
    elif word.upper().startswith(("MAX", "MIN")):
        core.maximise = word.upper().startswith("MAX")
    else:
        raise line.error(f"expected MIN or MAX, but found '{word}'.")


def _read_row(core: Core, line: Line) -> None:
    """Read a line under ROWS. Unless OBJNAME says otherwise, the first row of type N is the objective."""
    line.require_num_fields((2,), "type name")
    row_type = line.fields[0].upper()
    name = line.fields[1]
    if row_type not in ("N", "L", "G", "E") or name in core.row_types:
        raise line.error(f"expected a type N, L, G or E and a new name, but found '{line.text}'.")
    core.row_types[name] = row_type
    core.entries[name] = {}
    if row_type == "N" and not core.objective:
        core.objective = name


def _read_entries(core: Core, line: Line, is_integer: bool) -> None:
    """Read a line under COLUMNS, which has one or two coefficients of a column."""
    line.require_num_fields((3, 5), "column row value [row value]")
    column = line.fields[0]
    if column not in core.columns:
        core.columns[column] = Column(is_integer=is_integer)
    for index in range(1, len(line.fields), 2):
        row = core.row_name(line, index)
        if column in core.entries[row]:
            raise line.error(f"column '{column}' already has an entry in row '{row}'. Keep one.")
        core.entries[row][column] = line.value(index + 1)


def _read_rhs_or_range(core: Core, line: Line) -> None:
    """Read a line under RHS or RANGES. One of an ignored set is only checked."""
    line.require_num_fields((2, 3, 4, 5), "[name] row value [row value]")
    # Rows and values come in pairs, so an odd number of fields starts with the set's name.
    first_row_index = len(line.fields) % 2
    set_name = line.fields[0] if first_row_index else ""
    is_used = core.sets.register(line, set_name)

    values_by_row = core.rhs if line.section == "RHS" else core.ranges
    for index in range(first_row_index, len(line.fields), 2):
        row = core.row_name(line, index)
        value = line.value(index + 1, allow_infinite=True)
        if is_used and values_by_row.setdefault(row, value) != value:
            raise line.error(f"row '{row}' already has another value under {line.section}. Keep one.")


def _read_bound(core: Core, line: Line) -> None:
    """Read a line under BOUNDS. One of an ignored set is only checked."""
    bound_type = line.fields[0].upper()
    layout = "type [name] column value"
    if bound_type in BOUND_TYPES_WITH_VALUE:
        line.require_num_fields((3, 4), layout)
        has_value = True
    elif bound_type in BOUND_TYPES_WITHOUT_VALUE:
        # Such a line may still end in a value, which has no effect.
        line.require_num_fields((2, 3, 4), layout)
        has_value = len(line.fields) == 4 or line.fields[-1] not in core.columns
    else:
        raise line.error(
            f"bound type '{line.fields[0]}' is not supported. Use UP, LO, FX, FR, MI, PL, BV, LI or UI."
        )

    column_index = len(line.fields) - 1
    if has_value:
        column_index -= 1
    column = core.columns[core.column_name(line, column_index)]
    value = 0.0
    if has_value:
        value = line.value(-1, allow_infinite=True)

    set_name = line.fields[1] if column_index == 2 else ""
    if core.sets.register(line, set_name):
        _apply_bound(column, bound_type, value)


def _apply_bound(column: Column, bound_type: str, value: float) -> None:
    """Change a column's bounds and integrality as one line under BOUNDS says."""
    if bound_type in ("UP", "UI"):
        # A negative upper bound on a column without other bounds removes the default lower bound of zero.
        if value < 0 and not column.has_bounds:
            column.lower = -math.inf
        column.upper = value
    elif bound_type in ("LO", "LI"):
        column.lower = value
    elif bound_type == "FX":
        column.lower = value
        column.upper = value
    elif bound_type == "FR":
        column.lower = -math.inf
        column.upper = math.inf
    elif bound_type == "MI":
        column.lower = -math.inf
    elif bound_type == "PL":
        column.upper = math.inf
    elif bound_type == "BV":
        column.lower = 0.0
        column.upper = 1.0

    if bound_type in ("BV", "LI", "UI"):
        column.is_integer = True
    column.has_bounds = True
