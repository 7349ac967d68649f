"""Parsing the time file of an SMPS instance, which assigns the core's rows and columns to periods.

In the implicit form, each line under PERIODS names a period with its first column and its first row. In the
explicit form, PERIODS lists only the names, and the sections ROWS and COLUMNS assign the periods one by one.
"""

from pathlib import Path

from ...core import ModelError
from .core import Core
from .lines import Line, read_lines


def read_time(path: Path, core: Core, fixed_format: bool) -> None:
    """Parse a time file, and set the periods of the core and of its rows and columns."""
    listed_columns: dict[str, int] = {}
    listed_rows: dict[str, int] = {}
    for line in read_lines(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), fixed_format):
        if line.is_heading:
            continue
        leading_fields = _fields_before_period(line, core)
        if len(line.fields) <= len(leading_fields):
            raise line.layout_error(" ".join([*leading_fields, "period"]))

        # The rest of the line is the period's name, which may contain spaces.
        period_name = " ".join(line.fields[len(leading_fields) :])
        if period_name not in core.periods:
            core.periods.append(period_name)
        period = core.periods.index(period_name)
        if "row" in leading_fields:
            listed_rows[core.row_name(line, leading_fields.index("row"))] = period
        if "column" in leading_fields:
            listed_columns[core.column_name(line, leading_fields.index("column"))] = period

    later_periods = set(range(1, len(core.periods)))
    if not later_periods or not later_periods.issubset(listed_columns.values()):
        raise ModelError(
            f"{path}, line 1: the time file must name two or more periods, each with its first column."
        )
    _assign_periods(core, listed_columns, listed_rows)


def _fields_before_period(line: Line, core: Core) -> tuple[str, ...]:
    """Return what the fields before the period's name stand for in a data line."""
    if line.section == "ROWS":
        return ("row",)
    if line.section == "COLUMNS":
        return ("column",)
    if len(line.fields) == 1 or ("EXPLICIT" in line.heading and line.fields[0] not in core.columns):
        return ()
    return ("column", "row")


def _assign_periods(core: Core, listed_columns: dict[str, int], listed_rows: dict[str, int]) -> None:
    """Give each column and row its period. One that is not listed follows the one before it in the core."""
    period = 0
    for name, column in core.columns.items():
        period = listed_columns.get(name, period)
        column.period = period

    period = 0
    for row in core.row_types:
        period = listed_rows.get(row, period)
        column_periods = [core.columns[name].period for name in core.entries[row]]
        core.row_periods[row] = max([period, *column_periods])
