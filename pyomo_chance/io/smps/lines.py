"""An SMPS file as numbered lines of fields."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...core import ModelError

_FIXED_COLUMNS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_INFINITE = 1e30
"""By the format's convention, a number of this size stands for infinity."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\x00"))


@dataclass(frozen=True)
class Line:
    """`section` is the keyword that the line stands under, and `heading` the words after it."""

    path: Path
    number: int
    fields: list[str]
    section: str
    heading: list[str]
    is_heading: bool = False

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.path}, line {self.number}: {message}")

    def value(self, index: int, finite: bool = True) -> float:
        text = self.fields[index].replace("\u2212", "-")
        if not _NUMBER.fullmatch(text):
            raise self.error(
                f"expected a number, but found '{self.fields[index]}'. Write numbers as in -1.5 or 2e3."
            )
        number = float(text.lower().replace("d", "e"))
        if finite and not abs(number) < _INFINITE:
            raise self.error(
                f"'{text}' is infinite, which only a bound or a right-hand side in the core file may be."
            )
        return number if abs(number) < _INFINITE else math.copysign(math.inf, number)

    def with_period(self, start: int, periods: list[str]) -> "Line":
        """The line with the words of a period's name, if they begin at `start`, as one field."""
        for words in sorted((period.upper().split() for period in periods), key=len, reverse=True):
            end = start + len(words)
            if len(words) > 1 and [field.upper() for field in self.fields[start:end]] == words:
                return replace(self, fields=[*self.fields[:start], " ".join(words), *self.fields[end:]])
        return self

    def expect(self, counts: tuple[int, ...], layout: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(
                f"expected '{layout}' under {self.section}, but found '{' '.join(self.fields)}'."
            )


def read_text(path: Path) -> str:
    """Comments come in any code page, so bytes that are not UTF-8 are read as Latin-1."""
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"Cannot read {path}: {error}. Check the path.") from None
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-16", "replace").translate(_INVISIBLE)
    lines = []
    for line in data.splitlines():
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("latin-1"))
    return "\n".join(lines).translate(_INVISIBLE)


def read_lines(path: Path, sections: tuple[str, ...], fixed: bool) -> Iterator[Line]:
    """The headings and data lines up to ENDATA. `fixed` fields go by column, and may hold spaces."""
    section, heading, number = "", [], 0
    for number, text in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), 1):
        words = text.split()
        if not words or text.startswith("*") or words[0] == "*":
            continue
        keyword = words[0].upper()
        if keyword == "ENDATA":
            return
        # A data line need not be indented, and its first name may well be RHS.
        if keyword in sections and (
            len(words) == 1
            or (not text[0].isspace() and (len(words) < 3 or keyword not in ("RHS", "RANGES", "BOUNDS")))
            or not section
        ):
            section, heading = keyword, [word.upper() for word in words[1:]]
            yield Line(path, number, words[1:], section, heading, is_heading=True)
            continue
        fields = [f for f in (text[a:b].strip() for a, b in _FIXED_COLUMNS) if f] if fixed else words
        line = Line(path, number, fields, section, heading)
        if not section or (len(words) == 1 and not text[0].isspace() and section != "OBJSENSE"):
            raise line.error(
                f"'{words[0]}' is not a section that can be read here. Expected one of {', '.join(sections)}."
            )
        yield line
    cause = "ends without ENDATA. It may have been cut short" if section else "is empty. Check the path"
    raise ModelError(f"{path}, line {number}: the file {cause}.")
