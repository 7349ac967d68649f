"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from typing import Any

from ...core import ModelError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", ".", "\u2013", "\u2014"}
_GAPS = "[ '\u00a0\u202f\u2009\u2019]"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPOILED = re.compile(r"(?i)^[+-]?inf(inity)?$|^#[a-z/0]+[!?]$|(?<![\w.])\d+[.,]\d")
_MONEY = re.compile(r"[$\u20ac\u00a3\u00a5]|\b(?:EUR|USD|GBP|CHF)\b")
_SHAPES = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GAPS})\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"""\d{1,4} [-/.]\s? \d{1,2} [-/.]\s? \d{1,4}  # 2024-03-01, 1.3.24
    | \d{1,2} : \d\d | \d{1,2} / \d{4}
    | \d{4} [-/\ ]? ([QWM-]\d | [A-Za-z]{3})  # 2024-03, 2024 Q1, 2024-Mar
    | \d{1,2} [-/.\ ]+ [A-Za-z]{3,9} \.? [-/\ ] \d  # 1 March 2024""",
    re.VERBOSE,
)


def cleaned(cell: Any) -> Any:
    """A number, a text without its padding, or None for an empty cell."""
    if isinstance(cell, (int, float)) and not isinstance(cell, bool):
        return None if math.isnan(cell) else cell
    text = "" if cell is None else str(cell).strip().strip("\ufeff\u200b").strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return text or None


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _MISSING)


def _bare(text: str) -> tuple[str, float]:
    """Without sign conventions, currency and percent, and the factor that stands for them."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    text, factor = _MONEY.sub("", text.replace("\u2212", "-").replace("\u2013", "-")).strip().lstrip("'"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1].strip(), -1.0
    if text.endswith("%"):
        text, factor = text[:-1].strip(), 100 * factor
    if text.endswith("-"):
        text, factor = text[:-1], -factor
    return re.sub(r"^([+-])\s+", r"\1", text), factor


def marks(cell: Any) -> str:
    """The decimal marks with which a cell is a number."""
    if not isinstance(cell, str):
        return "" if cell is None else ".,"
    text = _bare(cell)[0]
    return "".join(mark for mark, shape in _SHAPES.items() if shape.fullmatch(text))


def number(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    text, divisor = _bare(cell)
    if not _SHAPES[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(decimal, ".")
    return float(digits) / divisor


def is_data(cell: Any) -> bool:
    """Whether a cell is a fractional number or a failed attempt at a number, and so hardly a name."""
    return bool(_SPOILED.search(str(cell))) and not is_date(cell)


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_DATE.match(cell))


def has_unit(cell: Any) -> bool:
    """Whether a text is a number with something after it, as in '5 MW'."""
    return isinstance(cell, str) and bool(re.match(r"[<>~]?\s*[+-]?[.,]?\d", cell)) and not is_date(cell)


def decimal_mark(cells: Iterable[tuple[str, Any]], points_are_plain: bool) -> str:
    """From cells with their places. `points_are_plain` if nothing suggests that 1.234 means 1234."""
    doubt = None
    for place, cell in cells:
        possible = marks(cell)
        if len(possible) == 1:
            return possible
        if (
            doubt is None
            and possible
            and isinstance(cell, str)
            and ("," in cell or ("." in cell and not points_are_plain))
        ):
            doubt = place, cell
    if doubt is not None:
        raise ModelError(
            f"{doubt[1]!r} in {doubt[0]} may have a decimal mark or a thousands separator, and no other "
            "number shows which. Pass decimal='.' or decimal=','."
        )
    return "."
