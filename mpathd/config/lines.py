"""The lines of a table's text, and their cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence

# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z][A-Z/0]{2,9}[!?]).*")
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_OR_COMMENT = re.compile(f"({_QUOTED.pattern})|{COMMENT.pattern}")
_EMPTY = re.compile(r"""[\s,;|"':-]*+|```\w*\s*""")  # also Markdown's rules and fences
_MOST_LINES = 600_000  # with blank ones and comments
LONGEST_LINE = 100_000

Line = tuple[int, str]


class BadLine(Exception):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


class NoTable(BadLine):
    """The text does not look like this kind of table at all."""


def plain_form(text: str) -> str:
    """Without full-width digits and special spaces. A superscript must not become a digit."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", re.sub("[²³¹⁰⁴-⁹]+", r"^\g<0>", text))


def lines_of(text: str) -> Iterator[Line]:
    """Each line that holds something, with its number."""
    for number, line in enumerate(io.StringIO(text), 1):
        if number > _MOST_LINES:
            raise BadLine(number, f"is past the limit of {_MOST_LINES:,} lines")
        if len(line) > LONGEST_LINE:
            raise BadLine(number, f"is longer than {LONGEST_LINE:,} characters")
        if "#" in line:
            line = _QUOTED_OR_COMMENT.sub(r"\1", line)
        if not _EMPTY.fullmatch(line := plain_form(line)):
            yield number, line


def records_of(lines: Sequence[Line], separator: str) -> Iterator[tuple[int, list[str]]]:
    """A row spans lines if a cell in quotes does."""
    texts = [" ".join(line.split()) + "\n" if separator == " " else line for _, line in lines]
    reader, at = csv.reader(texts, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > at + 1:
                next(csv.reader(texts[at : reader.line_num], reader.dialect, strict=True))
            yield lines[at][0], [cell.strip().strip("'") for cell in cells]
            at = reader.line_num
    except csv.Error:
        raise BadLine(lines[at][0], "opens a quote that is not closed") from None


def cells_of(line: Line, separator: str) -> list[str]:
    cells = next(records_of([line], separator))[1]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def separator_of(line: str) -> str:
    bare = _QUOTED.sub("", line).rstrip()
    return next((mark for mark in "\t;|," if mark in bare), " ")
