"""Reading each kind of file into a DataFrame of numbers, with the scenarios' labels as its index."""

import gzip
import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...core import ModelError
from ...core.errors import import_optional
from .cells import Row, clean_cell, has_number
from .layout import Layout, find_layout
from .remarks import clean_rows
from .text import decode, detect_delimiter, split_rows
from .values import parse_table

# The delimiter and the layout of a long file are found from this many lines at its start. A sheet of a
# workbook is searched for numbers in as many rows.
NUM_HEAD_LINES = 300


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_scenarios` that describe the file. What is None is detected."""

    header: bool | int | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None


def read_file(file: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a file of any supported kind. Its first bytes tell the kind, as extensions are often wrong."""
    with file.open("rb") as stream:
        first_bytes = stream.read(8)
    if first_bytes.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("this is an old or an encrypted Excel workbook. Save it as xlsx or CSV.")
    if first_bytes.startswith(b"\x93NUMPY"):
        return _read_npy(file)
    if first_bytes.startswith(b"PAR1"):
        return _read_parquet(file, options)
    if first_bytes.startswith(b"PK\x03\x04"):  # An xlsx workbook is a zip archive.
        return _read_workbook(file, options)
    return _read_text(file, options)


def _table_from_rows(rows: list[Row], options: ReadOptions, point_is_decimal: bool = True) -> pd.DataFrame:
    """Find the table in the raw rows of a file, and parse it cell by cell."""
    rows = clean_rows(rows)
    layout = find_layout(rows, options.header, options.decimal, point_is_decimal)
    return parse_table(rows, layout)


def _read_text(file: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a delimited text file. A long one is left to pandas' much faster parser where that is safe."""
    text = decode(_decompressed_bytes(file), options.encoding, file.name)
    head_match = re.match(rf"(?:.*\n){{{NUM_HEAD_LINES}}}", text)
    head = text if head_match is None else head_match[0]
    delimiter = options.delimiter
    if delimiter is None:
        delimiter = detect_delimiter(head)
    # Semicolons are the delimiter where the comma is the decimal mark, so "1.234" may then mean 1234.
    point_is_decimal = delimiter != ";"

    # With a quote in its last 20 lines, the head might end inside a quoted cell.
    end_of_head = head.split("\n", NUM_HEAD_LINES - 20)[-1]
    if len(text) > 2 * len(head) and '"' not in end_of_head:
        head_rows = clean_rows(split_rows(head, delimiter))
        layout = find_layout(head_rows, options.header, options.decimal, point_is_decimal)
        table = _parse_with_pandas(text, delimiter, layout)
        if table is not None:
            return table
    return _table_from_rows(split_rows(text, delimiter), options, point_is_decimal)


def _decompressed_bytes(file: Path) -> bytes:
    """Return the content of a file, which may be compressed with gzip."""
    data = file.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (EOFError, zlib.error):
        raise ModelError("the compressed file is cut short or damaged. Copy it again.") from None


def _parse_with_pandas(text: str, delimiter: str, layout: Layout) -> pd.DataFrame | None:
    """Parse the scenarios with pandas. Return None unless all numbers are plain and no cell is left over."""
    data = text.split("\n", layout.first_row_number - 1)[-1].encode()
    if b"\n# " in data or b"\n//" in data:  # A comment might pass for a scenario with a label.
        return None

    dtypes = {**dict.fromkeys(layout.number_columns, float), **dict.fromkeys(layout.label_columns, str)}
    try:
        table = pd.read_csv(
            io.BytesIO(data),
            sep=delimiter,
            header=None,
            dtype=dtypes,
            decimal=layout.decimal_mark,
            skipinitialspace=True,
        )
        values = np.ascontiguousarray(table[layout.number_columns].to_numpy())
    except (ValueError, KeyError):
        return None
    if not np.isfinite(values).all():
        return None
    if table.drop(columns=list(dtypes)).notna().any(axis=None):
        return None
    return layout.to_frame(values, [table[column].str.strip() for column in layout.label_columns])


def _read_workbook(file: Path, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet of an xlsx workbook. A formula gives the value that was saved with it."""
    openpyxl = import_optional("openpyxl", "Reading a workbook", "Run `pip install openpyxl`.")
    rows_by_sheet = {}
    try:
        workbook = openpyxl.load_workbook(io.BytesIO(file.read_bytes()), read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # The size that a sheet states for itself may be wrong.
            numbered_rows = enumerate(sheet.iter_rows(values_only=True), start=1)
            rows_by_sheet[sheet.title] = [Row(number, list(cells)) for number, cells in numbered_rows]
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise ModelError(f"this is not an xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    return _table_from_rows(rows_by_sheet[_choose_sheet(rows_by_sheet, options.sheet)], options)


def _choose_sheet(rows_by_sheet: dict[str, list[Row]], sheet: str | int | None) -> str:
    """Return the name of the sheet that the user has asked for, or else of the only one with numbers."""
    names = list(rows_by_sheet)
    if sheet is None:
        matches = [name for name in names if _head_has_number(rows_by_sheet[name])]
        if not matches:
            return names[0]  # Reading it will report that there are no numbers.
    else:
        matches = [name for position, name in enumerate(names) if sheet in (position, name)]
    if len(matches) != 1:
        raise ModelError(f"the workbook has the sheets {', '.join(map(repr, names))}. Name one with sheet=.")
    return matches[0]


def _head_has_number(rows: list[Row]) -> bool:
    return any(has_number(map(clean_cell, row.cells)) for row in rows[:NUM_HEAD_LINES])


def _read_parquet(file: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a Parquet file. Its columns that are not numeric become the index."""
    import_optional("pyarrow", "Reading Parquet", "Run `pip install pyarrow`.")
    try:
        table = pd.read_parquet(file)
    except ValueError as error:
        raise ModelError(f"this is not a complete Parquet file ({error}). Write it again.") from None

    is_text = [not pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]
    text_table = table.loc[:, is_text]
    if all(is_text) or has_number(map(clean_cell, text_table.head(20).to_numpy().ravel())):
        # Numbers may be stored as text, so the cells are parsed as those of a text file are.
        cells_by_row = table.astype(object).where(table.notna(), None).to_numpy().tolist()
        rows = [Row(number, cells) for number, cells in enumerate([list(table.columns), *cells_by_row])]
        return _table_from_rows(rows, ReadOptions(header=True, decimal=options.decimal))

    if any(is_text):
        table = table.set_index(list(text_table.columns))
    return table.astype(float).rename(columns=_stripped_name)


def _stripped_name(name: object) -> object:
    return name.strip() if isinstance(name, str) else name


def _read_npy(file: Path) -> pd.DataFrame:
    """Map a NumPy file into memory. Its first axis is the scenarios, and the others are flattened."""
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ModelError(
            f"this is not a complete npy file of numbers ({error}). Save a float array."
        ) from None
    if array.dtype.kind not in "fiub" or array.ndim == 0 or array.size == 0:
        raise ModelError(
            f"the array has type {array.dtype} and shape {array.shape}. Save one row of numbers per scenario."
        )
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(float)
    table = pd.DataFrame(array.reshape(len(array), -1), copy=False)
    table.attrs["positional"] = True
    return table
