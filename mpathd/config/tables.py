"""Lines, cells and numbers of a table, however a spreadsheet or a script saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal

from mpathd.config.errors import shown

MAX_ROWS = 200_000
MOST_TITLES = 20
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z][A-Z/0]{2,9}[!?]).*")
DATA = re.compile(r"""[\s"';,|]*[+-]?[.,]?[0-9]""")
_MOST_LINES = 3 * MAX_ROWS  # with blank ones and comments
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(?![0-9])")

Row = tuple[int, list[str]]  # the line's number, and its cells


class BadLine(Exception):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(problem)
        self.number = number


def lines_of(
    text: str, is_header: Callable[[str], bool], longest: int = 2000
) -> Iterator[tuple[int, str]]:
    """Each line that holds something, with its number."""
    for number, line in enumerate(io.StringIO(text), 1):
        if number > _MOST_LINES:
            raise BadLine(number, f"is past the limit of {MAX_ROWS:,} rows")
        if len(line) > longest:
            raise BadLine(number, f"is longer than {longest:,} characters")
        line = unicodedata.normalize("NFKC", line)
        # NumPy writes a header as a comment.
        if number <= MOST_TITLES and line.startswith("#") and is_header(line[1:].strip()):
            line = line[1:].strip()
        if (line := COMMENT.sub("", line).rstrip()).strip(" \t,;|\"'"):
            yield number, line


def separator_of(line: str) -> str:
    return next((mark for mark in "\t;|," if mark in line), " ")


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit stays with its number, or with its column's name.
        gap = r"\s++(?=[0-9.+-])" if DATA.match(line) else r"\s++(?![(\[])"
        return re.split(gap, line.strip())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def heading(cell: str, roles: dict[str, str]) -> tuple[str, str]:
    """The role and any unit of "time", "rate_mbps" or "Delay (ms)". `roles` has their patterns."""
    for role, names in roles.items():
        if found := re.fullmatch(rf"(?i)(?:{names})(?:[\s_\-/(\[]+(?:in )?(.*?)[)\]]?)?", cell):
            return role, found[1] or ""
    return "", ""


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether some comma cannot be one that groups digits."""
    return any("," in cell and not _GROUPED.match(cell) for cell in cells)


def quantity(
    cell: str, what: str, scale: Decimal, parse: Callable[[str], Decimal], decimal_commas: bool
) -> Decimal:
    """A bare number times `scale`, or what `parse` makes of one with a unit."""
    if not cell:
        raise ValueError(f"the {what} is missing")
    if "," in cell and not decimal_commas:
        raise ValueError(f"{shown(cell)} can be read in two ways; write it without the comma")
    text = cell.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        return parse(text)
    if (number := Decimal(text)) < 0:
        raise ValueError(f"the {what} {shown(cell)} is negative")
    return number * scale
