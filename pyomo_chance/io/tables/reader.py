"""`read_scenarios`, which reads a table of scenarios from a CSV, TSV, Excel, Parquet or NumPy file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ...core import ModelError
from ...core.arguments import check_choice, check_integer
from ...core.errors import import_optional

if TYPE_CHECKING:
    from .table import ScenarioTable


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    header: bool | int | None = None,
    weights: str | int | Literal[False] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> ScenarioTable:
    """Read a table with one row per scenario from a CSV, TSV, xlsx, Parquet or npy file.

    Titles, comments, empty rows, a row of units and footnotes are skipped. Numbers may have decimal commas,
    thousands separators, currency signs or percent signs. Each keyword is detected by default, and where the
    file leaves doubt, an error names the keyword that settles it.

    Args:
        path: The file. Its kind is recognised from its content, and a text file may be compressed with gzip.
        header: Whether the first row of the table names the columns. Or the header's row number in the file,
            from 0.
        weights: The name of the column of probabilities or relative weights, or False if there is none. By
            default it is a column with a name such as "Probability" that sums to one or to 100%.
        sheet: The name of a workbook's sheet, or its number from 0. By default it is the only one with
            numbers.
        decimal: The decimal mark, "." or ",".
        delimiter: The one character between the cells of a text file.
        encoding: The encoding of a text file. By default it is UTF-8, UTF-16 or UTF-32, or else Windows-1252
            with a warning.

    Returns:
        A pandas DataFrame of numbers for `RandomParam(samples=)`. Columns of dates or names become its
        index. Its attribute `probabilities` has the scaled weights, or None. They take effect only when they
        are passed to `ScenarioBlock(probabilities=)`.

    Raises:
        ModelError: If the file cannot be read or is ambiguous, if a keyword is not valid, or if a cell is
            empty or not a number. The message then gives the cell's row and column.
        SolverUnavailableError: If pandas is missing, or openpyxl for a workbook, or pyarrow for Parquet.

    Example:
        >>> from pathlib import Path
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, read_scenarios
        >>> _ = Path("demand.csv").write_text('''Day;North;South;Probability
        ... 01.02.2031;1.250,5;980;25%
        ... 02.02.2031;1.190;1.010,25;75%''')
        >>> table = read_scenarios("demand.csv", weights="Probability")
        >>> table.probabilities.tolist()
        [0.25, 0.75]
        >>> m = pyo.ConcreteModel()
        >>> m.demand = RandomParam(["north", "south"], samples=table)
        >>> m.demand.samples.tolist()
        [[1250.5, 980.0], [1190.0, 1010.25]]
    """
    # pandas is optional and slow to import, so the modules that need it are imported on first use.
    import_optional("pandas", "read_scenarios", "Run `pip install pandas`.")
    from .sources import ReadOptions, read_file
    from .table import finish_table

    check_choice(decimal, "decimal", (None, ".", ","))
    if header is not None and not isinstance(header, bool):
        header = check_integer(header, "header")
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise ModelError(f"delimiter must be one character such as ';', not {delimiter!r}.")
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"read_scenarios takes the path of a file, not {type(path).__name__}.")

    file = Path(path).expanduser()
    options = ReadOptions(header=header, sheet=sheet, decimal=decimal, delimiter=delimiter, encoding=encoding)
    try:
        return finish_table(read_file(file, options), weights, file.name)
    except OSError as error:
        raise ModelError(f"'{file}' cannot be read: {error.strerror or error}. Check the path.") from None
    except ModelError as error:
        raise ModelError(f"In '{file.name}': {error}") from None
