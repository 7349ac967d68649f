"""Decoding a text file, detecting its delimiter, and splitting it into rows of cells."""

import codecs
import csv
import io
import logging
import re
from collections import Counter

from ...core import ModelError
from .cells import Row, clean_cell, has_number, is_number

logger = logging.getLogger("pyomo_chance")

# The encoding that each byte-order mark stands for. UTF-32 comes first, as its little-endian mark starts with
# that of UTF-16.
ENCODINGS_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# A first line such as "sep=;", with which a file tells Excel its delimiter.
DELIMITER_DECLARATION = re.compile(r"sep=(.)\n")


def decode(data: bytes, encoding: str | None, file_name: str) -> str:
    """Return the text of a file, with a line feed at the end of each line.

    Without a given or detected encoding it is read as UTF-8, or else as Windows-1252 with a warning.
    """
    if not encoding:
        encoding = _detect_encoding(data)
    if encoding is None:
        text = _decode_utf8_or_windows(data, file_name)
    else:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise ModelError(f"the text is not {encoding} ({error}). Pass the right encoding=.") from None

    # A byte-order mark may remain at the start, and a DOS end-of-file mark or padding at the end.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ModelError("this is not a text file. Save it as CSV, xlsx, Parquet or npy.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 reveal, or else None."""
    for mark, encoding in ENCODINGS_BY_BYTE_ORDER_MARK.items():
        if data.startswith(mark):
            return encoding

    # In UTF-16, one of the two bytes of each ASCII character is zero.
    start = data[:400]
    if 4 * start.count(0) <= len(start):
        return None
    if start[::2].count(0) > start[1::2].count(0):
        return "utf-16-be"
    return "utf-16-le"


def _decode_utf8_or_windows(data: bytes, file_name: str) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeError:
        logger.warning(
            "'%s' is not UTF-8, and was read as Windows-1252. If its names look wrong, pass encoding=.",
            file_name,
        )
        return data.decode("cp1252", errors="replace")


def split_rows(text: str, delimiter: str) -> list[Row]:
    """Split a text into rows of cells. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [Row(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise ModelError(
            f"row {reader.line_num} is malformed ({error}). Look for an unclosed quote."
        ) from None
    if DELIMITER_DECLARATION.match(text):
        return [row for row in rows if row.number != 1]
    return rows


def detect_delimiter(text: str) -> str:
    """Return the declared delimiter, or else the first of tab, semicolon, bar, comma and space that fits.

    If none fits, the file has a single column, and the tab is returned.
    """
    declaration = DELIMITER_DECLARATION.match(text)
    if declaration:
        return declaration[1]
    text = _without_comment_lines(text)
    for delimiter in "\t;|, ":
        if _delimiter_fits(text, delimiter):
            return delimiter
    return "\t"


def _without_comment_lines(text: str) -> str:
    """Empty the comment lines, which may contain any delimiter, unless they seem to hold the scenarios."""
    without_comments = re.sub(r"(?m)^[ \t]*(#(?![,;|\t])|//).*$", "", text)
    has_labels_with_hash = re.search(r"(?m)^#\S*\d[,;|\t ]", text)  # A label such as "#1" starts a line.
    if has_labels_with_hash or not re.search(r"\d", without_comments):
        return text
    return without_comments


def _delimiter_fits(text: str, delimiter: str) -> bool:
    """Whether a delimiter splits at least half of the last rows with digits into equally many cells."""
    rows = [row.cells for row in split_rows(text, delimiter) if "".join(row.cells).strip()]
    data_rows = [cells for cells in rows if re.search(r"\d", "".join(cells))][-50:]
    if not data_rows:
        return False
    width, num_rows_of_width = Counter(map(len, data_rows)).most_common(1)[0]
    if width < 2 or 2 * num_rows_of_width < len(data_rows):
        return False
    if not any(has_number(map(str.strip, cells)) for cells in data_rows):
        return False
    if delimiter in (",", " "):
        return not _is_part_of_numbers(delimiter, rows, data_rows)
    return True


def _is_part_of_numbers(delimiter: str, rows: list[list[str]], data_rows: list[list[str]]) -> bool:
    """Whether a comma or a space belongs to the numbers of a single column, as in "1,5" or "1 200".

    That is so if most rows are one number when they are not split, and the header has a single name.
    """
    num_single_numbers = sum(is_number(clean_cell(delimiter.join(cells))) for cells in data_rows)
    if num_single_numbers < 0.8 * len(data_rows):
        return False
    text_rows = [cells for cells in rows[:10] if not has_number(map(clean_cell, cells))]
    return bool(text_rows) and len(text_rows[-1]) == 1
