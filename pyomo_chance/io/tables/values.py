"""Converting the cells of a table to numbers one by one, with an error that names any cell which is none."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from ...core import ModelError
from .cells import Row, has_number, is_date, is_missing, is_number, parse_number
from .layout import Layout

logger = logging.getLogger("pyomo_chance")


def parse_table(rows: list[Row], layout: Layout) -> pd.DataFrame:
    """Return the table in the cleaned rows of a file, without any footnotes below it."""
    data_rows = [row for row in rows if row.number >= layout.first_row_number]
    if len(data_rows[0].cells) == 1:
        _warn_of_gaps(rows, data_rows)
    else:
        while len(data_rows) > 1 and _is_footnote(data_rows[-1].cells, data_rows[0].cells):
            data_rows.pop()

    values = np.array(
        [_parse_column(data_rows, column, layout) for column in layout.number_columns], dtype=float
    )
    labels = []
    for column in layout.label_columns:
        labels.append([row.cells[column] for row in data_rows])
    return layout.to_frame(values.T, labels)


def _is_footnote(cells: list[Any], scenario_cells: list[Any]) -> bool:
    """Whether a row is one text in the first column, with more words than a scenario has there."""
    text = cells[0]
    if not isinstance(text, str) or any(cell is not None for cell in cells[1:]):
        return False
    if is_number(text) or is_date(text):
        return False
    return text.count(" ") > str(scenario_cells[0]).count(" ")


def _warn_of_gaps(rows: list[Row], data_rows: list[Row]) -> None:
    """Warn of an empty row in a file with one column, where it may be a missing value.

    If there are as many empty rows as scenarios, the file is merely double-spaced.
    """
    expected_numbers = range(max(data_rows[0].number - 1, 1), data_rows[-1].number)
    missing_numbers = set(expected_numbers) - {row.number for row in rows}
    if 0 < len(missing_numbers) < len(data_rows):
        logger.warning("Row %d of the only column is empty, and was skipped.", min(missing_numbers))


def _parse_column(data_rows: list[Row], column: int, layout: Layout) -> list[float]:
    """Return the numbers in one column. Apart from zeros, either all or none must be percentages."""
    values = []
    column_has_percentages = None
    for row in data_rows:
        cell = row.cells[column]
        value = None if is_missing(cell) else parse_number(cell, layout.decimal_mark)
        if value is None:
            raise _not_a_number_error(row, column, layout)
        values.append(value)
        if value == 0:
            continue

        is_percentage = isinstance(cell, str) and "%" in cell
        if column_has_percentages is None:
            column_has_percentages = is_percentage
        elif is_percentage != column_has_percentages:
            raise ModelError(
                f"{layout.describe_cell(row.number, column)} holds {cell!r}, in a column that mixes "
                "percentages with plain numbers. Write them all one way."
            )
    return values


def _not_a_number_error(row: Row, column: int, layout: Layout) -> ModelError:
    """Return the error for a cell that should be a number, with its place and the likely cause."""
    cell = row.cells[column]
    if is_missing(cell):
        cause = "is empty"
    elif is_number(cell):
        cause = f"holds {cell!r}, which is not a number with the decimal mark {layout.decimal_mark!r}"
    else:
        cause = f"holds {cell!r}, which is not a number"
    if len(layout.number_columns) > 1 and not has_number(row.cells):
        cause += ", and the row has no number at all"
    return ModelError(
        f"{layout.describe_cell(row.number, column)} {cause}. Put a number there, or delete the row."
    )
