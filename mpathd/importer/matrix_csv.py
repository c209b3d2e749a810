"""Traffic matrices as tables: a row for each demand, or a square with the nodes on both sides."""

import re
from decimal import Decimal
from functools import lru_cache
from itertools import islice

from mpathd.config.errors import shown
from mpathd.config.tables import (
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
from mpathd.config.units import UnitError, parse_rate
from mpathd.importer.topology import Demand, Malformed, Topology

KIND = "CSV matrix"
_LONGEST_LINE = 100_000
_NAMES = {
    "from": "from|source|src|origin|ingress",
    "to": "to|target|destination|dest|dst|egress",
    "rate": "rate|demand|value|bandwidth|bw|traffic",
    "time": "timestamp|time|t|matrix|interval",
}


def read_matrices(text: str) -> Topology | None:
    """None if the text is no such table."""
    try:
        lines = lines_of(text, _is_header, _LONGEST_LINE)
        head = list(islice(lines, MOST_TITLES + 1))
        for at, (_, line) in enumerate(head):
            after = head[at + 1][1] if at + 1 < len(head) else ""
            if (listed := _is_header(line)) or _begins_square(line, after):
                separator = separator_of(line)
                header, *rows = [(n, _cells(x, separator)) for n, x in [*head[at:], *lines]]
                if len(rows) > MAX_ROWS:
                    raise BadLine(rows[MAX_ROWS][0], f"is past the limit of {MAX_ROWS:,} rows")
                topology = Topology(KIND)
                (_read_list if listed else _read_square)(topology, header, rows)
                return topology
    except BadLine as error:
        raise Malformed(f"line {error.number}: {error}") from None
    return None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit stays with its number, or with its column's name.
        return re.split(r"\s++(?![(\[]|[kKMGT]?b(?:it|ps|/s))", line.strip())
    return cells_of(line, separator)


def _is_header(line: str) -> bool:
    roles = {heading(cell, _NAMES)[0] for cell in _cells(line, separator_of(line))}
    return {"from", "to", "rate"} <= roles


def _begins_square(line: str, after: str) -> bool:
    """The first row is that of a node that heads a column."""
    names, row = (_cells(each, separator_of(line)) for each in (line, after))
    return len(names) > 1 and len(row) > 1 and bool(row[0]) and row[0] in names


@lru_cache(maxsize=4096)
def _with_unit(text: str) -> Decimal:
    return Decimal(repr(parse_rate(text)))


def _rate(number: int, cell: str, scale: Decimal, commas: bool) -> float:
    try:
        rate = quantity(cell, "rate", scale, _with_unit, commas)
        return parse_rate(f"{rate:e}bit")
    except ValueError as error:
        raise BadLine(number, str(error)) from None


def _scale(topology: Topology, number: int, unit: str) -> Decimal:
    if not unit:
        topology.assume("a demand without a unit is in Mbit/s")
    try:
        return _with_unit(f"1{unit.replace('_', '/') or 'Mbit'}")
    except UnitError:
        problem = f'the unit {shown(unit)} is unknown; write for example "rate (Mbit/s)"'
        raise BadLine(number, problem) from None


def _read_list(topology: Topology, header: Row, rows: list[Row]) -> None:
    roles, units = zip(*(heading(cell, _NAMES) for cell in header[1]), strict=True)
    if twice := [role for role in _NAMES if roles.count(role) > 1]:
        raise BadLine(header[0], f"two columns hold `{twice[0]}`")
    scale = _scale(topology, header[0], units[roles.index("rate")])
    tables = [dict(zip(roles, row, strict=False)) for _, row in rows]
    commas = has_decimal_commas(cells.get("rate", "") for cells in tables)
    for (number, row), cells in zip(rows, tables, strict=True):
        if len(row) > len(roles):
            raise BadLine(number, f"has {len(row)} values, and the header {len(roles)}")
        if missing := [role for role in _NAMES if role in roles and not cells.get(role)]:
            raise BadLine(number, f"`{missing[0]}` is missing")
        rate = _rate(number, cells["rate"], scale, commas)
        topology.demands.append(
            Demand(cells["from"], cells["to"], f"line {number}", rate, cells.get("time", ""))
        )


def _read_square(topology: Topology, header: Row, rows: list[Row]) -> None:
    """Rows are sources. The corner may be missing, empty, a word, or a unit."""
    corner, *names = header[1]
    if any(row[0] == corner for _, row in rows):
        corner, names = "", header[1]
    unit = re.search(r"[kKMGT]?b(?:it)?(?:/s|ps)|[kKMGT]bit", corner)
    scale = _scale(topology, header[0], unit[0] if unit else "")
    commas = has_decimal_commas(cell for _, row in rows for cell in row[1:])
    for number, (source, *cells) in rows:
        # A spreadsheet leaves out the last cell if it is the empty diagonal.
        if len(cells) + (len(cells) < len(names) and source == names[-1]) != len(names):
            raise BadLine(number, f"has {len(cells)} rates, and the header {len(names)} nodes")
        for target, cell in zip(names, cells, strict=False):
            if target != source:
                rate = _rate(number, cell, scale, commas)
                topology.demands.append(Demand(source, target, f"line {number}", rate))
    if absent := [name for name in names if name not in {row[0] for _, row in rows}]:
        raise BadLine(rows[-1][0], f"there is no row for {shown(absent[0])}; is the file cut off?")
