"""Finding the header of a table, and the row in which its scenarios start.

Above the scenarios there may be titles, a header and a row of units. A header is usually a row of text that
fills all numeric columns. A header of numbers, such as years, is never guessed from these numbers alone.

The argument `header` is the user's statement of whether there is a header, or None to detect that.
"""

import re
from typing import Any

import numpy as np

from ...core import Floats, ModelError, tolerances as tol
from .cells import is_date, looks_like_data, parse_number, possible_decimal_marks
from .grid import Grid

# The name of a column that labels the scenarios, such as "Scenario ID" or "Date". It may be empty.
LABEL_NAME_PATTERN = re.compile(
    r"(scenario|sample|row|case|draw)?[ _-]?(id|name|no\.?|nr\.?|number|index|#)?"
    r"|date|time|datetime|timestamp|unnamed: 0",
    re.IGNORECASE,
)


def column_name(cell: Any) -> Any:
    """Return a cell of the header as a name. An integer becomes an int, as the indices of a model are."""
    if isinstance(cell, str):
        if re.fullmatch(r"0|-?[1-9]\d*", cell):
            return int(cell)
        return " ".join(cell.split())
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell


def find_header(grid: Grid, header: bool | None) -> tuple[int | None, int]:
    """Return the position of the header, or None if there is none, and that of the first row below it.

    Without a header, the second position is that of the first scenario.
    """
    has_number = np.any(grid.is_number[:, grid.numeric_columns], axis=1)
    has_text = np.any(grid.is_text[:, grid.numeric_columns], axis=1)
    is_complete = np.all(grid.is_filled[:, grid.numeric_columns], axis=1)

    # The data start no later than the first row that has numbers, and no text, in the numeric columns.
    is_data = has_number & ~has_text
    data_start = int(is_data.argmax()) if is_data.any() else len(grid.rows)
    text_rows = [position for position in range(data_start) if is_complete[position] and has_text[position]]

    candidates = _rows_of_names(grid, text_rows, header)
    if not candidates:
        if text_rows:
            data_start = text_rows[0]  # That row is a scenario with a bad cell.
        if data_start > 0 and header is not False and _could_be_incomplete_header(grid, data_start - 1):
            candidates = [data_start - 1]
    if candidates:
        header_position = _choose_header(grid, candidates, header)
        return header_position, header_position + 1

    if data_start < len(grid.rows) and header is not False:
        is_header = header or _is_header_of_numbers(grid, data_start)
        if is_header:
            return data_start, data_start + 1

    # An earlier row that has a number, and too many cells for a title, is a scenario with a bad cell.
    for position in range(data_start):
        if has_number[position] and grid.is_filled[position].sum() > 2:
            return None, position
    return None, data_start


def _rows_of_names(grid: Grid, text_rows: list[int], header: bool | None) -> list[int]:
    """Return those of the rows with text that could name the numeric columns.

    They are the ones that have names in more than half of these columns. A text that looks like data, such as
    "#DIV/0!", is not a name, unless the user says that there is a header. If no row qualifies, the first one
    does if it has no such text.
    """
    num_data_cells = dict.fromkeys(text_rows, 0)
    if not header:
        for position in text_rows:
            num_data_cells[position] = sum(map(looks_like_data, grid.numeric_cells(position)))

    candidates = []
    for position in text_rows:
        num_names = grid.is_text[position, grid.numeric_columns].sum() - num_data_cells[position]
        if 2 * num_names > len(grid.numeric_columns):
            candidates.append(position)
    if not candidates and text_rows and num_data_cells[text_rows[0]] == 0:
        return text_rows[:1]
    return candidates


def _could_be_incomplete_header(grid: Grid, position: int) -> bool:
    """Whether a row could be a header with an empty cell: it has several cells, and no number."""
    return grid.is_filled[position].sum() > 1 and not grid.is_number[position].any()


def _choose_header(grid: Grid, candidates: list[int], header: bool | None) -> int:
    """Choose the header among the positions of some rows of text. The rows before it are titles."""
    last_row = grid.rows[candidates[-1]]
    if header is False:
        raise ModelError(
            f"row {last_row.number} holds text where numbers belong, yet header=False. Leave header= out."
        )
    if len(candidates) == 1:
        return candidates[0]

    previous_row = grid.rows[candidates[-2]]
    is_set_apart = previous_row.number + 1 < last_row.number
    is_single_phrase = not any(previous_row.cells[1:]) and len(str(previous_row.cells[0]).split()) > 2
    if is_set_apart or is_single_phrase:  # The previous row is a title.
        return candidates[-1]
    if grid.is_row_of_units(candidates[-1]):
        return _choose_header(grid, candidates[:-1], header)
    if header is None:
        raise ModelError(
            f"rows {previous_row.number} and {last_row.number} could both name the columns. Delete one, or "
            f"pass header={last_row.number - 1} for the second."
        )
    return candidates[0]


def _is_header_of_numbers(grid: Grid, position: int) -> bool:
    """Whether the first row of numbers is a header. Only a column of labels can show that it is.

    Raises:
        ModelError: If there is no such column, and the numbers look like names: they are distinct integers,
            or evenly spaced unlike those below.
    """
    row = grid.rows[position]
    if position + 1 < len(grid.rows):
        next_row = grid.rows[position + 1]
        for column in grid.other_columns:
            cell = row.cells[column]
            label_below = next_row.cells[column]
            if label_below is None:
                continue
            if cell is None or LABEL_NAME_PATTERN.fullmatch(str(cell)):
                return True
            return is_date(label_below) and not is_date(cell)

    cells = grid.numeric_cells(position)
    if cells[0] is None and len(cells) > 1 and None not in cells[1:]:
        cells = cells[1:]  # A column of row numbers may have no name.
    if _are_distinct_integers(cells) or _only_first_row_is_evenly_spaced(grid, position, cells):
        shown_cells = ", ".join(map(str, cells[:4]))
        if len(cells) > 4:
            shown_cells += ", ..."
        raise ModelError(
            f"row {row.number} ({shown_cells}) could be a header of numbers or the first scenario. "
            "Pass header=True or header=False."
        )
    return False


def _are_distinct_integers(cells: list[Any]) -> bool:
    names = [column_name(cell) for cell in cells]
    return all(isinstance(name, int) for name in names) and len(set(names)) == len(names)


def _only_first_row_is_evenly_spaced(grid: Grid, position: int, cells: list[Any]) -> bool:
    """Whether the cells of a row rise in equal steps, and not all rows below it have the same steps."""
    steps = _steps(cells)
    is_evenly_spaced = len(cells) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], tol.RELATIVE, atol=0)
    if not is_evenly_spaced:
        return False

    positions_below = range(position + 1, len(grid.rows))
    if not positions_below:
        return True
    for position_below in positions_below:
        steps_below = _steps(grid.numeric_cells(position_below))
        if len(steps_below) != len(steps) or not np.allclose(steps_below, steps, tol.RELATIVE, atol=0):
            return True
    return False


def _steps(cells: list[Any]) -> Floats:
    """Return the differences between neighbouring cells, which are NaN where a cell is not a number."""
    values = []
    for cell in cells:
        decimal_mark = "," if possible_decimal_marks(cell) == "," else "."
        values.append(parse_number(cell, decimal_mark))
    return np.diff(np.array(values, dtype=float))
