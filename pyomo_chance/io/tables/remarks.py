"""Rows that hold no data: empty ones, comments and units."""

import logging
import re
from collections import Counter
from typing import Any

from . import cells

Row = tuple[int, list[Any]]
"""Its number in the file, from 1, and its cells."""

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```")
_PROSE = re.compile(r"(in|per|of|from|by|for|as|at|on|with|and|the|one|all) ")
_UNIT = (
    r"[kKMGT]?(?:Wh?|WH|Wp|VAr?|var|J|t|T|Hz|Pa)|k?[VAN]|[kmµ]?g|[kcmhd]?m\^?[23²³]?|[mhM]?[lL]|[°º][CF]?|K|%|p\.?u\.?"
    r"|[kM]?(?:EUR|USD|GBP|CHF|[$€£¥])|m?s|min|h|d|a|ha|bar|bbl|gal|lbs?|ft|mi|[cm]fs|mph|ppm|MMBtu|MWmed|MWe"
    r"|(?i:(?:unit|piece|item|ton|tonne|second|minute|hour|day|week|month|year|euro|dollar|lit(?:re|er))s?"
    r"|[kmg]wh?|pcs|percent|ct|yr|hr|degc)"
)
_UNITS = re.compile(rf"\[.*\]|\(.*\)|(?:in )?(?:1000 )?(?:{_UNIT})(?:(?: ?[/*·] ?| per )(?:{_UNIT}))*")


def without_blanks(rows: list[Row]) -> list[Row]:
    """Without empty rows and comments, and all of one length."""
    rows = [(n, [cells.cleaned(cell) for cell in row]) for n, row in rows]
    rows = _without_comments([(n, row) for n, row in rows if any(cell is not None for cell in row)])
    width = max((len(row) for _, row in rows), default=0)
    return [(n, row + [None] * (width - len(row))) for n, row in rows]


def _length(row: list[Any]) -> int:
    return max(j for j, cell in enumerate(row) if cell is not None) + 1


def _without_comments(rows: list[Row]) -> list[Row]:
    """A comment may hold delimiters. A header or a label may start with # too, but fills its row."""
    marked = {n for n, row in rows if isinstance(row[0], str) and _COMMENT.match(row[0])}
    if not marked:
        return rows
    plain = [(n, row) for n, row in rows if n not in marked and any(map(cells.marks, row))]
    if not plain:  # Each scenario has a label such as #1.
        return [(n, row) for n, row in rows if n not in marked or _length(row) > 1]
    width = Counter(_length(row) for _, row in plain[-50:]).most_common(1)[0][0]
    above = [(n, row) for n, row in rows if n < plain[0][0]]
    worded = (row for n, row in above if n not in marked and _length(row) == width)
    headers = (
        {} if any(not is_units(row, [True] * len(row)) for row in worded) else _headers(above, marked, width)
    )
    kept = []
    for n, row in rows:
        if n in headers:
            kept.append((n, headers[n]))
        elif n not in marked:
            kept.append((n, row))
        elif _length(row) == width and any(map(cells.marks, row[1:])):
            if row[0].startswith("#") and not row[0].startswith("# "):
                kept.append((n, row))
            elif n > plain[0][0] or all(map(cells.marks, row[1:width])):
                _warn_skipped(n)
    return kept


def _headers(above: list[Row], marked: set[int], width: int) -> dict[int, list[Any]]:
    """The last comment that names the columns, by its row number, if there is one."""
    for n, row in reversed(above):
        if n in marked and (names := _commented_header(n, row, width)):
            return {n: names}
    return {}


def _commented_header(number: int, row: list[Any], width: int) -> list[Any] | None:
    """The names in a comment, as NumPy writes them, unless it reads as a sentence."""
    if row[0] == "#" and _length(row) == width > 1:  # The mark heads a column of row numbers.
        return row
    names = [row[0].lstrip("#/ "), *row[1 : _length(row)]]
    names = names if names[0] else names[1:]
    if len(names) != width or width == 1 or any(map(cells.is_data, names)):
        return None
    if len(str(names[0]).split()) > 2 or any(_PROSE.match(str(name)) for name in names[1:]):
        _warn_skipped(number)
        return None
    return names


def _warn_skipped(number: int) -> None:
    logging.getLogger("pyomo_chance").warning(
        "Row %d was skipped as a comment, though it fills all columns. If it counts, delete its mark.", number
    )


def is_units(row: list[Any], numeric: Any) -> bool:
    """Whether the columns of numbers have only units here, such as MW, EUR/t or anything in brackets."""
    own = [cell for cell, counts in zip(row, numeric, strict=True) if counts and not cells.is_missing(cell)]
    return bool(own) and all(not cells.marks(c) and not cells.is_data(c) and _UNITS.fullmatch(c) for c in own)
