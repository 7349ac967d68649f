"""Splitting any of the three SMPS files into numbered lines of fields."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...core import ModelError

# The start and the end of each of the six fields in the fixed format, as character positions from 0.
FIXED_FIELD_SPANS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))

# By the format's convention, a number of at least this size stands for infinity.
MPS_INFINITY = 1e30

# A number, whose exponent may be marked by D as in Fortran, or the word for infinity.
NUMBER_PATTERN = re.compile(
    r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII
)

# A table for `str.translate` that deletes byte-order marks, zero-width spaces, Ctrl-Z and NUL.
DELETE_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a\x00")


@dataclass(frozen=True)
class Line:
    """One line of an SMPS file.

    Attributes:
        path: The file.
        number: The line's number, from 1.
        fields: Its names and numbers. In a heading, they are the words after the keyword.
        section: The keyword of its section, such as "ROWS".
        heading: The words after that keyword in the section's heading, in upper case.
        is_heading: Whether this line is that heading.
    """

    path: Path
    number: int
    fields: list[str]
    section: str
    heading: list[str]
    is_heading: bool = False

    @property
    def text(self) -> str:
        """The fields as one string, for messages."""
        return " ".join(self.fields)

    def error(self, message: str) -> ModelError:
        """Return an error whose message starts with this line's file and number."""
        return ModelError(f"{self.path}, line {self.number}: {message}")

    def layout_error(self, layout: str) -> ModelError:
        """Return the error for a line that lacks the fields described by `layout`, or has others."""
        return self.error(f"expected '{layout}' under {self.section}, but found '{self.text}'.")

    def require_num_fields(self, counts: tuple[int, ...], layout: str) -> None:
        """Raise a ModelError that shows the expected `layout`, unless the number of fields is in `counts`."""
        if len(self.fields) not in counts:
            raise self.layout_error(layout)

    def value(self, index: int, allow_infinite: bool = False) -> float:
        """Return a field as a number."""
        text = self.fields[index].replace("\N{MINUS SIGN}", "-")
        if not NUMBER_PATTERN.fullmatch(text):
            raise self.error(
                f"expected a number, but found '{self.fields[index]}'. Write numbers as in -1.5 or 2e3."
            )
        number = float(text.lower().replace("d", "e"))
        if abs(number) < MPS_INFINITY:
            return number
        if not allow_infinite:
            raise self.error(
                f"'{text}' is infinite, which only a bound or a right-hand side in the core file may be."
            )
        return math.copysign(math.inf, number)

    def unquoted_keyword(self, index: int) -> str:
        """Return a field in upper case, without the straight or curly quotes around 'MARKER' or 'ROOT'."""
        return self.fields[index].strip("'\"\u2018\u2019").upper()

    def with_period_joined(self, start: int, periods: list[str]) -> "Line":
        """Return the line with the words of a period's name as one field, if they begin at field `start`."""
        words_of_periods = [period.upper().split() for period in periods]
        # The longest name is tried first, as it may begin with a shorter one.
        for words in sorted(words_of_periods, key=len, reverse=True):
            end = start + len(words)
            if len(words) > 1 and [field.upper() for field in self.fields[start:end]] == words:
                return replace(self, fields=[*self.fields[:start], " ".join(words), *self.fields[end:]])
        return self


def read_text(path: Path) -> str:
    """Return the text of a file, which may be compressed with gzip.

    Comments come in any code page, so a line that is not UTF-8 is read as Latin-1, which accepts all bytes.
    """
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"Cannot read {path}: {error}. Check the path.") from None

    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").translate(DELETE_INVISIBLE)
    lines = []
    for line in data.splitlines():
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("latin-1"))
    return "\n".join(lines).translate(DELETE_INVISIBLE)


def read_lines(path: Path, sections: tuple[str, ...], fixed_format: bool) -> Iterator[Line]:
    """Yield the headings and the data lines of a file up to ENDATA, without comments and empty lines.

    Args:
        path: The file.
        sections: The keywords of the sections that it may have.
        fixed_format: Whether the fields stand at fixed positions, and so may contain spaces. Otherwise
            whitespace separates them.
    """
    section = ""
    heading: list[str] = []
    number = 0
    for number, text in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), start=1):
        words = text.split()
        if not words or text.startswith("*") or words[0] == "*":
            continue
        keyword = words[0].upper()
        if keyword == "ENDATA":
            return

        is_indented = text[0].isspace()
        if keyword in sections and (not section or _is_heading(words, is_indented)):
            section = keyword
            heading = [word.upper() for word in words[1:]]
            yield Line(path, number, words[1:], section, heading, is_heading=True)
            continue

        fields = _fixed_format_fields(text) if fixed_format else words
        line = Line(path, number, fields, section, heading)
        is_unknown_heading = len(words) == 1 and not is_indented and section != "OBJSENSE"
        if not section or is_unknown_heading:
            raise line.error(
                f"'{words[0]}' is not a section that can be read here. Expected one of {', '.join(sections)}."
            )
        yield line

    if not section:
        raise ModelError(f"{path}, line {number}: the file is empty. Check the path.")
    raise ModelError(f"{path}, line {number}: the file ends without ENDATA. It may have been cut short.")


def _is_heading(words: list[str], is_indented: bool) -> bool:
    """Whether a line that starts with a section's keyword is a heading, and not data."""
    if len(words) == 1:
        return True
    if is_indented:
        return False
    # A data line need not be indented, and the name of its set may well be RHS, RANGES or BOUNDS.
    return len(words) < 3 or words[0].upper() not in ("RHS", "RANGES", "BOUNDS")


def _fixed_format_fields(text: str) -> list[str]:
    """Return the fields of a line in the fixed format that are not empty."""
    fields = [text[start:end].strip() for start, end in FIXED_FIELD_SPANS]
    return [field for field in fields if field]
