"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import logging
import re
from collections import Counter

from ...core import ModelError
from . import cells
from .remarks import Row

_BYTE_ORDER_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decoded(data: bytes, encoding: str | None, name: str) -> str:
    encoding = encoding or next((known for mark, known in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ModelError(f"the text is not {encoding} ({error}). Pass the right encoding=.") from None
        text = data.decode("cp1252", errors="replace")
        logging.getLogger("pyomo_chance").warning(
            "'%s' is not UTF-8, and was read as Windows-1252. If its names look wrong, pass encoding=.", name
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ModelError("this is not a text file. Save it as CSV, xlsx, Parquet or npy.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise ModelError(
            f"row {reader.line_num} is malformed ({error}). Look for an unclosed quote."
        ) from None
    return [(n, row) for n, row in rows if not (n == 1 and re.match(r"sep=.\n", text))]


def find_delimiter(text: str) -> str:
    """The first that splits most rows alike. A comma or a space may instead be part of a number."""
    if declared := re.match(r"sep=(.)\n", text):
        return declared[1]
    bare = re.sub(r"(?m)^[ \t]*(#(?![,;|\t])|//).*$", "", text)
    text = bare if re.search(r"\d", bare) and not re.search(r"(?m)^#\S*\d[,;|\t ]", text) else text
    for delimiter in "\t;|, ":
        rows = [row for _, row in split(text, delimiter) if any(cell.strip() for cell in row)]
        body = [row for row in rows if re.search(r"\d", "".join(row))][-50:]
        width, count = Counter(map(len, body)).most_common(1)[0] if body else (0, 0)
        if width < 2 or 2 * count < len(body) or not any(cells.marks(c.strip()) for row in body for c in row):
            continue
        whole = sum(bool(cells.marks(cells.cleaned(delimiter.join(row)))) for row in body) >= 0.8 * len(body)
        names = [row for row in rows[:10] if not any(cells.marks(cells.cleaned(cell)) for cell in row)]
        if not (delimiter in ", " and whole and names and len(names[-1]) == 1):
            return delimiter
    return "\t"
