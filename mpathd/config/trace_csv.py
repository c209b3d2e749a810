"""A trace as a table of time, rate and optional delay, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.units import MAX_TIME, UnitError, parse_rate, parse_time

MAX_ROWS = 200_000
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z][A-Z/0]{2,9}[!?]).*")
_MOST_TITLES = 20
_MOST_LINES = 3 * MAX_ROWS  # with blank ones and comments
_LONGEST_LINE = 2000
_SHORTEST_STEP = 1e-6
_MOST_RATE = 1e11  # a column of bit/s that is taken for Mbit/s goes past it
_MOST_DELAY = 10.0
_UNITS = {"time": "s", "rate": "Mbit/s", "delay": "ms"}
_NAMES = {
    "time": "timestamp|time|t",
    "rate": "bitrate|rate|bandwidth|bw|capacity|throughput",
    "delay": "delay|latency|owd",
}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_DATA = re.compile(r"""[\s"';,|]*[+-]?[.,]?[0-9]""")
_GROUPED = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(?![0-9])")

Step = tuple[float, float, float]  # its end, rate and delay
Row = tuple[int, list[str]]  # the line's number, and its cells


class BadLine(Exception):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(problem)
        self.number = number


class _Column(NamedTuple):
    role: str
    place: int
    scale: Decimal  # of a number without a unit


def csv_steps(text: str) -> list[Step]:
    """A row holds until the next, and the last as long as the one before it."""
    header, rows = _table(text)
    columns = _named_columns(*header) if header else _plain_columns(*rows[0])
    width = len((header or rows[0])[1])
    cells = (cell for _, row in rows for cell in row)
    decimal_commas = any("," in cell and not _GROUPED.match(cell) for cell in cells)
    times: list[Decimal] = []
    levels = []
    for number, row in rows:
        try:
            if len(row) > width:
                raise ValueError(f"has {len(row)} values, and the first row {width}")
            time, rate, *delay = (_value(row, column, decimal_commas) for column in columns)
            _check(time, times, float(rate), float(sum(delay)))
        except ValueError as error:
            raise BadLine(number, str(error)) from None
        times.append(time)
        levels.append((float(rate), float(sum(delay))))
    times.append(2 * times[-1] - times[-2] if len(times) > 1 else times[0] + 1)
    return [(float(end - times[0]), *level) for end, level in zip(times[1:], levels, strict=True)]


def _check(time: Decimal, earlier: list[Decimal], rate: float, delay: float) -> None:
    if earlier and float(time - earlier[-1]) < _SHORTEST_STEP:
        raise ValueError(f"the time {float(time):g} s is not after {float(earlier[-1]):g} s")
    if earlier and time - earlier[0] > MAX_TIME:
        raise ValueError("the time is over a year after the first")
    if rate > _MOST_RATE:
        raise ValueError('the rate is over 100Gbit; name its unit in a header, as in "rate_bps"')
    if delay > _MOST_DELAY:
        raise ValueError("the delay is over 10 s")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(text), 1):
        if number > _MOST_LINES:
            raise BadLine(number, f"is past the limit of {MAX_ROWS:,} rows")
        if len(line) > _LONGEST_LINE:
            raise BadLine(number, f"is longer than {_LONGEST_LINE:,} characters")
        line = unicodedata.normalize("NFKC", line)
        # NumPy writes a header as a comment.
        if number <= _MOST_TITLES and line.startswith("#") and _is_header(line[1:].strip()):
            line = line[1:].strip()
        if (line := COMMENT.sub("", line).rstrip()).strip(" \t,;|\"'"):
            yield number, line


def _table(text: str) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows. Titles above the header are passed over."""
    lines = list(islice(_lines(text), _MOST_TITLES + MAX_ROWS + 1))
    heads = [line for _, line in lines[: _MOST_TITLES + 1]]
    first = next((n for n, line in enumerate(heads) if _DATA.match(line)), len(heads))
    header = max((n for n, line in enumerate(heads[:first]) if _is_header(line)), default=None)
    if header is not None:
        first = header + 1
    elif first and not heads[first - 1].lower().startswith("sep="):
        raise BadLine(
            lines[0][0],
            f"{shown(heads[0])} is neither numbers nor a header that names `time` and `rate`",
        )
    if first >= len(lines):
        raise BadLine(lines[-1][0] if lines else 1, "the trace has no rows")
    if len(lines) - first > MAX_ROWS:
        raise BadLine(lines[first + MAX_ROWS][0], f"is past the limit of {MAX_ROWS:,} rows")
    sample = lines[first if header is None else header][1]
    rows = [(number, _cells(line, _separator(sample))) for number, line in lines[first:]]
    if header is None:
        return None, rows
    return (lines[header][0], _cells(sample, _separator(sample))), rows


def _separator(line: str) -> str:
    return next((mark for mark in "\t;|," if mark in line), " ")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit stays with its number, or with its column's name.
        gap = r"\s++(?=[0-9.+-])" if _DATA.match(line) else r"\s++(?![(\[])"
        return re.split(gap, line.strip())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _heading(cell: str) -> tuple[str, str]:
    """The role and the unit of "time", "rate_mbps" or "Delay (ms)". Other columns have no role."""
    for role, names in _NAMES.items():
        if found := re.fullmatch(rf"(?i)(?:{names})(?:[\s_\-/(\[]+(?:in )?(.*?)[)\]]?)?", cell):
            return role, found[1] or _UNITS[role]
    return "", ""


def _is_header(line: str) -> bool:
    return {"time", "rate"} <= {_heading(cell)[0] for cell in _cells(line, _separator(line))}


@lru_cache(maxsize=4096)
def _parse(role: str, text: str) -> Decimal:
    return Decimal(repr(parse_rate(text) if role == "rate" else parse_time(text)))


def _named_columns(number: int, cells: list[str]) -> list[_Column]:
    columns = {}
    for place, cell in enumerate(cells):
        role, unit = _heading(cell)
        if role in columns:
            raise BadLine(number, f"two columns hold the {role}")
        if role:
            try:
                columns[role] = _Column(role, place, _parse(role, f"1{unit.replace('_', '/')}"))
            except UnitError:
                example = f"{role} ({_UNITS[role]})"
                problem = f'the unit of {shown(cell)} is unknown; write for example "{example}"'
                raise BadLine(number, problem) from None
    return [columns[role] for role in _UNITS if role in columns]


def _plain_columns(number: int, cells: list[str]) -> list[_Column]:
    if not 2 <= len(cells) <= len(_UNITS):
        raise BadLine(
            number, f"has {len(cells)} value(s); without a header a row is time, rate and any delay"
        )
    roles = list(_UNITS)[: len(cells)]
    return [_Column(role, n, _parse(role, f"1{_UNITS[role]}")) for n, role in enumerate(roles)]


def _value(row: list[str], column: _Column, decimal_commas: bool) -> Decimal:
    if column.place >= len(row) or not (cell := row[column.place]):
        raise ValueError(f"the {column.role} is missing")
    if "," in cell and not decimal_commas:
        raise ValueError(f"{shown(cell)} can be read in two ways; write it without the comma")
    text = cell.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        return _parse(column.role, text)
    if (number := Decimal(text)) < 0:
        raise ValueError(f"the {column.role} {shown(cell)} is negative")
    return number * column.scale
