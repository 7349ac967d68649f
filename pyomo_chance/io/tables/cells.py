"""Recognising and parsing single cells, as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...core import ModelError

# Texts that stand for a missing value, in lower case. The last two are the en dash and the em dash.
MISSING_VALUES = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", ".", "\u2013", "\u2014"}

# A table for `str.translate` from the full-width characters of East Asian text to their ASCII forms.
FULL_WIDTH_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)}

# The signs and codes of currencies that may stand beside a number.
CURRENCY_PATTERN = re.compile(r"[$€£¥]|\b(?:EUR|USD|GBP|CHF)\b")

# What shows that a cell was meant as a number, even if it cannot be read as one.
DATA_PATTERN = re.compile(
    r"""^ [+-]? inf(inity)? $
    | ^ \# [a-z/0]+ [!?] $  # A spreadsheet's error, such as #DIV/0!
    | (?<![\w.]) \d+ [.,] \d  # A fraction anywhere, as in "about 1.5"
    """,
    re.VERBOSE | re.IGNORECASE,
)

# The start of a date or a time.
DATE_PATTERN = re.compile(
    r"""\d{1,4} [-/.]\s? \d{1,2} [-/.]\s? \d{1,4}  # 2024-03-01, 1.3.24
    | \d{1,2} : \d\d  # 14:30
    | \d{1,2} / \d{4}  # 3/2024
    | \d{4} [-/\ ]? ([QWM-]\d | [A-Za-z]{3})  # 2024-03, 2024 Q1, 2024-Mar
    | \d{1,2} [-/.\ ]+ [A-Za-z]{3,9} \.? [-/\ ] \d  # 1 March 2024
    """,
    re.VERBOSE,
)


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and optional groups of three digits."""
    # Apostrophes and several kinds of space also separate groups.
    separator = f"[{thousands_mark} '\u00a0\u202f\u2009\u2019]"
    integer_part = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+)"
    mantissa = rf"(?:{integer_part}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)"
    return re.compile(rf"[+-]?{mantissa}(?:[eE][+-]?\d+)?")


# The pattern of a number, by its decimal mark.
NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Row(NamedTuple):
    """A row of a file: its number there, from 1, and its cells."""

    number: int
    cells: list[Any]


def clean_cell(cell: Any) -> Any:
    """Return a cell as a number, as a text without padding, or as None if it is empty."""
    if cell is None:
        return None
    if isinstance(cell, (int, float)) and not isinstance(cell, bool):
        return None if math.isnan(cell) else cell

    # Byte-order marks and zero-width spaces count as padding.
    text = str(cell).strip().strip("\ufeff\u200b").strip()
    if text.startswith('="') and text.endswith('"'):  # This form makes Excel keep a cell as text.
        text = text[2:-1]
    if not text:
        return None
    return text


def is_missing(cell: Any) -> bool:
    """Whether a cleaned cell is empty, or has a text such as "n/a"."""
    return cell is None or (isinstance(cell, str) and cell.lower() in MISSING_VALUES)


def possible_decimal_marks(cell: Any) -> str:
    """Return the decimal marks with which a cleaned cell is a number: none, ".", "," or both."""
    if cell is None:
        return ""
    if not isinstance(cell, str):
        return ".,"
    text, _ = _strip_notation(cell)
    return "".join(mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(text))


def is_number(cell: Any) -> bool:
    """Whether a cleaned cell is a number with either decimal mark."""
    return possible_decimal_marks(cell) != ""


def has_number(cells: Iterable[Any]) -> bool:
    """Whether any of some cleaned cells is a number."""
    return any(map(possible_decimal_marks, cells))


def parse_number(cell: Any, decimal_mark: str) -> float | None:
    """Return the value of a cleaned cell, or None if it is not a number with this decimal mark."""
    if not isinstance(cell, str):
        return cell
    text, divisor = _strip_notation(cell)
    if not NUMBER_PATTERNS[decimal_mark].fullmatch(text):
        return None
    without_separators = re.sub(rf"[^\deE+\-{decimal_mark}]", "", text)
    return float(without_separators.replace(decimal_mark, ".")) / divisor


def _strip_notation(text: str) -> tuple[str, float]:
    """Remove currencies, percent signs and accountants' minus signs from a text.

    Returns:
        The remaining text, and the divisor that stands for what was removed. "(5%)" gives "5" and -100.
    """
    if not text.isascii():
        text = text.translate(FULL_WIDTH_TO_ASCII)
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    text = CURRENCY_PATTERN.sub("", text).strip()
    text = text.lstrip("'")  # A leading apostrophe makes a spreadsheet keep a number as text.

    divisor = 1.0
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
        divisor = -1.0
    if text.endswith("%"):
        text = text[:-1].strip()
        divisor *= 100
    if text.endswith("-"):
        text = text[:-1]
        divisor = -divisor
    without_space_after_sign = re.sub(r"^([+-])\s+", r"\1", text)
    return without_space_after_sign, divisor


def looks_like_data(cell: Any) -> bool:
    """Whether a cell is a fractional number or a failed attempt at a number, and so hardly a name."""
    return bool(DATA_PATTERN.search(str(cell))) and not is_date(cell)


def is_date(cell: Any) -> bool:
    """Whether a cell is a text that starts with a date or a time."""
    return isinstance(cell, str) and bool(DATE_PATTERN.match(cell))


def starts_with_number(cell: Any) -> bool:
    """Whether a cell is a text such as "5 MW" or "< 0.1", which starts with a number and is not a date."""
    return isinstance(cell, str) and bool(re.match(r"[<>~]?\s*[+-]?[.,]?\d", cell)) and not is_date(cell)


def detect_decimal_mark(rows: list[Row], columns: list[int], point_is_decimal: bool) -> str:
    """Return the decimal mark of the first number that allows only one, or else the point.

    Args:
        rows: The rows of scenarios.
        columns: The positions of the columns of numbers.
        point_is_decimal: Whether "1.234" may be taken as a fraction when no cell settles the mark.

    Raises:
        ModelError: If no cell settles the mark, and the value of some cell depends on it.
    """
    first_ambiguous_cell = None
    for row in rows:
        for column in columns:
            cell = row.cells[column]
            marks = possible_decimal_marks(cell)
            if len(marks) == 1:
                return marks
            if first_ambiguous_cell is not None or not marks or not isinstance(cell, str):
                continue
            if "," in cell or ("." in cell and not point_is_decimal):
                first_ambiguous_cell = f"{cell!r} in row {row.number}, column {column + 1}"

    if first_ambiguous_cell is not None:
        raise ModelError(
            f"{first_ambiguous_cell} may have a decimal mark or a thousands separator, and no other "
            "number shows which. Pass decimal='.' or decimal=','."
        )
    return "."
