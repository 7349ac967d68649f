"""Finding the table in a grid of cells: its header, its columns of numbers, and its labels."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core import ModelError, tolerances as tol
from . import cells
from .remarks import Row, is_units

LABEL_NAMES = re.compile(
    r"(scenario|sample|row|case|draw)?[ _-]?(id|name|no\.?|nr\.?|number|index|#)?"
    r"|date|time|datetime|timestamp|unnamed: 0",
    re.IGNORECASE,
)
_REMARKS = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where the table is.

    Attributes:
        names: Of all columns; None without a header.
        first: The number of the first row of scenarios.
    """

    names: list[Any] | None
    first: int
    numbers: list[int]
    labels: list[int]
    decimal: str

    def place(self, row: int, column: int) -> str:
        name = None if self.names is None else self.names[column]
        return f"row {row}, column {column + 1}" + ("" if name is None else f" ({name!r})")

    def frame(self, values: Any, labels: list[Any]) -> Any:
        """`labels` has a list for each column of labels."""
        names = self.names or [None] * (1 + max(self.numbers + self.labels))
        index = pd.MultiIndex.from_arrays(labels, names=[names[j] for j in self.labels]) if labels else None
        table = pd.DataFrame(
            values, index.get_level_values(0) if len(labels) == 1 and index is not None else index, copy=False
        )
        table.attrs["positional"] = self.names is None
        if self.names is not None:
            table.columns = pd.Index([names[j] for j in self.numbers], dtype=object, tupleize_cols=False)
        return table


class _Kinds:
    """What each cell is, and which columns hold numbers, going by the rows after any titles."""

    def __init__(self, rows: list[Row]) -> None:
        self.number: Any = np.array([[bool(cells.marks(c)) for c in row] for _, row in rows], dtype=bool)
        if not self.number.any():
            raise ModelError(
                "there are no numbers. It needs one row of numbers per scenario; check delimiter= too."
            )
        self.filled = np.array([[cell is not None for cell in row] for _, row in rows])
        self.text = ~self.number & np.array([[not cells.is_missing(cell) for cell in row] for _, row in rows])
        late = np.flatnonzero(self.number.any(axis=1))
        late = late[min(len(late) // 2, 5) :]
        mostly = self.number[late].sum(axis=0) >= np.maximum(self.text[late].sum(axis=0), 1)
        self.numeric = mostly if mostly.any() else self.number.any(axis=0)


def find_layout(
    rows: list[Row], header: bool | int | None, decimal: str | None, points_are_plain: bool
) -> Layout:
    if not isinstance(header, (bool, type(None))):
        rows, header = [(n, row) for n, row in rows if n > header], True
    kinds = _Kinds(rows)
    top, body = _header_and_body(rows, kinds, header)
    if top is not None and body < len(rows) and is_units(rows[body][1], kinds.numeric):
        body += 1
    if body >= len(rows):
        raise ModelError("there is a header, but no scenario below it.")
    names = None if top is None else [_name(cell) for cell in rows[top][1]]
    numbers, labels = _columns(rows, kinds, names, body)
    places = ((f"row {n}, column {j + 1}", row[j]) for n, row in rows[body:] for j in numbers)
    return Layout(
        names, rows[body][0], numbers, labels, decimal or cells.decimal_mark(places, points_are_plain)
    )


def _header_and_body(rows: list[Row], kinds: _Kinds, header: bool | None) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first scenario."""
    numbers, texts, filled = (kind[:, kinds.numeric] for kind in (kinds.number, kinds.text, kinds.filled))
    plain = numbers.any(axis=1) & ~texts.any(axis=1)
    start = int(plain.argmax()) if plain.any() else len(rows)
    worded = [i for i in range(start) if filled[i].all() and texts[i].any()]
    columns = () if header else np.flatnonzero(kinds.numeric)
    spoiled = {i: sum(cells.is_data(rows[i][1][j]) for j in columns) for i in worded}
    named = [i for i in worded if 2 * (texts[i].sum() - spoiled[i]) > len(texts[i])]
    named = named or [i for i in worded[:1] if not spoiled[i]]
    if not named and worded:
        start = worded[0]  # That row is a scenario with a bad cell.
    if not named and start and header is not False:  # A header may have an empty cell.
        named = [start - 1] if kinds.filled[start - 1].sum() > 1 and not kinds.number[start - 1].any() else []
    if named:
        top = _only_header([rows[i] for i in named], header, kinds.numeric)
        return named[top], named[top] + 1
    if start < len(rows) and (header or (header is None and _names_columns(rows[start:], kinds.numeric))):
        return start, start + 1
    # A row with a number that is too wide for a title is a scenario with a bad cell.
    return None, next((i for i in range(start) if numbers[i].any() and kinds.filled[i].sum() > 2), start)


def _only_header(named: list[Row], header: bool | None, numeric: Any) -> int:
    """Which of the rows of text above the numbers names the columns. Those before it are titles."""
    if header is False:
        raise ModelError(
            f"row {named[-1][0]} holds text where numbers belong, yet header=False. Leave header= out."
        )
    if len(named) == 1:
        return 0
    (above, words), (line, last) = named[-2:]
    if above + 1 < line or (not any(words[1:]) and len(str(words[0]).split()) > 2):
        return len(named) - 1
    if is_units(last, numeric):
        return _only_header(named[:-1], header, numeric)
    if header is None:
        raise ModelError(
            f"rows {above} and {line} could both name the columns. Delete one, or pass header={line - 1} for "
            "the second."
        )
    return 0


def _columns(
    rows: list[Row], kinds: _Kinds, names: list[Any] | None, body: int
) -> tuple[list[int], list[int]]:
    """Those of numbers, and those of labels. An empty one, or one of numbers with units, is no label."""
    kept = body + np.flatnonzero(kinds.number[body:].any(axis=1))
    labels = [j for j in np.flatnonzero(~kinds.numeric).tolist() if kinds.text[kept, j].any()]
    units = [j for j in labels if all(cells.has_unit(rows[i][1][j]) for i in kept[:20])]
    units = [j for j in units if names is None or not LABEL_NAMES.fullmatch(str(names[j]))]
    named = [j for j, n in enumerate(names or ()) if n is not None and not _REMARKS.fullmatch(str(n))]
    numbers = {*np.flatnonzero(kinds.numeric).tolist(), *units, *(j for j in named if j not in labels)}
    return sorted(numbers), [j for j in labels if j not in units]


def _name(cell: Any) -> Any:
    """Whole numbers become ints, as the indices of a model are."""
    if isinstance(cell, str):
        return int(cell) if re.fullmatch(r"0|-?[1-9]\d*", cell) else " ".join(cell.split())
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _names_columns(rows: list[Row], numeric: Any) -> bool:
    """Whether a first row of numbers is a header. That is never guessed from the numbers alone."""
    line, row = rows[0]
    for j in np.flatnonzero(~numeric) if len(rows) > 1 else ():
        below = rows[1][1][j]
        if below is not None and (row[j] is None or LABEL_NAMES.fullmatch(str(row[j]))):
            return True
        if below is not None:
            return cells.is_date(below) and not cells.is_date(row[j])
    own = [row[j] for j in np.flatnonzero(numeric)]
    if own[0] is None and len(own) > 1 and None not in own[1:]:
        own = own[1:]
    steps = _steps(own)
    whole = all(isinstance(_name(c), int) for c in own) and len(set(map(_name, own))) == len(own)
    even = len(own) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], tol.RELATIVE, atol=0)
    # Even steps do not set a row apart if all rows below have them too.
    below = (_steps([other[j] for j in np.flatnonzero(numeric)]) for _, other in rows[1:])
    if even and len(rows) > 1:
        even = not all(len(s) == len(steps) and np.allclose(s, steps, tol.RELATIVE, atol=0) for s in below)
    if whole or even:
        raise ModelError(
            f"row {line} ({', '.join(map(str, own[:4]))}{', ...' * (len(own) > 4)}) could be a header "
            "of numbers or the first scenario. Pass header=True or header=False."
        )
    return False


def _steps(row: list[Any]) -> Any:
    return np.diff(np.array([cells.number(c, (cells.marks(c) or ".")[0]) for c in row], dtype=float))


def parsed(rows: list[Row], layout: Layout) -> Any:
    body = [(n, row) for n, row in rows if n >= layout.first]
    while len(body) > 1 and len(body[-1][1]) > 1 and _is_footnote(body[-1][1], body[0][1]):
        body.pop()
    gaps = sorted(set(range(layout.first - 1, body[-1][0])) - {n for n, _ in rows} - {0})
    if len(body[0][1]) == 1 and 0 < len(gaps) < len(body):
        logging.getLogger("pyomo_chance").warning(
            "Row %d of the only column is empty, and was skipped.", gaps[0]
        )
    values = np.array([_column(body, j, layout) for j in layout.numbers], dtype=float).T
    return layout.frame(values, [[row[j] for _, row in body] for j in layout.labels])


def _column(body: list[Row], column: int, layout: Layout) -> list[float]:
    values, styles = [], set[bool]()
    for line, row in body:
        cell = row[column]
        value = None if cells.is_missing(cell) else cells.number(cell, layout.decimal)
        if value is None:
            cause = "is empty" if cells.is_missing(cell) else f"holds {cell!r}, which is not a number"
            cause += f" with the decimal mark {layout.decimal!r}" * bool(cells.marks(cell))
            if len(layout.numbers) > 1 and not any(map(cells.marks, row)):
                cause += ", and the row has no number at all"
            raise ModelError(f"{layout.place(line, column)} {cause}. Put a number there, or delete the row.")
        if value:
            styles.add(isinstance(cell, str) and "%" in cell)
        if len(styles) > 1:
            raise ModelError(
                f"{layout.place(line, column)} holds {cell!r}, in a column that mixes percentages with "
                "plain numbers. Write them all one way."
            )
        values.append(value)
    return values


def _is_footnote(row: list[Any], usual: list[Any]) -> bool:
    """One text in the first column, where a scenario would have a number, a date or a one-word name."""
    alone = isinstance(row[0], str) and all(cell is None for cell in row[1:]) and not cells.marks(row[0])
    return alone and not cells.is_date(row[0]) and row[0].count(" ") > str(usual[0]).count(" ")
