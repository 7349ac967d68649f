"""The cleaned rows of a file, with each cell and each column classified as numbers or text."""

from typing import Any

import numpy as np

from ...core import ModelError
from .cells import Row, is_missing, is_number
from .remarks import are_units


class Grid:
    """Rows of equal length, and what kind of content each cell and each column has.

    Rows are addressed by their position in `rows`, which is not their number in the file.

    Attributes:
        rows: The cleaned rows.
        is_number: Which cells are numbers, as an array of shape (rows, columns).
        is_filled: Which cells are not empty.
        is_text: Which cells are neither numbers nor missing values.
        numeric_columns: The positions of the columns that hold mostly numbers.
        other_columns: The positions of all other columns.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.is_number: np.ndarray = np.array([list(map(is_number, row.cells)) for row in rows], dtype=bool)
        if not self.is_number.any():
            raise ModelError(
                "there are no numbers. It needs one row of numbers per scenario; check delimiter= too."
            )
        self.is_filled = np.array([[cell is not None for cell in row.cells] for row in rows])
        self.is_text = ~self.is_number & ~np.array([list(map(is_missing, row.cells)) for row in rows])

        is_numeric = self._is_numeric_by_column()
        self.numeric_columns: list[int] = np.flatnonzero(is_numeric).tolist()
        self.other_columns: list[int] = np.flatnonzero(~is_numeric).tolist()

    def _is_numeric_by_column(self) -> np.ndarray:
        """Mark the columns with at least as many numbers as texts or, failing that, with any number."""
        # Titles may contain numbers too, so up to five of the first rows with a number do not count.
        rows_with_number = np.flatnonzero(self.is_number.any(axis=1))
        counted_rows = rows_with_number[min(len(rows_with_number) // 2, 5) :]
        num_numbers = self.is_number[counted_rows].sum(axis=0)
        num_texts = self.is_text[counted_rows].sum(axis=0)
        is_mostly_numbers = num_numbers >= np.maximum(num_texts, 1)
        if is_mostly_numbers.any():
            return is_mostly_numbers
        return np.asarray(self.is_number.any(axis=0))

    def numeric_cells(self, position: int) -> list[Any]:
        """Return the cells that a row has in the numeric columns."""
        cells = self.rows[position].cells
        return [cells[column] for column in self.numeric_columns]

    def is_row_of_units(self, position: int) -> bool:
        """Whether a row has only units in the numeric columns."""
        return are_units(self.numeric_cells(position))
