"""Tables of scenarios from CSV, TSV, Excel, Parquet and NumPy files."""

import os
from pathlib import Path
from typing import Any

from ...core import ModelError, arguments
from ...core.errors import library


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    header: bool | int | None = None,
    weights: Any = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Any:
    """A pandas DataFrame of numbers with one row per scenario, for `RandomParam(samples=)`.

    Dates and names become its index. Its `probabilities` are those of a weight column, or None.
    Each keyword is detected by default, and an error asks for it where the file leaves doubt.

    Args:
        header: Whether the first row of the table names the columns; or that row's number, from 0.
        weights: The name of the column of probabilities or relative weights; False for none.
        sheet: The name or number, from 0, of a workbook's sheet.
        decimal: "." or ",".
    """
    library("pandas", "read_scenarios", "Run `pip install pandas`.")
    from .sources import Hints, read
    from .table import finished

    arguments.one_of(decimal, "decimal", (None, ".", ","))
    if not isinstance(header, (bool, type(None))):
        header = arguments.whole_number(header, "header")
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise ModelError(f"delimiter must be one character such as ';', not {delimiter!r}.")
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"read_scenarios takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        return finished(read(file, Hints(header, sheet, decimal, delimiter, encoding)), weights, file.name)
    except OSError as error:
        raise ModelError(f"'{file}' cannot be read: {error.strerror or error}. Check the path.") from None
    except ModelError as error:
        raise ModelError(f"In '{file.name}': {error}") from None
