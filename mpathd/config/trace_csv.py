"""A trace as a table of time, rate and optional delay, however a spreadsheet saved it."""

from decimal import Decimal
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

from mpathd.config.errors import shown
from mpathd.config.tables import (
    DATA,
    MAX_ROWS,
    MOST_TITLES,
    BadLine,
    Row,
    cells_of,
    has_decimal_commas,
    heading,
    lines_of,
    quantity,
    separator_of,
)
from mpathd.config.units import MAX_TIME, UnitError, parse_rate, parse_time

_SHORTEST_STEP = 1e-6
_MOST_RATE = 1e11  # a column of bit/s that is taken for Mbit/s goes past it
_MOST_DELAY = 10.0
_UNITS = {"time": "s", "rate": "Mbit/s", "delay": "ms"}
_NAMES = {
    "time": "timestamp|time|t",
    "rate": "bitrate|rate|bandwidth|bw|capacity|throughput",
    "delay": "delay|latency|owd",
}

Step = tuple[float, float, float]  # its end, rate and delay


class _Column(NamedTuple):
    role: str
    place: int
    scale: Decimal  # of a number without a unit


def csv_steps(text: str) -> list[Step]:
    """A row holds until the next, and the last as long as the one before it."""
    header, rows = _table(text)
    columns = _named_columns(*header) if header else _plain_columns(*rows[0])
    width = len((header or rows[0])[1])
    decimal_commas = has_decimal_commas(cell for _, row in rows for cell in row)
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


def _table(text: str) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows. Titles above the header are passed over."""
    lines = list(islice(lines_of(text, _is_header), MOST_TITLES + MAX_ROWS + 1))
    heads = [line for _, line in lines[: MOST_TITLES + 1]]
    first = next((n for n, line in enumerate(heads) if DATA.match(line)), len(heads))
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
    rows = [(number, cells_of(line, separator_of(sample))) for number, line in lines[first:]]
    if header is None:
        return None, rows
    return (lines[header][0], cells_of(sample, separator_of(sample))), rows


def _is_header(line: str) -> bool:
    return {"time", "rate"} <= {
        heading(cell, _NAMES)[0] for cell in cells_of(line, separator_of(line))
    }


@lru_cache(maxsize=4096)
def _parse(role: str, text: str) -> Decimal:
    return Decimal(repr(parse_rate(text) if role == "rate" else parse_time(text)))


def _named_columns(number: int, cells: list[str]) -> list[_Column]:
    columns = {}
    for place, cell in enumerate(cells):
        role, unit = heading(cell, _NAMES)
        if role in columns:
            raise BadLine(number, f"two columns hold the {role}")
        if role:
            unit = unit.replace("_", "/") or _UNITS[role]
            try:
                columns[role] = _Column(role, place, _parse(role, f"1{unit}"))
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
    cell = row[column.place] if column.place < len(row) else ""
    return quantity(cell, column.role, column.scale, partial(_parse, column.role), decimal_commas)
