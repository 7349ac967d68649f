"""Recognising the rows that hold no data: empty rows, comments and rows of units."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .cells import Row, clean_cell, has_number, is_missing, is_number, looks_like_data

logger = logging.getLogger("pyomo_chance")

# The start of a comment or of a Markdown code fence. A spreadsheet's error, such as #N/A, is not a comment.
COMMENT_PATTERN = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```")

# A cell that starts with one of these words continues a sentence, and does not name a column.
PROSE_PATTERN = re.compile(r"(in|per|of|from|by|for|as|at|on|with|and|the|one|all) ")

# The pattern of a single unit: a physical symbol, a currency, a unit of time or of trade, or a word.
SINGLE_UNIT = (
    r"[kKMGT]?(?:Wh?|WH|Wp|VAr?|var|J|t|T|Hz|Pa)|k?[VAN]"
    r"|[kmµ]?g|[kcmhd]?m\^?[23²³]?|[mhM]?[lL]|[°º][CF]?|K|%|p\.?u\.?"
    r"|[kM]?(?:EUR|USD|GBP|CHF|[$€£¥])"
    r"|m?s|min|h|d|a|ha|bar|bbl|gal|lbs?|ft|mi|[cm]fs|mph|ppm|MMBtu|MWmed|MWe"
    r"|(?i:(?:unit|piece|item|ton|tonne|second|minute|hour|day|week|month|year|euro|dollar|lit(?:re|er))s?"
    r"|[kmg]wh?|pcs|percent|ct|yr|hr|degc)"
)

# A cell in a row of units: anything in brackets, or a product or quotient of units such as "in 1000 EUR/t".
UNIT_PATTERN = re.compile(
    rf"\[.*\]|\(.*\)|(?:in )?(?:1000 )?(?:{SINGLE_UNIT})(?:(?: ?[/*·] ?| per )(?:{SINGLE_UNIT}))*"
)


def clean_rows(raw_rows: list[Row]) -> list[Row]:
    """Clean all cells, drop empty rows and comments, and pad the other rows with None to one length."""
    rows = []
    for raw_row in raw_rows:
        cells = [clean_cell(cell) for cell in raw_row.cells]
        if any(cell is not None for cell in cells):
            rows.append(Row(raw_row.number, cells))
    rows = _without_comments(rows)

    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.number, row.cells + [None] * (width - len(row.cells))) for row in rows]


def are_units(cells: Iterable[Any]) -> bool:
    """Whether some cells have units such as MW or EUR/t, and the others are missing."""
    present_cells = [cell for cell in cells if not is_missing(cell)]
    return bool(present_cells) and all(map(_is_unit, present_cells))


def _is_unit(cell: Any) -> bool:
    return not is_number(cell) and not looks_like_data(cell) and bool(UNIT_PATTERN.fullmatch(cell))


def _filled_width(row: Row) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max(column for column, cell in enumerate(row.cells) if cell is not None) + 1


def _has_comment_mark(row: Row) -> bool:
    return isinstance(row.cells[0], str) and bool(COMMENT_PATTERN.match(row.cells[0]))


def _without_comments(rows: list[Row]) -> list[Row]:
    """Drop the comments among some rows, none of which is empty.

    A comment may contain delimiters, and so have several cells. But not each row with a comment mark is a
    comment: the header, or a scenario with a label such as "#1", may start with one too. These are told
    from comments by being as wide as the table.
    """
    marked_numbers = {row.number for row in rows if _has_comment_mark(row)}
    if not marked_numbers:
        return rows
    data_rows = [row for row in rows if row.number not in marked_numbers and has_number(row.cells)]
    if not data_rows:  # Each scenario has a label such as "#1".
        return [row for row in rows if row.number not in marked_numbers or _filled_width(row) > 1]

    width, _ = Counter(_filled_width(row) for row in data_rows[-50:]).most_common(1)[0]
    first_data_number = data_rows[0].number
    header = _header_among_comments([row for row in rows if row.number < first_data_number], width)

    kept_rows = []
    for row in rows:
        if header is not None and row.number == header.number:
            kept_rows.append(header)
        elif row.number not in marked_numbers:
            kept_rows.append(row)
        elif _filled_width(row) == width and has_number(row.cells[1:]):
            first_cell = row.cells[0]
            if first_cell.startswith("#") and not first_cell.startswith("# "):  # It is a label.
                kept_rows.append(row)
            elif row.number > first_data_number or all(map(is_number, row.cells[1:width])):
                _warn_of_skipped_row(row)
    return kept_rows


def _header_among_comments(rows_above_data: list[Row], width: int) -> Row | None:
    """Return the last comment that names the columns, unless there is an ordinary header."""
    for row in rows_above_data:
        if not _has_comment_mark(row) and _filled_width(row) == width and not are_units(row.cells):
            return None

    for row in reversed(rows_above_data):
        if _has_comment_mark(row):
            names = _names_in_comment(row, width)
            if names is not None:
                return Row(row.number, names)
    return None


def _names_in_comment(row: Row, width: int) -> list[Any] | None:
    """Return the columns' names if a comment has one for each, as NumPy writes them, and is no sentence."""
    if width == 1:
        return None
    if row.cells[0] == "#" and _filled_width(row) == width:  # The mark heads a column of row numbers.
        return row.cells

    names = row.cells[1 : _filled_width(row)]
    first_name = row.cells[0].lstrip("#/ ")
    if first_name:
        names = [first_name, *names]
    if len(names) != width or any(map(looks_like_data, names)):
        return None

    is_sentence = len(str(names[0]).split()) > 2 or any(PROSE_PATTERN.match(str(name)) for name in names[1:])
    if is_sentence:
        _warn_of_skipped_row(row)
        return None
    return names


def _warn_of_skipped_row(row: Row) -> None:
    logger.warning(
        "Row %d was skipped as a comment, though it fills all columns. If it belongs to the table, delete "
        "its comment mark.",
        row.number,
    )
