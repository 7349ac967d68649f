"""The layout of a table in a file: where its scenarios start, and which columns hold numbers or labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core import Floats, ModelError
from .cells import Row, detect_decimal_mark, starts_with_number
from .grid import Grid
from .header import LABEL_NAME_PATTERN, column_name, find_header

# The name of a column of remarks, which may be empty throughout.
REMARK_NAME_PATTERN = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where a table is in a file, and how to read it.

    Attributes:
        names: The names of all columns, or None if there is no header.
        first_row_number: The number in the file of the first scenario's row.
        number_columns: The positions of the columns that must hold numbers.
        label_columns: The positions of the columns that label the scenarios.
        decimal_mark: "." or ",".
    """

    names: list[Any] | None
    first_row_number: int
    number_columns: list[int]
    label_columns: list[int]
    decimal_mark: str

    def name_of(self, column: int) -> Any:
        """Return the name of a column, or None if it has none."""
        if self.names is None:
            return None
        return self.names[column]

    def describe_cell(self, row_number: int, column: int) -> str:
        """Return the place of a cell for a message, as in "row 3, column 2 ('south')"."""
        place = f"row {row_number}, column {column + 1}"
        if self.name_of(column) is not None:
            place += f" ({self.name_of(column)!r})"
        return place

    def to_frame(self, values: Floats, labels: list[Any]) -> pd.DataFrame:
        """Return the table as a DataFrame, whose `attrs["positional"]` says that it has no header.

        Args:
            values: An array of shape (scenarios, number columns).
            labels: For each label column, its cell in each scenario.
        """
        index = None
        if labels:
            label_names = [self.name_of(column) for column in self.label_columns]
            index = pd.MultiIndex.from_arrays(labels, names=label_names)
            if len(labels) == 1:
                index = index.get_level_values(0)

        table = pd.DataFrame(values, index, copy=False)
        table.attrs["positional"] = self.names is None
        if self.names is not None:
            names = [self.names[column] for column in self.number_columns]
            table.columns = pd.Index(names, dtype=object, tupleize_cols=False)
        return table


def find_layout(
    rows: list[Row], header: bool | int | None, decimal_mark: str | None, point_is_decimal: bool
) -> Layout:
    """Find the table in the cleaned rows of a file.

    Args:
        rows: Rows of equal length, without empty ones and comments.
        header: Whether there is a header, or how many of the file's rows precede it, or None to detect it.
        decimal_mark: The decimal mark, or None to detect it.
        point_is_decimal: Whether "1.234" may be taken as a fraction when no cell settles the mark.
    """
    if header is not None and not isinstance(header, bool):
        rows = [row for row in rows if row.number > header]
        header = True
    grid = Grid(rows)

    header_position, data_start = find_header(grid, header)
    names = None
    if header_position is not None:
        names = [column_name(cell) for cell in rows[header_position].cells]
        if data_start < len(rows) and grid.is_row_of_units(data_start):
            data_start += 1
    if data_start >= len(rows):
        raise ModelError("there is a header, but no scenario below it.")

    number_columns, label_columns = _assign_columns(grid, names, data_start)
    if decimal_mark is None:
        decimal_mark = detect_decimal_mark(rows[data_start:], number_columns, point_is_decimal)
    return Layout(names, rows[data_start].number, number_columns, label_columns, decimal_mark)


def _assign_columns(grid: Grid, names: list[Any] | None, data_start: int) -> tuple[list[int], list[int]]:
    """Return the positions of the columns that must hold numbers, and of those that hold labels.

    A column of texts such as "5 MW" counts as numbers, and so does an empty one with a name. Reading them
    then gives an error, where taking them for labels would lose data silently.
    """
    data_positions = data_start + np.flatnonzero(grid.is_number[data_start:].any(axis=1))
    number_columns = list(grid.numeric_columns)
    label_columns = []
    for column in grid.other_columns:
        name = None if names is None else names[column]
        if not grid.is_text[data_positions, column].any():
            if name is not None and not REMARK_NAME_PATTERN.fullmatch(str(name)):
                number_columns.append(column)
            continue

        is_named_as_labels = names is not None and LABEL_NAME_PATTERN.fullmatch(str(name))
        first_cells = [grid.rows[position].cells[column] for position in data_positions[:20]]
        if all(map(starts_with_number, first_cells)) and not is_named_as_labels:
            number_columns.append(column)
        else:
            label_columns.append(column)
    return sorted(number_columns), label_columns
