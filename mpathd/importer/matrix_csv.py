"""Traffic matrices as tables: a row for each demand, or a square with the nodes on both sides."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

from mpathd.config import dates
from mpathd.config.cells import RATE, STARTS_NUMBER, TIME
from mpathd.config.errors import shown, suggest
from mpathd.config.headings import Column, Role
from mpathd.config.lines import BadLine, plain_form
from mpathd.config.tables import TOTAL, Table
from mpathd.config.units import MAX_RATE, format_rate
from mpathd.importer.topology import Demand, Topology

_FROM = Role("from", "from|source|src|origin|ingress", "sender")
_TO = Role("to", "to|target|destination|dest|dst|egress", "receiver|sink")
_RATE = Role("rate", "rate|demand|value|bandwidth|bw|traffic", "bit[ _]?rate|throughput", RATE)
_TIME = Role("time", "timestamp|time|t|matrix|interval", dates.TIME_HEADINGS, TIME, required=False)
_NO_DEMAND = {"", "-", "–", "—"}
_LIKE_A_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|%|\b(?:[kmgt]i?b|[kmgt]?(?:bytes?|bits?|pps)|packets)\b|/s\b"
)


def open_table(text: str, is_node: Callable[[str], bool] = lambda _: False) -> Table:
    """Only the header is read."""
    return Table(text, (_FROM, _TO, _RATE, _TIME, dates.DATE), is_name=is_node)


def read_matrices(text: str, network: Topology) -> list[list[Demand]]:
    """In the order of time. Their demands name nodes by the network's ids."""
    nodes = _Nodes(network)
    table = open_table(text, nodes.__contains__)
    matrices = _read_list(table, nodes, network) if table[_FROM] else [_read_square(table, nodes)]
    if _RATE in table.unitless:
        network.assume("a demand without a unit is in Mbit/s")
    for note in table.notes:
        network.assume(note)
    return matrices


class _Nodes:
    """People name nodes by their labels, where a file's ids are often only numbers."""

    def __init__(self, network: Topology) -> None:
        labels = {key: plain_form(x).strip().strip("'") for key, x in network.labels.items()}
        self._counts = Counter(labels.values())
        self._labelled = {label: key for key, label in labels.items() if self._counts[label] == 1}
        self._keys = {plain_form(key): key for key in labels}
        self._folded: dict[str, set[str]] = {}
        for name, key in (self._keys | self._labelled).items():
            self._folded.setdefault(name.casefold(), set()).add(key)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def _find(self, name: str) -> str | None:
        if name in self._labelled or name in self._keys:
            return self._labelled.get(name, self._keys.get(name))
        found = self._folded.get(name.casefold(), ())
        return min(found) if len(found) == 1 and name not in self._counts else None

    def ids(self, mentions: Iterable[tuple[int, str]]) -> dict[str, str]:
        """For each name. It comes with its line."""
        found: dict[str, str] = {}
        for number, name in mentions:
            if name in found:
                continue
            if (key := self._find(name)) is not None:
                found[name] = key
            elif name in self._counts:
                raise BadLine(number, f"several nodes have the label {shown(name)}; give the id")
            else:
                hint = suggest(name, self._labelled)
                raise BadLine(number, f"the network has no node {shown(name)}{hint}")
        # Where labels count from 1 and ids from 0, a 0 shows that the table gives ids.
        if found.keys() <= self._keys.keys() and not found.keys() <= self._labelled.keys():
            return {name: self._keys[name] for name in found}
        return found


def _rates(table: Table, column: Column, cells: list[str] | None = None) -> list[float]:
    rates = list(map(float, table.quantities(column, cells)))
    if max(rates) > MAX_RATE:
        problem = f"the rate is over the limit of {format_rate(MAX_RATE)}; is its unit right?"
        raise BadLine(table.numbers[rates.index(max(rates))], problem)
    return rates


def _read_list(table: Table, nodes: _Nodes, network: Topology) -> list[list[Demand]]:
    table.load()
    source, target, rate, *_ = table.layout.columns
    named = list(zip(table.texts(source), table.texts(target), strict=True))
    ids = nodes.ids((n, x) for n, pair in zip(table.numbers, named, strict=True) for x in pair)
    pairs, rates = [(ids[a], ids[b]) for a, b in named], _rates(table, rate)
    ranks = dates.ranks(table, table[_TIME], pairs)
    if len(set(zip(ranks, pairs, strict=True))) < len(pairs):
        _check_repeats(table, pairs, ranks)
        network.assume("demands from one node to the same other are added up")
    matrices: list[list[Demand]] = [[] for _ in range(max(ranks) + 1)]
    for number, rank, pair, each in zip(table.numbers, ranks, pairs, rates, strict=True):
        matrices[rank].append(Demand(*pair, f"line {number}", each))
    return matrices


def _check_repeats(table: Table, pairs: list[tuple[str, str]], ranks: list[int]) -> None:
    """Rows for the same pair and time add up, unless they may be of different matrices."""
    others = {place: table.cells(place) for place in table.layout.unused}
    firsts: dict[tuple[tuple[str, str], int], int] = {}
    latest: dict[tuple[str, str], int] = {}
    for n, (pair, rank) in enumerate(zip(pairs, ranks, strict=True)):
        first = firsts.setdefault((pair, rank), n)
        repeat = f"repeats the pair of line {table.numbers[first]}"
        for place, cells in others.items():
            if cells[n] != cells[first]:
                raise BadLine(
                    table.numbers[n],
                    f"{repeat}, and differs in the column {table.heading(place)}; call that "
                    "`time` or `date` to play the rows in turn, or remove it to add them up",
                )
        if first != n and latest[pair] != rank:
            raise BadLine(table.numbers[n], f"{repeat} and its time; add a column `date`")
        latest[pair] = rank


def _read_square(table: Table, nodes: _Nodes) -> list[Demand]:
    """The corner may be missing, or hold words, a unit and the direction."""
    headings, columns = table.layout
    first, *rest = (heading.casefold() for heading in headings)
    if headings[0] in nodes and first not in rest:
        if table.begins_a_row(headings[0]):
            headings.insert(0, "")
        elif not first.isdigit():
            problem = (
                f"no row begins with {shown(headings[0])}; the first column must name the nodes"
            )
            raise BadLine(table.header, problem)
    unit, transposed = _corner(table.header, headings[0])
    places = [n for n, name in enumerate(headings) if n and name in nodes]
    others = {n: name for n, name in enumerate(headings) if n and name not in nodes}
    if len(others) > len(places) or any(map(STARTS_NUMBER.match, others.values())):
        # Refused here, since the rows may take long to read.
        nodes.ids((table.header, x) for x in others.values() if not TOTAL.fullmatch(x))
    units_at = next((n for n, name in others.items() if name.lower() in ("unit", "units")), None)
    columns += [Column(_FROM, 0), *(Column(_RATE, n, unit, units_at=units_at) for n in places)]
    table.load()
    # A column of numbers is meant for a node, unless it holds sums.
    above = [
        (table.header, headings[n])
        for n in range(1, len(headings))
        if n not in others
        or (not TOTAL.fullmatch(others[n]) and any(map(STARTS_NUMBER.match, table.cells(n))))
    ]
    beside = list(zip(table.numbers, table.texts(columns[0]), strict=True))
    ids = nodes.ids(above + beside)
    _check_square(table, ids, above, beside)
    rows = [(ids[name], f"line {number}") for number, name in beside]
    demands: list[list[Demand]] = [[] for _ in rows]
    for column in columns[1:]:
        b = ids[headings[column.place]]
        cells = zip(rows, table.cells(column.place), strict=True)
        rates = _rates(
            table, column, ["0" if a == b or x in _NO_DEMAND else x for (a, _), x in cells]
        )
        for (a, place), rate, found in zip(rows, rates, demands, strict=True):
            if rate:
                found.append(Demand(b, a, place, rate) if transposed else Demand(a, b, place, rate))
    return [demand for row in demands for demand in row]


def _corner(number: int, corner: str) -> tuple[str, bool]:
    """Its unit, and whether the rows are the destinations."""
    unit = RATE.named_in(corner)
    if not unit and _LIKE_A_UNIT.search(corner):
        raise BadLine(
            number, f"the corner {shown(corner)} has no unit of rate, such as {RATE.examples}"
        )
    source, target = (
        re.search(rf"(?i)(?<![a-z])(?:{role.headings}|{role.others})s?(?![a-z])", corner)
        for role in (_FROM, _TO)
    )
    if not target or (source and source.start() < target.start()):
        return unit, False
    if source and "\\" in corner[target.end() : source.start()]:
        return unit, True
    raise BadLine(
        number,
        f"the corner {shown(corner)} leaves the direction open; write from \\ to if each row is "
        "a source, or else to \\ from",
    )


def _check_square(
    table: Table, ids: dict[str, str], above: list[tuple[int, str]], beside: list[tuple[int, str]]
) -> None:
    """Blank cells are silence, so a file that is cut off must not pass for one that has them."""
    for what, names in ("column", above), ("row", beside):
        seen = set()
        for number, name in names:
            if ids[name] in seen:
                raise BadLine(number, f"{shown(name)} has a second {what}; a file holds one square")
            seen.add(ids[name])
    width = table.layout.columns[-1].place + 1
    for (number, name), row in zip(beside, table.rows, strict=True):
        # A spreadsheet leaves out the last cell if it is the empty diagonal.
        if len(row) + (ids[name] == ids[above[-1][1]]) < width:
            raise BadLine(number, f"has {len(row) - 1} rates, and the header {len(above)} nodes")
    for _, name in above:
        if ids[name] not in seen:
            problem = f"there is no row for {shown(name)}; is the file cut off?"
            raise BadLine(table.numbers[-1], problem)
