"""A distribution of transfer sizes, as a table of sizes and cumulative probabilities."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice
from pathlib import Path

from mpathd.config.errors import UserError, shown
from mpathd.config.files import read_text
from mpathd.config.tables import (
    DATA,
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
from mpathd.config.units import MAX_SIZE, UnitError, format_size, parse_size

MAX_POINTS = 10_000
_MAX_BYTES = 4 << 20
_NAMES = {
    "size": r"(?:flow[ _]?)?size|length|(?=bytes?$)bytes?",
    "cdf": r"cdf|cum(?:ulative)?(?:[ _](?:probability|prob|fraction|share))?"
    r"|probability|prob|p|fraction|percent(?:ile|age)?",
}
_ROUNDING = 1e-3  # by which the last probability may miss 1

Point = tuple[int, float]  # bytes, and the part of the transfers that are no larger


def misplaced(points: Sequence[Point]) -> tuple[int, str] | None:
    """The index of the first point that makes this no CDF, and why."""
    for n, (size, part) in enumerate(points):
        if n and size < points[n - 1][0]:
            return n, f"the size {format_size(size)} is below the one before it"
        if n and part < points[n - 1][1]:
            return n, "the probability falls; it must be cumulative"
    size, part = points[-1]
    if part != 1:
        return len(points) - 1, f"the last probability is {part:g}; it must be 1, or 100%"
    return None if size else (len(points) - 1, "every size is 0")


def read_cdf(path: Path) -> list[Point]:
    try:
        return _points(read_text(path, _MAX_BYTES))
    except BadLine as error:
        raise UserError(f"{path}: line {error.number}: {error}") from None


def _roles(line: str) -> list[tuple[str, str]]:
    return [heading(cell, _NAMES) for cell in cells_of(line, separator_of(line))]


def _is_header(line: str) -> bool:
    return _NAMES.keys() <= {role for role, _ in _roles(line)}


def _table(text: str) -> tuple[tuple[int, str] | None, list[Row]]:
    """The header, if there is one, and the rows. Titles above the header are passed over."""
    lines = list(islice(lines_of(text, _is_header), MOST_TITLES + MAX_POINTS + 1))
    if lines and lines[0][1].lower().startswith("sep="):
        del lines[0]
    at = next((n for n, (_, line) in enumerate(lines[:MOST_TITLES]) if _is_header(line)), None)
    header, body = (None, lines) if at is None else (lines[at], lines[at + 1 :])
    if not body:
        raise BadLine(lines[-1][0] if lines else 1, "the CDF has no rows")
    if not header and not DATA.match(body[0][1]):
        problem = f"{shown(body[0][1])} is neither numbers nor a header that names `size` and `cdf`"
        raise BadLine(body[0][0], problem)
    if len(body) > MAX_POINTS:
        raise BadLine(body[MAX_POINTS][0], f"is past the limit of {MAX_POINTS:,} rows")
    separator = separator_of((header or body[0])[1])
    return header, [(number, cells_of(line, separator)) for number, line in body]


def _columns(header: tuple[int, str] | None) -> tuple[int, int, int, Decimal]:
    """The width, the places of the size and the probability, and the bytes of a bare size."""
    if header is None:
        return 2, 0, 1, Decimal(1)
    roles, units = zip(*_roles(header[1]), strict=True)
    if twice := [role for role in _NAMES if roles.count(role) > 1]:
        raise BadLine(header[0], f"two columns hold the {twice[0]}")
    unit = units[roles.index("size")] or "B"
    try:
        scale = parse_size(f"1{unit}")
    except UnitError:
        problem = f'the unit {shown(unit)} is unknown; write for example "size (kB)"'
        raise BadLine(header[0], problem) from None
    return len(roles), roles.index("size"), roles.index("cdf"), Decimal(scale)


def _size(text: str) -> Decimal:
    return Decimal(parse_size(text))


def _percent(text: str) -> Decimal:
    if not (found := re.fullmatch(r"([0-9]+\.?[0-9]*) ?%", text)):
        raise ValueError(f"{shown(text)} is not a probability")
    return Decimal(found[1]) / 100


def _points(text: str) -> list[Point]:
    header, rows = _table(text)
    width, size_at, part_at, scale = _columns(header)
    commas = has_decimal_commas(cell for _, row in rows for cell in row)
    sizes, parts = [], []
    for number, row in rows:
        try:
            if len(row) > width:
                raise ValueError(
                    f"has {len(row)} values, not {width}; a header can name `size` and `cdf` "
                    "among others"
                )
            row = row + [""] * (width - len(row))
            sizes.append(round(quantity(row[size_at], "size", scale, _size, commas)))
            parts.append(quantity(row[part_at], "probability", Decimal(1), _percent, commas))
            if sizes[-1] > MAX_SIZE:
                raise ValueError(f"the size is over the limit of {format_size(MAX_SIZE)}")
        except ValueError as error:
            raise BadLine(number, str(error)) from None
    whole = next((parts[-1] for end in (1, 100) if abs(parts[-1] / end - 1) <= _ROUNDING), 1)
    points = [(size, float(part / whole)) for size, part in zip(sizes, parts, strict=True)]
    if fault := misplaced(points):
        raise BadLine(rows[fault[0]][0], fault[1])
    return points
