"""A distribution of transfer sizes, as a table of sizes and cumulative probabilities."""

from collections.abc import Sequence
from pathlib import Path

from mpathd.config.cells import PART, SIZE
from mpathd.config.files import read_text
from mpathd.config.headings import Role
from mpathd.config.lines import BadLine
from mpathd.config.tables import Table, reporting
from mpathd.config.units import MAX_SIZE, format_size

MAX_POINTS = 10_000
_MAX_BYTES = 4 << 20
_ROLES = (
    Role(
        "size", r"(?:flow[ _]?)?size|length|(?=bytes?$)bytes?", r"(?:file|transfer)[ _]?size", SIZE
    ),
    Role(
        "cdf",
        r"cdf|cum(?:ulative)?(?:[ _](?:probability|prob|fraction|share))?"
        r"|probability|prob|p|fraction|percent(?:ile|age)?",
        "ecdf|quantile",
        PART,
    ),
)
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
    with reporting(path) as notes:
        table = Table(read_text(path, _MAX_BYTES), _ROLES, headless=2)
        table.load(MAX_POINTS)
        points = _points(table)
        notes += table.notes
    return points


def _points(table: Table) -> list[Point]:
    size, cdf = table.layout.columns
    cdf.unit = ""  # the last row tells fractions from percentages
    rows = list(zip(table.numbers, table.quantities(size), table.quantities(cdf), strict=True))
    if rows[0][1] > rows[-1][1] and rows[0][2] > rows[-1][2]:
        rows.reverse()
    for number, amount, _ in rows:
        if amount > MAX_SIZE:
            raise BadLine(number, f"the size is over the limit of {format_size(MAX_SIZE)}")
    last = rows[-1][2]
    whole = next((last for end in (1, 100) if abs(last / end - 1) <= _ROUNDING), 1)
    points = [(round(amount), float(part / whole)) for _, amount, part in rows]
    if fault := misplaced(points):
        raise BadLine(rows[fault[0]][0], fault[1])
    return points
