"""Each kind of file as a DataFrame of numbers, with its labels as the index."""

import gzip
import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core import ModelError
from ...core.errors import library
from . import cells, text
from .grid import Layout, find_layout, parsed
from .remarks import Row, without_blanks

_HEAD = 300
"""Lines from which the layout of a long file is found."""


@dataclass(frozen=True)
class Hints:
    header: bool | int | None
    sheet: str | int | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None


def read(file: Path, hints: Hints) -> Any:
    """The kind is taken from the content, as extensions often lie."""
    with file.open("rb") as stream:
        start = stream.read(8)
    readers = {b"\x93NUMPY": _numpy, b"PAR1": _parquet, b"PK\x03\x04": _workbook}
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("this is an old or an encrypted Excel workbook. Save it as xlsx or CSV.")
    return next((reader for magic, reader in readers.items() if start.startswith(magic)), _text)(file, hints)


def _from_rows(rows: list[Row], hints: Hints, points_are_plain: bool = True) -> Any:
    rows = without_blanks(rows)
    return parsed(rows, find_layout(rows, hints.header, hints.decimal, points_are_plain))


def _text(file: Path, hints: Hints) -> Any:
    data = file.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error):
        raise ModelError("the compressed file is cut short or damaged. Copy it again.") from None
    content = text.decoded(data, hints.encoding, file.name)
    del data
    match = re.match(rf"(?:.*\n){{{_HEAD}}}", content)
    head = content if match is None else match[0]
    delimiter = hints.delimiter or text.find_delimiter(head)
    if len(content) > 2 * len(head) and '"' not in head.split("\n", _HEAD - 20)[-1]:
        layout = find_layout(
            without_blanks(text.split(head, delimiter)), hints.header, hints.decimal, delimiter != ";"
        )
        if (table := _quickly(content, delimiter, layout)) is not None:
            return table
    return _from_rows(text.split(content, delimiter), hints, delimiter != ";")


def _quickly(content: str, delimiter: str, layout: Layout) -> Any:
    """By pandas' parser. None unless every cell is a plain number."""
    kinds = {**dict.fromkeys(layout.numbers, float), **dict.fromkeys(layout.labels, str)}
    body = content.split("\n", layout.first - 1)[-1].encode()
    if b"\n# " in body or b"\n//" in body:  # A comment might pass for a scenario with a label.
        return None
    try:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            header=None,
            dtype=kinds,
            decimal=layout.decimal,
            skipinitialspace=True,
        )
        values = np.ascontiguousarray(table[layout.numbers].to_numpy())
    except (ValueError, KeyError):
        return None
    if not np.isfinite(values).all() or table.drop(columns=list(kinds)).notna().any(axis=None):
        return None
    return layout.frame(values, [table[j].str.strip() for j in layout.labels])


def _workbook(file: Path, hints: Hints) -> Any:
    openpyxl = library("openpyxl", "Reading a workbook", "Run `pip install openpyxl`.")
    try:
        book = openpyxl.load_workbook(io.BytesIO(file.read_bytes()), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            sheets[sheet.title] = [(n, [*row]) for n, row in enumerate(sheet.iter_rows(values_only=True), 1)]
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise ModelError(f"this is not an xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    names = list(sheets)
    if hints.sheet is None:
        chosen = [
            name
            for name in names
            if sum(any(map(cells.marks, map(cells.cleaned, row))) for _, row in sheets[name][:_HEAD]) > 0
        ]
    else:
        chosen = [name for i, name in enumerate(names) if hints.sheet in (i, name)]
    if len(chosen) != 1 and (chosen or hints.sheet is not None):
        raise ModelError(f"the workbook has the sheets {', '.join(map(repr, names))}. Name one with sheet=.")
    return _from_rows(sheets[(chosen or names)[0]], hints)


def _parquet(file: Path, hints: Hints) -> Any:
    library("pyarrow", "Reading Parquet", "Run `pip install pyarrow`.")
    try:
        table = pd.read_parquet(file)
    except ValueError as error:
        raise ModelError(f"this is not a whole Parquet file ({error}). Write it again.") from None
    kinds = pd.api.types
    numeric = [kinds.is_numeric_dtype(kind) for kind in table.dtypes]
    texts = table.loc[:, [not n for n in numeric]]
    if any(cells.marks(cells.cleaned(c)) for c in texts.head(20).to_numpy().ravel()) or not any(numeric):
        rows = [list(table.columns), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]
        return _from_rows(list(enumerate(rows)), Hints(True, None, hints.decimal, None, None))
    table = table.set_index(list(texts.columns)) if len(texts.columns) else table
    return table.astype(float).rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def _numpy(file: Path, hints: Hints) -> Any:
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ModelError(f"this is not a whole npy file of numbers ({error}). Save a float array.") from None
    if array.dtype.kind not in "fiub" or not array.ndim or not array.size:
        raise ModelError(
            f"the array has type {array.dtype} and shape {array.shape}. Save one row of numbers per scenario."
        )
    array = array if array.dtype in (np.float32, np.float64) else array.astype(float)
    table = pd.DataFrame(array.reshape(len(array), -1), copy=False)
    table.attrs["positional"] = True
    return table
